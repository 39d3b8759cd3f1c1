"""Hundreds of random models on the numpy machine, with states of any size.

Each state is in a unit of its own, from 1e-6 to 1e6, and each error is measured in that
state's standard deviation. Nothing is compiled, and no file is written.
"""

from types import SimpleNamespace

import numpy as np
import pytest
import sympy as sp
from oracle import LinearCase, random_case
from random_cases import arguments, draw_case
from support import FORMS, LOWERINGS, assert_in_deviations, seeds

from kfgen import Model, Sensor
from kfgen.compiler import compile_model
from kfgen.runtime.api.binding import Api

pytestmark = pytest.mark.usefixtures("numpy_machine")


def in_units(estimate, units):
    return SimpleNamespace(x=estimate.x * units, P=estimate.P * np.outer(units, units))


def test_an_error_in_a_small_state_is_seen():
    exact = in_units(SimpleNamespace(x=np.ones(2), P=np.eye(2)), np.array([1e6, 1e-6]))
    assert_in_deviations(exact, exact)
    for x, P in [([0, 1e-14], 0), (0, np.diag([0, 1e-20])), ([0, np.nan], 0)]:
        with pytest.raises(AssertionError, match="standard deviations"):
            assert_in_deviations(SimpleNamespace(x=exact.x + x, P=exact.P + P), exact)


@pytest.mark.parametrize("seed", seeds(160))
def test_linear_models_against_the_joint_gaussian(seed):
    case = random_case(7000 + seed, correlated=seed % 7 == 0)
    units = 10 ** case.rng.uniform(-6, 6, len(case.F))
    rows, G = units[:, None], np.eye(len(units)) if case.G is None else case.G
    scaled = LinearCase(
        rows * case.F / units, case.H / units, case.Q, case.R, rows * case.B, rows * G
    )
    scaled.S = case.S
    form, lowering = FORMS[seed % len(FORMS)], LOWERINGS[seed % 3 > 0]
    api = Api(compile_model(scaled.model(P0=units**2), form, lowering=lowering).spec)
    z, u = case.data(rows=6)
    oracle, found = case.oracle(z, u), api.filter(z, u=u)
    assert_in_deviations(found, in_units(oracle.estimates(), units))
    assert found.loglik == pytest.approx(oracle.loglik(), abs=1e-10)
    assert_in_deviations(api.smooth(z, u=u), in_units(oracle.smoothed(), units))


def rescaled(model, units):
    """The same system, with each state multiplied by its unit."""
    back = {
        state: state / unit for state, unit in zip(model.states, units, strict=True)
    }
    D = sp.diag(*units.tolist())
    kind = "derivative" if model.transition is None else "transition"
    sensors = [
        Sensor(
            s.name,
            {name: h.xreplace(back) for name, h in s.measures.items()},
            R=s.R.xreplace(back),
            gate=s.gate,
            iterations=s.iterations,
            angles=s.angles,
        )
        for s in model.sensors
    ]
    return Model(
        model.name,
        states=model.states,
        inputs=model.inputs,
        params=dict(model.params),
        **{kind: D * getattr(model, kind).xreplace(back)},
        Q=model.Q.xreplace(back),
        G=D if model.G is None else D * model.G,
        sensors=sensors,
        x0=D * model.x0,
        P0=D * model.P0 * D,
        dt=model.dt,
    )


@pytest.mark.parametrize("seed", seeds(40))
def test_any_model_against_the_textbook(seed):
    rng, smooths = np.random.default_rng([8, seed]), seed % 3 == 0
    case = draw_case(rng, smooths=smooths, keep=("P",), largest=4)
    units = 2.0 ** rng.integers(-20, 21, len(case.model.states))
    model, options = rescaled(case.model, units), arguments(case)
    api = Api(compile_model(model, case.form, lowering=case.lowering).spec)
    for name, factor in (("x0", units), ("P0", np.outer(units, units))):
        options |= {name: options[name] * factor} if name in options else {}
    if smooths:
        found = api.smooth(case.z[0], lag=case.lag, **options)
    else:
        found = api.filter(case.z[0], **options)
    expected = SimpleNamespace(x=case.expected["x"][0], P=case.expected["P"][0])
    assert_in_deviations(found, in_units(expected, units))
