"""`kfgen.fit`."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from kfgen.building import import_text, module_text
from kfgen.model import AnyModel
from kfgen.runtime.host.arguments import as_count
from kfgen.tools.fitting.climb import Summit
from kfgen.tools.fitting.data import Data, magnitudes
from kfgen.tools.fitting.limits import Limits, limits_of
from kfgen.tools.fitting.result import Fit
from kfgen.tools.fitting.search import search
from kfgen.tools.fitting.sizes import natural_sizes
from kfgen.tools.fitting.surface import Likelihood, Surface
from kfgen.tools.loaded import FIT_EXTRAS, objective

MOST_GATE_ROUNDS = 10


def fit(
    model: AnyModel,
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
    call = {"z": z, "u": u, "dt": dt, "t": t, "t0": t0, "x0": x0, "P0": P0}
    call |= {"params": params, "start": start}
    return fit_pooled(model, [call], free, bounds, burn, form, threads)


@functools.lru_cache(maxsize=8)
def differentiable(model: AnyModel, form: str | None) -> Any:
    """The model's module, with the gradient added."""
    return import_text(module_text(model, form, "float64", FIT_EXTRAS), model.name)


def fit_pooled(
    model: AnyModel,
    calls: Sequence[Mapping[str, Any]],
    free: Any,
    bounds: Any,
    burn: int,
    form: str | None,
    threads: int | None = None,
    progress: Callable[[float], object] = lambda loglik: None,
) -> Fit:
    """`fit` over several sets of arguments, which may differ in their rows."""
    if not isinstance(model, AnyModel):
        raise ValueError(f"fit needs a kfgen.Model or IMM, not {model!r}")  # noqa: TRY004
    if any(sensor.continuous for sensor in model.sensors):
        raise ValueError(
            "continuous sensors give no likelihood to fit; declare them as sampled, "
            "with R / dt as their noise"
        )
    limits, module = limits_of(model, free, bounds), differentiable(model, form)
    burn = as_count(burn, "burn")
    threads = None if threads is None else as_count(threads, "threads", 1)
    data = [Data(module, arguments) for arguments in calls]
    readings = sum(int((~np.isnan(part.z[:, burn:])).sum()) for part in data)
    if not readings:
        after = f" after the {burn} rows of burn" if burn else ""
        raise ValueError(f"there is no reading{after} to fit")
    data = [part for part in data if part.z.size]
    values, notes = _first_guess(data[0].batch.params, limits), []
    for round_number in range(MOST_GATE_ROUNDS):
        likelihood = _likelihood(data, limits, burn, threads, progress)
        with np.errstate(all="ignore"):  # trial points may be anywhere
            ladder = [natural_sizes(model, m, limits.indexes) for m in magnitudes(data)]
            surface = Surface(likelihood, limits, np.array(ladder), readings)
            summit = search(surface, surface.values(values))
        if summit is None:
            _refuse_guess(data, dict(zip(limits.names, values.tolist(), strict=True)))
        values, converged = surface.params(summit.point.values), summit.is_maximum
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
    for part in data if module.MODEL.substeps else ():  # the filter warns of too few
        part.explain_failure(dict(zip(limits.names, values.tolist(), strict=True)))
    assert summit is not None
    return _result(data[0], surface, summit, converged, notes)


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


def _likelihood(
    data: list[Data],
    limits: Limits,
    burn: int,
    threads: int | None,
    progress: Callable[[float], object],
) -> Likelihood:
    objectives = [
        objective(part.module, part.batch, limits.indexes, part.options, burn, threads)
        for part in data
    ]

    def likelihood(values: np.ndarray) -> tuple | None:
        try:
            logliks, gradients = zip(
                *[each(values) for each in objectives], strict=True
            )
        except ValueError:
            return None
        progress(sum(logliks))
        parts = [each.parts for each in objectives if each.parts is not None]
        whole = np.concatenate(parts) if len(parts) == len(objectives) else None
        return sum(logliks), sum(gradients[1:], gradients[0]), whole

    return likelihood


def _refuse_guess(data: list[Data], guess: dict[str, float]) -> NoReturn:
    for part in data:
        part.explain_failure(guess)
    raise ValueError(
        f"the likelihood has no finite slope at {guess}; choose another guess"
    )


def _result(
    data: Data, surface: Surface, summit: Summit, converged: bool, notes: list[str]
) -> Fit:
    limits, best, curvature = surface.limits, summit.point, summit.curvature
    estimates, flat = surface.params(best.values), curvature.unidentified()
    stderr = np.hypot.reduce(curvature.axes, axis=1, initial=0.0)
    stderr /= np.abs(surface.stretch(best.values))
    stderr[flat | curvature.at_bound | bool(curvature.hollow)] = np.nan

    def names(chosen: np.ndarray) -> tuple[str, ...]:
        return tuple(
            name for name, hit in zip(limits.names, chosen, strict=True) if hit
        )

    at_bound, unidentified = names(curvature.at_bound), names(flat)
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
        params=params | dict(zip(limits.names, estimates.tolist(), strict=True)),
        stderr=dict(zip(limits.names, stderr.tolist(), strict=True)),
        loglik=best.loglik,
        aic=2 * (len(limits.names) - best.loglik),
        converged=bool(converged),
        at_bound=at_bound,
        unidentified=unidentified,
        notes=tuple(notes),
    )
