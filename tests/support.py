"""What many tests share."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from kfgen.building import import_text
from kfgen.compiler import compile_model
from kfgen.model.files import read_models

ROOT = Path(__file__).parent.parent
FORMS = ("joseph", "standard", "information", "sqrt")
LOWERINGS = ("unrolled", "looped")
SCALE = int(os.environ.get("KFGEN_TEST_SCALE", "1"))


def seeds(count):
    """KFGEN_TEST_SCALE multiplies the number of random cases."""
    return range(count * SCALE)


def load(model, form=None, lowering=None, dtype="float64"):
    return import_text(compile_model(model, form, dtype, lowering).text, model.name)


def example(name):
    return read_models(ROOT / "examples" / f"{name}.py")[0]


def assert_close(actual, expected, tolerance=1e-10):
    """Within the tolerance times the largest expected value. NaN must match NaN."""
    expected = np.asarray(expected)
    assert np.shape(actual) == expected.shape
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale)


def assert_estimates(actual, expected, tolerance=1e-10):
    assert_close(actual.x, expected.x, tolerance)
    assert_close(actual.P, expected.P, tolerance)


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
