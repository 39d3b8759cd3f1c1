"""The one interface between the tools and a generated module.

A tool may use what `Loaded` declares and the functions below. Only this file knows the
module's private names, which are its own copies of those in `kfgen.runtime`.
"""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from kfgen.building import import_text, module_text
from kfgen.model import AnyModel
from kfgen.runtime.host.arguments import as_params
from kfgen.runtime.host.keeping import as_keep
from kfgen.runtime.host.readings import as_readings, refuse_infinite
from kfgen.runtime.host.results import Simulation
from kfgen.runtime.spec import Spec

if TYPE_CHECKING:  # these would import numba
    from kfgen.runtime.api.binding import Api
    from kfgen.runtime.api.objectives import Objectives
    from kfgen.runtime.host.batch import Batch, Results
    from kfgen.runtime.host.objective import Objective
    from kfgen.runtime.host.results import BaseEstimate
    from kfgen.runtime.live.filter import BaseFilter

    class Loaded(ModuleType, Api):
        """A generated module has the attributes of its `Api`, and these."""

        MODEL: Spec
        STATES: tuple[str, ...]
        ERRORS: tuple[str, ...]
        MEASUREMENTS: tuple[str, ...]
        INPUTS: tuple[str, ...]
        SENSORS: tuple[str, ...]
        PARAMS: dict[str, float]
else:
    Loaded = ModuleType

FIT_EXTRAS = (
    "Objectives",
    ".totals",
    "ascend",
)  # what a module must carry to be fitted


def loaded(model: AnyModel, form: str | None = None, dtype: str = "float64") -> Loaded:
    return import_text(module_text(model, form, dtype), model.name)


@functools.lru_cache(maxsize=8)
def differentiable(model: AnyModel, form: str | None) -> Loaded:
    """The model's module, with the gradient added."""
    return import_text(module_text(model, form, "float64", FIT_EXTRAS), model.name)


def checked_batch(
    module: Loaded, z: np.ndarray, many: bool, options: Mapping[str, object]
) -> "Batch":
    """A call's checked arrays. `z` is from `as_readings`; other options are ignored.

    An option "variances" is an array (N, T, ...) to fill as `put_variances` does.
    """
    given = module.Options(*map(options.get, module.Options._fields))
    batch = module.Batch(module.MODEL, z, many, given)
    batch.on_lockout = lambda spec, counts: None  # the tools report rejections
    if isinstance(variances := options.get("variances"), np.ndarray):
        batch.extra["variances"] = variances
    return batch


def filtered(module: Loaded, batch: "Batch", kept: Collection[str]) -> "Results":
    return module.filtered(batch, None, kept)


def objective(
    module: Loaded,
    batch: "Batch",
    free: Sequence[int],
    options: Mapping[str, object],
    burn: int,
    threads: int | None,
) -> "Objective":
    """The log-likelihood and its slopes, as a function of the free params."""
    start = options.get("x0"), options.get("P0")
    return module.Objective(batch, free, *start, burn, threads)


def objectives(
    module: Loaded,
    batch: "Batch",
    free: Sequence[int],
    options: Mapping[str, object],
    burn: int,
    threads: int | None,
) -> "Objectives | None":
    """The same for each series by itself; None if the model has no reverse pass."""
    if not module.has_adjoint(batch):
        return None
    start = options.get("x0"), options.get("P0")
    return module.Objectives(batch, free, *start, burn, threads)


def ascent_of(module: Loaded) -> Callable:
    """`ascend`, which is compiled once and cached with this module."""
    return functools.partial(module.ascend, module.MODEL)


def last_results(module: Loaded, live: "BaseFilter") -> "Results":
    """Of a live filter's last row, what `keep` would give."""
    last, more = live._last(), ("x_prior", "rejected", "step_loglik")
    return module.results_of(module.MODEL, last, *more)


def default_start(
    module: Loaded, params: Mapping[str, float] | None = None, dt: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The model's own x0 and P0, as numbers."""
    spec = module.MODEL
    values, step = as_params(spec, params), dt or spec.dt or 1.0
    x0, P0 = module.make_start(spec, None, None, values, step)
    return x0[0], P0[0]


def says_stationary(start: object) -> bool:
    """Whether an x0 or a P0 does, for any state."""
    entries = list(start.values()) if isinstance(start, Mapping) else start
    listed = entries if isinstance(entries, list | tuple) else [start]
    return any(isinstance(entry, str) and entry == "stationary" for entry in listed)


def starts_stationary(module: Loaded) -> bool:
    return any(any(spec.rest) for spec in _specs(module))


def _specs(module: Loaded) -> tuple[Spec, ...]:
    return module.MODEL.modes.specs if module.MODEL.modes else (module.MODEL,)


def starts_of_modes(module: Loaded) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each one's own x0 and P0, at the default params."""
    values, step = as_params(module.MODEL, None), module.MODEL.dt or 1.0
    starts = (module.make_start(s, None, None, values, step) for s in _specs(module))
    return [(x0[0], P0[0]) for x0, P0 in starts]


def is_patient(module: Loaded, sensor: int) -> bool:
    """Whether its gate gives way after some rejections, and so cannot lock it out."""
    return any(g.patience for g in module.MODEL.groups if sensor in g.sensors)


def uses_step(module: Loaded) -> bool:
    return "dt" in module.MODEL.uses.model


def simulate_many(
    module: Loaded, rows: int, runs: int, seed: object, options: Mapping[str, object]
) -> Simulation:
    """`simulate`, but with no warning for the runs that fail."""
    z = np.zeros((runs, rows, len(module.MEASUREMENTS)), module.MODEL.dtype)
    batch = checked_batch(module, z, True, options)
    batch.on_failure = lambda failed_at: None
    return module.simulated(batch, seed)


def run_many(
    module: Loaded,
    function: str,
    options: Mapping[str, object],
    on_failure: Callable[[np.ndarray], object] = lambda failed_at: None,
    *,
    rehearse: bool = False,
) -> "Results":
    """The results of `filter_many` or `smooth_many`, with a call for their warning.

    Catching the warning would not be safe among threads. A rehearsal makes the checks
    and gives the results of no series; it compiles nothing.
    """
    z = as_readings(module.MODEL, options["z"], True)
    batch = checked_batch(module, z, True, options)
    batch.on_failure = on_failure
    gain = options.get("gain")
    if rehearse:
        refuse_infinite(batch.z)
        if gain is not None:
            batch.extra["schedule"] = module.gain_schedule(batch, gain)
        batch.series, gain = 0, None
    return _run(module, batch, function, {**options, "gain": gain})


def run_one(
    module: Loaded, function: str, options: Mapping[str, object]
) -> "BaseEstimate":
    """The estimate of `filter` or `smooth`, with no warning of a lock-out."""
    z = options["z"]
    batch = checked_batch(module, as_readings(module.MODEL, z, False), False, options)
    results = _run(module, batch, function, {**options, "threads": 1})
    return module.API._estimate(batch, results, z, options.get("t"))


def _run(
    module: Loaded, batch: "Batch", function: str, options: Mapping[str, object]
) -> "Results":
    keep, threads, gain = options["keep"], options.get("threads"), options.get("gain")
    if function.startswith("smooth"):
        return module.smoothed_with_all(batch, options.get("lag"), keep, threads)
    return module.filtered(batch, gain, as_keep(module.MODEL, keep), threads)
