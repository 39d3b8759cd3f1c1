"""What several tools need of a generated module beyond its public names."""

from collections.abc import Mapping
from typing import Any

import numpy as np

ROW_OPTIONS = ("u", "dt", "t", "t0", "x0", "P0", "params", "start")


def checked_batch(
    module: Any, z: np.ndarray, many: bool, options: Mapping[str, Any]
) -> Any:
    """A call's checked arrays. `z` is from `as_readings`; other options are ignored."""
    return module.Batch(z, many, **{name: options.get(name) for name in ROW_OPTIONS})


def default_start(
    module: Any, params: Mapping[str, float] | None = None, dt: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The model's own x0 and P0, as numbers."""
    step = dt or module.MODEL.dt or 1.0
    x0, P0 = module.make_start(None, None, module.as_params(params), step)
    return x0[0], P0[0]


def uses_step(module: Any) -> bool:
    return "dt" in module.MODEL.uses["model"]
