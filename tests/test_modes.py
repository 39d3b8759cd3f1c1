"""Interacting multiple models, against numpy, statsmodels and published cases."""

import json
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import sympy as sp
from interacting import exact_probabilities, interacted
from oracle import random_case
from playing import CFilter, played
from running import command, run
from support import (
    FORMS,
    LOWERINGS,
    ROOT,
    api_of,
    assert_close,
    assert_estimates,
    example,
    load,
    seeds,
)

import kfgen
from kfgen import IMM, Model, ModelError, Rotation, Sensor, Unscented, Vector, dt

px, py, vx, vy, pos, vel, acc = sp.symbols("px py vx vy pos vel acc")
level, low, high, sigma, stay, back, tau = sp.symbols(
    "level low high sigma stay back tau"
)
SWITCHING = np.array([[0.9, 0.1], [0.3, 0.7]])
EXAMPLE = ROOT / "examples" / "manoeuvre.py"


def cruising(noise=0.01, sensor=None, **options):
    given = {
        "Q": [0, noise],
        "sensors": Sensor("gps", {"fix": pos}, R=0.5, **sensor or {}),
    }
    return Model(
        "cv", states=[pos, vel], transition=[pos + vel, vel], **given | options
    )


def speeding(**options):
    """Its states are in another order."""
    given = {"Q": [0.5, 0, 0.1], "sensors": Sensor("gps", {"fix": pos}, R=0.8)}
    motion = [0.8 * acc, pos + vel + acc / 2, vel + acc - 0.1 * sp.sin(vel)]
    return Model("ca", states=[acc, pos, vel], transition=motion, **given | options)


def pair(first=None, second=None, **options):
    modes = {"calm": first or cruising(), "wild": second or cruising(4.0)}
    return IMM("pair", **{"modes": modes, "switching": SWITCHING} | options)


def readings(rows=12):
    z = np.cumsum(np.random.default_rng(0).normal(size=rows).cumsum())[:, None]
    z[4:5] = np.nan
    return z


def assert_modes(found, expected, tolerance=1e-10):
    assert_estimates(found, expected, tolerance)
    assert_close(found.probabilities, expected.probabilities, tolerance)
    assert_close(found.loglik, expected.loglik, tolerance)


def funds(guesses):
    def regime(mean):
        params = {s: guesses[s.name] for s in (mean, sigma)}
        sensor = Sensor("fed", {"rate": level}, R=sigma**2)
        return Model(
            "regime", states=level, transition=mean, Q=0, sensors=sensor, params=params
        )

    return IMM(
        "funds",
        modes={"low": regime(low), "high": regime(high)},
        switching=[[stay, 1 - stay], [back, 1 - back]],
        params={stay: guesses["stay"], back: guesses["back"]},
    )


STATA = {"low": 3.70877, "high": 9.556793, "sigma": 2.107562}
STATA |= {"stay": 0.9820939, "back": 0.0503587}


def test_the_published_turns(cases):
    def turning(turn, q):
        s, c = math.sin(turn), math.cos(turn)
        along, across = (s / turn, (1 - c) / turn) if turn else (1, 0)
        moved = [px + along * vx - across * vy, py + across * vx + along * vy]
        return Model(
            "turning",
            states=[px, py, vx, vy],
            transition=[*moved, c * vx - s * vy, s * vx + c * vy],
            Q=q * np.kron([[1 / 3, 0.5], [0.5, 1]], np.eye(2)),
            sensors=Sensor("radar", {"east": px, "north": py}, R=[[4, 1], [1, 2.25]]),
            x0=[1, -1, 9, 0.5],
            P0=[9, 9, 4, 4],
        )

    known = json.loads((cases / "imm_turn" / "expected.json").read_text())
    data = pd.read_csv(cases / "imm_turn" / "data.csv")
    modes = turning(0, 0.01), turning(0.15, 0.05), turning(-0.15, 0.05)
    module = load(
        IMM(
            "turns",
            modes=dict(zip(known["modes"], modes, strict=True)),
            switching=[[0.94, 0.04, 0.02], [0.10, 0.88, 0.02], [0.12, 0.03, 0.85]],
            probabilities=[0.7, 0.2, 0.1],
        )
    )
    found = module.filter(data, keep=("P", "loglik", "step_loglik"))
    assert list(module.MODES) == known["modes"]
    for name in ("x", "probabilities", "loglik", "step_loglik"):
        assert_close(getattr(found, name), known[name], 1e-12)
    assert_close(found.P[known["P_rows"]], known["P"], 1e-12)
    assert (module.smooth(data).probabilities.argmax(axis=1) == data["true_mode"]).all()


def test_the_federal_funds_rate_from_rough_guesses(cases):
    known = json.loads((cases / "imm_fedfunds" / "expected.json").read_text())
    data = pd.read_csv(cases / "imm_fedfunds" / "data.csv")
    model = funds({"low": 2, "high": 7, "sigma": 1, "stay": 0.8, "back": 0.3})
    found = load(model).filter(data, params=STATA)
    assert_close(found.probabilities[:, 0], known["probability_low"], 1e-13)
    assert_close(found.x.ravel(), np.ravel(known["x"]), 1e-13)
    assert_close(found.P.ravel(), np.ravel(known["P"]), 1e-13)
    fitted = kfgen.fit(model, data)
    assert fitted.converged
    assert fitted.loglik == pytest.approx(known["stata_loglik"], abs=5e-6)
    assert fitted.params == pytest.approx(STATA, rel=1e-4)


def test_switching_means_are_smoothed_and_fitted_as_statsmodels_does():
    model = funds(STATA)
    module = load(model)
    z = module.simulate(400, seed=1).z
    theirs = sm.tsa.MarkovRegression(z[:, 0], 2).fit(
        [0.98, 0.05, 3.7, 9.6, 4.4], gtol=1e-9
    )
    fitted = kfgen.fit(model, z, params={"stay": 0.5, "back": 0.5, "high": 20})
    assert fitted.loglik == pytest.approx(theirs.llf, abs=1e-6)
    assert fitted.stderr["stay"] == pytest.approx(theirs.bse[0], rel=0.01)
    values = [*theirs.params[:4], theirs.params[4] ** 0.5]
    params = dict(zip(("stay", "back", "low", "high", "sigma"), values, strict=True))
    found = module.smooth(z, params=params)
    assert_close(found.probabilities, theirs.smoothed_marginal_probabilities)
    assert_close(found.x[:, 0], found.probabilities @ values[2:4])


@pytest.mark.parametrize("seed", sorted({*seeds(10), 43}))
def test_equal_modes_are_their_one_mode(seed, numpy_machine):
    case = random_case(seed)
    count, (z, u) = 1 + seed % 3, case.data()
    switching = case.rng.dirichlet(np.ones(count), count)
    model = IMM(
        "same", modes=dict.fromkeys("abc"[:count], case.model()), switching=switching
    )
    module = api_of(model, FORMS[seed % len(FORMS)], LOWERINGS[seed % 2])
    start = ("predict", "update")[seed % 4 == 3]
    oracle = case.oracle(z, u, update_first=start == "update")
    options = {"u": u, "start": start}
    keep = ("P", "loglik", "nis", "innovation", "innovation_cov", "P_prior")
    found = module.filter(z, keep=keep, **options)
    assert_estimates(found, oracle.estimates())
    assert_close(found.loglik, oracle.loglik())
    assert_close(found.probabilities @ switching, found.probabilities)
    alone = api_of(case.model()).filter(z, keep=keep, **options)
    for name in keep:
        assert_close(getattr(found, name), getattr(alone, name))
    for lag, exact in (None, oracle.smoothed()), (2, oracle.estimates(2)):
        smoothed = module.smooth(z, lag=lag, **options)
        if np.linalg.cond(found.P_prior).max() < 1e4:
            assert_estimates(smoothed, exact)
        else:  # the limit that the manual states
            assert_close(smoothed.x, exact.x, 1e-4)
            assert_close(smoothed.P, exact.P, 1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_modes_with_their_own_states_methods_and_starts(form, numpy_machine):
    start = {"x0": [0.3, 1, -1], "P0": np.eye(3) + 0.5}
    method = Unscented() if form in FORMS[::2] else None
    model = pair(second=speeding(method=method, **start), probabilities=[0.2, 0.8])
    module, z = api_of(model, form, LOWERINGS[len(form) % 2]), readings()
    expected = interacted(model, z, SWITCHING, [0.2, 0.8])
    assert module.spec.states == ("pos", "vel", "acc")
    assert_modes(module.filter(z), expected)
    live = module.Filter()
    assert_close(live.x, [0.8, -0.8, 0.3])
    assert_close(live.probabilities, [0.2, 0.8])
    for row in z:
        live.step(row)
    assert_close(live.P, expected.P[-1])


def test_the_smoothers_probabilities_are_nearer_the_exact_ones(numpy_machine):
    model, z = pair(), np.array([[0, 0.2, -0.1, 0.1, 3, 6.5, 9.4]]).T
    exact = exact_probabilities(model, z, SWITCHING, np.array([0.75, 0.25]))
    module = api_of(model)
    filtered, smoothed = (f(z).probabilities for f in (module.filter, module.smooth))
    assert np.abs(smoothed - exact).mean() < np.abs(filtered - exact).mean() / 2


def test_the_smoother_is_as_good_as_it_says():
    """With noises so far apart, Kim's smoother is worse than the filter."""
    module = load(pair(cruising(1e-4), cruising(30.0)))
    x, z = module.simulate(500, runs=40, seed=0)
    filtered, smoothed = module.filter_many(z), module.smooth_many(z)
    errors = smoothed.x - x
    nees = np.einsum("nki,nkij,nkj->nk", errors, np.linalg.inv(smoothed.P), errors)
    assert nees.mean() == pytest.approx(2, rel=0.1)
    assert (errors.std(axis=(0, 1)) < 0.8 * (filtered.x - x).std(axis=(0, 1))).all()


def test_switching_follows_the_step(numpy_machine):
    leaves = 1 - sp.exp(-dt / tau)
    model = pair(
        switching=[[1 - leaves, leaves], [dt / 4, 1 - dt / 4]], params={tau: 5}
    )
    module, z, left = api_of(model), readings(), 1 - math.exp(-0.1)
    switching = np.array([[1 - left, left], [0.125, 0.875]])
    first = np.array([0.125, left]) / (0.125 + left)
    assert_modes(module.filter(z, dt=0.5), interacted(model, z, switching, first))
    with pytest.raises(ValueError, match=r"in row 2, .* mode 'wild' are \[2.0, -1.0\]"):
        module.filter(z[:3], dt=[1, 1, 8])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_wild_reading_and_a_dead_mode_leave_numbers(dtype):
    """With no switching, a mode that lost by e^-1000 must still come back."""
    modes = {"calm": cruising(), "wild": cruising(4.0), "dead": cruising(1.0)}
    model = IMM("apart", modes=modes, switching=np.eye(3), probabilities=[0.5, 0.5, 0])
    module, z = load(model, dtype=dtype), np.zeros((2, 3000, 1))
    z[0, 5], z[1, 5] = 40, 1e9
    found = module.filter_many(z)
    assert not found.failed.any()
    assert all(np.isfinite(a).all() for a in (found.x, found.P, found.loglik))
    assert_close(found.probabilities.sum(axis=2), np.ones((2, 3000)), 1e-6)
    assert_close(found.probabilities[0, [20, -1]], [[0, 1, 0], [1, 0, 0]], 1e-30)
    logliks = [loglik_alone(modes[name], z[0]) for name in ("calm", "wild")]
    assert_close(found.loglik[0], np.logaddexp(*logliks) - math.log(2), 1e-5)


def loglik_alone(model, z):
    F = np.array([[1, 1], [0, 1]])
    Q = np.array(model.Q, float)
    x = np.zeros(2)
    P = np.eye(2)
    total = 0
    for reading in z[:, 0]:
        x, P = F @ x, F @ P @ F.T + Q
        e, s = reading - x[0], P[0, 0] + 0.5
        x, P = x + P[0] * e / s, P - np.outer(P[0], P[0]) / s
        total -= (e * e / s + math.log(math.tau * s)) / 2
    return total


def test_a_gate_rejects_for_all_modes_or_none(numpy_machine):
    gate = {"gate": 0.999}
    module = api_of(pair(cruising(sensor=gate), cruising(4.0, gate)))
    z = np.zeros((12, 1))
    z[6], z[11] = 100, 4.5  # the last is far only for the calm mode
    found = module.filter(z, keep=("P", "loglik", "rejected"))
    assert np.flatnonzero(found.rejected).tolist() == [6]
    z[6] = np.nan
    assert_modes(found, interacted(pair(), z, SWITCHING, [0.75, 0.25]))


def test_angles_and_rotations_mix_across_their_seams(numpy_machine):
    q = Rotation("q")

    def turning(sign):
        return Model(
            "turning",
            states=[pos, q],
            transition=[pos + sign * 0.2, q * Rotation.exp([0, 0, sign * 0.2])],
            Q=0.01,
            sensors=Sensor("compass", {"heading": pos}, R=1, angles=["heading"]),
            x0=[math.pi - 0.05, 0, 0, 0, sign],
            angles=[pos],
        )

    model = pair(turning(1), turning(-1), switching=np.full((2, 2), 0.5))
    found = api_of(model).filter([np.nan])
    assert_close(np.abs(found.x[0]), [math.pi - 0.05, 0, 0, 0, 1])
    assert_close(np.diag(found.P[0]), [1.05, 1.01, 1.01, 1.05])


def test_inputs_are_shared_by_name(numpy_machine):
    push, bias = Vector("push", 2), sp.Symbol("bias")
    sensor = Sensor("gps", {"fix": pos}, R=0.5)
    shared = {"states": [pos, vel], "transition": [pos + vel + push[0], vel + push[1]]}
    shared |= {"sensors": sensor, "input_noise": {push[1]: 0.3}}
    first = Model("first", inputs=[bias, push[1], push[0]], **shared)
    second = Model("second", inputs=push, **shared)
    z, u = readings(), np.random.default_rng(0).normal(size=(12, 3))
    found = api_of(pair(first, second)).filter(z, u=u)
    assert_estimates(found, api_of(second).filter(z, u=u[:, :0:-1]))


def test_live_filters_banks_kernels_and_c(tmp_path):
    model = example("manoeuvre")
    module = load(model)
    z = module.simulate(30, runs=2, seed=0).z
    z[0, 3], z[0, 7, 0] = np.nan, np.nan
    expected = module.filter(z[0], keep=("P", "loglik", "nis"))
    live, bank = module.Filter(), module.Bank()
    ids = [bank.add(), bank.add()]
    x, P, carry = live.x.copy(), live.P.copy(), np.zeros(module.CARRY_SIZE)
    for k, row in enumerate(z[0]):
        live.step(row)
        bank.predict()
        bank.update(ids, z[:, k])
        module.predict_kernel(x, P, carry=carry)
        module.update_kernel(x, P, row, carry=carry)
        if k == 12:
            live, bank = pickle.loads(pickle.dumps((live, bank)))
    for found in (
        (live.x, live.P, live.probabilities),
        (bank.x[0], bank.P[0], bank.probabilities[0]),
        (x, P, carry[:2]),
    ):
        for value, name in zip(found, ("x", "P", "probabilities"), strict=True):
            assert_close(value, getattr(expected, name)[-1])
    assert_close(live.loglik, expected.loglik)
    with CFilter(model, tmp_path) as native:
        found = played(native, model, z[0], [()] * 30, [1] * 30)
        assert "MANOEUVRE_MODE_TURN" in native.header
        assert_estimates(found, expected)
        assert_close(found.nis, expected.nis)
        moved = live.x + np.array([500, 0, 0, 0, 0])
        live.x = moved
        native.ask("x", moved)
        live.predict()
        native.predict()
        assert_close(native.x, live.x)
        assert live.x[0] == pytest.approx(moved[0] + moved[2], abs=20)


def test_each_series_has_its_modes_own_stationary_start():
    def decaying(factor):
        options = {"sensors": cruising().sensors, "params": {tau: 0.5}, "Q": 1}
        return Model(
            "ar", states=pos, transition=factor * pos, P0="stationary", **options
        )

    model, factors = pair(decaying(tau), decaying(-0.5)), np.array([0.1, 0.5, 0.9])
    z, options = np.ones((3, 1, 1)), {"params": {"tau": factors}, "start": "update"}
    found = kfgen.dask.filter_many(model, z, **options).compute(scheduler="sync")
    variances = 0.5 + 1 / (1 - np.c_[factors, [0.5] * 3] ** 2)
    joint = [0.75, 0.25] * np.exp(-0.5 / variances) / np.sqrt(math.tau * variances)
    assert_close(found.loglik, np.log(joint.sum(axis=1)))
    assert_close(found.probabilities[:, 0], joint / joint.sum(axis=1, keepdims=True))


def test_a_live_lag_and_the_last_update(numpy_machine):
    module, z = api_of(pair(second=speeding())), readings(8)
    live = module.Filter(lag=3)
    for row in z:
        live.step(row)
    keep = ("P", "nis", "innovation", "innovation_cov")
    expected = module.smooth(z, lag=3, keep=keep)
    for name in ("x", "P", "probabilities"):
        assert_close(getattr(live.lagged, name), getattr(expected, name)[-4])
    for name in keep[1:]:
        assert_close(getattr(live, name), getattr(expected, name)[-1])
    assert live.gain is None


def test_simulated_runs_have_the_forecasts_moments():
    module = load(pair(cruising(x0=[0, 1]), cruising(4.0, x0=[3, -1])))
    runs, ahead = module.simulate(4, runs=40_000, seed=0), module.forecast(4)
    assert_close(runs.x.mean(axis=0), ahead.x, 0.03)
    assert_close(np.cov(runs.x[:, -1].T), ahead.P[-1], 0.04)
    assert_close(runs.z.var(axis=0), ahead.z_cov[:, 0], 0.04)


def test_run_writes_and_draws_the_probabilities(tmp_path):
    module = load(example("manoeuvre"))
    z = module.simulate(30, seed=0).z
    pd.DataFrame(z, columns=module.MEASUREMENTS).to_csv(tmp_path / "z.csv", index=False)
    table = run(EXAMPLE, tmp_path / "z.csv").table
    found = module.filter(z)
    names = ["straight_probability", "turn_probability"]
    assert_close(table[names], found.probabilities, 1e-9)
    assert_close(found.to_pandas()[names], found.probabilities)
    panel = kfgen.plot.states(example("manoeuvre"), found, z).axes[-1]
    assert panel.get_legend_handles_labels()[1] == ["mode straight", "mode turn"]
    assert "Mode turn: Filter" in command("explain", EXAMPLE).out
    timed = json.loads(command("bench", EXAMPLE, "--rows", 20, "--json").out)
    assert timed["largest_difference"] < 1e-9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modes": [cruising()]}, "modes must map names to models"),
        ({"switching": np.eye(3)}, "switching must"),
        ({"switching": SWITCHING.T}, "out of mode 'calm' must add up to 1"),
        ({"switching": [[vel, 1 - vel], [0, 1]]}, "uses 'vel', but may use only"),
        ({"probabilities": [1.5, -0.5]}, "probabilities must add up to 1"),
        ({"second": cruising(P0=math.inf)}, "mode 'wild' has a diffuse start"),
        ({"second": cruising(sensor={"S": [0, 0.01]})}, "correlated noise"),
        ({"second": cruising(sensor={"gate": 0.9})}, "differ in the gate of sensor"),
        ({"second": cruising(sensors=Sensor("s", {"y": pos}, R=1))}, "components"),
        ({"first": cruising(dt=1), "second": cruising(dt=2)}, "differ in dt"),
        (
            {"first": cruising(params={tau: 1}), "second": cruising(params={tau: 2})},
            "the default of param 'tau'",
        ),
    ],
)
def test_a_bad_declaration_names_its_cause(options, message):
    with pytest.raises(ModelError, match=message):
        pair(**options)


def test_what_an_imm_lacks_is_refused_by_name(numpy_machine, tmp_path):
    module, z = api_of(pair()), readings()
    for call, message in (
        (lambda: module.filter(z, keep="gain"), "an IMM has one for each mode"),
        (lambda: module.filter(z, gain="steady"), "no fixed gain"),
        (lambda: module.filter(z, P0=math.inf), "modes P0 must be finite"),
        (lambda: module.filter(z, P0="stationary"), "no stationary start"),
        (lambda: module.smooth_point(z, 2), "no smooth_point"),
        (module.steady_state, "covariance of an IMM"),
        (lambda: kfgen.build(pair(), tmp_path, target="minimal"), "has no IMM"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    pole = cruising(sensors=Sensor("gps", {"fix": 1 / pos}, R=1))
    with pytest.raises(ArithmeticError, match="row 0, mode 'wild': sensor 'gps'"):
        api_of(pair(second=pole)).filter(z)
