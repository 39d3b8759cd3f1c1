"""Putting the rows of several files in order of time."""

import numpy as np
import pandas as pd


def merge_rows(
    series: np.ndarray, time: np.ndarray, file: np.ndarray, present: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the order in which to take the rows, and the merged row of each in turn.

    The rows come file by file. `present` says which components each has. At one time
    the first rows of all files meet, then their second rows, and so on. Rows that meet
    become one, until a component would have two values.
    """
    order = np.lexsort((time, series))
    is_new_time = changes(series[order], time[order])
    repeat = _position_in_run(is_new_time | changes(file[order]))
    if repeat.any():
        regrouped = np.lexsort((repeat, np.cumsum(is_new_time)))
        order, repeat = order[regrouped], repeat[regrouped]

    starts = is_new_time | changes(repeat)
    position = _position_in_run(starts)
    taken = present[order]
    for turn in range(1, position.max() + 1):
        rows = np.flatnonzero(position == turn)
        collides = (taken[rows] & taken[rows - 1]).any(axis=1)
        starts[rows[collides]] = True
        joining = rows[~collides]
        taken[joining] |= taken[joining - 1]
    return order, np.cumsum(starts) - 1


def overlap(series: np.ndarray, time: np.ndarray, file: np.ndarray) -> list[int]:
    """Two files that cover the same time in some series, or none."""
    rows = pd.DataFrame({"series": series, "file": file, "time": time})
    spans = rows.groupby(["series", "file"], as_index=False)["time"].agg(["min", "max"])
    spans = spans.sort_values(["series", "min", "max"])
    earlier = spans.shift()
    clash = (spans["series"] == earlier["series"]) & (spans["min"] <= earlier["max"])
    if not clash.any():
        return []
    at = clash.idxmax()
    return sorted([int(earlier["file"][at]), int(spans["file"][at])])


def rows_before(series: np.ndarray) -> np.ndarray:
    """For each row, the one before it in its series. A first row has itself."""
    rows = np.arange(len(series))
    if not series.any():
        return np.maximum(rows - 1, 0)
    return pd.Series(rows).groupby(series).shift().fillna(pd.Series(rows)).to_numpy(int)


def changes(*keys: np.ndarray) -> np.ndarray:
    differs = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
    return np.concatenate([[True], differs])


def _position_in_run(starts: np.ndarray) -> np.ndarray:
    index = np.arange(len(starts))
    return index - np.maximum.accumulate(np.where(starts, index, 0))
