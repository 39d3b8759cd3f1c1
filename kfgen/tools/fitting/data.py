"""The readings that a fit is made on, with the options of their filter."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kfgen.tools.internals import checked_batch


class Data:
    """One call's worth of series."""

    def __init__(self, module: Any, arguments: Mapping[str, Any]) -> None:
        z = arguments["z"]
        z = module.by_name(z, module.MEASUREMENTS, "z") if module.column_names(z) else z
        self.module, self.many = module, module.as_floats(z, "z").ndim == 3
        self.options = arguments
        self.z = module.as_readings(z, self.many)
        module.refuse_infinite(self.z)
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
            raise self.module.FilterError(self.module.failure_summary(failed_at))

        batch = self.batch_at(values)
        batch.on_failure = refuse
        batch.filter(None, {"x"})

    def apply_gates(self, values: Mapping[str, float]) -> tuple[bool, int]:
        """Hide what the gates reject. Returns whether that changed, and its count."""
        rejected = self.batch_at(values).filter(None, {"x", "rejected"})["rejected"]
        sizes = [stop - first for first, stop in self.module.MODEL.sensors.values()]
        z = np.where(np.repeat(rejected, sizes, axis=-1), np.nan, self.z)
        changed = not np.array_equal(z, self.batch.z, equal_nan=True)
        self.batch.z = z
        return changed, int(rejected.sum())
