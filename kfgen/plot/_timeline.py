"""The horizontal axis of a picture over time, and the gaps along it."""

import datetime
from dataclasses import dataclass

import matplotlib.dates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from kfgen.plot._canvas import literal
from kfgen.plot._inputs import Estimate


@dataclass(frozen=True)
class Timeline:
    """`at` is each row's position; for dates, in matplotlib's days."""

    at: np.ndarray
    label: str
    is_dated: bool = False
    zone: datetime.tzinfo | None = None

    def mark(self, axes: Axes) -> None:
        axes.set_xlabel(literal(self.label))
        if len(self.at) and self.at[0] < self.at[-1]:
            margin = 0.01 * (self.at[-1] - self.at[0])
            ends = self.at[0] - margin, self.at[-1] + margin
            axes.set_xlim((self.at[0], self.at[-1]) if self.is_dated else ends)
        if self.is_dated:
            ticks = matplotlib.dates.AutoDateLocator(tz=self.zone)
            axes.xaxis.set_major_locator(ticks)
            axes.xaxis.set_major_formatter(
                matplotlib.dates.ConciseDateFormatter(ticks, tz=self.zone)
            )
        elif (self.at == np.rint(self.at)).all():
            whole = MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True)
            axes.xaxis.set_major_locator(whole)


def timeline(t: ArrayLike | None, estimate: Estimate) -> Timeline:
    """By default the times or index that the filter was given, or else row numbers."""
    rows = len(estimate.x)
    times = getattr(estimate, "_index", ()) if t is None else t
    found = as_timeline(times) if np.shape(times) == (rows,) else None
    if found is None and t is not None:
        raise ValueError(
            f"t must be {rows} numbers or dates that do not decrease, one for each row"
        )
    return found or numbered(rows)


def numbered(rows: int, first: int = 0) -> Timeline:
    return Timeline(np.arange(first, first + rows, dtype=float), "row")


def as_timeline(times: ArrayLike) -> Timeline | None:
    index = pd.Index(times)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.inferred_type == "date":
        index = pd.DatetimeIndex(index)
    elif index.inferred_type == "string":
        index = pd.to_datetime(index, format="ISO8601", errors="coerce")
    elif index.dtype.kind == "m":
        index = index.total_seconds()
    if index.dtype.kind not in "iufM" or not index.is_monotonic_increasing:
        return None
    label = str(index.name or ("row" if isinstance(times, pd.RangeIndex) else "time"))
    if index.dtype.kind != "M":
        at = index.to_numpy(float)
        return Timeline(at, label) if np.isfinite(at).all() else None
    moments = index if index.tz is None else index.tz_convert(None)
    label += "" if index.tz is None else f" ({index.tz})"
    days = matplotlib.dates.date2num(moments.to_numpy())
    return Timeline(days, label, True, index.tz)


def gaps(at: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The (start, stop) of each stretch that is long for these readings' own pace."""
    times = np.unique(at[seen])
    if not len(times):
        return np.column_stack([at[:1], at[-1:]])
    steps = np.diff(times if len(times) > 1 else np.unique(at))
    if not len(steps):
        return np.zeros((0, 2))
    pace = np.quantile(steps, 0.5, method="lower")
    # On a steady clock one lost reading is a gap; on a jittery one it cannot be told.
    is_steady = np.mean(np.abs(steps - pace) < 0.05 * pace) >= 0.4
    edges = np.concatenate([[at[0] - 0.6 * pace], times, [at[-1] + 0.6 * pace]])
    long = np.flatnonzero(np.diff(edges) > (1.5 if is_steady else 3) * pace)
    return np.column_stack([edges[long] + pace / 2, edges[long + 1] - pace / 2])
