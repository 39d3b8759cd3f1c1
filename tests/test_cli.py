"""`kfgen init`, `build`, `bench` and `fit`."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from running import command
from support import ROOT, run_python

MAIN = "from kfgen.cli import main; main()"


@pytest.fixture
def kfgen(tmp_path, monkeypatch):
    """Runs a command in a folder with the examples; gives its status and its output."""
    shutil.copytree(ROOT / "examples", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def run(line):
        error, out, err = command(*line.split())
        return (1, error) if isinstance(error, str) else (error, out or err)

    return run


def test_init_build_and_check(kfgen, tmp_path):
    assert kfgen("init")[0] == 0
    assert "already exists" in kfgen("init")[1]
    assert kfgen("build model.py --check")[0] == 1
    assert not (tmp_path / "generated").exists()
    assert kfgen("build model.py")[0] == 0
    module = tmp_path / "generated" / "tracker.py"
    stamp = module.stat().st_mtime_ns
    assert "up to date" in kfgen("build model.py")[1]
    assert module.stat().st_mtime_ns == stamp
    assert kfgen("build model.py --check")[0] == 0
    status, said = kfgen("build model.py --check --form sqrt")
    assert status == 1 and "built in the joseph form, float64" in said
    assert kfgen("build model.py -o other --form sqrt --dtype float32")[0] == 0
    assert "sqrt form, float32" in (tmp_path / "other" / "tracker.py").read_text()


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("1 / 0", "cart.py, line 19: ZeroDivisionError"),
        ("def (", "cart.py, line 19: SyntaxError"),
        ("Model.linear('b', F=1, H=1, Q=-1, R=1)", "line 19: Q has the negative"),
        ("twin = Model.linear('cart', F=1, H=1, Q=1, R=1)", "two models named 'cart'"),
        ("b = Model.linear('b', F=1, H=1, Q=1, R=0, form='information')", "singular"),
        ("del cart", "declares no model"),
    ],
)
def test_a_failed_build_leaves_the_earlier_module(kfgen, tmp_path, addition, message):
    kfgen("build cart.py")
    before = (tmp_path / "generated" / "cart.py").read_bytes()
    model = tmp_path / "cart.py"
    model.write_text(model.read_text().replace("0.01", "0.02") + addition)
    status, said = kfgen("build cart.py")
    assert status == 1
    assert message in said
    assert [path.name for path in (tmp_path / "generated").iterdir()] == ["cart.py"]
    assert (tmp_path / "generated" / "cart.py").read_bytes() == before


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("build cart.py -o .", "was not written by kfgen"),
        ("build cart.py -o nile.csv", "nile.csv"),
        ("build absent.py", "cannot read absent.py"),
        ("build cart.py --form ukf", "form must be one of"),
        ("fit nile.csv nile.py", ".py file comes first"),
        ("bench lidar_radar.py", "--model NAME"),
        ("fit nile.py nile.csv -o nile.csv", "is an input"),
        ("fit nile.py nile.csv --bound q=3", "NAME=LOW:HIGH"),
        ("fit nile.py nile.csv --free p", "free names 'p'"),
    ],
)
def test_mistakes_get_a_message(kfgen, line, message):
    status, said = kfgen(line)
    assert status == 1
    assert message in said


def test_the_same_bytes_under_any_hash_seed_and_folder(tmp_path):
    texts = set()
    for seed in "012":
        folder = tmp_path / seed
        folder.mkdir()
        model = ROOT / "examples" / "lidar_radar.py" if seed == "0" else "m.py"
        shutil.copy(ROOT / "examples" / "lidar_radar.py", folder / "m.py")
        run_python(MAIN, folder, "build", model, PYTHONHASHSEED=seed)
        texts.add(
            tuple(path.read_bytes() for path in sorted(folder.glob("generated/*.py")))
        )
    assert len(texts) == 1
    assert all(texts)


def test_output_in_a_code_page_that_lacks_a_letter(tmp_path):
    said = run_python(MAIN, tmp_path, "init", "θ.py", PYTHONIOENCODING="cp1252").stdout
    assert said.startswith(r"wrote \u03b8.py")


HARD_TO_BENCH = """
import math, sympy as sp
from kfgen import Model, Sensor
x, v, u = sp.symbols("x v u")
eye = Sensor("a", {"y": sp.atan2(x, 2)}, R=0.1, angles=["y"], gate=0.9, iterations=2)
slope = [v, u - sp.sin(x) - v]
swing = Model("swing", states=[x, v], inputs=[u], derivative=slope, Q=1, sensors=[eye])
common = dict(F=[[0.5, 1], [0, -0.9]], H=[1, 0], Q=1, R=1)
coupled = Model.linear("coupled", **common, S=[0.3, 0.2], P0=math.inf)
exact = Model.linear("exact", **common, B=[0, 1], time="continuous-discrete")
bucy = Model.linear("bucy", **common, S=[0.3, 0.2], time="continuous")
"""


@pytest.mark.parametrize("name", ["swing", "coupled", "exact", "bucy"])
def test_bench_finds_that_numpy_agrees(kfgen, tmp_path, name):
    (tmp_path / "hard.py").write_text(HARD_TO_BENCH)
    status, said = kfgen(f"bench hard.py --model {name} --rows 30 --json")
    assert status == 0, said
    result = json.loads(said)
    assert (result["model"], result["rows"]) == (name, 30)
    assert result["largest_difference"] < 1e-6


def test_bench_refuses_to_time_a_wrong_answer(kfgen, monkeypatch):
    assert "speed-up" in kfgen("bench nile.py --rows 50")[1]
    monkeypatch.setattr(np.linalg, "inv", lambda matrix: 1.001 / matrix)
    assert "so neither was timed" in kfgen("bench nile.py --rows 50")[1]


def test_fit_saves_what_run_reads(kfgen, tmp_path):
    status, said = kfgen("fit nile.py nile.csv --time year --param q=10 --burn 1")
    assert status == 0
    assert ", converged" in said
    saved = json.loads((tmp_path / "nile.params.json").read_text())
    assert saved["params"] == pytest.approx({"q": 1469.1, "r": 15099}, rel=2e-3)
    given = " ".join(
        f"--param {name}={value!r}" for name, value in saved["params"].items()
    )
    assert kfgen("run nile.py nile.csv --params nile.params.json") == kfgen(
        f"run nile.py nile.csv {given}"
    )

    flow = pd.read_csv("nile.csv")
    pd.concat([flow.assign(site="a"), flow.assign(site="b")]).to_csv("both.csv")
    pooled = json.loads(
        kfgen("fit nile.py both.csv --by site --burn 1 --json -o p.json")[1]
    )
    assert pooled["loglik"] == pytest.approx(2 * saved["loglik"])
    assert pooled["stderr"]["r"] == pytest.approx(
        saved["stderr"]["r"] / 2**0.5, rel=1e-3
    )


INTERRUPTED_IN_LLVM = """
import signal
from numba.core.codegen import JITCodeLibrary as Library

signal.signal(signal.SIGINT, signal.default_int_handler)
hook = Library._object_compiled_hook.__func__

def interrupted(cls, module, code):
    if "run_body" in module.name:
        signal.raise_signal(signal.SIGINT)
    hook(cls, module, code)

Library._object_compiled_hook = classmethod(interrupted)
"""


def test_ctrl_c_while_compiling_ends_quietly_and_writes_nothing(tmp_path):
    (work := tmp_path / "work").mkdir()
    nile = [ROOT / "examples" / name for name in ("nile.py", "nile.csv")]
    done = run_python(
        INTERRUPTED_IN_LLVM + MAIN,
        work,
        *("run", *nile, "-o", "out.csv"),
        check=False,
        KFGEN_CACHE_DIR=str(tmp_path / "cold"),
    )
    assert (done.returncode, done.stderr) == (130, "")
    assert not list(work.iterdir())
