import gc
import os
import sys
from pathlib import Path

import numba
import pytest

from kfgen.runtime.host.jit import simd_width

pytest.register_assert_rewrite("support")
# Compiling makes many objects that last, and walking them took a tenth of the time.
gc.set_threshold(100_000)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Every run compiles afresh, and leaves the user's cache alone."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("KFGEN_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def cases():
    if not os.environ.get("KFGEN_CASES"):
        pytest.skip("KFGEN_CASES does not name the folder of reference cases")
    return Path(os.environ["KFGEN_CASES"])


@pytest.fixture
def numpy_machine(monkeypatch):
    """Nothing is compiled. Modules loaded meanwhile are not left to later tests."""
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    simd_width.cache_clear()
    earlier = set(sys.modules)
    yield
    simd_width.cache_clear()
    for name in set(sys.modules) - earlier:
        if name.startswith("kfgen.cached.") and hasattr(sys.modules[name], "MODEL"):
            del sys.modules[name]


def pytest_collection_modifyitems(items):
    """hypothesis parses every imported module, generated ones too, so it goes first."""
    items.sort(key=lambda item: not hasattr(item.function, "hypothesis"))
