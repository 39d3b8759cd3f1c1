"""The diffuse start against hundreds of digits: awkward series, in any units."""

import functools
import math
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import sympy as sp
from precise import precisely
from support import load, seeds
from test_fit import gradient

from kfgen import Model, Sensor

N, INF = 5, math.inf


@functools.cache
def general_model(varying):
    """Any model of N states and one reading. With `varying`, H is given by row."""
    F, H = sp.Matrix(N, N, sp.symbols(f"f:{N * N}")), sp.symbols(f"h:{N}")
    Q, r = sp.symbols(f"q:{N}"), sp.Symbol("r")
    params = dict.fromkeys([*F, *Q, r, *(() if varying else H)], 1.0)
    inputs = H if varying else ()
    return Model.linear("any", F=F, H=[H], Q=list(Q), R=r, params=params, inputs=inputs)


@functools.cache
def general(varying):
    return load(general_model(varying))


def turn(period, damping=1.0):
    c, s = np.cos(math.tau / period), np.sin(math.tau / period)
    return damping * np.array([[c, s], [-s, c]])


def kinds(rng, rows):
    """By name: F, H, Q and r."""
    join, days = scipy.linalg.block_diag, math.tau * np.arange(rows) / 365.25
    trend, cubic = [[1, 1], [0, 1]], [[1, 1, 0.5], [0, 1, 1], [0, 0, 1]]
    seasons = [[-1, -1, -1], [1, 0, 0], [0, 1, 0]]
    waves = [np.cos(0 * days), *(f(k * days) for k in (1, 2) for f in (np.cos, np.sin))]
    late = rng.normal(size=(rows, N)) * (np.arange(rows)[:, None] >= [0, 0, 9, 20, 31])
    dummies = np.eye(3)[np.arange(rows) % 3]
    trap = np.column_stack([np.ones(rows), dummies, rng.normal(size=rows)])
    off_centre = rng.normal(size=(rows, N)) * [0, 1, 1, 1, 1] + [1, 1e4, 0, 30, 0]
    arima = np.eye(N, k=1) + np.outer([1.2, -0.1, -0.1, 0, 0], np.eye(N)[0])
    biased = join([[1, 1, 0, 0], [0, 1, 1, 3], [0, 0, 1, 0], [0, 0, 0, 1]], 0.5)
    some, none, one = [0.1, 1e-3, 0.01, 0.01, 0.1], np.zeros(N), np.eye(N)[0]
    return {
        "seasons": (join(trend, seasons), [1, 0, 1, 0, 0], [0.1, 1e-3, 0.01, 0, 0], 1),
        "harmonic": (join(trend, turn(365.25), 0.7), [1, 0, 1, 0, 1], some, 1),
        "cycle": (join(cubic, turn(9.31, 0.8)), [1, 0, 0, 1, 0], some, 0.5),
        "fourier": (np.eye(N), np.transpose(waves), none, 1),
        "late": (np.eye(N), late, [0.1, 0, 0, 0, 0.01], 1),
        "off centre": (np.eye(N), off_centre, none, 1),
        "collinear": (np.eye(N), trap, [0.1, 0, 0, 0, 0], 1),
        "two biases": (biased, [1, 0, 0, 0, 1], [0.1, 0.1, 0, 0, 1], 1),
        "exact": (arima, one, [1, 0.3, 0, 0, 0], 0),
        "unobserved": (join(trend, turn(7.31, 0.6), 1.5), one, some, 1),
        "dense": (rng.normal(size=(N, N)) / 2.5, rng.normal(size=N), some, 1),
    }


def drawn(kind, seed, rows=60):
    """A series of this kind, perhaps with gaps and finite starts, in random units."""
    rng = np.random.default_rng(seed)
    F, H, Q, r = (np.array(part, float) for part in kinds(rng, rows)[kind])
    z = 20 + rng.normal(size=rows).cumsum()
    z[: rng.choice([0, 0, 3, 25])] = np.nan
    z[rng.random(rows) < rng.choice([0, 0.2])] = np.nan
    P0 = np.where(rng.random(N) < rng.choice([0, 0.3]), 2.0, INF)
    # Powers of two leave an exact dependence exact, as the reference needs it.
    *units, scale = 2.0 ** rng.integers(-20, 21, N + 1) ** bool(seed % 4) / 2
    units = np.array(units)
    F, H = F * units[:, None] / units, H * scale / units
    return z * scale, F, H, Q * units**2, r * scale**2, P0 * units**2


def call_for(F, H, Q, r, P0):
    module = general(H.ndim == 2)
    values = [*F.flat, *Q, r, *(H if H.ndim == 1 else ())]
    options = {"params": dict(zip(module.PARAMS, values, strict=True)), "P0": P0}
    return module, options | ({"u": H} if H.ndim == 2 else {})


def reference(z, F, H, Q, r, P0, **options):
    return precisely(z, F, np.expand_dims(H, -2), np.diag(Q), r, P0, **options)


def assert_determined_states_agree(found, wanted, tolerance=1e-7):
    """The same states are unknown, and the others agree in their deviations."""
    variances = np.diagonal(wanted.P, axis1=-2, axis2=-1)
    known = np.isfinite(variances)
    assert (np.isfinite(np.diagonal(found.P, axis1=-2, axis2=-1)) == known).all()
    sd = np.sqrt(np.where(known, np.maximum(variances, 0), 0))
    sd += 1e-7 * np.abs(wanted.x) * known  # for a state that is known exactly
    errors = np.abs(found.x - wanted.x)[sd > 0] / sd[sd > 0]
    assert errors.max(initial=0) < tolerance
    scale = sd[..., :, None] * sd[..., None, :]
    errors = np.abs(found.P[scale > 0] - wanted.P[scale > 0]) / scale[scale > 0]
    assert errors.max(initial=0) < tolerance


@pytest.mark.parametrize("seed", seeds(3))
@pytest.mark.parametrize("kind", kinds(np.random.default_rng(0), 1))
def test_filter_and_smoother_in_any_units(kind, seed):
    z, *model = drawn(kind, seed)
    (module, options), wanted = call_for(*model), reference(z, *model)
    filtered, smoothed = module.filter(z, **options), module.smooth(z, **options)
    assert filtered.loglik == pytest.approx(wanted.loglik, rel=1e-9, abs=1e-7)
    assert smoothed.loglik == pytest.approx(wanted.loglik, rel=1e-9, abs=1e-7)
    assert_determined_states_agree(filtered, wanted.filtered)
    assert_determined_states_agree(smoothed, wanted.smoothed)


def part(estimate, key):
    return SimpleNamespace(x=estimate.x[key], P=estimate.P[key])


@pytest.mark.parametrize("kind", ["seasons", "harmonic", "late", "collinear", "exact"])
def test_many_series_live_filters_and_the_other_smoothers(kind, monkeypatch):
    z, *model = drawn(kind, 3, rows=45)
    (module, options), wanted = call_for(*model), reference(z, *model)
    many = np.outer(np.linspace(-2, 1, 700), z)[..., None]
    filtered = module.filter_many(many, **options)
    assert_determined_states_agree(part(filtered, -1), wanted.filtered)
    assert filtered.loglik[-1] == pytest.approx(wanted.loglik, rel=1e-9)
    smoothed = module.smooth_many(many, **options)
    assert_determined_states_agree(part(smoothed, -1), wanted.smoothed)
    lagged = module.smooth(z, lag=40, **options)
    assert_determined_states_agree(
        part(lagged, np.s_[4:]), part(wanted.smoothed, np.s_[4:])
    )
    point = module.smooth_point(z, 1, **options)
    assert_determined_states_agree(part(point, -1), part(wanted.smoothed, 1))
    monkeypatch.setattr(module, "LONGEST_TAPE", 0)
    assert_determined_states_agree(module.smooth(z, **options), wanted.smoothed)
    inputs = options.pop("u", [None] * len(z))
    live, bank = module.Filter(**options, lag=2), module.Bank(options["params"])
    track = bank.add(P0=options["P0"])
    for k, u in enumerate(inputs):
        live.step(z[k : k + 1], u)
        bank.predict()
        bank.update(track, z[k : k + 1], u=u)
        live, bank = pickle.loads(pickle.dumps((live, bank)))
        for found in (live, part(bank, 0)):
            assert_determined_states_agree(found, part(wanted.filtered, k))
    assert_determined_states_agree(live.lagged, part(wanted.smoothed, -3))


@pytest.mark.parametrize("kind", ["harmonic", "cycle", "two biases"])
def test_the_gradient(kind):
    z, F, H, Q, r, P0 = drawn(kind, 8, rows=40)
    module, options = call_for(F, H, Q, r, P0)
    found = gradient(general_model(False), z, **options)[1]
    slopes = [found[list(module.PARAMS).index(name)] for name in ("f24", "q0")]
    for slope, array, place in zip(slopes, (F, Q), ((4, 4), 0), strict=True):
        value, ends = array[place], []
        for array[place] in (value * (1 + 1e-5), value * (1 - 1e-5), value):
            ends.append(reference(z, F, H, Q, r, P0).loglik)
        assert slope == pytest.approx((ends[0] - ends[1]) / (2e-5 * value), rel=1e-5)


def test_fifty_two_seasons():
    n, rng = 53, np.random.default_rng(0)
    F = scipy.linalg.block_diag([[1, 1], [0, 1]], np.eye(n - 2, k=-1))
    H, Q, F[2, 2:] = np.isin(np.arange(n), [0, 2]) * 1.0, np.zeros(n), -1
    Q[:3], z = [0.1, 1e-3, 0.01], np.tile(5 * rng.normal(size=52), 2)[:70]
    module = load(Model.linear("weeks", F=F, H=H, Q=Q, R=1, P0=INF))
    found = module.filter(z)
    wanted = reference(z, F, H, Q, 1, np.full(n, INF), exponent=40, smooth=False)
    assert_determined_states_agree(found, wanted.filtered)
    assert found.loglik == pytest.approx(wanted.loglik, rel=1e-9)


@pytest.mark.parametrize("gap", [600, 5000])
def test_a_gap_through_which_a_finite_variance_would_leave_the_floats(gap):
    """A decaying, a growing, a lasting and an unread state, all apart."""
    rates = np.array([0.5, 1.5, 1.0, 0.25])
    model = Model.linear("gap", F=np.diag(rates), H=np.eye(4)[:3], Q=1, R=4, P0=INF)
    z = np.full((gap + 1, 3), np.nan)
    z[-1] = 7.0
    filtered, smoothed = load(model).filter(z), load(model).smooth(z)
    for found in (filtered, smoothed):
        assert found.x[-1] == pytest.approx([7, 7, 7, 0])
        assert found.P[-1] == pytest.approx(np.diag([4, 4, 4, INF]))
        assert found.loglik == pytest.approx(-(gap + 1) * np.log(rates[:3]).sum())
    assert smoothed.x[0, 1:] == pytest.approx([0, 7, 0])
    assert smoothed.P[0].diagonal() == pytest.approx([INF, 0.8, 4 + gap, INF])


def test_a_nonlinear_sensor_is_linearised_at_the_mean():
    a, b = sp.symbols("a b")
    sensors = [Sensor("s", {"y": a}, R=1), Sensor("p", {"w": a * b + b}, R=1)]
    model = Model("bent", states=[a, b], transition=[a, b], Q=0.1, sensors=sensors)
    z = [3, 9] + np.random.default_rng(0).normal(size=(30, 2))
    found = load(model).smooth(z, P0=INF)
    wanted = load(model, "sqrt").smooth(z, P0=1e16)
    assert_determined_states_agree(found, wanted)


def test_single_precision():
    z, F, H, Q, r, _ = drawn("seasons", 8)
    model = Model.linear("single", F=F, H=H, Q=Q, R=r, P0=INF)
    found = load(model, dtype="float32").smooth(z)
    wanted = reference(z, F, H, Q, r, np.full(N, INF))
    assert_determined_states_agree(found, wanted.smoothed, 1e-3)
