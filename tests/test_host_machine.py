"""What a module assumes of numba, of its cache and of the process that it is in."""

import os
import warnings
import zipfile

import llvmlite
import numba
import numpy as np
import pytest
from support import example, load, run_python

import kfgen
from kfgen.compiler import compile_model

LEVEL = kfgen.Model.linear("level", F=1, H=1, Q=0, R=1, P0=1)
MEAN = "import level; assert level.filter([1.0, 2.0, 6.0]).x[-1, 0] == 9 / 4"


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
def test_a_damaged_cache_is_mended(tmp_path, suffix):
    kfgen.build(LEVEL, tmp_path)
    settings = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_DEBUG_CACHE": "1"}
    run_python(MEAN, tmp_path, **settings)
    (path,) = tmp_path.rglob(f"*{suffix}")
    os.truncate(path, path.stat().st_size // 2)
    assert "data saved" in run_python(MEAN, tmp_path, **settings).stdout
    assert "data loaded" in run_python(MEAN, tmp_path, **settings).stdout


def test_a_zip_with_nowhere_to_cache(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "app.zip", "w") as archive:
        archive.write(kfgen.build(LEVEL, tmp_path / "built"), "level.py")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    home = str(tmp_path / "app.zip" / "home")  # below a file
    code = f"import sys; sys.path.insert(0, 'app.zip'); {MEAN}; print(level.__file__)"
    done = run_python(code, tmp_path, HOME=home, XDG_CACHE_HOME=home)
    assert "app.zip" in done.stdout


def test_two_kinds_of_cpu_share_no_file(tmp_path):
    kfgen.build(LEVEL, tmp_path)
    for features in ("", "-fma"):  # both with registers of one width
        settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
        run_python(MEAN, tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"), **settings)
    assert len(list(tmp_path.rglob("*.nbi"))) == 2


def test_no_typed_pointer_is_needed(tmp_path):
    text = compile_model(LEVEL).text
    assert "as_pointer" not in text
    assert "pointee" not in text
    (tmp_path / "level.py").write_text(text)
    run_python(MEAN, tmp_path, LLVMLITE_ENABLE_IR_LAYER_TYPED_POINTERS="0")


def test_a_numba_that_does_not_fit_is_named(monkeypatch):
    module = load(kfgen.Model.linear("misfit", F=1, H=1, Q=1, R=1))
    monkeypatch.delattr(llvmlite.ir.IRBuilder, "load_atomic")
    with pytest.raises(RuntimeError, match=f"numba {numba.__version__} .* rebuild"):
        module.filter([1.0])
    monkeypatch.setattr(llvmlite, "__version__", "0.44.0")
    with pytest.raises(ImportError, match="needs numba 0.62 or later"):
        load(kfgen.Model.linear("old", F=1, H=1, Q=1, R=1))


def test_kernels_refuse_what_they_would_misread():
    module = load(example("cart"))
    predict, update = module.predict_kernel, module.update_kernel
    z, u = np.ones(len(module.MEASUREMENTS)), np.ones(len(module.INPUTS))
    for call in (
        lambda x, P, z, u: update(x, P, (z[0],)),
        lambda x, P, z, u: update(x, P, z if z[0] > 0 else None),
        lambda x, P, z, u: update(x, P, None),
        lambda x, P, z, u: predict(x, P, u, 0.5 if z[0] > 0 else None),
        lambda x, P, z, u: predict(x, P, u, 0.5, 0.0, (1.0, 2.0)),
        lambda x, P, z, u: predict(x, P, [1.0]),
    ):
        x = np.ones(2)
        with pytest.raises((TypeError, ValueError, numba.TypingError), match="arrays"):
            numba.njit(call)(x, np.eye(2), z, u)
        assert (x == 1).all()


def test_no_call_touches_the_warning_filters(monkeypatch):
    module = load(example("tracker"))
    z = np.ones((2, 5, 2))
    module.filter_many(z, gain="steady")  # numba and scipy may, as they load
    monkeypatch.delattr(warnings, "catch_warnings")
    found = module.filter_many(z, gain="steady", params={"r": [2.0, 3.0]})
    monkeypatch.undo()
    assert not found.failed.any()
