"""A warm maximum-likelihood fit of a local linear trend, beside statsmodels."""

import math
from collections.abc import Iterator

import sympy as sp

import kfgen
from benchmarks import goals
from benchmarks.contest import DisagreementError, Record, compared, skipped
from benchmarks.settings import Settings
from kfgen.tools.timing import take_turns

CASE = "local linear trend"


def fit(settings: Settings) -> Iterator[Record]:
    """Both start from statsmodels' own first guess, with an exact diffuse start."""
    if "statsmodels" not in settings.peers:
        return
    try:
        from statsmodels.tsa.api import UnobservedComponents
    except ImportError:
        yield skipped(CASE, "statsmodels", "it is not installed")
        return
    r, level, slope = sp.symbols("r level slope", positive=True)
    truth = {r: 1.0, level: 0.1, slope: 0.001}
    model = kfgen.Model.linear(
        "trend", F=[[1, 1], [0, 1]], H=[1, 0], Q=[level, slope], R=r, params=truth
    )
    z = kfgen.load(model).simulate(settings.size.rows, seed=0).z[:, 0]
    peer = UnobservedComponents(z, "lltrend", use_exact_diffuse=True)
    guess = dict(zip(truth, peer.start_params, strict=True))

    def ours() -> float:
        return kfgen.fit(model, z, params=guess, P0=math.inf, start="update").loglik

    def theirs() -> float:
        # It counts 2 pi for the two diffuse readings too.
        return peer.fit(disp=False).llf + math.log(math.tau)

    ahead = ours() - theirs()
    if not -1e-6 < ahead < 0.1:
        raise DisagreementError(f"the log-likelihoods differ by {ahead:.1e}")
    seconds = take_turns({"kfgen": ours, "statsmodels": theirs}, settings.size.rounds)
    record = compared(CASE, "statsmodels", *seconds.values(), goals.FIT)
    yield record | {"loglik_ahead": ahead}
