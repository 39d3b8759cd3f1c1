"""`kfgen run` on tracks, angles, fine ticks, long logs and past the end."""

import json
from pathlib import Path

import loggers
import numpy as np
import pandas as pd
import pytest
from running import command, run
from support import ROOT, assert_close, example

from kfgen.cached import recipes
from kfgen.tools.run import estimation

MODELS = """
import sympy as sp
from kfgen import *
s, east, north, up, turn, yaw = sp.symbols("s east north up turn yaw")
clock = Model("clock", states=[s], transition=[s + dt], Q=0, P0=0,
              sensors=[Sensor("watch", {"a": s}, R=1)])
def following(*x):
    return Model("follow" + str(len(x)), states=x, transition=x, Q=1e12 * dt, P0=1e12,
                 sensors=[Sensor("fix", {c.name: c for c in x}, R=1e-12)])
flat, solid = following(east, north), following(east, north, up)
r = sp.Symbol("r", positive=True)
compass = Model("compass", states=[yaw], inputs=[turn], params={r: 0.01}, angles=[yaw],
                transition=[yaw + turn], Q=0.01,
                sensors=[Sensor("yaw", {"yaw": yaw}, R=r, angles=["yaw"])])
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.py").write_text(MODELS)


def timed(times, *flags, header="t"):
    """The clock's state is the time since the first row."""
    Path("d.csv").write_text(f"{header},a\n" + "".join(f"{t},0\n" for t in times))
    done = run("m.py", "d.csv", "--model", "clock", "--time", header, *flags)
    return [row.split(",")[0] for row in done.out.split("\n")[1:-1]], list(
        done.table["s"]
    )


@pytest.mark.parametrize(
    ("times", "flags"),
    [
        (["1700000000123456789", "1700000000123456792"], ["--time-unit", "ns"]),
        (["1700000000123456789", "1700000000123456792"], ["--time-scale", "1e-9"]),
        (["1700000000.123456789", "1700000000.123456792"], []),
        (["2023-11-14T22:13:20.123456789Z", "2023-11-14T22:13:20.123456792Z"], []),
    ],
)
def test_nanoseconds_keep_their_digits(times, flags):
    for more in ([], ["--follow"]):
        written, seconds = timed(times, *flags, *more)
        assert written == times
        assert seconds == pytest.approx([0, 3e-9], rel=1e-14, abs=0)


def test_seconds_and_nanoseconds_in_two_columns():
    written, seconds = timed(
        ["1700000000,999999999", "1700000001,2"], header="sec,nanosec"
    )
    assert (written[1], seconds[1]) == ("1700000001.000000002", 3e-9)


def test_each_file_may_have_its_own_unit():
    Path("p.csv").write_text("t,a\n1700000000000000001,0\n")
    Path("q.csv").write_text("1700000000002,0\n")
    flags = "--model clock --time t --time-unit ns --time-unit q:ms --names q:t,a"
    table = run("m.py", "p.csv", "q.csv", *flags.split()).table
    assert table["s"][1] == 0.001999999
    assert table["t"][1] == 1700000000002000000


def test_a_doubt_about_the_unit_is_only_for_a_model_that_uses_it():
    Path("d.csv").write_text("t,a\n1700000000000,0\n1700000000100,0\n")
    flags = "m.py", "d.csv", "--model", "clock", "--time", "t"
    assert run(*flags).err.startswith("warning: d.csv, line 2, column 1 ('t')")
    for settled in (["--time-scale", 0.001], ["--time-unit", "ms"], ["--dt", 0.1]):
        assert not run(*flags, *settled).err


@pytest.mark.parametrize(
    ("times", "flags", "future"),
    [
        ("1969 1970", "", "1971 1972"),
        ("0.1 0.2 0.3 0.7", "", "0.8 0.9"),
        ("1700000000.1 1700000000.2", "", "1700000000.3 1700000000.4"),
        ("2023-07-01 2023-08-01 2023-09-01", "", "2023-10-01 2023-11-01"),
        ("2023-11-30 2023-12-31 2024-01-31", "", "2024-02-29 2024-03-31"),
        ("2023-11-30 2023-12-30 2024-01-30", "", "2024-02-29 2024-03-30"),
        ("2023-08-31 2023-09-29 2023-10-31", "", "2023-11-30 2023-12-29"),
        ("2023-01 2023-02 2023-05 2023-06", "", "2023-07-01 2023-08-01"),
        ("2023Q3 2023Q4", "", "2024-01-01 2024-04-01"),
        ("2022-03-01 2023-03-01", "", "2024-03-01 2025-03-01"),
        ("2023-01-06 2023-02-03 2023-03-03", "", "2023-03-31 2023-04-28"),
        (
            "2024-01-03 2024-01-04 2024-01-05 2024-01-10 2024-01-11",
            "",
            "2024-01-12 2024-01-15",
        ),
        ("202311 202312", "--time-format %Y%m", "202401 202402"),
        ("23:59:59.0 23:59:59.5", "", "00:00:00.0 00:00:00.5"),
        (
            "2023-10-29T02:30+02:00 2023-10-29T02:00+01:00",
            "",
            "2023-10-29T02:30+01:00 2023-10-29T03:00+01:00",
        ),
        (
            "2023-10-27 2023-10-28",
            "--timezone Europe/Rome",
            "2023-10-29_00:00:00+02:00 2023-10-30_00:00:00+01:00",
        ),
    ],
)
def test_a_forecast_has_the_times_that_follow(times, flags, future):
    written, seconds = timed(times.split(), "--forecast", 2, *flags.split())
    assert written[-2:] == [time.replace("_", " ") for time in future.split()]
    if "-" in future:
        moments = pd.to_datetime(written, utc=True)
        assert seconds == list((moments - moments[0]).total_seconds())


def test_a_forecast_of_each_series_is_that_of_the_random_walk():
    data = pd.read_csv(ROOT / "examples" / "nile.csv")
    data.assign(id=data.year > 1900).to_csv("d.csv")
    flags = "--time year --by id --forecast 3 --param q=7 --plot p.svg"
    table = run(ROOT / "examples" / "nile.py", "d.csv", *flags.split()).table
    assert table.year.tolist()[100:] == [1901, 1902, 1903, 1971, 1972, 1973]
    for _, own in table.groupby("id"):
        assert own.level[-4:].nunique() == 1
        assert_close(np.diff(own.level_sd[-4:] ** 2), [7, 7, 7], 1e-9)
    assert "forecast" in Path("p.svg").read_text()


def earth_centred(latitude, longitude, height):
    phi, lam, f = np.radians(latitude), np.radians(longitude), 1 / 298.257223563
    N = 6378137 / np.sqrt(1 - f * (2 - f) * np.sin(phi) ** 2)
    across = (N + height) * np.cos(phi)
    along = (N * (1 - f) ** 2 + height) * np.sin(phi)
    return np.stack([across * np.cos(lam), across * np.sin(lam), along], axis=-1)


def local_metres(fixes):
    offsets = earth_centred(*fixes.T) - earth_centred(*fixes[0])
    phi, lam = np.radians(fixes[0, :2])
    east = np.array([-np.sin(lam), np.cos(lam), 0])
    up = np.array([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)])
    return offsets @ np.array([east, np.cross(up, east), up]).T


@pytest.mark.parametrize(("model", "size"), [("follow2", 2), ("follow3", 3)])
@pytest.mark.parametrize("data", ["d.csv", "d.csv --follow", "parts"])
def test_a_track_goes_in_and_comes_out_in_degrees(model, size, data):
    fixes = np.array([[-16.5, 179.9, 10], [-16.9, -179.6, 900], [-18.5, -178, 2500]])
    table = pd.DataFrame([*fixes, *fixes[::-1]], columns=["B", "L", "H"])
    table = table.assign(t=[0, 1, 2] * 2, id=[*"pppqqq"])
    table.to_csv("d.csv")
    Path("parts").mkdir()
    table.to_parquet("parts/0.parquet")
    flags = f"{data} --model {model} --time t --by id --geodetic B,L,H"
    found = run("m.py", *flags.split()).table
    metres = np.vstack([local_metres(fixes), local_metres(fixes[::-1])])
    np.testing.assert_allclose(found.iloc[:, 2 : 2 + size], metres[:, :size], atol=1e-6)
    assert list(found)[-size:] == ["B", "L", "H"][:size]
    np.testing.assert_allclose(found[["B", "L"]], table[["B", "L"]], rtol=0, atol=1e-9)


@pytest.mark.parametrize("make", [loggers.gpx, loggers.nmea])
def test_gps_formats_need_no_option(make):
    Path("track").write_bytes(make())
    table = run("m.py", "track", "--model", "follow3").table
    assert table["time"][0].startswith("2023-12-31T23:59:56")
    fixes = np.array([[latitude, -1.5, 30.5] for latitude in loggers.READINGS])
    np.testing.assert_allclose(table[["lat", "lon", "alt"]], fixes, atol=1e-6)
    np.testing.assert_allclose(table.iloc[:, 1:4], local_metres(fixes), atol=1e-6)


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        ("0,4700.01,8", "--geodetic B,L", "line 2, column 2.*no latitude"),
        ("0,47,8", "--geodetic B,X", "no column 'X' for --geodetic"),
        ("0,47,8", "", "--geodetic LAT,LON"),
        ("0,47,8", "--geodetic B", "takes LAT,LON or"),
        ("0,47,8", "--geodetic B,L --degrees tilt", "--degrees takes some of east"),
        ("0,47,8", "--geodetic B,L --forecast 1", "needs two times"),
        ("0,47,8", "--geodetic B,L --timezone Mars", "not known"),
        ("2024-01-01,47,8", "--geodetic B,L --time-unit d", "--time-scale 1/86400"),
    ],
)
def test_mistakes_with_the_options(rows, flags, message):
    Path("d.csv").write_text(f"t,B,L\n{rows}\n")
    done = run("m.py", "d.csv", "--model", "follow2", "--time", "t", *flags.split())
    assert pd.Series([done.error]).str.contains(message)[0], done


def test_degrees_go_in_and_come_out():
    degrees = pd.DataFrame({"yaw": [170, 178, -172, -160], "turn": [0, 10, 9, 11]})
    degrees = pd.concat([degrees] * 20)
    degrees.to_csv("deg.csv")
    np.radians(degrees).to_csv("rad.csv")
    given = "m.py", "deg.csv", "--model", "compass", "--degrees", "yaw,turn"
    plain = "m.py", "rad.csv", "--model", "compass"
    more = "--keep", "innovation", "--keep", "x_prior"
    found = run(*given, *more, "--plot", "p.svg").table
    assert_close(found.to_numpy(), np.degrees(run(*plain, *more).table.to_numpy()))
    assert "yaw (degrees)" in Path("p.svg").read_text()
    reports = [json.loads(command("check", *f, "--json").out) for f in (given, plain)]
    assert reports[0] == reports[1]


@pytest.mark.parametrize(
    ("name", "flags"),
    [("orientation", ""), ("nile", "--smooth"), ("manoeuvre", "--lag 2")],
)
def test_a_long_log_needs_no_covariances(name, flags, monkeypatch):
    model, random = example(name), np.random.default_rng(0)
    names = [*(n for s in model.sensors for n in s.measures), *map(str, model.inputs)]
    pd.DataFrame(1 + random.normal(size=(70, len(names))) / 50, columns=names).to_csv(
        "d.csv"
    )
    arguments = ROOT / "examples" / f"{name}.py", "d.csv", *flags.split()
    expected, call, kept = run(*arguments).table, estimation.Task.call, []

    def watched(task, module, arguments, keep):
        kept.extend(["x", *keep])
        return call(task, module, arguments, keep)

    monkeypatch.setattr(estimation, "MOST_COVARIANCES", 0)
    monkeypatch.setattr(estimation.Task, "call", watched)
    pd.testing.assert_frame_equal(
        run(*arguments).table, expected, rtol=1e-10, atol=1e-13
    )
    assert kept == ["x"]


def test_a_remembered_module_is_that_of_the_same_recipe_alone(tmp_path):
    class Own:
        """Code of the user's, which may change under the same name."""

    def text(recipe, made):
        found = recipes.remembered(tmp_path, "m", recipe, lambda: made)
        (tmp_path / f"{recipes.stem_of(found, 'm')}.py").write_text(found)
        return found

    assert [text(1, "a"), text(2, "b"), text(1, "c")] == ["a", "b", "a"]
    (tmp_path / f"{recipes.stem_of('a', 'm')}.py").write_text("damaged")
    assert text(1, "d") == "d"
    assert [text(code, made) for code in (Own, run) for made in "ef"] == [*"efef"]


@pytest.mark.parametrize(
    "name", ["init", "build", "explain", "check", "bench", "fit", "run"]
)
def test_help_is_plain(name):
    text = command(name, "--help").out
    assert text.startswith(f"Usage: kfgen {name} ")
    assert not set("<{") & set(text.replace("<model>", ""))
    assert ("\nTime:\n  --time COL " in text) == (name in ("check", "fit", "run"))


def test_expected_degrees_after_a_measured_rotation(tmp_path):
    (tmp_path / "m.py").write_text(
        "import sympy as sp\nfrom kfgen import *\n"
        "q, a = Rotation('q'), sp.Symbol('a')\n"
        "s = [Sensor('s', {'seen': q}, R=1), Sensor('c', {'b': a}, R=2, angles='b')]\n"
        "m = Model('m', states=[q, a], transition=[q, a], Q=1, sensors=s)\n"
    )
    (tmp_path / "d.csv").write_text("seen_w,seen_x,seen_y,seen_z,b\n1,0,0,0,30\n")
    options = "--keep", "expected", "--degrees", "b"
    row = run(tmp_path / "m.py", tmp_path / "d.csv", *options).table.iloc[0]
    assert row["b_expected_sd"] == pytest.approx(np.degrees(2))
    assert row["b_expected_upper"] == pytest.approx(1.959964 * np.degrees(2))
