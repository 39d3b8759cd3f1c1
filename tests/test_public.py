"""What can never be withdrawn: public names, signatures, and stored formats."""

import gzip
import inspect
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pytest
import typer.main
from support import FORMS, ROOT, assert_close, example, load, run_python

import kfgen
from kfgen.building import import_text
from kfgen.cli import app
from kfgen.tools.params_file import read_params

STORED = ROOT / "tests" / "stored"


def signatures(prefix, value):
    """A line for it, and for each public member of a class."""
    if inspect.isclass(value) and issubclass(value, Exception):
        yield f"{prefix}({value.__base__.__name__})"
    elif callable(value):
        found = inspect.signature(getattr(value, "py_func", value))
        bare = [p.replace(annotation=p.empty) for p in found.parameters.values()]
        yield f"{prefix}{inspect.Signature(bare)}"
        for name in dir(value) if inspect.isclass(value) else ():
            if not name.startswith("_") and hasattr(value, name):
                yield from signatures(f"{prefix}.{name}", getattr(value, name))
    else:
        yield prefix


def public_lines():
    owners = {"kfgen": kfgen, "kfgen.plot": kfgen.plot, "kfgen.dask": kfgen.dask}
    owners["kfgen.series"] = kfgen.series
    for prefix, owner in (owners | {"module": load(example("cart"))}).items():
        for name in owner.__all__:
            yield from signatures(f"{prefix}.{name}", getattr(owner, name))
    for name, command in typer.main.get_command(app).commands.items():
        flags = [flag for p in command.params for flag in p.opts if flag[0] == "-"]
        yield " ".join(["kfgen", name, *flags])


def test_public_names_and_signatures():
    """Add to public.txt as the interface grows. Take nothing away."""
    assert list(public_lines()) == (STORED / "public.txt").read_text().splitlines()


def test_pickles_of_format_1(monkeypatch):
    tracker = load(example("tracker"))
    monkeypatch.setitem(sys.modules, "tracker", tracker)
    live, bank = pickle.loads((STORED / "tracker-1.pickle").read_bytes())
    z, options = np.arange(8.0).reshape(4, 2), {"params": {"r": 2}}
    live.observe(2.0, z[2])  # it has seen rows 0, 1 and 3, each at its own time
    expected = tracker.smooth(z, t=range(4), **options)
    assert_close(live.x, expected.x[3])
    assert_close(live.lagged.x, expected.x[2])
    bank.update(1, z[0])  # its one track has been predicted once
    assert_close(bank.x, tracker.filter(z[:1], x0=[1, 2, 3, 4], **options).x)


@pytest.mark.parametrize("form", FORMS[::2])
def test_pickles_of_format_1_at_any_start_open_in_any_form(form, monkeypatch):
    tracker = load(example("tracker"), form)
    monkeypatch.setitem(sys.modules, "tracker", tracker)
    packed = (STORED / "starts-1.pickle.gz").read_bytes()
    z, by_form = pickle.loads(gzip.decompress(packed))
    for stored in map(pickle.loads, by_form.values()):
        for P0, lag, rows, live in stored["filters"]:
            for reading in z[rows:]:
                live.step(reading)
            expected = tracker.smooth(z, P0=P0)
            assert_close(live.lagged.x, expected.x[-1 - lag])
            assert_close(live.lagged.P, expected.P[-1 - lag])
        for track, P0 in enumerate([np.inf, 3.0]):
            assert_close(stored["bank"].P[track], tracker.filter(z[:1], P0=P0).P[0])
        assert_close(stored["estimate"].x, stored["function"](z).x)
        assert stored["estimate"].to_pandas().shape[0] == len(z)


def test_a_module_of_the_first_release_runs_and_is_drawn():
    text = gzip.decompress((STORED / "cart-0.1.0.py.gz").read_bytes()).decode()
    old, new = import_text(text, "cart"), load(example("cart"))
    z, u = np.array([0.9, 2.1, np.nan, 4.0]), np.ones(4)
    estimate = old.smooth(z, u=u)
    assert_close(estimate.x, new.smooth(z, u=u).x)
    assert len(kfgen.plot.states(example("cart"), estimate).axes) == 2


def test_params_file_of_format_1(tmp_path):
    path, nile = STORED / "nile-1.params.json", example("nile")
    assert read_params(path, nile).params == pytest.approx(
        {"q": 1468.43, "r": 15099.79}, 1e-5
    )
    later = tmp_path / "later.json"
    later.write_text(path.read_text().replace('"format": 1', '"format": 3'))
    with pytest.raises(ValueError, match="format 3.*upgrade"):
        read_params(later, nile)


def test_a_wheel_finds_its_templates(tmp_path):
    command = [
        sys.executable,
        "-m",
        "hatchling",
        "build",
        "-t",
        "wheel",
        "-d",
        tmp_path,
    ]
    subprocess.run(command, cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path)
    code = "import kfgen.cli; print(kfgen.__file__); kfgen.cli.main()"
    said = run_python(code, tmp_path, "build", ROOT / "examples" / "cart.py").stdout
    assert said.startswith(str(tmp_path.resolve()))
    built = (tmp_path / "generated" / "cart.py").read_text()
    assert built == (ROOT / "generated" / "cart.py").read_text()


def test_params_file_of_format_2():
    saved = read_params(STORED / "nile-2.params.json", example("nile"))
    assert list(saved.by_series) == ["whole", "tenth"]
    assert saved.by_series["tenth"] == pytest.approx({"q": 14.6918, "r": 150.985}, 1e-5)
