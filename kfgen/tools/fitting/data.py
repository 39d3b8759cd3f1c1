"""The readings that a fit is made on, with the options of their filter."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kfgen.runtime.host.arguments import as_floats, by_name, column_names
from kfgen.runtime.host.doubts import warn_of_indexes
from kfgen.runtime.host.keeping import failure_summary
from kfgen.runtime.host.readings import as_readings, refuse_infinite
from kfgen.runtime.host.start import diffuse_scheme
from kfgen.tools.fitting.sizes import Magnitudes
from kfgen.tools.loaded import Loaded, checked_batch, filtered, says_stationary


def given_params(arguments: Mapping) -> dict:
    given = {} if arguments.get("params") is None else arguments["params"]
    return {getattr(key, "name", key): value for key, value in given.items()}


def readings_of(module: Loaded, z: object) -> tuple[np.ndarray, bool]:
    """(N, T, m), and whether they were given as many series."""
    z = by_name(z, module.MEASUREMENTS, "z") if column_names(z) else z
    many = as_floats(z, "z").ndim == 3
    return as_readings(module.MODEL, z, many), many


def of_series(arguments: Mapping, chosen: np.ndarray) -> dict:
    """The arguments of `filter_many` for some series. z and u have all their axes."""
    count = len(arguments["z"])

    def own(value: object, axes: int) -> object:
        is_listed = isinstance(value, list | tuple) and not says_stationary(value)
        if column_names(value) or not (is_listed or hasattr(value, "shape")):
            return value
        array = np.asanyarray(value)
        return array[chosen] if array.ndim == axes and len(array) == count else value

    axes = {"z": 3, "u": 3, "dt": 2, "t": 2, "t0": 1, "x0": 2, "P0": 3}
    found = {name: own(arguments.get(name), axes[name]) for name in axes}
    params = {name: own(value, 1) for name, value in given_params(arguments).items()}
    return {**arguments, **found, "params": params}


class Data:
    """One call's worth of series."""

    def __init__(self, module: Loaded, arguments: Mapping) -> None:
        warn_of_indexes(**{name: arguments.get(name) for name in ("z", "u", "dt", "t")})
        self.module, self.options = module, arguments
        self.z, self.many = readings_of(module, arguments["z"])
        refuse_infinite(self.z)
        self.batch = self.batch_at(None)
        if self.batch.diffuse:  # or a search would take its refusal for a bad guess
            diffuse_scheme(module.MODEL.filter)

    def batch_at(self, values: Mapping[str, float] | None) -> Any:
        options = dict(self.options)
        if values:
            options["params"] = given_params(options) | dict(values)
        return checked_batch(self.module, self.z, self.many, options)

    def counts(self, burn: int) -> np.ndarray:
        """The readings of each series that count, after those of a diffuse start."""
        seen, P0 = ~np.isnan(self.batch.z), self.batch.P0
        unknown = np.isinf(P0.diagonal(0, 1, 2)).sum(axis=1)
        early = seen[:, :burn].sum(axis=(1, 2))
        return seen.sum(axis=(1, 2)) - np.maximum(unknown, early)

    def params(self) -> dict:
        """By name: a number, or an array where the series differ."""
        return {
            name: float(row[0]) if (row == row[0]).all() else row.copy()
            for name, row in zip(self.module.PARAMS, self.batch.params.T, strict=True)
        }

    def filtered(self, values: Mapping[str, float], result: str = "x") -> np.ndarray:
        """One result at these params, or the error of a series that fails."""

        def refuse(failed_at: np.ndarray) -> None:
            raise self.module.FilterError(failure_summary(failed_at))

        batch = self.batch_at(values)
        batch.on_failure = refuse
        return filtered(self.module, batch, {"x", result})[result]

    def apply_gates(self, values: Mapping[str, float]) -> tuple[bool, int]:
        """Hide what the gates reject. Returns whether that changed, and its count."""
        results = filtered(self.module, self.batch_at(values), {"x", "rejected"})
        rejected = results["rejected"]
        sizes = [stop - first for first, stop in self.module.MODEL.sensors.values()]
        z = np.where(np.repeat(rejected, sizes, axis=-1), np.nan, self.z)
        changed = not np.array_equal(z, self.batch.z, equal_nan=True)
        self.batch.z = z
        return changed, int(rejected.sum())


def _typical(values: np.ndarray) -> np.ndarray:
    """The mean size of each column's finite entries; NaN if it has none."""
    finite = np.isfinite(values)
    return np.where(finite, np.abs(values), 0.0).sum(axis=0) / finite.sum(axis=0)


def _changes(data: list[Data], lag: int) -> np.ndarray:
    """How far each component typically moves in so many of its readings."""
    moves = []
    for parts in zip(*(np.moveaxis(part.batch.z, 2, 0) for part in data), strict=True):
        series = np.concatenate([z[~np.isnan(z)] for z in parts])
        shift = max(1, min(lag, len(series) // 2))
        steps = series[shift:] - series[:-shift]
        drift = steps.sum() / len(steps) if lag == 1 else 0.0  # which is not noise
        moves.append(_typical(steps - drift) or _typical(series))
    return np.array(moves)


def magnitudes(data: list[Data]) -> list[Magnitudes]:
    """For dynamics that take a few rows, many, and much of a series."""
    slow = max(30, max(part.batch.rows for part in data) // 3)
    step = float(np.median(np.hstack([part.batch.step for part in data])))
    inputs = _typical(np.vstack([np.concatenate(part.batch.u) for part in data]))
    noise, params = _changes(data, 1), np.abs(data[0].batch.params).mean(axis=0)
    return [
        Magnitudes(lag, lag * step, _changes(data, lag), noise, inputs, params)
        for lag in (3, round((3 * slow) ** 0.5), slow)
    ]


def own_magnitudes(data: Data) -> list[tuple[Magnitudes, np.ndarray]]:
    """Those of all series, each with the series' own sizes of change and of noise."""
    z, pooled = data.batch.z, magnitudes([data])
    seen = np.maximum.accumulate(~np.isnan(z) * np.arange(z.shape[1])[:, None], axis=1)
    held = np.take_along_axis(z, seen, 1)

    def moves(lag: int, usual: np.ndarray) -> np.ndarray:
        shift = max(1, min(lag, z.shape[1] // 2))
        steps = (z[:, shift:] - held[:, :-shift]).swapaxes(0, 1)
        if lag == 1:
            steps = steps - np.nansum(steps, axis=0) / (~np.isnan(steps)).sum(axis=0)
        return np.where((found := _typical(steps)) > 0, found, usual)

    noise = moves(1, pooled[0].noise)
    return [(m, np.hstack([moves(int(m.rows), m.change), noise])) for m in pooled]
