"""`kfgen check`: it passes right models at the stated rate, and names what is wrong."""

import json

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import stats
from support import ROOT, example
from typer.testing import CliRunner

import kfgen
from kfgen import Model, Sensor
from kfgen.algorithms.spaces import Space
from kfgen.cli import app
from kfgen.tools.check import Experiment, check_readings, check_simulated, statistics
from kfgen.tools.check.errors import error_sums

a, b, q, r_gps, r_wheel, r_beacon = sp.symbols("a b q r_gps r_wheel r_beacon")
NILE = [str(ROOT / "examples" / name) for name in ("nile.py", "nile.csv")]
DEFAULTS = {q: 0.01, r_gps: 1.0, r_wheel: 0.04, r_beacon: 0.5}


def vehicle(name, gate=None, **options):
    return Model(
        name,
        states=[a, b],
        params=DEFAULTS,
        transition=[a + b, b],
        Q=[0, q],
        sensors=[
            Sensor("gps", {"y": a}, R=r_gps, gate=gate),
            Sensor("wheel", {"speed": b}, R=r_wheel),
            Sensor("beacon", {"near": a, "ahead": a + b}, R=r_beacon),
        ],
        **options,
    )


FUSED, GATED = vehicle("fused", P0=1e8), vehicle("gated", gate=0.95, P0=np.inf)


def readings(seed, rows=600, **truth):
    """Gaps, a sensor that starts late, and a start far nearer x0 than P0 says."""
    z = kfgen.load(FUSED).simulate(rows, seed=seed, P0=1, params=truth).z
    z[np.random.default_rng(seed).random(z.shape) < 0.3] = np.nan
    z[:20, [0, 2, 3]] = np.nan
    return z


def flagged(report):
    return {(f.name, f.subject) for f in report.findings if f.flagged}


def finding(report, name, subject):
    (found,) = (f for f in report.findings if (f.name, f.subject) == (name, subject))
    return found


def invoke(*arguments):
    return CliRunner().invoke(app, ["check", *map(str, arguments)])


def assert_false_alarms_are_rare(reports):
    alarms = [report.flagged for report in reports]
    assert sum(alarms) <= stats.binom.isf(1e-3, len(alarms), 0.01)


def test_false_alarms_of_simulation():
    plans = (Experiment(runs=100, rows=20, seed=seed) for seed in range(60))
    assert_false_alarms_are_rare(check_simulated(FUSED, plan) for plan in plans)


def test_false_alarms_on_readings():
    series = ([{"z": readings(seed, 150)}] for seed in range(60))
    assert_false_alarms_are_rare(check_readings(FUSED, one) for one in series)


def test_nees_bounds_follow_the_correlation_in_time():
    """Rows that repeat each other tell no more than one row does."""
    squares = np.random.default_rng(0).chisquare(1, (4000, 50))
    for totals, freedom in (50 * squares[:, 0], 4000), (squares.sum(1), 200_000):
        found = statistics.nees_of_runs(totals, np.full(4000, 50), 0.0)
        deviation = found.distribution.above(stats.norm.sf(1)) - 1
        assert deviation == pytest.approx((2 / freedom) ** 0.5, rel=0.05)


def test_nis_of_accepted_readings_allows_for_the_gate():
    squares = np.random.default_rng(0).chisquare(2, (500, 200))
    limit = stats.chi2.ppf(0.9, 2)
    found = [
        statistics.nis(
            "s", row[row < limit].sum(), np.array([0, 0, (row < limit).sum()]), 0.9
        )
        for row in squares
    ]
    levels = [stats.chi2.cdf(one.value, *one.distribution.arguments) for one in found]
    assert stats.kstest(levels, "uniform").pvalue > 0.01


def test_nees_uses_the_rank_of_a_singular_covariance():
    P = np.array([[[[4.0, 2, 0], [2, 1, 0], [0, 0, 0]]]])
    truth, priors = np.ones((1, 1, 3)), np.ones((1, 1, 3))
    sums = error_sums(truth, truth + [3, 1.5, 0], P, priors, Space(3))
    assert (sums["rank"][0], sums["NEES"][0]) == (1, pytest.approx(2.25))
    assert sums["rows"].tolist() == [[1, 1, 0]]
    for impossible in [3, -1.5, 0], [0, 0, 0.01]:
        assert (
            error_sums(truth, truth + impossible, P, priors, Space(3))["NEES"][0] > 1e6
        )


def one_state(name, R=0.01, angles=(), **options):
    sensor = Sensor("meter", {"y": a}, R=R, angles=angles and ["y"])
    options = {"states": [a], "transition": [a], "Q": 0.01} | options
    return Model(name, sensors=[sensor], angles=angles, **options)


RIGHT = {
    "gated and diffuse": lambda: GATED,
    "exact reading": lambda: one_state(
        "exact", R=0, states=[a, b], transition=[a + b / 3, b], Q=[0.3, 0.7]
    ),
    "unseen diffuse state": lambda: one_state(
        "unseen", states=[a, b], transition=[a, b], P0=np.inf
    ),
    "angle": lambda: one_state("turning", angles=[a], transition=[a + 1], P0=0.01),
    "inputs in H": lambda: example("least_squares"),
    "continuous sensor": lambda: example("kalman_bucy"),
}


@pytest.mark.parametrize("kind", RIGHT)
def test_right_models_pass(kind):
    report = check_simulated(RIGHT[kind](), Experiment())
    assert not report.flagged, report.as_text()
    assert finding(report, "NEES", "all states").value == pytest.approx(1, abs=0.1)


def test_continuous_sensors_are_declined_with_data():
    with pytest.raises(ValueError, match="'meter' is continuous"):
        check_readings(example("kalman_bucy"), [{"z": np.zeros((50, 1))}])


@pytest.mark.parametrize("factor", [10, 0.1])
@pytest.mark.parametrize("param", DEFAULTS)
def test_the_wrong_noise_is_named(param, factor):
    truth = {param.name: factor * DEFAULTS[param]}
    noise = "Q" if param == q else f"R of sensor {param.name[2:]!r}"
    for report in (
        check_simulated(FUSED, Experiment(truth=truth)),
        check_readings(FUSED, [{"z": readings(0, 3000, **truth)}]),
    ):
        assert report.flagged
        assert report.scales == {noise: pytest.approx(factor, rel=0.3)}
        assert (
            f"{noise} looks too {'small' if factor > 1 else 'large'}"
            in report.verdict[-1]
        )


def test_two_wrong_noises_are_both_named():
    report = check_readings(FUSED, [{"z": readings(0, 3000, r_gps=10, r_wheel=0.4)}])
    expected = {"R of sensor 'gps'": 10, "R of sensor 'wheel'": 10}
    assert report.scales == pytest.approx(expected, rel=0.2)


def test_rows_that_reflect_a_large_start_are_left_out():
    """Each short series would add readings whose NIS is next to 0."""
    module = kfgen.load(FUSED)
    series = [{"z": z} for z in module.simulate(5, runs=400, seed=0, P0=1).z]
    assert np.mean([module.filter(**s, keep="nis").nis[:, 0] for s in series]) < 0.85
    report = check_readings(FUSED, series)
    assert not report.flagged
    assert finding(report, "NIS", "gps").value == pytest.approx(1, abs=0.1)


def test_outliers_behind_a_gate_pass_but_a_small_r_does_not():
    z = readings(0, 2000)
    z[50::25, 0] += 100
    assert not check_readings(GATED, [{"z": z}]).flagged
    z = readings(0, 2000, r_gps=10)
    z[50::25, 0] += 100
    report = check_readings(GATED, [{"z": z}])
    assert ("rejected", "gps") in flagged(report)
    assert report.scales == {"R of sensor 'gps'": pytest.approx(10, rel=0.2)}


def test_an_offset_and_coloured_noise_are_told_from_a_scale():
    z = readings(0, 2000)
    offset = check_readings(FUSED, [{"z": z + [0, 0.05, 0, 0]}])
    assert ("mean", "wheel: speed") in flagged(offset)
    z[:, 0] += np.sin(np.arange(len(z)))
    coloured = check_readings(FUSED, [{"z": z}])
    assert ("whiteness", "gps: y") in flagged(coloured)
    assert "Look at 'gps: y'" in coloured.verdict[-1]


def test_command_passes_the_nile_and_flags_a_tenth_of_its_r():
    result = invoke(*NILE)
    assert (result.exit_code, result.stdout.count(" ok\n")) == (0, 3)
    result = invoke(*NILE, "--param", "r=1509.9")
    assert result.exit_code == 1
    assert "The R of sensor 'gauge' looks too small" in result.stdout


def test_command_gives_json_and_repeats_itself():
    arguments = [NILE[0], "--true", "r=150990", "--runs", 200, "--json"]
    result = invoke(*arguments)
    content = json.loads(result.stdout)
    assert (result.exit_code, content["flagged"]) == (1, True)
    assert content["scales"] == {"R of sensor 'gauge'": pytest.approx(10, rel=0.1)}
    assert invoke(*arguments).stdout == result.stdout
    assert invoke(*arguments, "--seed", 1).stdout != result.stdout


def test_command_pools_the_series_of_a_long_table(tmp_path):
    z = kfgen.load(example("nile")).simulate(8, runs=50, seed=0).z
    table = pd.DataFrame({"river": np.tile(range(50), 8), "flow": z[..., 0].T.ravel()})
    table.to_csv(tmp_path / "rivers.csv", index=False)
    options = ["--by", "river", "--column", "volume=flow"]
    result = invoke(NILE[0], tmp_path / "rivers.csv", *options)
    assert result.exit_code == 0
    assert result.stdout.startswith("nile: 400 rows in 50 series")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*NILE, "--seed", 0], "--seed is for a check without data"),
        ([NILE[0], "--time", "year"], "--time needs a file"),
        ([NILE[0], "--true", "s=1"], "params are q, r"),
        ([NILE[0], "--true", "r=much"], "must be a finite number"),
        ([NILE[0], "--input", "u=1"], "inputs are none"),
    ],
)
def test_mistakes_get_a_message(arguments, message):
    error = invoke(*arguments).exception
    assert isinstance(error, ValueError)
    assert message in str(error)


def test_too_few_readings_are_not_a_pass():
    with pytest.raises(ValueError, match="too few readings"):
        check_readings(FUSED, [{"z": readings(0, 8)}])
