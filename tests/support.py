"""What many tests share."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from kfgen.algorithms.forms import table
from kfgen.building import import_text
from kfgen.compiler import compile_model
from kfgen.model.files import read_models
from kfgen.runtime.api.binding import Api

ROOT = Path(__file__).parent.parent
FORMS = tuple(table.FORMS)
LOWERINGS = ("unrolled", "looped")
SCALE = int(os.environ.get("KFGEN_TEST_SCALE", "1"))


def seeds(count):
    """KFGEN_TEST_SCALE multiplies the number of random cases."""
    return range(count * SCALE)


def load(model, form=None, lowering=None, dtype="float64"):
    return import_text(compile_model(model, form, dtype, lowering).text, model.name)


def api_of(model, form=None, lowering=None, dtype="float64"):
    """With no file. It is for tests that use the `numpy_machine` fixture."""
    return Api(compile_model(model, form, dtype, lowering).spec)


def calls_to(monkeypatch, owner, name):
    """A list that gets the arguments of each call."""
    calls, function = [], getattr(owner, name)

    def counted(*arguments):
        calls.append(arguments)
        return function(*arguments)

    monkeypatch.setattr(owner, name, counted)
    return calls


def interpreting(jit):
    """A stand-in for `compiled` that runs each kernel on the numpy machine."""
    return lambda spec, body, *_, **__: functools.partial(
        jit.interpreted, body, spec.dtype
    )


def example(name):
    models = read_models(ROOT / "examples" / f"{name}.py")
    return next((model for model in models if model.name == name), models[0])


def assert_close(actual, expected, tolerance=1e-10):
    """Within the tolerance times the largest expected value. NaN must match NaN."""
    expected = np.asarray(expected)
    assert np.shape(actual) == expected.shape
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale)


def assert_estimates(actual, expected, tolerance=1e-10):
    assert_close(actual.x, expected.x, tolerance)
    assert_close(actual.P, expected.P, tolerance)
    assert_in_deviations(actual, expected, tolerance)


def assert_in_deviations(actual, expected, tolerance=1e-10):
    """Each entry in its own states' standard deviations, so that small states count.

    A mean also has the rounding of its own size. A state whose variance is zero or
    infinite has no such unit, and is left to `assert_close`.
    """
    variances = np.diagonal(expected.P, axis1=-2, axis2=-1)
    sd = np.sqrt(np.where((variances > 0) & (variances < np.inf), variances, np.nan))
    rounding = 16 * np.finfo(np.asarray(actual.x).dtype).eps * np.abs(expected.x)
    with np.errstate(invalid="ignore"):
        errors = {
            "x": (np.abs(actual.x - expected.x) - rounding) / sd,
            "P": np.abs(actual.P - expected.P) / (sd[..., None] * sd[..., None, :]),
        }
    has_unit = {"x": sd > 0, "P": sd[..., None] * sd[..., None, :] > 0}
    for name, error in errors.items():
        wrong = has_unit[name] & ~(error <= tolerance)
        assert not wrong.any(), (
            f"{name} is off by {error[wrong].max():.3g} standard deviations, "
            f"first at {np.argwhere(wrong)[0]}"
        )


def run_python(code, cwd, *arguments, check=True, **environment):
    """Run code in a process of its own, and return what it did."""
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=300,
        check=False,
    )
    assert not (check and done.returncode), done.stderr
    return done
