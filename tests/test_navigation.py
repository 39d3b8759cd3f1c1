"""The tools on models with rotations, and three real logs."""

import json

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from error_state import turn
from running import command, run
from support import ROOT, load

import kfgen
from kfgen.cli.init import TEMPLATES
from kfgen.model.files import read_models

EXAMPLES = ROOT / "examples"


def rms(errors):
    return np.sqrt(np.mean(np.sum(np.reshape(errors, (len(errors), -1)) ** 2, axis=1)))


def columns(table, name, axes="xyz"):
    return table[[f"{name}_{axis}" for axis in axes]].to_numpy().copy()


def degrees_apart(table, log):
    known = log.ref_q_w.notna()
    ours, theirs = (
        turn(columns(t[known], n, "wxyz")) for t, n in ((table, "q"), (log, "ref_q"))
    )
    return np.degrees(rms((ours * theirs.inv()).as_rotvec()))


def test_attitude_broad(cases, tmp_path):
    path, picture = cases / "attitude_broad" / "data.csv", tmp_path / "attitude.png"
    table = run(EXAMPLES / "orientation.py", path, "--plot", picture).table
    assert degrees_apart(table, pd.read_csv(path)) == pytest.approx(2.21, abs=0.005)
    last = columns(table, "bias")[-1]
    np.testing.assert_allclose(last, [-0.0019, -0.0012, 0.0090], atol=5e-5)
    assert picture.stat().st_size and {"q_yaw", "q_yaw_sd", "q_ez_sd"} <= set(table)


@pytest.mark.parametrize(
    ("options", "expected"), [([], (2.213, 0.147)), (["--smooth"], (0.134, 0.040))]
)
def test_ins_drive_rtk(cases, options, expected):
    path = cases / "ins_drive_rtk" / "data.csv"
    table, log = run(EXAMPLES / "ins.py", path, *options).table, pd.read_csv(path)
    errors = (columns(table, "p") - columns(log, "ref_p"))[log.ref_p_x.notna()]
    assert (rms(errors[:, :2]), rms(errors[:, 2])) == pytest.approx(expected, abs=5e-4)


HIGHWAY = {
    "9.797": "9.80",
    "acc_var: 1e-2": "acc_var: 0.25",
    '"fix": p + q.rotate(antenna)}, R=fix_var)': '"fix": p}, R=[1, 1, 4]), '
    'Sensor("velocity", {"vel": v[:2, :]}, R=0.04)',
    "[0] * 6 + [0.9982, -0.0165, -0.0585, -0.0010]": "[0, 0, 0, 7.8, 0.3, 0, 0.9998, "
    "0, 0, 0.0199]",
    "[0.01] * 6 + [1e-3, 1e-3, 0.04] + [0.04] * 3 + [1e-4] * 3": "[v for v in (4, 1, "
    "0.01, 0.04, 0.01) for _ in range(3)]",
}


def test_ins_comma2k19(cases, tmp_path):
    text, path = (EXAMPLES / "ins.py").read_text(), cases / "ins_comma2k19" / "data.csv"
    for old, new in HIGHWAY.items():
        text = text.replace(old, new)
    (model := tmp_path / "highway.py").write_text(text)
    log = pd.read_csv(path)
    for options, (level, angle) in (([], (0.472, 4.26)), (["--smooth"], (0.429, 1.29))):
        table = run(model, path, "--time", "t", *options).table
        errors = (columns(table, "p") - columns(log, "ref_p"))[log.ref_p_x.notna()]
        # The published run takes a step of 5 ms into the first row, and --time none.
        assert rms(errors[:, :2]) == pytest.approx(level, abs=0.002)
        assert degrees_apart(table, log) == pytest.approx(angle, abs=0.02)


def test_check_passes_the_ins_and_flags_a_gyro_that_is_ten_times_noisier(tmp_path):
    assert not command("init", tmp_path, "--template", "ins").error
    model = tmp_path / "model.py"
    assert not command("check", model, "--runs", 200).error
    assert command("check", model, "--true", "gyro_var=1e-3").error == 1
    # The readings can tell which noise it is once gravity has had time to show a tilt.
    options = "--runs", 100, "--rows", 400, "--input", "acc_z=-9.81", "--json"
    wrong = command("check", model, "--true", "gyro_var=1e-3", *options)
    report = json.loads(wrong.out)
    assert wrong.error == 1 and list(report["scales"]) == ["input_noise of 'gyro'"]
    assert 5 < report["scales"]["input_noise of 'gyro'"] < 20


@pytest.mark.parametrize("template", TEMPLATES)
def test_each_template_is_explained_and_agrees_with_numpy(template, tmp_path):
    assert not command("init", tmp_path, "--template", template).error
    explained = command("explain", model := tmp_path / "model.py")
    assert not explained.error and read_models(model)[0].name in explained.out
    timed = command("bench", model, "--rows", 60, "--json")
    assert not timed.error and json.loads(timed.out)["largest_difference"] < 1e-8


def test_a_gyros_noise_is_fitted():
    q, gyro, level = kfgen.Rotation("q"), kfgen.Vector("gyro"), sp.Symbol("level")
    model = kfgen.Model(
        "turning",
        states=[q],
        inputs=[gyro],
        params={level: 0.01},
        transition=[q * kfgen.Rotation.exp(gyro * 0.1)],
        input_noise={gyro: level},
        sensors=[kfgen.Sensor("star", {"seen": q}, R=1e-4)],
        P0=0.01,
    )
    module, u = load(model), np.random.default_rng(0).normal(size=(500, 3))
    z = module.simulate(500, u=u, seed=0).z
    found = kfgen.fit(model, z, u=u, params={"level": 3.0})
    best = found.params["level"]
    assert found.converged and abs(best - 0.01) < 3 * found.stderr["level"]
    beside = [
        module.filter(z, u=u, params={"level": best * f}).loglik for f in (0.999, 1.001)
    ]
    assert max(beside) < found.loglik
    estimate = module.filter(z, u=u, keep=("P", "innovation", "innovation_cov"))
    panels = kfgen.plot.states(model, estimate, z).axes
    assert [axes.get_ylabel() for axes in panels] == ["q_roll", "q_pitch", "q_yaw"]
    assert kfgen.plot.innovations(model, estimate).axes[0].get_ylabel() == "seen_ex"
    lazy = kfgen.dask.filter_many(
        model, np.array([z, z]), u=u, P0=np.array([np.eye(3) * 0.01] * 2)
    )
    np.testing.assert_allclose(lazy.x.compute()[1], estimate.x, atol=1e-12)
