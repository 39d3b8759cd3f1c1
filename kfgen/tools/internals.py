"""What several tools need of a generated module beyond its public names."""

from collections.abc import Callable, Mapping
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


def run_many(
    module: Any,
    function: str,
    options: Mapping[str, Any],
    on_failure: Callable[[np.ndarray], object] = lambda failed_at: None,
    *,
    rehearse: bool = False,
) -> dict[str, np.ndarray]:
    """The results of `filter_many` or `smooth_many`, with a call for their warning.

    Catching the warning would not be safe among threads. A rehearsal makes the checks
    and gives the results of no series; it compiles nothing.
    """
    batch = checked_batch(module, module.as_readings(options["z"], True), True, options)
    batch.on_failure = on_failure
    keep, threads, gain = options["keep"], options.get("threads"), options.get("gain")
    if rehearse:
        module.refuse_infinite(batch.z)
        if gain is not None:
            batch.fix_gain(gain)
        batch.series, gain = 0, None
    if function == "smooth_many":
        return module.smoothed(batch, options.get("lag"), keep, threads)
    return batch.filter(gain, module.as_keep(keep), threads)
