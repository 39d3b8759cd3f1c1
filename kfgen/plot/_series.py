"""A time series with its forecast, or with its parts."""

import dataclasses

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kfgen.plot import _canvas as canvas
from kfgen.plot._inputs import MOST_PANELS, Readings
from kfgen.plot._states import draw_state
from kfgen.plot._thinning import thin_band, thin_line
from kfgen.plot._timeline import as_timeline, gaps, numbered

HORIZONS = 12  # of the past, at most, so that a short forecast can still be read


def forecast(z: Readings, table: pd.DataFrame, *, path: canvas.Target = None) -> Figure:
    """Draw the last readings, and after them the forecast with its interval.

    Args:
        z: The readings of one series.
        table: From `Fit.forecast`.
        path: A file to write, such as "forecast.png".
    """
    names = _stems(table, "_lower", "Fit.forecast")[:MOST_PANELS]
    past = _as_table(z, names)
    before, ahead = as_timeline(past.index), as_timeline(table.index)
    if not (before and ahead) or before.is_dated != ahead.is_dated:
        before, ahead = numbered(len(past)), numbered(len(table), len(past))
    shown = slice(-max(HORIZONS * len(table), 60), None)
    at = before.at[shown]
    figure, panels = canvas.new_panels("forecast", len(names), 2.2)
    dataclasses.replace(before, at=np.concatenate([at, ahead.at])).mark(panels[-1])
    for axes, name in zip(panels, names, strict=True):
        canvas.name_panel(axes, name)
        _draw_readings(axes, at, past[name].to_numpy(float, na_value=np.nan)[shown])
        mean, low, high = (table[name + s].to_numpy() for s in ("", "_lower", "_upper"))
        style = {"color": canvas.ESTIMATE, "linewidth": 0, "label": "interval"}
        if len(table) > 1:
            axes.fill_between(*thin_band(ahead.at, low, high), alpha=0.22, **style)  # type: ignore[arg-type]
        else:
            axes.vlines(ahead.at, low, high, canvas.ESTIMATE, label="interval")
        mark = "-" if len(table) > 1 else "D"
        axes.plot(
            *thin_line(ahead.at, mean), mark, color=canvas.ESTIMATE, label="forecast"
        )
    return canvas.finish(figure, path)


def parts(z: Readings, table: pd.DataFrame, *, path: canvas.Target = None) -> Figure:
    """Draw the readings, and below them what each part adds, with its 95% band.

    Args:
        z: The readings.
        table: From `Fit.parts`.
        path: A file to write, such as "parts.png".
    """
    names = _stems(table, "_sd", "Fit.parts")[:MOST_PANELS]
    readings = pd.DataFrame(z)
    if readings.shape != (len(table), 1):
        raise ValueError(
            f"z must be the {len(table)} readings of one series, but has the shape "
            f"{readings.shape}"
        )
    times = as_timeline(table.index) or numbered(len(table))
    figure, panels = canvas.new_panels("parts", 1 + len(names))
    times.mark(panels[-1])
    canvas.name_panel(panels[0], str(readings.columns[0] or "reading"))
    _draw_readings(panels[0], times.at, readings.to_numpy(float, na_value=np.nan)[:, 0])
    for axes, name in zip(panels[1:], names, strict=True):
        canvas.name_panel(axes, name)
        mean, sd = (table[name + suffix].to_numpy() for suffix in ("", "_sd"))
        draw_state(axes, times.at, mean, sd, False, mean)
    return canvas.finish(figure, path)


def _stems(table: pd.DataFrame, suffix: str, source: str) -> list[str]:
    columns = list(getattr(table, "columns", ()))
    names = [name for name in columns if f"{name}{suffix}" in columns]
    if not names or table.index.nlevels > 1:
        raise ValueError(f"table must be that of {source}, for one series")
    return names


def _as_table(z: Readings, names: list[str]) -> pd.DataFrame:
    table = pd.DataFrame(z)
    if set(names) <= set(table.columns):
        return table
    if table.shape[1] != len(names):
        raise ValueError(f"z must have the columns {', '.join(names)}")
    return table.set_axis(names, axis=1)


def _draw_readings(axes: Axes, at: np.ndarray, values: np.ndarray) -> None:
    colour, seen = canvas.READINGS[0], ~np.isnan(values)
    axes.plot(*thin_line(at, values), color=colour, linewidth=1, label="reading")
    alone = seen & ~np.append(seen[1:], False) & ~np.append(False, seen[:-1])
    canvas.draw_points(axes, at[alone], values[alone], "_alone", colour)
    canvas.draw_gaps(axes, gaps(at, seen))
