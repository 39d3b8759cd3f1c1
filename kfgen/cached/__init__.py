"""The modules that `kfgen.load` built. Pickles find them under this package's name."""

import os
from pathlib import Path

import platformdirs


def folder() -> Path:
    chosen = os.environ.get("KFGEN_CACHE_DIR")
    return Path(chosen).absolute() if chosen else platformdirs.user_cache_path("kfgen")


__path__ = [*__path__, str(folder())]
