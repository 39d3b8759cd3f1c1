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
from kfgen.series import noise, trend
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

    theirs = functools.partial(_theirs, peer)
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


def _theirs(peer: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return peer.fit(disp=False, maxiter=1000, cov_type="opg")


def _lead(name: str, loglik: float, peer: Any, found: Any) -> float:
    """It counts 2 pi for the diffuse readings too."""
    diffuse = peer.k_states * getattr(peer, "use_exact_diffuse", False)
    ahead = loglik - found.llf - diffuse * math.log(math.tau) / 2
    if not -1e-5 < ahead < 1:
        raise DisagreementError(f"{name}: the log-likelihoods differ by {ahead:.1e}")
    return ahead


def _race_of_parts(name: str, tsa: Any, settings: Settings) -> Record:
    """Each makes its own first guess."""
    case, model = time_series.CASES[name](), time_series.PARTS[name].model("parts")
    z = time_series.readings(case, min(case.rows, settings.size.rows))
    peer = case.peer(tsa, z)
    ahead = _lead(name, kfgen.fit(model, z).loglik, peer, _theirs(peer))
    calls = {"kfgen": lambda: kfgen.fit(model, z), "statsmodels": lambda: _theirs(peer)}
    seconds = take_turns(calls, settings.size.rounds).values()
    case_name = f"{name}, from parts, {len(z):,} rows"
    return compared(case_name, "statsmodels", *seconds, goals.FIT) | {
        "loglik_ahead": ahead
    }


def _race_of_many(tsa: Any, settings: Settings) -> Record:
    """The peer's time is that of a sample of the series, scaled to all."""
    case, count = time_series.trend(rows=200), min(1000, settings.size.rows // 10)
    z = kfgen.load(case.model).simulate(case.rows, runs=count, seed=0, P0=1.0).z
    model, some = (trend() + noise()).model("parts"), z[: max(1, count // 40)]

    def theirs() -> list:
        return [(peer := case.peer(tsa, own), _theirs(peer)) for own in some]

    logliks = kfgen.fit_many(model, z, threads=1).loglik
    for loglik, (peer, found) in zip(logliks, theirs(), strict=False):
        _lead("fit_many", loglik, peer, found)
    calls = {
        "kfgen": lambda: kfgen.fit_many(model, z, threads=1),
        "statsmodels": theirs,
    }
    ours, others = take_turns(calls, settings.size.rounds).values()
    scaled = [seconds * count / len(some) for seconds in others]
    case_name = f"fit_many, {count:,} local linear trends of {case.rows} rows"
    record = compared(case_name, "statsmodels", ours, scaled, goals.FIT_MANY)
    return record | {"setting": f"in a loop, timed on {len(some)} of them"}


def fit(settings: Settings) -> Iterator[Record]:
    """Both give standard errors. Hand-written models start from the peer's guess."""
    if "statsmodels" not in settings.peers:
        return
    try:
        from statsmodels.tsa import api
    except ImportError:
        yield skipped("every fit", "statsmodels", "it is not installed")
        return
    for name in time_series.CASES:
        yield _race(name, api, settings)
    for name in time_series.PARTS:
        yield _race_of_parts(name, api, settings)
    yield _race_of_many(api, settings)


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
