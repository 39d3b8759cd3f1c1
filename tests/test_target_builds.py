"""Building the other targets, and the minimal module's own interface."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import typer
from playing import minimal, tool
from support import ROOT, api_of, assert_estimates, example

import kfgen
from kfgen import Model, ModelError
from kfgen.cli.bench import bench
from kfgen.cli.build import build
from kfgen.targets.table import TARGETS

CART = ROOT / "examples/cart.py"


@pytest.mark.parametrize(
    ("target", "dtype"), [("c", "float32"), ("minimal", "float64")]
)
def test_the_checked_in_cart_is_current(target, dtype):
    for name, text in TARGETS[target](example("cart"), None, dtype).items():
        assert (ROOT / "generated" / target / name).read_text() == text, (
            "run `make generated`"
        )


def test_the_minimal_cart_is_short_and_plain():
    text = (ROOT / "generated/minimal/cart.py").read_text()
    assert len(text.splitlines()) < 200
    assert "llvmlite" not in text and "import kfgen" not in text


def test_minimal_modules_pass_ruff(tmp_path):
    for name, form in (("battery", "ud"), ("singer", "joseph"), ("tracker", "sqrt")):
        kfgen.build(example(name), tmp_path, target="minimal", form=form)
    for command in (["check"], ["format", "--check"]):
        ruff = [sys.executable, "-m", "ruff", *command, "--isolated", "--no-cache", "."]
        done = subprocess.run(
            ruff, cwd=tmp_path, capture_output=True, text=True, check=False
        )
        assert not done.returncode, done.stdout


@pytest.mark.parametrize("target", ["c", "minimal"])
def test_what_a_target_lacks_is_refused_by_name(target, tmp_path):
    flowing = Model.linear("m", F=-1, H=1, Q=1, R=1, time="continuous")
    for model, lack in (
        (Model.linear("m", F=1, H=1, Q=1, R=1, P0=np.inf), "diffuse start"),
        (flowing, "continuous sensors"),
    ):
        with pytest.raises(ModelError, match=f"the {target} target has no {lack}"):
            kfgen.build(model, tmp_path, target=target)
    assert list(tmp_path.iterdir()) == []


def test_other_refusals(tmp_path):
    with pytest.raises(ModelError, match="one of numba, minimal, c, not 'rust'"):
        kfgen.build(example("cart"), tmp_path, target="rust")
    with pytest.raises(ModelError, match="math.h would hide"):
        kfgen.build(Model.linear("math", F=1, H=1, Q=1, R=1), tmp_path, target="c")
    with pytest.raises(ValueError, match="drop --target minimal"):
        build(CART, tmp_path, target="minimal", arduino=True)


def test_c_files_are_written_together_or_not_at_all(tmp_path):
    (tmp_path / "cart.c").write_text("// mine\n")
    with pytest.raises(FileExistsError):
        kfgen.build(example("cart"), tmp_path, target="c")
    assert [path.name for path in tmp_path.iterdir()] == ["cart.c"]
    (tmp_path / "cart.c").unlink()
    for dtype in ("float32", "float64"):
        build(CART, tmp_path, dtype=dtype, arduino=True)
        path = kfgen.build(example("cart"), tmp_path, target="c", dtype=dtype)
    assert path == tmp_path / "cart.c"
    build(CART, tmp_path, target="c", check=True)
    with pytest.raises(typer.Exit):
        build(CART, tmp_path, form="ud", target="c", check=True)


def test_bench_compiles_with_the_users_compiler(monkeypatch, capsys):
    monkeypatch.setenv("CC", tool("cc"))
    bench(CART, rows=50, as_json=True, target="c")
    result = json.loads(capsys.readouterr().out)
    assert result["target"] == "c" and result["largest_difference"] < 1e-12
    for name, value, message in (
        ("CFLAGS", "-fno-such", "must suit"),
        ("CC", "nocc", "not found"),
    ):
        monkeypatch.setenv(name, value)
        with pytest.raises(OSError, match=message):
            bench(CART, target="c")


def test_the_minimal_filter_checks_its_arguments(tmp_path, numpy_machine):
    model = example("tracker")
    module, z = minimal(model, tmp_path), np.arange(8.0).reshape(4, 2)
    table = pd.DataFrame(z, columns=module.MEASUREMENTS).iloc[:, ::-1]
    assert_estimates(module.filter(table, P0=2), api_of(model).filter(z, P0=2))
    for options, message in (
        ({"z": z[:, :1]}, "z has shape"),
        ({"z": {"other": [1]}}, "z lacks"),
        ({"u": z}, "u has shape"),
        ({"dt": [1, 2]}, "dt must"),
        ({"dt": -1}, "dt must"),
        ({"x0": [1, 2]}, "x0 must"),
        ({"P0": [1, 1, 1, -1]}, "P0 must be a finite covariance"),
        ({"P0": np.inf}, "P0 must be a finite covariance"),
        ({"P0": np.eye(4) + 1}, "P joins states"),
        ({"params": {"typo": 1}}, "typo"),
    ):
        with pytest.raises(ValueError, match=message), np.errstate(all="ignore"):
            module.filter(**{"z": z} | options)
    z[2, 0] = np.inf
    with pytest.raises(ArithmeticError, match="at row 2"), np.errstate(all="ignore"):
        module.filter(z)
