"""`kfgen.fit`."""

import copy
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from kfgen.model import AnyModel
from kfgen.runtime.host.arguments import as_count
from kfgen.series import Parts
from kfgen.tools.fitting.climb import Summit, heights_at
from kfgen.tools.fitting.coordinates import Coordinates
from kfgen.tools.fitting.data import Data, magnitudes
from kfgen.tools.fitting.guesses import guesses_for
from kfgen.tools.fitting.limits import Bounds, Limits, Name, limits_of
from kfgen.tools.fitting.result import Fit, criteria, notes_on, with_sample
from kfgen.tools.fitting.roles import scales_of
from kfgen.tools.fitting.sample import Sample, uneven_notes
from kfgen.tools.fitting.search import search, search_series
from kfgen.tools.fitting.sizes import natural_sizes
from kfgen.tools.fitting.surface import Likelihood, Surface
from kfgen.tools.fitting.survey import Survey
from kfgen.tools.loaded import Loaded, ascent_of, differentiable, objective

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
        free: The names of the params to fit; by default all. With none, the result
            forecasts from `params` as they are.
        bounds: Name to (low, high), with None for no limit.
        burn: How many rows at the start to leave out of the likelihood.
        params: First guesses of the free params, and values of the others. The models
            of `kfgen.series` need no guesses.
        form: In place of the model's own.

    The other options are those of `filter` and `filter_many`.
    """
    call = {"z": z, "u": u, "dt": dt, "t": t, "t0": t0, "x0": x0, "P0": P0}
    call |= {"params": params, "start": start}
    # The result keeps the readings, which the caller may go on to change.
    return fit_pooled(model, [copy.deepcopy(call)], free, bounds, burn, form, threads)


def checked(
    model: AnyModel,
    free: Name | Iterable[Name] | None,
    bounds: Bounds | None,
    burn: object,
    form: str | None,
    threads: object,
) -> tuple[Coordinates, Loaded, int, int | None]:
    if not isinstance(model, AnyModel):
        hint = "; call its .model(name)" * isinstance(model, Parts)
        raise ValueError(f"fit needs a kfgen.Model or IMM, not {model!r}{hint}")  # noqa: TRY004
    if any(sensor.continuous for sensor in model.sensors):
        raise ValueError(
            "continuous sensors give no likelihood to fit; declare them as sampled, "
            "with R / dt as their noise"
        )
    return (
        Coordinates(model, limits_of(model, free, bounds)),
        differentiable(model, form),
        as_count(burn, "burn"),
        None if threads is None else as_count(threads, "threads", 1),
    )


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
    coordinates, module, burn, threads = checked(
        model, free, bounds, burn, form, threads
    )
    limits = coordinates.limits
    data = [Data(module, arguments) for arguments in calls]
    readings = sum(int((~np.isnan(part.z[:, burn:])).sum()) for part in data)
    if not readings:
        after = f" after the {burn} rows of burn" if burn else ""
        raise ValueError(f"there is no reading{after} to fit")
    data = [part for part in data if part.z.size]
    count = sum(int(part.counts(burn).clip(0).sum()) for part in data)
    if model._blocks and not count:
        raise ValueError(
            f"the start of {model.name} takes all {readings} readings, and leaves none "
            "to fit; give it more, or use a shorter season or fewer differences"
        )
    sample, notes = Sample(model, form, calls, burn), list[str]()
    if not limits.names:
        return with_sample(_as_given(data, burn, uneven_notes(model, calls)), sample)
    values = _first_guess(data[0].batch.params, limits)
    for round_number in range(MOST_GATE_ROUNDS):
        likelihood = _likelihood(data, coordinates, burn, threads, progress)
        with np.errstate(all="ignore"):  # trial points may be anywhere
            if model._blocks:
                survey, starts = _survey(model, data, coordinates, likelihood, count)
                surface, summit = survey.surface, search_series(survey, starts)
            else:
                sizes = [
                    natural_sizes(model, m, limits.indexes) for m in magnitudes(data)
                ]
                surface = Surface(
                    likelihood, limits, np.array(sizes), readings, ascent_of(module)
                )
                summit = search(surface, surface.values(values))
        if summit is None:
            _refuse_guess(data, limits.named(values))
        values, converged = surface.params(summit.point.values), summit.is_maximum
        if not any(sensor.gate for sensor in model.sensors):
            break
        gated = [part.apply_gates(limits.named(values)) for part in data]
        changed, rejected = map(sum, zip(*gated, strict=True))
        notes = [f"Readings that the gates left out: {rejected:,}."] if rejected else []
        if not changed:
            break
        converged &= round_number + 1 < MOST_GATE_ROUNDS
    for part in data if module.MODEL.substeps else ():  # the filter warns of too few
        part.filtered(limits.named(values))
    assert summit is not None
    notes += uneven_notes(model, calls)
    found = _result(data[0], surface, coordinates, summit, converged, notes, count)
    return with_sample(found, sample)


def _as_given(data: list[Data], burn: int, notes: list[str]) -> Fit:
    """With no free param there is nothing to seek."""
    loglik = sum(part.filtered({}, "step_loglik")[..., burn:].sum() for part in data)
    return Fit(
        params=data[0].params(),
        stderr={},
        loglik=float(loglik),
        **criteria(float(loglik), 0, 1),
        converged=True,
        at_bound=(),
        unidentified=(),
        notes=tuple(notes),
    )


def _survey(
    model: AnyModel,
    data: list[Data],
    coordinates: Coordinates,
    likelihood: Likelihood,
    count: int,
) -> tuple[Survey, np.ndarray]:
    """With its starts, which for pooled series are the middle ones."""
    longest, limits = max(data, key=lambda part: part.z.size), coordinates.limits
    starts, sizes, is_rugged = guesses_for(model, longest, coordinates)
    if len(starts) > 1:
        starts, sizes = (np.median(a, axis=0, keepdims=True) for a in (starts, sizes))
    surface = Surface(likelihood, limits, sizes, count, ascent_of(longest.module))
    given = np.array([count]), scales_of(model, limits.names), is_rugged
    return Survey(surface, lambda _, at: heights_at(surface, at), *given), starts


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
    coordinates: Coordinates,
    burn: int,
    threads: int | None,
    progress: Callable[[float], object],
) -> Likelihood:
    limits = coordinates.limits
    first, *others = [
        objective(part.module, part.batch, limits.indexes, part.options, burn, threads)
        for part in data
    ]

    def likelihood(values: np.ndarray) -> tuple | None:
        try:
            loglik, gradient = first(values)
            parts = first.parts
            for each in others:
                more = each(values)
                loglik, gradient = loglik + more[0], gradient + more[1]
                is_whole = parts is not None and each.parts is not None
                parts = np.concatenate([parts, each.parts]) if is_whole else None
        except ValueError:
            return None
        progress(loglik)
        return loglik, gradient, parts

    def in_coordinates(values: np.ndarray) -> tuple | None:
        params, J = coordinates.params(values)
        if coordinates.guarded and not coordinates.allows(params, fixed).all():
            return None
        if not (found := likelihood(params)):
            return None
        return found[0], found[1] @ J, None if found[2] is None else found[2] @ J

    fixed = data[0].batch.params[0]
    return likelihood if coordinates.is_plain else in_coordinates


def _refuse_guess(data: list[Data], guess: dict[str, float]) -> NoReturn:
    for part in data:
        part.filtered(guess)
    raise ValueError(
        f"the likelihood has no finite slope at {guess}; choose another guess"
    )


def _result(
    data: Data,
    surface: Surface,
    coordinates: Coordinates,
    summit: Summit,
    converged: bool,
    notes: list[str],
    count: int,
) -> Fit:
    limits, best, curvature = surface.limits, summit.point, summit.curvature
    estimates, J = coordinates.params(surface.params(best.values))
    stderr = np.hypot.reduce(J @ curvature.axes, axis=1, initial=0.0)
    stderr /= np.abs(surface.stretch(best.values))
    is_bound = curvature.at_bound | coordinates.on_circle(best.values)
    marks = coordinates.spread(np.array([is_bound, curvature.unidentified()]))
    stderr[marks.any(axis=0) | bool(curvature.hollow)] = np.nan
    at_bound, unidentified = (tuple(itertools.compress(limits.names, m)) for m in marks)
    is_vanishing = surface.vanishing(best.values, best.gradient)
    vanishing = tuple(itertools.compress(limits.names, is_vanishing))
    converged = converged and not vanishing
    return Fit(
        params=data.params() | limits.named(estimates),
        stderr=limits.named(stderr),
        loglik=best.loglik,
        **criteria(best.loglik, len(limits.names), count),
        converged=bool(converged),
        at_bound=at_bound,
        unidentified=unidentified,
        notes=(*notes, *notes_on(at_bound, unidentified, converged, vanishing)),
    )
