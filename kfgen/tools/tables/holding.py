"""The value of an input between its stamps (a zero-order hold)."""

import collections
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kfgen.tools.tables.cells import first
from kfgen.tools.tables.errors import TableError, listed, shown
from kfgen.tools.tables.log import Origins
from kfgen.tools.tables.merging import changes

Remarks = collections.defaultdict[tuple[str, str], list[str]]
"""A place and what is said there, to the inputs of which it is true."""


@dataclass(frozen=True)
class Rows:
    """The rows of a log. If they come from several files, they are in order."""

    series: np.ndarray
    time: np.ndarray | None
    origins: Origins


def at_each_row(
    name: str,
    values: np.ndarray,
    stamped: np.ndarray,
    until_next: bool,
    rows: Rows,
    remarks: Remarks,
) -> np.ndarray:
    """The value in force at each row's time.

    `stamped` marks the rows whose file has the input. An empty cell there repeats the
    last value. Other rows take that of the stamp before them, or else of the one after.
    """
    if not np.isnan(values).any():
        return values
    known = pd.Series(values).groupby(rows.series).ffill()
    is_early, is_late = known.isna(), np.zeros(len(values), bool)
    if not stamped.all():
        known = known.where(stamped)
        if rows.time is not None:
            moment = changes(rows.series, rows.time).cumsum()
            known = known.groupby(moment).ffill().groupby(moment).bfill()
        is_early &= known.isna()
        if not until_next:
            known = known.groupby(rows.series).bfill()
            is_late = known.isna().to_numpy()
        known = known.groupby(rows.series).ffill()
    filled = known.groupby(rows.series).bfill().to_numpy()

    if (row := first(np.isnan(filled))) is not None:
        raise TableError(
            f"{rows.origins.where(row)}: the input {shown(name)} has no value anywhere "
            "in the series that starts here. Give it at least one."
        )
    for outside, what in [
        (is_early.to_numpy(), "has no value yet, so its first is used"),
        (is_late, "has no more values, so its last is used"),
    ]:
        if (row := first(outside)) is not None:
            remark = (
                f"{what} ({outside.sum()} of {len(values)} rows). To use another, add "
                "a row that gives it at this time."
            )
            remarks[rows.origins.where(row), remark].append(name)
    return filled


def default_note(names: list[str], until_next: bool) -> str:
    if until_next:
        return (
            f"Each value of {listed(names)} acts from its time until the next, as a "
            "command does, since its file has no readings. If it covers the time "
            "before it, as an IMU's sample does, use --inputs since-last."
        )
    return (
        f"Each value of {listed(names)} covers the time before it, as an IMU's sample "
        "does, since its file has readings too. If it acts from its time on, as a "
        "command does, use --inputs until-next."
    )
