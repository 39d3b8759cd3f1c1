"""The reverse pass, against differences of the filter's own log-likelihood."""

import math

import numpy as np
import pytest
import sympy as sp
from random_models import pick, random_gaps, random_model, random_options
from support import LOWERINGS, api_of, calls_to, seeds

from benchmarks import time_series
from kfgen import Model, fit
from kfgen.runtime.host import adjoint
from kfgen.runtime.host.batch import Batch, Options
from kfgen.runtime.host.objective import Objective, has_adjoint
from kfgen.tools.loaded import differentiable


def assert_reverse_pass(api, objective, z, options, burn=0):
    """`objective` is the class, and it may not turn to dual numbers."""
    names, at = list(api.spec.params), np.array(list(api.spec.params.values()))
    batch = api._batch(z, False, Options(**options))
    found = objective(
        batch, range(len(at)), options.get("x0"), options.get("P0"), burn, 1
    )
    found.by_duals = None

    def loglik(values):
        params = dict(zip(names, values, strict=True))
        return (
            api.filter(z, params=params, keep="step_loglik", **options)
            .step_loglik[burn:]
            .sum()
        )

    steps = np.diag(1e-4 * np.maximum(np.abs(at), 0.01))
    differences = [
        (
            8 * (loglik(at + h) - loglik(at - h))
            - loglik(at + 2 * h)
            + loglik(at - 2 * h)
        )
        / (12 * h.sum())
        for h in steps
    ]
    height, slopes = found(at)
    assert height == pytest.approx(loglik(at), rel=1e-10)
    np.testing.assert_allclose(slopes, differences, 1e-6, 1e-7 * max(1, abs(height)))


@pytest.mark.usefixtures("numpy_machine")
@pytest.mark.parametrize("seed", seeds(16))
def test_random_models(seed):
    rng = np.random.default_rng(1300 + seed)
    while True:
        model = random_model(rng, 4)
        is_plain = all(s.gate is None and s.iterations == 1 for s in model.sensors)
        if (
            model.params
            and is_plain
            and model.transition is not None
            and len(model.states) < 7
        ):
            break
    form = pick(rng, "joseph", "standard", "information")
    api = api_of(model, form, LOWERINGS[seed % 2])
    options = random_options(rng, model, 6, 1, 0)[0]
    options = {
        name: value for name, value in options.items() if name in Options._fields
    }
    z = api.simulate(6, seed=seed, **options).z
    z[random_gaps(rng, *z.shape)] = np.nan
    assert_reverse_pass(api, Objective, z, options, burn=seed % 3)


def everywhere(P0):
    """With params in every matrix, in both offsets and in the start."""
    a, b, c, d, e, f, g = params = sp.symbols("a:g")
    return Model.linear(
        "everywhere",
        F=[[1, a, 0], [0, 0.9, b], [0, -b, a]],
        B=[[g], [0], [1]],
        H=[[1, 0, c], [c, 1, 0]],
        Q=[[d, 0, 0], [0, d, 0.1 * e], [0, 0.1 * e, 1]],
        R=[[e, f], [f, 2]],
        x0=[0, g, a],
        P0=[*P0, d],
        params=dict(zip(params, [0.5, 0.3, 0.7, 0.4, 1.2, 0.3, 2], strict=True)),
    )


@pytest.mark.parametrize("P0", [(1, 2), (math.inf, math.inf)])
def test_compiled_through_converged_rows_and_pieces(P0, monkeypatch):
    module = differentiable(everywhere(P0), None)
    u = np.random.default_rng(0).normal(size=(900, 1))
    z = module.simulate(900, u=u, P0=1, seed=0).z + 1e4 * math.isinf(P0[0])
    z[[0, 2, 300, 301], [0, 1, 0, 1]] = z[600] = np.nan
    for longest in (adjoint.LONGEST_TAPE, 2000):
        monkeypatch.setattr(module, "LONGEST_TAPE", longest)
        assert_reverse_pass(module.API, module.Objective, z, {"u": u})
    assert {j.converges for j in module.KERNELS if j.kind is module.ScoredSeries} == {
        True
    }


@pytest.mark.usefixtures("numpy_machine")
@pytest.mark.parametrize("name", ["ARMA(2,1)", "airline", "trend with 12 seasons"])
def test_time_series_from_their_own_starts(name):
    api = api_of(time_series.CASES[name]().model, lowering="looped")
    z = api.simulate(30, P0=1, seed=0).z
    assert_reverse_pass(api, Objective, z, {"start": "update"})


@pytest.mark.usefixtures("numpy_machine")
def test_an_unknown_that_is_never_read_goes_to_dual_numbers(monkeypatch):
    r = sp.Symbol("r", positive=True)
    api = api_of(
        Model.linear(
            "blind", F=np.eye(2), H=[1, 0], Q=0, R=r, params={r: 2}, P0=math.inf
        )
    )
    batch = Batch(api.spec, np.array([[[1.0], [2], [6]]]), False, Options())
    calls = calls_to(monkeypatch, Objective, "by_duals")
    _, slopes = Objective(batch, [0], None, None, 0, 1)(np.array([2.0]))
    assert has_adjoint(batch) and calls
    assert slopes[0] == pytest.approx(-2 / (2 * 2) + 14 / (2 * 2**2))


def test_a_var_of_24_params_is_fitted_as_statsmodels_does():
    tsa = pytest.importorskip("statsmodels.tsa.api")
    case = time_series.var()
    z = time_series.readings(case)
    found = fit(case.model, z, start="update")
    peer, estimates = case.peer(tsa, z), np.array(list(found.params.values()))
    assert found.converged and found.loglik == pytest.approx(peer.loglike(estimates))
    assert np.abs(peer.score(estimates)).max() < 1e-3
    errors = peer.smooth(estimates, cov_type="approx").bse
    np.testing.assert_allclose(list(found.stderr.values()), errors, 1e-3)
