"""`kfgen run` against the generated module, called directly."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from running import command, run
from support import ROOT, assert_close, example, run_python

import kfgen
from kfgen.tools import log_arguments
from kfgen.tools.tables import read_log

NILE = ("nile.py", "nile.csv")
VOLUME = pd.read_csv(ROOT / "examples" / "nile.csv")["volume"].to_numpy()
PRELUDE = "import sympy as sp\nfrom kfgen import *\nx, u = sp.symbols('x u')\n"
MODELS = {
    "gated": "transition=[x], Q=1, sensors=[Sensor('s', {'y': x}, R=1, gate=0.999)]",
    "root": "inputs=[u], transition=[sp.sqrt(x**2 + u)], Q=1, x0=1, "
    "sensors=[Sensor('s', {'y': x}, R=1)]",
    "stepped": "transition=[x], Q=dt, sensors=[Sensor('s', {'y': x}, R=1)]",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in (*NILE, "cart.py"):
        shutil.copy(ROOT / "examples" / name, name)
    for name, body in MODELS.items():
        write(f"{name}.py", f"{PRELUDE}m = Model('{name}', states=[x], {body})")


def write(name, text):
    Path(name).write_text(text, encoding="utf-8")


def assert_table(table, estimate):
    expected = estimate.to_pandas()
    assert_close(table[expected.columns].to_numpy(), expected.to_numpy())


def drive(rows, seed):
    random = np.random.default_rng(seed)
    y = np.where(random.random(rows) < 0.2, np.nan, random.normal(size=rows))
    t = random.integers(0, 4, rows).cumsum() / 4
    return pd.DataFrame({"t": t, "y": y, "push": random.normal(size=rows)})


@pytest.mark.parametrize(
    ("flags", "function", "options"),
    [
        ("", "filter", {}),
        ("--time year", "filter", {}),
        ("--time year --start update", "filter", {"start": "update"}),
        ("--smooth", "smooth", {}),
        ("--lag 3", "smooth", {"lag": 3}),
        ("--param r=1/4", "filter", {"params": {"r": 0.25}}),
        ("--params p.json --param r=5", "filter", {"params": {"q": 2, "r": 5}}),
        (
            "--keep innovation --keep nis --keep step_loglik",
            "filter",
            {"keep": ("P", "innovation", "nis", "step_loglik")},
        ),
    ],
)
def test_options_reach_the_filter(flags, function, options):
    write("p.json", '{"q": 2, "r": 3}')
    done = run(*NILE, *flags.split())
    module = kfgen.load(example("nile"))
    assert_table(done.table, getattr(module, function)(VOLUME, **options))
    assert done.err == ""


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_a_file_holds_what_is_printed(name):
    printed = run(*NILE, "--time", "year")
    assert list(printed.table) == ["year", "level", "level_sd"]
    assert run(*NILE, "--time", "year", "-o", name) == (0, "", "")
    if name.endswith("csv"):
        assert Path(name).read_text() == printed.out
    else:
        pd.testing.assert_frame_equal(pd.read_parquet(name), printed.table)


def test_times_in_any_unit_give_the_steps():
    data = drive(30, 0)
    expected = kfgen.load(example("cart")).filter(data, u=data, t=data["t"])
    start = pd.Timestamp("2024-03-01")
    for times, flags in [
        (data["t"], []),
        (data["t"] * 1000, ["--time-scale", "0.001"]),
        (start + pd.to_timedelta(data["t"], "s"), []),
        (start + pd.to_timedelta(data["t"], "D"), ["--time-scale", "1/86400"]),
    ]:
        data.assign(t=times).to_csv("d.csv")
        assert_table(run("cart.py", "d.csv", "--time", "t", *flags).table, expected)
    for flags in ([], ["--time-scale", "1e-9"]):
        assert (
            "If the units differ" in run("cart.py", "d.csv", "--time", "t", *flags).err
        )


def test_a_fixed_step_overrides_the_times():
    data = drive(10, 1).assign(t=np.arange(10) ** 2)
    data.to_csv("d.csv")
    expected = kfgen.load(example("cart")).filter(data, u=data, dt=0.5)
    assert_table(run("cart.py", "d.csv", "--time", "t", "--dt", "0.5").table, expected)


def test_without_dt_rows_of_one_time_share_a_step_and_jumps_are_noted():
    write("d.csv", "t,y\n1,1\n1,1\n2,1\n3,1\n9,1\n")
    done = run("gated.py", "d.csv", "--time", "t")
    assert_close(done.table["x_sd"][:3] ** 2, [2 / 3, 2 / 5, 7 / 12])
    assert "warning: d.csv, line 3: the time repeats" in done.err
    assert "warning: d.csv, line 6: the time jumps" in done.err
    days = pd.bdate_range("2024-01-01", periods=12)
    pd.DataFrame({"t": days, "y": 1}).to_csv("d.csv")
    assert run("gated.py", "d.csv", "--time", "t").err == ""


def test_the_stem_of_one_param_is_not_its_name():
    done = run(ROOT / "examples" / "sales.py", "nile.csv", "--param", "level=5")
    assert "--param names 'level'" in done.error


def test_params_of_another_model_or_of_other_readings_are_doubted():
    saved = {"kind": "kfgen params", "format": 1, "params": {"r": 15099.0}}
    write("old.json", json.dumps(saved))
    assert "old.json has no q" in run(*NILE, "--params", "old.json").err
    assert run(*NILE, "--params", "old.json", "--param", "q=1469").err == ""
    assert run(*NILE, "--keep", "expected").err == ""
    tiny = "--param", "q=0.01", "--param", "r=0.01"
    assert "far too narrow" in run(*NILE, "--keep", "expected", *tiny).err


@pytest.mark.parametrize("function", ["filter", "smooth"])
@pytest.mark.parametrize("timed", [False, True])
def test_interleaved_series_equal_each_alone(function, timed):
    lengths = {"b": 20, "a": 17, "c": 1, "d": 19, "e": 60}
    parts = [drive(rows, rows).assign(id=label) for label, rows in lengths.items()]
    data = pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
    data.to_csv("d.csv")
    flags = ["--time", "t"] * timed + ["--smooth"] * (function == "smooth")
    table = run("cart.py", "d.csv", "--by", "id", *flags).table
    assert list(table)[: 2 + timed] == ["id", *["t"] * timed, "pos"]
    assert list(table["id"]) == list(data["id"])
    alone = getattr(kfgen.load(example("cart")), function)
    for label, part in data.groupby("id"):
        expected = alone(part, u=part, t=part["t"] if timed else None)
        assert_table(table[table["id"] == label], expected)


def test_batches_are_bounded_and_hold_every_row_once(monkeypatch):
    monkeypatch.setattr(log_arguments, "_VALUES_IN_BATCH", 400)
    ids = np.repeat(np.arange(61), [*np.arange(60) % 12 + 1, 500])
    pd.DataFrame({"id": ids, "volume": 1.0}).to_csv("d.csv")
    log = read_log(["d.csv"], measurements=["volume"], by="id")
    module, settings = kfgen.load(example("nile")), log_arguments.Settings()
    batches = list(log_arguments.series_batches(log, module, settings))
    rows = np.concatenate([batch.rows[batch.real] for batch in batches])
    assert sorted(rows) == list(range(len(log)))
    for batch in batches:
        assert batch.rows.size <= 100 or len(batch.series) == 1
        assert batch.real.mean() >= 0.8


def test_a_failure_names_the_file_and_line():
    write("d.csv", "A title\ny,u\n1,0\n1,-99\n")
    done = run("root.py", "d.csv", "-o", "out.csv")
    assert "the filter failed in d.csv, line 4:" in done.error
    assert not Path("out.csv").exists()


def test_a_failed_series_spares_the_others():
    write("d.csv", "id,y,u\na,1,0\nb,1,0\na,1,0\nb,1,-99\n")
    done = run("root.py", "d.csv", "--by", "id")
    assert list(done.table["x"].fillna(0)) == [1, 1, 1, 0]
    assert "1 of 2 series failed" in done.err
    assert "series 'b': the filter failed in d.csv, line 5" in done.err
    write("d.csv", "id,y,u\na,1,-99\nb,1,-99\n")
    assert "every series failed" in run("root.py", "d.csv", "--by", "id").error


def test_a_failure_in_the_padding_is_none():
    # The last input of the shorter series would fail if it were applied twice.
    write("d.csv", "id,y,u\n" + "a,1,0\n" * 5 + "b,1,0\n" * 3 + "b,,-0.75\n")
    done = run("root.py", "d.csv", "--by", "id")
    assert_close(done.table["x"], [*[1] * 8, 0.5])
    assert done.err == ""


def test_a_series_that_the_params_file_lacks_is_named():
    own = {"q": 1000, "r": 16000}
    saved = {"kind": "kfgen params", "format": 2, "series": {"a": {"params": own}}}
    write("each.json", json.dumps(saved))
    write("one.json", json.dumps(own))
    sites = [pd.DataFrame({"id": label, "volume": VOLUME}) for label in "ba"]
    pd.concat(sites).to_csv("d.csv")
    flags = "nile.py", "d.csv", "--by", "id", "--params", "each.json"
    warning = "warning: the file of --params has none for series 'b'"

    checked = command("check", *flags, "--json")
    alone = command("check", *NILE, "--params", "one.json", "--json")
    assert checked.out == alone.out != ""
    assert warning in checked.err
    assert warning in command("fit", *flags, "--each", "--free", "r").err
    assert "has none for it" in run(*flags, "--plot=p.png", "--plot-series=b").error
    sites[0].to_csv("d.csv")
    assert "none for any of these series" in command("check", *flags).error


def test_rejected_readings_are_reported():
    write("d.csv", "n,y\n1,0\n2,\n3,500\n4,0\n")
    done = run("gated.py", "d.csv", "--keep", "rejected")
    assert list(done.table["s_rejected"]) == [False, False, True, False]
    assert "'s' rejected 1 of 3 readings, first in d.csv, line 4" in done.err
    assert list(run("gated.py", "d.csv").table) == ["x", "x_sd"]


def test_a_state_keeps_its_name_in_a_clash():
    write("d.csv", "x,x_sd,y\n7,a,3\n")
    done = run("gated.py", "d.csv", "--time", "x", "--by", "x_sd")
    assert list(done.table) == ["x_sd_", "x_", "x", "x_sd"]
    assert list(done.table.iloc[0][:3]) == ["a", 7, pytest.approx(2)]
    assert "'x_'" in done.err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o nile.csv", "is an input"),
        ("-o link.csv", "is an input"),
        ("-o out.xlsx", ".parquet"),
        ("-o nowhere/out.csv", "no folder"),
        ("--plot nowhere/a.png", "no folder"),
        ("--plot a.doc", ".png, .svg or .pdf"),
        ("--plot a.png --plot-kind pie", "states, innovations, track"),
        ("--plot a.png --plot-kind track", "two states"),
        ("--plot a.png --plot-name flow", "some of level"),
        ("--plot a.png --by year --plot-series 3", "'1871'"),
        ("--plot-kind track", "need --plot FILE"),
        ("--param rr=1", "did you mean 'r'"),
        ("--param r", "NAME=VALUE"),
        ("--param r=1,5", "finite number"),
        ("--param r=1 --param r=2", "twice"),
        ("--param r=-1", "positive"),
        ("--params absent.json", "absent.json"),
        ("--column volume=flow", "no column"),
        ("--dt 2", "leave out --dt"),
        ("--time-scale 2", "--time COL"),
        ("--start now", "predict or update"),
        ("--keep P", "--keep takes"),
        ("--form fast", "joseph"),
    ],
)
def test_a_mistake_is_explained_and_writes_nothing(flags, message):
    Path("link.csv").hardlink_to("nile.csv")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    done = run(*NILE, *flags.split())
    assert message in done.error
    assert done.out == ""
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_lack_of_memory_gets_advice_that_fits_the_command(monkeypatch):
    module = kfgen.load(example("nile"))
    allocated = module.allocated
    monkeypatch.setattr(
        module, "allocated", lambda name, _, dtype: allocated(name, (2**62,), dtype)
    )
    message = run(*NILE).error
    assert "GB; every row's results are held" in message
    assert "keep=" not in message


def test_a_model_without_a_step_asks_for_one():
    write("d.csv", "y\n1\n")
    assert "--time COL or --dt STEP" in run("stepped.py", "d.csv").error


@pytest.mark.parametrize("kind", ["states", "innovations", "track"])
def test_each_picture_is_written(kind):
    pd.concat([drive(9, 0).assign(id="a"), drive(9, 1).assign(id="$b$")]).to_csv(
        "d.csv"
    )
    flags = f"--by id --time t --plot p.svg --plot-kind {kind} --plot-series $b$"
    assert len(run("cart.py", "d.csv", *flags.split()).table) == 18
    assert "<!-- cart: " in Path("p.svg").read_text()


def test_without_matplotlib_the_message_says_what_to_install():
    code = (
        "import sys; sys.modules['matplotlib'] = None; import kfgen.cli as c; c.main()"
    )
    done = run_python(code, ".", "run", *NILE, "--plot", "a.png", check=False)
    assert (done.returncode, done.stdout) == (1, "")
    assert done.stderr == 'error: pictures need matplotlib: pip install "kfgen[plot]"\n'
