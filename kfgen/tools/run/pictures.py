"""The picture that `kfgen run --plot` draws of a log."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from kfgen import plot
from kfgen.model import AnyModel
from kfgen.plot._canvas import check_path, literal, save
from kfgen.plot._inputs import MOST_PANELS, chosen_names, drawable_names, shown_states
from kfgen.plot._timeline import timeline
from kfgen.tools.expectations import (
    contributions,
    expected_readings,
    interval_columns,
    require_parts,
)
from kfgen.tools.loaded import Loaded
from kfgen.tools.log_arguments import Settings, located, series_arguments, unfitted
from kfgen.tools.run.estimation import Task
from kfgen.tools.tables import Log
from kfgen.tools.tables.errors import listed, shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OF_READINGS = ("forecast", "parts")
KINDS = ("states", "innovations", "track", *_OF_READINGS)


@dataclass(frozen=True)
class Picture:
    path: Path
    kind: str
    names: Sequence[str] | None
    label: str | None

    def check(self, model: AnyModel) -> list[str]:
        """Refuse what could not be drawn. Returns notes on what will be left out."""
        if self.kind not in KINDS:
            raise ValueError(f"--plot-kind takes {', '.join(KINDS)}, not {self.kind!r}")
        check_path(self.path)
        if self.kind == "parts":
            require_parts(model)
        if self.kind in _OF_READINGS:
            if self.names:
                raise ValueError(f"a picture of the {self.kind} takes no --plot-name")
            return []
        chosen_names(model, self.kind, self.names, "--plot-name")
        crowded = len(drawable_names(model, self.kind)) > MOST_PANELS
        if crowded and self.names is None and self.kind != "track":
            return [f"The plot has the first {MOST_PANELS}; choose with --plot-name."]
        return []

    def series(self, log: Log, settings: Settings, failed: Collection[int] = ()) -> int:
        """The series that was asked for, or else the first that did not fail."""
        labels = log.labels or ("",)
        if self.label is None:
            return min(set(range(len(labels))) - set(failed))
        if self.label not in labels:
            raise ValueError(
                f"--plot-series names {shown(self.label)}, but the series are "
                f"{listed(labels)}"
            )
        if labels.index(self.label) in unfitted(log, settings):
            raise ValueError(
                f"--plot-series names {shown(self.label)}, but the file of --params "
                "has none for it"
            )
        return labels.index(self.label)

    def draw(
        self,
        model: AnyModel,
        module: Loaded,
        log: Log,
        settings: Settings,
        task: Task,
        failed: Collection[int],
    ) -> list[str]:
        """Write the file. Returns notes on what was left out."""
        series = self.series(log, settings, failed)
        rows = log.series_rows()[series]
        arguments = series_arguments(log, module, settings, rows)
        with located(log, rows):
            draw = self._of_readings if self.kind in _OF_READINGS else self._of_states
            figure = draw(model, module, task, arguments, _times(log, rows))
        if log.labels is not None:
            figure.suptitle(literal(f"{model.name}: {log.labels[series]}"))
        save(figure, self.path)
        if log.labels is None or len(log.labels) == 1 or self.label is not None:
            return []
        label = shown(log.labels[series])
        return [f"The plot shows series {label}; choose another with --plot-series."]

    def _of_states(
        self,
        model: AnyModel,
        module: Loaded,
        task: Task,
        arguments: dict,
        t: pd.Series | None,
    ) -> "Figure":
        estimate, z = task.call(module, arguments, self._needs(model)), arguments["z"]
        if self.kind == "innovations":
            return plot.innovations(model, estimate, t=t, names=self.names)
        if self.kind == "track":
            return plot.track(model, estimate, z, names=self.names)
        figure = plot.states(model, estimate, z, t=t, names=self.names)
        start = timeline(t, estimate).at[-task.forecast - 1] if task.forecast else None
        _mark(figure, start, task.columns.degrees)
        return figure

    def _of_readings(
        self,
        model: AnyModel,
        module: Loaded,
        task: Task,
        arguments: dict,
        t: pd.Series | None,
    ) -> "Figure":
        index = None if t is None else pd.Index(t)
        z = pd.DataFrame(arguments["z"], index, module.MEASUREMENTS)
        if self.kind == "parts":
            return plot.parts(
                z, pd.DataFrame(contributions(model, module, arguments), index)
            )
        last = 1 + np.flatnonzero(z.notna().any(axis=1)).max(initial=0)
        if last == len(z):
            raise ValueError(
                "a picture of the forecast needs --forecast STEPS, or last rows that "
                "have no readings"
            )
        columns = interval_columns(module, *expected_readings(module, arguments)[:2])
        return plot.forecast(z.iloc[:last], pd.DataFrame(columns, index).iloc[last:])

    def _needs(self, model: AnyModel) -> tuple[str, ...]:
        if self.kind == "innovations":
            continuous = any(sensor.continuous for sensor in model.sensors)
            return ("innovation",) if continuous else ("innovation", "innovation_cov")
        states = set(shown_states(model))
        direct = states.issuperset(chosen_names(model, self.kind, self.names))
        return ("P",) if direct else ("P", "innovation")


def _mark(
    figure: "Figure", forecast_from: float | None, degrees: Collection[str]
) -> None:
    panels = list(figure.axes)
    for axes in panels:
        if forecast_from is not None:
            axes.axvline(forecast_from, color="#444444", linestyle="--", linewidth=0.9)
        if (name := axes.get_ylabel()) in degrees:
            axes.yaxis.set_visible(False)
            scale = axes.secondary_yaxis("left", functions=(np.degrees, np.radians))
            scale.set_ylabel(f"{name} (degrees)")
    if forecast_from is not None:
        above = panels[0].get_xaxis_transform()
        panels[0].text(forecast_from, 1.02, " forecast", size=9, transform=above)


def _times(log: Log, rows: np.ndarray) -> pd.Series | None:
    if log.times is None:
        return None
    name, written = log.headers[-1], log.times.written
    if log.times.unit < 1:  # ticks, which may count from 1970
        ticks = log.times.values[rows]
        seconds = (ticks - ticks[0]) * float(log.times.tick)
        return pd.Series(seconds, name=f"{name} (seconds since the first row)")
    if written.dtype.kind in "iufM":
        return written.iloc[rows].rename(name)
    return pd.Series(log.times.values[rows], name=f"{name} (seconds since midnight)")
