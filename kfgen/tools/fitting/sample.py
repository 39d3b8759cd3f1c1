"""The readings that a fit was made on, for its tests, forecasts and parts."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import numpy as np

from kfgen.model import AnyModel
from kfgen.runtime.host.arguments import as_count, as_rows
from kfgen.tools.expectations import (
    contributions,
    expected_readings,
    interval_columns,
    require_parts,
)
from kfgen.tools.fitting.data import of_series, readings_of
from kfgen.tools.fitting.diagnostics import InnovationTest, innovation_tests
from kfgen.tools.loaded import Loaded, differentiable

if TYPE_CHECKING:
    import pandas as pd


def _index_of(call: Mapping) -> object:
    index = getattr(call["z"], "index", None) if call.get("t") is None else call["t"]
    return call.get("index") if index is None or callable(index) else index


def _dates_of(call: Mapping) -> "pd.Index | None":
    """Of the rows, also where a table has them as text or in a column."""
    import pandas as pd

    from kfgen.tools.tables.calendars import dates_in

    if not isinstance(index := _index_of(call), pd.Index | pd.Series):
        return None
    dates = dates_in(pd.Series(0, index))
    return dates_in(call["z"]) if dates is None else dates


def uneven_notes(model: AnyModel, calls: Sequence[Mapping]) -> list[str]:
    """A model of parts takes one step a row, whatever the dates say. It warns too."""
    if not (model._blocks and hasattr(_index_of(calls[0]), "is_unique")):  # pandas
        return []
    from kfgen.tools.tables.calendars import first_jump

    if (dates := _dates_of(calls[0])) is None or (jump := first_jump(dates)) is None:
        return []
    note = (
        f"The dates jump or go back at {jump}, but each row counts as one step. Sort "
        "them, and add rows of NaN for those that are missing, as with asfreq."
    )
    warnings.warn(note, stacklevel=4)
    return [note]


@dataclass(frozen=True, eq=False)
class Sample:
    """A call holds the arguments of `filter` or `filter_many`, and maybe an index."""

    model: AnyModel
    form: str | None
    calls: Sequence[Mapping]
    burn: int = 0
    labels: "pd.Index | None" = None

    @property
    def module(self) -> Loaded:
        return differentiable(self.model, self.form)

    def arguments(self, call: Mapping, params: Mapping) -> dict:
        z, many = readings_of(self.module, call["z"])
        options = {name: call.get(name) for name in ("u", "dt", "t", "t0", "x0", "P0")}
        more = {"z": z if many else z[0], "params": params, "start": call.get("start")}
        return options | more

    def tests(
        self, params: Mapping, free: Collection[str]
    ) -> tuple[InnovationTest, ...]:
        series, module, blocks = [], self.module, self.model._blocks
        for call in self.calls:
            try:
                found = expected_readings(module, self.arguments(call, params))
            except ArithmeticError:
                return ()
            with np.errstate(all="ignore"):
                e = np.where(found.sd < np.inf, found.innovation / found.sd, np.nan)
            series.append(e.reshape(-1, *e.shape[-2:])[:, self.burn :])
        season = max((block.season for block in blocks), default=1)
        fitted = sum(n in free for b in blocks for p in b.polynomials for n in p.params)
        names = module.MODEL.reading_space.error_names(module.MEASUREMENTS)
        return tuple(
            test
            for i, name in enumerate(names)
            for test in innovation_tests(
                name, [e[..., i] for e in series], season, fitted
            )
        )

    def forecast(
        self,
        params: Mapping,
        steps: int,
        u: object,
        coverage: float,
        failed: np.ndarray | None = None,
    ) -> "pd.DataFrame":
        import pandas as pd

        from kfgen.tools.tables.calendars import following

        module, steps, call = self.module, as_count(steps, "steps", 1), self.calls[0]
        arguments, index = self.arguments(call, params), _index_of(call)
        *series, rows, width = (z := arguments["z"]).shape
        if np.ndim(call.get("t", 0)) == 2:
            raise ValueError("a forecast needs one t for all series; use filter_many")
        if call.get("t") is None and (dates := _dates_of(call)) is not None:
            index = dates
        future = following(pd.RangeIndex(rows) if index is None else index, steps)
        gap = np.full((*series, steps, width), np.nan)
        arguments["z"] = np.concatenate([z, gap], axis=-2)
        if module.INPUTS:
            u = _rows_for(future, u)
            arguments["u"] = self._inputs(arguments["u"], u, series, rows, steps)
        elif u is not None:
            raise ValueError(f"u was given, but {self.model.name} has no inputs")
        if call.get("t") is not None:
            arguments["t"] = pd.Index(index).append(future)
        if np.ndim(dt := arguments["dt"]):
            arguments["dt"] = np.take(dt, np.arange(rows + steps), -1, mode="clip")
        mean, sd = (
            a[..., rows:, :]
            for a in expected_readings(module, _sound(arguments, failed))[:2]
        )
        if failed is not None:
            mean[failed] = sd[failed] = np.nan
        columns = interval_columns(module, mean, sd, coverage=coverage)
        if series:
            labels = pd.RangeIndex(*series) if self.labels is None else self.labels
            names = labels.name or "series", future.name
            future = pd.MultiIndex.from_product([labels, future], names=names)
        return pd.DataFrame({k: v.reshape(-1) for k, v in columns.items()}, future)

    def _inputs(
        self, past: object, future: object, series: list[int], rows: int, steps: int
    ) -> np.ndarray:
        names = self.module.INPUTS
        if future is None:
            raise ValueError(
                f"pass u, with {', '.join(names)} in the {steps} rows of the forecast"
            )
        parts = [
            as_rows(values, names, "u", (count,), (*series, count))
            for values, count in ((past, rows), (future, steps))
        ]
        if not np.isfinite(parts[1]).all():
            raise ValueError("u must be finite in every row of the forecast")
        leading = max(part.shape[:-2] for part in parts)
        whole = [np.broadcast_to(p, (*leading, *p.shape[-2:])) for p in parts]
        return np.concatenate(whole, axis=-2)

    def parts(self, params: Mapping) -> "pd.DataFrame":
        import pandas as pd

        require_parts(self.model)
        arguments = self.arguments(call := self.calls[0], params)
        if arguments["z"].ndim == 3:
            raise ValueError("parts are those of one series, but this fit pools many")
        columns = contributions(self.model, self.module, arguments)
        return pd.DataFrame(columns, _index_of(call))


def _rows_for(future: "pd.Index", u: object) -> object:
    """Inputs that carry dates are taken by them."""
    import pandas as pd

    from kfgen.tools.tables.calendars import dates_in

    def moments(dates: pd.Index) -> pd.Index:
        return dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates

    dates = dates_in(u)
    if dates is None or not isinstance(future, pd.DatetimeIndex | pd.PeriodIndex):
        return u
    given, wanted = moments(dates), moments(future)
    if (lacking := future[~wanted.isin(given)]).empty:
        return cast("pd.DataFrame", u).set_axis(given).loc[wanted]
    fault = f"u has no row for {lacking[0]}"
    if len(dates) != len(future):
        raise ValueError(f"{fault}; give it one for each step of the forecast")
    warnings.warn(
        f"{fault}, so its rows are paired by position with those from {future[0]} on; "
        "give it those dates, or if that is meant, pass an array",
        stacklevel=4,
    )
    return u


def _sound(arguments: dict, failed: np.ndarray | None) -> dict:
    """With a sound series in the place of each failed one, which may be invalid."""
    if failed is None or not failed.any():
        return arguments
    if failed.all():
        raise ValueError("every series failed, so there is nothing to forecast")
    return of_series(
        arguments, np.where(failed, failed.argmin(), np.arange(len(failed)))
    )
