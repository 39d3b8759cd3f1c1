"""Warm maximum-likelihood fits beside statsmodels, and the cost of the gradient."""

import functools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import kfgen
from benchmarks import goals, problems, time_series
from benchmarks.contest import DisagreementError, Record, compared, skipped
from benchmarks.settings import Settings
from kfgen.tools import loaded
from kfgen.tools.loaded import differentiable
from kfgen.tools.timing import take_turns


def _first_guess(case: time_series.Fitting, peer: Any) -> dict:
    """The peer's own, but for the factor model, which it spells with more params."""
    truth = case.model.params
    if len(peer.start_params) == len(truth):
        return dict(zip(truth, peer.start_params, strict=True))
    return {name: 1.0 if name.is_positive else 0.3 for name in truth}


def _race(name: str, tsa: Any, settings: Settings) -> Record:
    case = time_series.CASES[name]()
    z = time_series.readings(case, min(case.rows, settings.size.rows))
    peer = case.peer(tsa, z)
    guess, diffuse = _first_guess(case, peer), case.model.P0 != "stationary"

    def ours() -> float:
        return kfgen.fit(case.model, z, params=guess, start="update").loglik

    def theirs() -> Any:
        with warnings.catch_warnings(action="ignore"):
            return peer.fit(disp=False, maxiter=1000, cov_type="opg")

    found = theirs()
    # It counts 2 pi for the diffuse readings too.
    ahead = ours() - found.llf - diffuse * peer.k_states * math.log(math.tau) / 2
    gave_up = ahead >= 1 and not found.mle_retvals["converged"]
    if not (gave_up or -1e-5 < ahead < 1):
        raise DisagreementError(f"{name}: the log-likelihoods differ by {ahead:.1e}")
    rounds = settings.size.rounds if len(guess) < 50 else 1
    seconds = take_turns({"kfgen": ours, "statsmodels": theirs}, rounds)
    case_name = f"{name}, {len(guess)} params, {len(z):,} rows"
    record = compared(case_name, "statsmodels", *seconds.values(), goals.FIT)
    setting = f"gives up {ahead:.0f} below the maximum" if gave_up else ""
    return record | {"loglik_ahead": ahead, "setting": setting}


def fit(settings: Settings) -> Iterator[Record]:
    """Both start from one guess, and give standard errors."""
    if "statsmodels" not in settings.peers:
        return
    try:
        from statsmodels.tsa import api
    except ImportError:
        yield skipped("every fit", "statsmodels", "it is not installed")
        return
    for name in time_series.CASES:
        yield _race(name, api, settings)


def gradient(settings: Settings) -> Iterator[Record]:
    for name, make in time_series.CASES.items():
        module = differentiable((case := make()).model, None)
        z = time_series.readings(case, settings.size.rows)
        z[problems.GAP_EVERY - 1 :: problems.GAP_EVERY] = np.nan
        batch = loaded.checked_batch(module, z[None], False, {})
        at = batch.params[0]
        objective = loaded.objective(module, batch, range(len(at)), {}, 0, 1)
        calls = {
            "both": functools.partial(objective, at),
            "alone": functools.partial(module.filter, z, keep="loglik"),
        }
        if not math.isclose(calls["both"]()[0], calls["alone"]().loglik, rel_tol=1e-9):
            raise DisagreementError(f"{name}: the gradient has another likelihood")
        seconds = take_turns(calls, settings.size.rounds).values()
        case_name = f"{name}, {len(at)} params"
        yield compared(case_name, "the likelihood alone", *seconds, goals.GRADIENT)
