"""A compiler for Kalman filters: sympy models in, fast numba modules out."""

import importlib
from typing import TYPE_CHECKING, Any

from kfgen.building import build, load
from kfgen.errors import ModelError
from kfgen.model import IMM, Model, Rotation, Sensor, Unscented, Vector, dt, interp, t
from kfgen.version import VERSION as __version__

if TYPE_CHECKING:
    from kfgen.symbolic.derive import derive
    from kfgen.tools.fitting.fit import fit
    from kfgen.tools.fitting.many import fit_many

__all__ = [
    "IMM",
    "Model",
    "ModelError",
    "Rotation",
    "Sensor",
    "Unscented",
    "Vector",
    "__version__",
    "build",
    "derive",
    "dt",
    "fit",
    "fit_many",
    "interp",
    "load",
    "t",
]

_HOMES = {"derive": "kfgen.symbolic.derive", "fit": "kfgen.tools.fitting"}
_HOMES["fit_many"] = _HOMES["fit"]


def __getattr__(name: str) -> Any:
    """What is slow to import, or needs an extra, is imported when first used."""
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    if name in ("dask", "plot", "series"):
        return importlib.import_module(f"kfgen.{name}")
    raise AttributeError(f"module 'kfgen' has no attribute {name!r}")
