"""The readings that a fit is made on, with the options of their filter."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kfgen.runtime.host.arguments import as_floats, by_name, column_names
from kfgen.runtime.host.doubts import warn_of_indexes
from kfgen.runtime.host.keeping import failure_summary
from kfgen.runtime.host.readings import as_readings, refuse_infinite
from kfgen.tools.fitting.sizes import Magnitudes
from kfgen.tools.loaded import checked_batch, filtered


class Data:
    """One call's worth of series."""

    def __init__(self, module: Any, arguments: Mapping[str, Any]) -> None:
        z = arguments["z"]
        warn_of_indexes(**{name: arguments.get(name) for name in ("z", "u", "dt", "t")})
        z = by_name(z, module.MEASUREMENTS, "z") if column_names(z) else z
        self.module, self.many = module, as_floats(z, "z").ndim == 3
        self.options = arguments
        self.z = as_readings(module.MODEL, z, self.many)
        refuse_infinite(self.z)
        self.batch = self.batch_at(None)

    def batch_at(self, values: Mapping[str, float] | None) -> Any:
        options = dict(self.options)
        if values:
            given = {} if options.get("params") is None else options["params"]
            named = {getattr(key, "name", key): value for key, value in given.items()}
            options["params"] = named | dict(values)
        return checked_batch(self.module, self.z, self.many, options)

    def explain_failure(self, values: Mapping[str, float]) -> None:
        def refuse(failed_at: np.ndarray) -> None:
            raise self.module.FilterError(failure_summary(failed_at))

        batch = self.batch_at(values)
        batch.on_failure = refuse
        filtered(self.module, batch, {"x"})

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
