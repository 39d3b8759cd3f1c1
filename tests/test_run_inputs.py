"""The time that an input's value covers, against integrals taken stamp by stamp."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from running import command, run

from kfgen.tools.tables import read_log
from kfgen.tools.tables.errors import Doubt

# The charge is known exactly, so its estimate is the integral of the current. The
# voltage depends on the current too, and its innovation shows which value was used.
CELL = """
import sympy as sp
from kfgen import Model, Sensor, dt
charge, amps, r = sp.symbols("charge amps r")
cell = Model("cell", states=[charge], inputs=[amps], transition=[charge + dt * amps],
             Q=0, P0=0, params={r: 1.0},
             sensors=[Sensor("meter", {"volts": charge + 3 * amps}, R=r)])
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("cell.py").write_text(CELL)


def logs(seed, hold, rows=40):
    """Currents and voltages on two clocks that often meet, and the voltages' truth."""
    random = np.random.default_rng(seed)
    stamps, times = (
        np.r_[0, np.sort(random.choice(np.arange(1, 99), rows - 2, False)), 99] / 4
        for _ in range(2)
    )
    amps = random.normal(size=rows)
    over = amps[:-1] if hold == "until-next" else amps[1:]
    charge = np.array([over @ np.diff(np.minimum(stamps, t)) for t in times])
    now = [
        amps[stamps <= t][-1] if hold == "until-next" else amps[stamps >= t][0]
        for t in times
    ]
    noise = 0.1 * random.normal(size=rows)
    meter = pd.DataFrame({"t": times, "volts": charge + 3 * np.array(now) + noise})
    truth = pd.DataFrame({"t": times, "charge": charge, "volts_innovation": noise})
    return pd.DataFrame({"t": stamps, "amps": amps}), meter, truth


def assert_true(table, truth):
    keys = [name for name in ("id", "t") if name in truth]
    table = table.dropna(subset="volts_innovation").sort_values(keys)
    assert_allclose(table[truth.columns], truth, rtol=0, atol=1e-12)


def saved(**tables):
    for name, table in tables.items():
        table.to_csv(f"{name}.csv", index=False)
    return ["cell.py", *(f"{name}.csv" for name in tables), "--time", "t"]


@pytest.mark.parametrize(
    ("hold", "flags"),
    [
        ("until-next", []),
        ("until-next", ["--inputs", "until-next", "--smooth"]),
        ("since-last", ["--inputs", "since-last"]),
    ],
)
def test_an_input_in_a_file_of_its_own(hold, flags):
    current, meter, truth = logs(0, hold)
    done = run(*saved(meter=meter, current=current), "--keep", "innovation", *flags)
    assert_true(done.table, truth)
    assert ("--inputs since-last" in done.err) == (not flags)


def test_a_file_with_readings_is_since_last_unless_told():
    current, meter, truth = logs(1, "until-next")
    both = meter.merge(current, "outer")
    flags = "--keep", "innovation"
    assert_true(run(*saved(both=both), *flags, "--inputs", "until-next").table, truth)

    held = both["amps"].ffill()
    wanted = (held * both["t"].diff().fillna(0)).cumsum()
    assert_allclose(run(*saved(both=both)).table["charge"], wanted, atol=1e-12)
    both["amps"] = held
    pieces = run(*saved(late=both[30:], early=both[:30]))
    assert_allclose(pieces.table["charge"], wanted, atol=1e-12)
    assert "--inputs" not in pieces.err


@pytest.mark.parametrize("hold", ["until-next", "since-last"])
def test_each_series_holds_its_own_in_files_and_in_folders(hold):
    each = [[t.assign(id=i) for t in logs(i, hold, 30 + i)] for i in range(3)]
    current, meter, truth = map(pd.concat, zip(*each, strict=True))
    flags = ["--by", "id", "--keep", "innovation"]
    flags += ["--inputs", hold] * (hold == "since-last")
    mixed = current.sort_values("t")
    assert_true(run(*saved(meter=meter, current=mixed), *flags).table, truth)
    Path("parts").mkdir()
    meter.to_parquet("parts/a.parquet", index=False)
    mixed.to_parquet("parts/b.parquet", index=False)
    assert_true(run("cell.py", "parts", "--time", "t", *flags).table, truth)


def test_fit_and_check_hold_inputs_as_run_does():
    current, meter, truth = logs(2, "until-next")
    files = saved(meter=meter, current=current)
    variance = np.mean(truth["volts_innovation"] ** 2)
    fitted = json.loads(command("fit", *files, "--json").out)
    assert fitted["params"]["r"] == pytest.approx(variance, rel=1e-4)
    tuned = *files, "--param", f"r={variance}"
    assert not command("check", *tuned).error
    assert command("check", *tuned, "--inputs", "since-last").error == 1


def test_samples_beside_readings_cover_the_rows_of_other_files():
    Path("imu.csv").write_text("t,a,u\n0,1,10\n2,1,20\n4,1,\n6,1,40\n")
    Path("gps.csv").write_text("t,b\n1,1\n2,1\n2,1\n3,1\n5,1\n7,1\n")
    log = read_log(["gps.csv", "imu.csv"], measurements="ab", inputs="u", time="t")
    assert_array_equal(log.t, [0, 1, 2, 2, 3, 4, 5, 6, 7])
    assert_array_equal(log.step_u.T, [[10, 20, 20, 20, 20, 20, 40, 40, 40]])
    assert "gps.csv, line 7: the input 'u' has no more values" in log.notes[0]
    assert "--inputs until-next" in log.notes[-1]


def test_a_step_that_no_command_covers_is_told():
    Path("steps.csv").write_text("volts,amps\n0,1\n0,10\n0,100\n")
    flags = "cell.py", "steps.csv", "--dt", 1, "--inputs"
    done = run(*flags, "until-next")
    assert done.table["charge"].tolist() == [1, 2, 12]
    assert "--start update" in done.err
    done = run(*flags, "until-next", "--start", "update")
    assert (done.table["charge"].tolist(), done.err) == ([0, 1, 11], "")
    assert "'until-next', 'since-last', not 'next'" in run(*flags, "next").error


def test_a_sample_that_other_rows_split_keeps_its_noise_as_advised():
    """Twenty samples, each held for a second, add twenty times their variance."""
    Path("amps.csv").write_text("t,amps\n" + "".join(f"{t},1\n" for t in range(21)))
    Path("volts.csv").write_text(
        "t,volts\n" + "".join(f"{t + 0.3},0\n" for t in range(20))
    )
    runs = []
    for variance in ("4", "4 * 1.0 / dt"):
        noisy = CELL.replace("Q=0,", f"input_noise={{amps: {variance}}},")
        Path("cell.py").write_text(noisy.replace("r: 1.0", "r: 1e30"))
        runs.append(run("cell.py", "amps.csv", "volts.csv", "--time", "t"))
    assert ["T / dt" in found.err for found in runs] == [True, False]
    variances = [found.table["charge_sd"].iloc[-1] ** 2 for found in runs]
    assert_allclose(variances, [80 * (0.3**2 + 0.7**2), 80])


def test_a_vector_takes_its_columns_and_degrees_whole():
    Path("turn.py").write_text(
        "from kfgen import *\nangle, rate = Vector('angle', 2), Vector('rate', 2)\n"
        "m = Model('turn', states=[angle], inputs=[rate], derivative=[rate], Q=0, P0=0,"
        " dt=1, sensors=[Sensor('s', {'z': angle[0]}, R=1)])"
    )
    Path("log.csv").write_text("z,gy,gx\n0,90,45\n0,90,45\n")
    found = run(
        *["turn.py", "log.csv", "--column", "rate=gx,gy", "--degrees", "rate"]
    ).table
    assert_allclose(found[["angle_x", "angle_y"]].iloc[-1], [np.pi / 2, np.pi])
    short = run(*["turn.py", "log.csv", "--column", "rate=gx"])
    assert "each of rate_x, rate_y" in short.error


@pytest.mark.parametrize(
    ("expression", "hint"),
    [
        ("charge ^ 2", "write \\*\\*"),
        ("__import__('math').sin(charge)", "sympy.sin"),
        ("__import__('numpy').sin(charge)", "sympy.sin"),
        ("max(charge, 0)", "Piecewise"),
        ("__import__('kfgen').Rotation('q') @ charge", "q.rotate"),
    ],
)
def test_python_that_is_not_sympy_gets_a_hint(expression, hint):
    Path("cell.py").write_text(CELL.replace("3 * amps", f"({expression})"))
    assert re.search(hint, command("build", "cell.py").error)


def test_a_quaternion_with_its_scalar_last_is_refused():
    Path("att.py").write_text(
        "from kfgen import *\nq = Rotation('q')\nm = Model('att', states=[q], "
        "transition=[q], Q=1, sensors=[Sensor('s', {'seen': q}, R=1)])"
    )
    Path("log.csv").write_text("o.x,o.y,o.z,o.w\n0,0,0,1\n")
    done = run("att.py", "log.csv", "--column", "seen=o.x,o.y,o.z,o.w")
    assert "--column seen=o.w,o.x,o.y,o.z" in done.error


@pytest.mark.parametrize(
    ("stamps", "words"),
    [
        (np.arange(50), None),
        (np.random.default_rng(0).exponential(size=50).cumsum() ** 2 / 50, None),
        (np.r_[:20, 50:80], "line 22, column 1 ('t'): about 30 samples of 'amps'"),
        (np.arange(25).repeat(2), "line 3, column 1 ('t'): the time repeats, so 25 of"),
        (1.7e9 + np.arange(50), "'1700000000.0' is far from the times of the other"),
    ],
    ids=["steady", "commands", "hole", "bursts", "another clock"],
)
def test_doubtful_stamps_of_an_input(stamps, words):
    pd.DataFrame({"t": stamps, "amps": range(50)}).to_csv("amps.csv", index=False)
    Path("volts.csv").write_text("t,volts\n0,1\n9,1\n20,1\n")
    log = read_log(
        [Path("amps.csv"), Path("volts.csv")],
        measurements=["volts"],
        inputs=["amps"],
        time="t",
    )
    doubts = [note for note in log.notes if isinstance(note, Doubt)]
    assert words in doubts[0] if words else not doubts
