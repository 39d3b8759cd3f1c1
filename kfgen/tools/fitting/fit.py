"""`kfgen.fit`."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from kfgen.building import import_text
from kfgen.compiler import compile_model
from kfgen.model import Model
from kfgen.tools.fitting.curvature import Curvature, Evaluation
from kfgen.tools.fitting.limits import Limits, limits_of
from kfgen.tools.fitting.result import Fit
from kfgen.tools.fitting.search import Point, Search

ROW_OPTIONS = ("u", "dt", "t", "t0", "x0", "P0", "params", "start")
MOST_GATE_ROUNDS = 10


def fit(
    model: Model,
    z: Any,
    *,
    free: Any = None,
    bounds: Any = None,
    burn: int = 0,
    u: Any = None,
    dt: Any = None,
    t: Any = None,
    t0: Any = None,
    x0: Any = None,
    P0: Any = None,
    params: Any = None,
    start: str | None = None,
    form: str | None = None,
    threads: int | None = None,
) -> Fit:
    """Find the params that make the readings most likely.

    Args:
        z: One series as for `filter`, or (N, T, m) to pool many as for `filter_many`.
        free: The names of the params to fit; by default all.
        bounds: Name to (low, high), with None for no limit.
        burn: How many rows at the start to leave out of the likelihood.
        params: First guesses of the free params, and values of the others.
        form: In place of the model's own.

    The other options are those of `filter` and `filter_many`.
    """
    options = dict(zip(ROW_OPTIONS, (u, dt, t, t0, x0, P0, params, start), strict=True))
    return fit_pooled(model, [{"z": z, **options}], free, bounds, burn, form, threads)


@functools.lru_cache(maxsize=8)
def differentiable(model: Model, form: str | None) -> Any:
    """The model's module, with the gradient added."""
    return import_text(
        compile_model(model, form, extras=("Objective",)).text, model.name
    )


class _Data:
    """One call's worth of series."""

    def __init__(self, module: Any, arguments: Mapping[str, Any]) -> None:
        z = arguments["z"]
        z = module.by_name(z, module.MEASUREMENTS, "z") if module.column_names(z) else z
        self.module, self.many = module, module.as_floats(z, "z").ndim == 3
        self.options = {name: arguments.get(name) for name in ROW_OPTIONS}
        self.z = module.as_readings(z, self.many)
        self.batch = self.batch_at(None)

    def batch_at(self, values: Mapping[str, float] | None) -> Any:
        options = dict(self.options)
        if values:
            given = {} if options["params"] is None else options["params"]
            named = {getattr(key, "name", key): value for key, value in given.items()}
            options["params"] = named | dict(values)
        return self.module.Batch(self.z, self.many, *options.values())

    def explain_failure(self, values: Mapping[str, float]) -> None:
        with warnings.catch_warnings(action="error"):
            try:
                self.batch_at(values).filter(None, {"x"})
            except RuntimeWarning as warning:
                raise self.module.FilterError(str(warning)) from None

    def apply_gates(self, values: Mapping[str, float]) -> tuple[bool, int]:
        """Hide what the gates reject. Returns whether that changed, and its count."""
        rejected = self.batch_at(values).filter(None, {"x", "rejected"})["rejected"]
        sizes = [stop - first for first, stop in self.module.MODEL.sensors.values()]
        z = np.where(np.repeat(rejected, sizes, axis=-1), np.nan, self.z)
        changed = not np.array_equal(z, self.batch.z, equal_nan=True)
        self.batch.z = z
        return changed, int(rejected.sum())


def fit_pooled(
    model: Model,
    calls: Sequence[Mapping[str, Any]],
    free: Any,
    bounds: Any,
    burn: int,
    form: str | None,
    threads: int | None = None,
    progress: Callable[[float], object] = lambda loglik: None,
) -> Fit:
    """`fit` over several sets of arguments, which may differ in their rows."""
    if not isinstance(model, Model):
        raise ValueError(f"fit needs a kfgen.Model, not {model!r}")  # noqa: TRY004
    if any(sensor.continuous for sensor in model.sensors):
        raise ValueError(
            "continuous sensors give no likelihood to fit; declare them as sampled, "
            "with R / dt as their noise"
        )
    limits, module = limits_of(model, free, bounds), differentiable(model, form)
    burn = module.as_count(burn, "burn")
    threads = None if threads is None else module.as_count(threads, "threads", 1)
    data = [_Data(module, arguments) for arguments in calls]
    readings = sum(int((~np.isnan(part.z[:, burn:])).sum()) for part in data)
    if not readings:
        raise ValueError(
            f"z holds no reading{f' after the {burn} rows of burn' * (burn > 0)}"
        )
    data = [part for part in data if part.z.size]
    values, notes = _first_guess(data[0].batch.params, limits), []
    for round_number in range(MOST_GATE_ROUNDS):
        search = _search(data, limits, values, burn, threads, readings, progress)
        curvature, converged = search.run(limits.positive)
        values = search.best.values
        if not any(sensor.gate for sensor in model.sensors):
            break
        named = dict(zip(limits.names, values.tolist(), strict=True))
        changed, rejected = zip(
            *(part.apply_gates(named) for part in data), strict=True
        )
        notes = (
            [f"Readings that the gates left out: {sum(rejected):,}."]
            if any(rejected)
            else []
        )
        if not any(changed):
            break
        converged &= round_number + 1 < MOST_GATE_ROUNDS
    return _result(data[0], limits, search.best, curvature, converged, notes)


def _first_guess(params: np.ndarray, limits: Limits) -> np.ndarray:
    guesses = params[:, limits.indexes]
    for name, column, positive in zip(
        limits.names, guesses.T, limits.positive, strict=True
    ):
        if (column != column[0]).any():
            raise ValueError(
                f"param {name!r} is free, so it takes one guess for all series"
            )
        if positive and column[0] <= 0:
            raise ValueError(
                f"param {name!r} is positive, so its first guess must be too"
            )
    return np.clip(guesses[0], limits.low, limits.high)


def _search(
    data: list[_Data],
    limits: Limits,
    guess: np.ndarray,
    burn: int,
    threads: int | None,
    readings: int,
    progress: Callable[[float], object],
) -> Search:
    objectives = [
        part.module.Objective(
            part.batch,
            limits.indexes,
            part.options["x0"],
            part.options["P0"],
            burn,
            threads,
        )
        for part in data
    ]

    def likelihood(values: np.ndarray) -> Evaluation | None:
        if (values[limits.positive] <= 0).any():
            return None
        try:
            logliks, gradients = zip(
                *(objective(values) for objective in objectives), strict=True
            )
        except ValueError:
            return None
        progress(sum(logliks))
        return sum(logliks), np.sum(gradients, axis=0)

    first = likelihood(guess)
    if first is None:
        named = dict(zip(limits.names, guess.tolist(), strict=True))
        for part in data:
            part.explain_failure(named)
        raise ValueError(
            f"the likelihood has no finite slope at {named}; choose another guess"
        )
    return Search(likelihood, Point(guess, *first), limits.low, limits.high, readings)


def _result(
    data: _Data,
    limits: Limits,
    best: Point,
    curvature: Curvature,
    converged: bool,
    notes: list[str],
) -> Fit:
    def names(chosen: np.ndarray) -> tuple[str, ...]:
        return tuple(
            name for name, hit in zip(limits.names, chosen, strict=True) if hit
        )

    at_bound, unidentified = names(curvature.at_bound), names(curvature.unidentified)
    notes = notes + [
        f"{name} sits on a bound, so it has no standard error." for name in at_bound
    ]
    if unidentified:
        notes.append(
            f"The data cannot identify {', '.join(unidentified)}: other values fit as "
            "well. Fix one of them, or measure more."
        )
    if not converged:
        notes.append(
            "The search did not converge. Try other first guesses, or bounds that keep "
            "it where the model is valid."
        )
    fixed = [
        row[0] if (row == row[0]).all() else row.copy() for row in data.batch.params.T
    ]
    params = {
        name: value if isinstance(value, np.ndarray) else float(value)
        for name, value in zip(data.module.PARAMS, fixed, strict=True)
    }
    return Fit(
        params=params | dict(zip(limits.names, best.values.tolist(), strict=True)),
        stderr=dict(zip(limits.names, curvature.stderr.tolist(), strict=True)),
        loglik=best.loglik,
        aic=2 * (len(limits.names) - best.loglik),
        converged=bool(converged),
        at_bound=at_bound,
        unidentified=unidentified,
        notes=tuple(notes),
    )
