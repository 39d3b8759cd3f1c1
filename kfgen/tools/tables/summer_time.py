"""Local times around a change of the clocks."""

import datetime

import numpy as np
import pandas as pd

from kfgen.tools.tables.cells import Column, first
from kfgen.tools.tables.errors import Doubt
from kfgen.tools.tables.recording import Recording
from kfgen.tools.tables.values.times import LOCAL_DATES

_HOUR = np.timedelta64(1, "h")
# One for each rule of summer time that many people live by.
_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York"),
    *("Australia/Sydney", "Pacific/Auckland", "America/Santiago", "America/Sao_Paulo"),
    *("America/Mexico_City", "America/Havana", "America/Asuncion", "Asia/Jerusalem"),
    *("Asia/Beirut", "Asia/Tehran", "Africa/Cairo", "Africa/Casablanca"),
)


def instants_of(local: np.ndarray, zone: datetime.tzinfo | str) -> list[np.ndarray]:
    """The first and the last moment at which the clocks showed each; NaT if never."""
    stamps = pd.DatetimeIndex(local)
    one, other = (
        stamps.tz_localize(
            zone, ambiguous=np.full(len(local), summer), nonexistent="NaT"
        )
        .tz_convert(None)
        .to_numpy()
        for summer in (True, False)
    )
    return [np.minimum(one, other), np.maximum(one, other)]


def unfolded(early: np.ndarray, late: np.ndarray, before: np.ndarray) -> np.ndarray:
    """In the hour that comes twice, the second pass begins where the time goes back."""
    chosen = early.copy()
    for row in np.flatnonzero((early != late) & (before != np.arange(len(early)))):
        last = chosen[before[row]]
        pace = last - chosen[before[before[row]]]
        is_hourly = pace >= late[row] - early[row] or before[before[row]] == before[row]
        if early[row] < last or (early[row] == last and is_hourly):
            chosen[row] = late[row]
    return chosen


def fold_doubts(
    column: Column,
    chosen: np.ndarray,
    early: np.ndarray,
    late: np.ndarray,
    before: np.ndarray,
) -> list[Doubt]:
    """If a series leaves that hour having passed through it only once."""
    is_twice = early != late
    leaves = is_twice[before] & ~is_twice & (chosen[before] == early[before])
    if (after := first(leaves)) is None:
        return []
    row = before[after]
    return [
        Doubt(
            f"{column.place(row)}: {column.quote(row)} came twice, as the clocks went "
            "back, and is taken as the first. If it is the second, write the times "
            "with their offsets in place of --timezone."
        )
    ]


def clock_change_doubts(recording: Recording) -> list[Doubt]:
    """For local times that skip or repeat just when some zone's clocks do."""
    if recording.time is None or recording.time[0].kind != LOCAL_DATES:
        return []
    (times, column), before = recording.time, recording.before
    local = times.values
    steps = (local - local[before]) / _HOUR
    if not (steps > 0).any() or (usual := np.median(steps[steps > 0][:100_000])) > 6:
        return []
    skips = (steps > max(1, 1.2 * usual)) & (steps < 1 + 10 * usual)
    repeats = (steps == 0) & (before != np.arange(len(steps)))
    rows = np.flatnonzero(skips | (repeats & (usual >= 1) & (repeats.mean() < 0.3)))
    for zone in _ZONES if len(rows) else ():
        (start, _), (early, late) = (
            instants_of(local[r], zone) for r in (before[rows], rows)
        )
        shortened = (late - start) / _HOUR < steps[rows] - 0.25
        if (at := first(np.where(skips[rows], shortened, late > early))) is not None:
            return [
                Doubt(
                    f"{column.place(rows[at])}: {column.quote(rows[at])} comes as the "
                    f"clocks of {zone} change, so its step may be an hour off. Give "
                    f"the times' zone, as in --timezone {zone} or --timezone UTC."
                )
            ]
    return []
