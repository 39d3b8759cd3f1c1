"""Between WGS84 and metres east, north and up of each series' first fix."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kfgen.tools.tables.cells import Column, first
from kfgen.tools.tables.errors import Doubt
from kfgen.tools.tables.headers import FIX

_CLOSE_ENOUGH, _MOST_PASSES = 1e-6, 50  # metres of height


def check_fixes(
    columns: Mapping[str, Column], values: Mapping[str, np.ndarray], notes: list[str]
) -> None:
    for name, what, largest in (FIX[0], "latitude", 90), (FIX[1], "longitude", 360):
        if (row := first(abs(values[name]) > largest)) is not None:
            raise columns[name].fault(
                row,
                f"is no {what} in degrees. Check the order of --geodetic LAT,LON, or "
                "give --missing if it is a code for no fix.",
            )
    latitude, longitude = values[FIX[0]], values[FIX[1]]
    row = first((latitude == 0) & (longitude == 0))
    if row is not None and (np.hypot(latitude, longitude) > 0.5).any():
        notes.append(
            Doubt(
                f"{columns[FIX[0]].place(row)}: the fix is at 0, 0, far from the "
                "others. If that stands for no fix, use --missing 0."
            )
        )


def first_fixes(fixes: np.ndarray, series: np.ndarray, count: int) -> np.ndarray:
    """(count, 3) from fixes in order of time. An altitude may come later, or never."""
    whole = ~np.isnan(fixes[:, :2]).any(axis=1)
    firsts = pd.DataFrame(fixes[whole]).groupby(series[whole]).first()
    return firsts.reindex(range(count)).fillna({2: 0.0}).to_numpy(copy=True)


def held_heights(
    heights: np.ndarray, series: np.ndarray, origins: np.ndarray
) -> np.ndarray:
    held = pd.Series(heights).groupby(series).ffill().to_numpy()
    return np.where(np.isnan(held), origins[series, 2], held)


def in_metres(
    fixes: np.ndarray, heights: np.ndarray, origins: np.ndarray
) -> np.ndarray:
    """(T, 3), each row about its own origin. A fix with no altitude has no `up`."""
    import pymap3d

    east, north, up = pymap3d.geodetic2enu(*fixes.T[:2], heights, *origins.T)
    return np.column_stack([east, north, np.where(np.isnan(fixes[:, 2]), np.nan, up)])


@dataclass(frozen=True)
class Frames:
    """Where the metres of each series count from.

    origins: (series, 3) latitudes, longitudes and altitudes.
    heights: (T,) the last altitude that was read.
    headers: those of the columns that the fixes came from.
    """

    origins: np.ndarray
    heights: np.ndarray
    headers: tuple[str, ...]

    def geodetic(
        self,
        series: np.ndarray,
        east: np.ndarray,
        north: np.ndarray,
        up: np.ndarray | None,
    ) -> list[tuple[str, np.ndarray]]:
        """Columns by header. With no `up`, each point is put at its row's height.

        In the tangent plane it would be 785 m up at 100 km, and 12 m short.
        """
        import pymap3d

        known = np.isfinite(east + north + self.origins[series, 0])
        known &= True if up is None else np.isfinite(up)
        origins, heights = self.origins[series[known]].T, self.heights[known]
        level = east[known].astype(float), north[known].astype(float)
        rise = heights - origins[2] if up is None else up[known].astype(float)
        found = np.full((3, len(east)), np.nan)
        for _ in range(_MOST_PASSES if known.any() else 0):
            with np.errstate(all="ignore"):
                found[:, known] = pymap3d.enu2geodetic(*level, rise, *origins)
            short = heights - found[2, known]
            if up is not None or not (abs(short) > _CLOSE_ENOUGH).any():
                break
            rise = rise + short
        headers = self.headers if up is not None else self.headers[:2]
        return list(zip(headers, found, strict=False))
