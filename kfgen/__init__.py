"""A compiler for Kalman filters: sympy models in, fast numba modules out."""

from kfgen.building import build, load
from kfgen.errors import ModelError
from kfgen.model import Model, Sensor, dt, t
from kfgen.symbolic.derive import derive
from kfgen.version import VERSION as __version__

__all__ = [
    "Model",
    "ModelError",
    "Sensor",
    "__version__",
    "build",
    "derive",
    "dt",
    "load",
    "t",
]
