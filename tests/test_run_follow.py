"""`kfgen run --follow` equals the whole file's run, however the lines arrive."""

import os
import subprocess
import sys
from pathlib import Path

import loggers
import numpy as np
import pandas as pd
import pytest
from running import run
from support import ROOT

from kfgen.tools.tables import Conventions, Reading, read_log, streaming

CART, NILE = (ROOT / "examples" / f"{name}.py" for name in ("cart", "nile"))
GATED = """
import sympy as sp
from kfgen import *
x, u = sp.symbols("x u")
m = Model("m", states=[x], inputs=[u], transition=[sp.sqrt(x**2 + u)], Q=1, x0=1,
          sensors=[Sensor("s", {"y": x}, R=1, gate=0.999)])
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(streaming, "_BYTES_AT_ONCE", 45)
    monkeypatch.setattr(streaming, "_LINES_KEPT", 6)
    Path("gated.py").write_text(GATED)


def assert_follows(*arguments):
    followed = run(*arguments, "--follow")
    pd.testing.assert_frame_equal(
        followed.table, run(*arguments).table, check_dtype=False, rtol=1e-11, atol=1e-13
    )
    return followed


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--start update --dt 0.5 --time t",
        "--time t --time-unit ms --by id --inputs until-next",
        "--time t --keep x_prior --keep innovation --keep nis --keep step_loglik",
    ],
)
def test_options_act_as_on_a_whole_file(flags):
    random = np.random.default_rng(1)
    data = pd.DataFrame(random.normal(size=(20, 2)).round(3), columns=["y", "push"])
    data[2:] = data[2:].mask(random.random((18, 2)) < 0.3)
    data = data.assign(t=random.integers(0, 3, 20).cumsum() / 2, id=[*"pq"] * 10)
    data.to_csv("d.csv")
    assert_follows(CART, "d.csv", *flags.split())


@pytest.mark.parametrize(
    "name",
    [
        n
        for n in loggers.SAMPLES
        if Path(n).suffix in [".csv", ".jsonl", ".nmea", ".dat", ".pos", ".txt"]
    ],
)
def test_each_format_of_lines(name):
    make, time, conventions = loggers.SAMPLES[name]
    Path(name).write_bytes(make())
    reading = Reading(
        measurements=["a" if time else "lat"],
        time=[time] if time else [],
        conventions=Conventions(**conventions),
    )
    logs = list(streaming.Stream(Path(name), reading))
    whole = read_log([name], **vars(reading))
    assert len(logs) > 1
    assert [z for log in logs for z in log.z[:, 0]] == loggers.READINGS
    np.testing.assert_array_equal(np.concatenate([log.t for log in logs]), whole.t)


@pytest.mark.parametrize("kept", [3, 4, 5])
def test_nmea_loses_and_repeats_no_fix_over_an_outage(monkeypatch, kept):
    monkeypatch.setattr(streaming, "_LINES_KEPT", kept)
    lines = []
    for second in range(30):
        clock, has_fix = f"1200{second:02},", not 8 <= second < 14
        place = "4700.00,N,00800.00,E," if has_fix else ",,,,"
        lines.append(f"GPGGA,{clock}{place}{has_fix:d},07,1,3,M,4,M,,")
        if second < 14 or second == 29:
            lines.append(f"GPRMC,{clock}{'VA'[has_fix]},{place}0,0,010124,,")
    Path("d.nmea").write_text("".join(map(loggers.sentence, lines)))
    logs = streaming.Stream(Path("d.nmea"), Reading(measurements=["lat"]))
    times = pd.DatetimeIndex(np.concatenate([log.t for log in logs]))
    assert list(times.second) == [*range(8), *range(14, 30)]


def test_the_hour_that_comes_twice():
    moments = pd.date_range("2023-10-28T23:30Z", periods=18, freq="10min")
    local = moments.tz_convert("Europe/Oslo").tz_localize(None)
    pd.DataFrame({"t": local, "volume": 900}).to_csv("d.csv")
    done = assert_follows(NILE, "d.csv", "--time", "t", "--timezone", "Europe/Oslo")
    assert list(pd.to_datetime(done.table["t"], utc=True)) == list(moments)


def test_columns_that_differ_by_a_digit_each_get_their_warning():
    model = GATED.replace('{"y": x}, R=1, gate=0.999', '{"y1": x, "y2": x}, R=1')
    Path("two.py").write_text(model)
    Path("d.csv").write_text("y1,y2,u\n1,1,0\n2,2,0\n" + "-9999,-9999,0\n1,2,0\n" * 5)
    warnings = run("two.py", "d.csv", "--follow").err
    assert [warnings.count(f"--missing {name}=") for name in ("y1", "y2")] == [1, 1]


def test_rejections_and_failures():
    Path("d.csv").write_text("id,y,u\np,1,0\nq,1,0\np,500,0\nq,1,-99\np,1,0\nq,1,0\n")
    done = assert_follows("gated.py", "d.csv", "--by", "id", "--keep", "rejected")
    assert "rejected a reading in d.csv, line 4" in done.err
    assert "series 'q' has empty cells from d.csv, line 5" in done.err
    done = run("gated.py", "d.csv", "--follow")
    assert (done.error[:21], done.out.count("\n")) == ("error: d.csv, line 5:", 4)


@pytest.mark.parametrize(
    ("row", "message"), [("4,hot", "not a number"), ("1,900", "goes back")]
)
def test_the_rows_before_a_bad_one_are_written(row, message):
    Path("d.csv").write_text(f"t,volume\n1,900\n2,900\n3,900\n{row}\n5,900\n")
    done = run(NILE, "d.csv", "--time", "t", "--follow", "-o", "out.csv")
    assert "line 5" in done.error and message in done.error
    assert pd.read_csv("out.csv")["t"].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "flags",
    ["--smooth", "--lag 1", "--forecast 1", "--plot a.png", "-o a.parquet", "e.csv"],
)
def test_what_needs_the_whole_log_is_refused(flags):
    assert (
        "--follow writes each row"
        in run(NILE, "d.csv", "--follow", *flags.split()).error
    )


def test_each_row_comes_out_before_the_next_goes_in():
    expected = run(NILE, ROOT / "examples" / "nile.csv").table["level"]
    lines = (ROOT / "examples" / "nile.csv").read_text().splitlines()
    with subprocess.Popen(
        [sys.executable, "-m", "kfgen", "run", NILE, "-", "--follow"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
    ) as process:
        print(lines[0], file=process.stdin, flush=True)
        for row in range(3):
            print(lines[row + 1], file=process.stdin, flush=True)
            assert row or process.stdout.readline() == "level,level_sd\n"
            level = float(process.stdout.readline().split(",")[0])
            assert level == pytest.approx(expected[row], rel=1e-12)
    assert process.returncode == 0


def test_standard_input_may_be_read_whole(monkeypatch):
    with (ROOT / "examples" / "nile.csv").open() as file:
        monkeypatch.setattr(sys, "stdin", file)
        assert run(NILE, "-").out == run(NILE, file.name).out != ""
