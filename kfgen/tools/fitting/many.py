"""`kfgen.fit_many`."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping

import numpy as np

from kfgen.model import AnyModel
from kfgen.runtime.host.arguments import (
    as_floats,
    as_params,
    as_rows,
    by_name,
    column_names,
)
from kfgen.runtime.host.readings import as_readings
from kfgen.tools.fitting.data import Data, of_series
from kfgen.tools.fitting.fit import checked, fit_pooled
from kfgen.tools.fitting.limits import Bounds, Name
from kfgen.tools.fitting.result import Fit, Fits, criteria, notes_on, with_sample
from kfgen.tools.fitting.sample import Sample, uneven_notes
from kfgen.tools.fitting.summits import Estimates, estimates_of
from kfgen.tools.loaded import Loaded

MOST_SERIES, MOST_NUMBERS = 4096, 2**21  # at once, for all their starts are held


def fit_many(
    model: AnyModel,
    z: object,
    *,
    free: Name | Iterable[Name] | None = None,
    bounds: Bounds | None = None,
    burn: int = 0,
    u: object = None,
    dt: object = None,
    t: object = None,
    t0: object = None,
    x0: object = None,
    P0: object = None,
    params: object = None,
    start: str | None = None,
    form: str | None = None,
    threads: int | None = None,
) -> Fits:
    """`fit` for each of the series (N, T, m) by itself, on SIMD lanes and threads.

    If the model has one component, z may be (N, T), or a pandas table with a column for
    each series. The options may be given for each series, as for `filter_many`. A
    series that cannot be fitted is marked in `failed`, and stops no other.
    """
    call = {"z": z, "u": u, "dt": dt, "t": t, "t0": t0, "x0": x0, "P0": P0}
    call |= {"params": params, "start": start}
    return fit_each(model, call, free, bounds, burn, form, threads)


def fit_each(
    model: AnyModel,
    call: Mapping,
    free: Name | Iterable[Name] | None = None,
    bounds: Bounds | None = None,
    burn: int = 0,
    form: str | None = None,
    threads: int | None = None,
) -> Fits:
    coordinates, module, burn, threads = checked(
        model, free, bounds, burn, form, threads
    )
    call, labels = _as_arrays(module, call)
    names, (count, rows, width) = coordinates.limits.names, call["z"].shape
    fits = _blank(module, call, names)
    Data(module, of_series(call, np.arange(0)))  # a fault that all share is an error

    def fit_alone(i: int) -> None:
        own = of_series(call, np.array([i]))
        try:
            _enter(fits, i, fit_pooled(model, [own], free, bounds, burn, form, 1))
        except (ValueError, ArithmeticError) as error:
            fits.notes[i] = (f"It could not be fitted: {error}.",)

    def fit_together(series: np.ndarray) -> None:
        left = series
        try:
            data = Data(module, of_series(call, series))
        except (ValueError, ArithmeticError):  # which is that of some series
            for half in np.array_split(series, 2) if len(series) > 1 else ():
                fit_together(half)
            left = series[: len(series) == 1]
        else:
            with np.errstate(all="ignore"):  # trial points may be anywhere
                found = estimates_of(model, data, coordinates, burn, threads)
            if found is not None:
                _enter_all(fits, series, names, found, data.counts(burn))
                left = series[~found.found]
        for i in left:
            fit_alone(i)

    is_empty = np.isnan(call["z"][:, burn:]).all(axis=(1, 2))
    fits.notes[is_empty] = _objects([("It has no reading to fit.",)])
    size = max(1, min(MOST_SERIES, MOST_NUMBERS // max(rows * width, 1)))
    for first in range(0, count, size):
        if len(series := first + np.flatnonzero(~is_empty[first : first + size])):
            fit_together(series)
    for note in uneven_notes(model, [call]):
        fits.notes[:] = _objects([(*own, note) for own in fits.notes])
    return with_sample(fits, Sample(model, form, [call], burn, labels))


def _as_arrays(module: Loaded, call: Mapping) -> tuple[dict, object]:
    """With z and u on all their axes, and the series' names if they have any."""
    call, z, labels = dict(call), call["z"], None
    if hasattr(z, "columns") and hasattr(z, "index") and len(module.MEASUREMENTS) == 1:
        name = "z, which has a column for each series (pivot a long table),"
        call["index"], labels, z = z.index, z.columns, as_floats(z, name).T
    call["z"] = z = as_readings(module.MODEL, z, True)
    if module.INPUTS and call.get("u") is not None:
        call["u"] = as_rows(call["u"], module.INPUTS, "u", z.shape[1:2], z.shape[:2])
    if column_names(call.get("x0")):
        call["x0"] = by_name(call["x0"], module.STATES, "x0")
    return call, labels


def _objects(tuples: list[tuple]) -> np.ndarray:
    return np.fromiter(tuples, object, len(tuples))


def _blank(module: Loaded, call: Mapping, names: tuple[str, ...]) -> Fits:
    """As if every series had failed."""
    count = len(call["z"])
    given = as_params(module.MODEL, call.get("params"), count).T + np.zeros(count)
    return Fits(
        dict(zip(module.PARAMS, given, strict=True)),
        {name: np.full(count, np.nan) for name in names},
        **{name: np.full(count, np.nan) for name in ("loglik", "aic", "bic")},
        **{
            n: _objects([()]).repeat(count)
            for n in ("at_bound", "unidentified", "notes")
        },
        converged=np.zeros(count, bool),
        failed=np.ones(count, bool),
    )


def _enter(fits: Fits, i: int, fit: Fit) -> None:
    for name in fit.stderr:
        fits.params[name][i], fits.stderr[name][i] = fit.params[name], fit.stderr[name]
    for field in dataclasses.fields(fit)[2:]:
        getattr(fits, field.name)[i] = getattr(fit, field.name)
    fits.failed[i] = False


def _enter_all(
    fits: Fits,
    series: np.ndarray,
    names: tuple[str, ...],
    estimates: Estimates,
    counts: np.ndarray,
) -> None:
    params, stderr, loglik, at_bound, _ = (a[estimates.found] for a in estimates)
    series = series[estimates.found]
    for i, name in enumerate(names):
        fits.params[name][series] = params[:, i]
        fits.stderr[name][series] = stderr[:, i]
    fits.loglik[series] = loglik
    fits.converged[series], fits.failed[series] = True, False
    for name, values in criteria(loglik, len(names), counts[estimates.found]).items():
        getattr(fits, name)[series] = values
    kinds, kind = np.unique(at_bound, axis=0, return_inverse=True)
    bound = [tuple(itertools.compress(names, marks)) for marks in kinds]
    notes, kind = [notes_on(own, (), True) for own in bound], kind.reshape(-1)
    fits.at_bound[series] = _objects(bound)[kind]
    fits.notes[series] = _objects(notes)[kind]
