"""What can never be withdrawn: public names, signatures, and stored formats."""

import gzip
import inspect
import itertools
import json
import pickle
import re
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
from kfgen.runtime.host.results import BaseEstimate, Forecast, Gains, Simulation
from kfgen.runtime.riccati.solver import SteadyState
from kfgen.tools.fitting.result import Fit, Fits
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
    owners["module"] = load(example("cart"))
    for prefix, owner in owners.items():
        for name in owner.__all__:
            yield from signatures(f"{prefix}.{name}", getattr(owner, name))
    for name, command in typer.main.get_command(app).commands.items():
        flags = [flag for p in command.params for flag in p.opts if flag[0] == "-"]
        yield " ".join(["kfgen", name, *flags])
    header = (ROOT / "generated" / "c" / "cart.h").read_text()
    yield from (f"C {line}" for line in re.findall(r"(?m)^\w[^(\n]*\([^)]*\)", header))
    yield "C " + " ".join(dict.fromkeys(re.findall(r"\bCART_\w+", header)))
    minimal = (ROOT / "generated" / "minimal" / "cart.py").read_text()
    for line in re.findall(r"(?m)^def ((?:predict|update|filter).*):", minimal):
        yield f"minimal.{line}"
    for result in (BaseEstimate, Fit, Fits, Forecast, Gains, Simulation, SteadyState):
        names = {*dir(result), *getattr(result, "__dataclass_fields__", ())}
        names = (name for name in names - {*dir(())} if name[0] != "_")
        yield f"{result.__name__}: {' '.join(sorted(names))}"


def test_public_names_and_signatures():
    """Add to public.txt as the interface grows. Take nothing away."""
    assert list(public_lines()) == (STORED / "public.txt").read_text().splitlines()


def test_every_call_of_the_first_release_is_still_valid():
    """Its positional arguments keep their places, and all keep their defaults."""
    today = {re.split(r"\(| -", line)[0]: line for line in public_lines()}
    for line in (STORED / "public-0.1.0.txt").read_text().splitlines():
        now = today[re.split(r"\(| -", line)[0]]
        old, new = (re.findall(r"[^ ,()]+", text) for text in (line, now))
        # One Runge-Kutta step was wrong for long rows, so that default was corrected.
        old = ["substeps=None" if word == "substeps=1" else word for word in old]
        # A required argument may have gained a default.
        assert set(old) <= {*new, *(word.partition("=")[0] for word in new)}, line
        positional = list(itertools.takewhile(lambda word: word[0] not in "*-", old))
        assert new[: len(positional)] == positional


def test_a_program_of_the_first_release_finds_the_same(tmp_path):
    run_python((STORED / "program.py").read_text(), tmp_path)
    found = json.loads((tmp_path / "found.json").read_text())
    for name, wanted in json.loads((STORED / "program-0.1.0.json").read_text()).items():
        if np.asarray(wanted).dtype.kind == "U":
            assert found[name] == wanted
        else:
            assert_close(found[name], wanted)


def test_pickles_with_modes_rotations_and_patience(monkeypatch, numpy_machine):
    """Each was stored after ten rows, with a lag of two."""
    stored = pickle.loads(
        gzip.decompress((STORED / "features-1.pickle.gz").read_bytes())
    )
    assert list(stored) == ["manoeuvre", "attitude", "battery"]
    for name, (packed, z, u) in stored.items():
        module = load(example(name))
        monkeypatch.setitem(sys.modules, name, module)
        live = pickle.loads(packed)
        for k in range(10, len(z)):
            live.step(z[k], None if u is None else u[k], 0.1)
        assert_close(live.x, module.filter(z, u=u, dt=0.1).x[-1])
        assert_close(live.lagged.x, module.smooth(z, u=u, dt=0.1).x[-3])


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
def test_pickles_of_format_1_at_any_start_open_in_any_form(
    form, monkeypatch, numpy_machine
):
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


def test_a_wheel_builds_every_target(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path)
    code = "import kfgen.cli; print(kfgen.__file__); kfgen.cli.main()"
    for file, options in {
        "cart.py": "",
        "minimal/cart.py": "--target minimal -o generated/minimal",
        "c/cart.c": "--target c --dtype float32 -o generated/c",
    }.items():
        arguments = "build", ROOT / "examples" / "cart.py", *options.split()
        said = run_python(code, tmp_path, *arguments).stdout
        assert said.startswith(str(tmp_path.resolve()))
        built = (tmp_path / "generated" / file).read_text()
        assert built == (ROOT / "generated" / file).read_text()


def test_params_file_of_format_2():
    saved = read_params(STORED / "nile-2.params.json", example("nile"))
    assert list(saved.by_series) == ["whole", "tenth"]
    assert saved.by_series["tenth"] == pytest.approx({"q": 14.6918, "r": 150.985}, 1e-5)
