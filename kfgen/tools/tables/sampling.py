"""Doubts about stamps: holes and repeats in the inputs, and clocks that differ."""

from collections.abc import Iterator, Sequence

import numpy as np

from kfgen.tools.tables.cells import first
from kfgen.tools.tables.errors import Doubt, listed
from kfgen.tools.tables.merging import rows_before
from kfgen.tools.tables.options import Reading
from kfgen.tools.tables.recording import Recording

LONGEST_STEP = 10  # usual ones, past which it is a hole
FEWEST_STEPS = 20  # to tell that a clock is steady


def input_doubts(part: Recording, reading: Reading) -> Iterator[Doubt]:
    """A held value stands in for lost samples, and no covariance grows for them."""
    names = [name for name in reading.inputs if name in part.values]
    if part.time is None or not names:
        return
    times, column = part.time
    u = np.column_stack([part.values[name] for name in names])
    rows = np.flatnonzero(~np.isnan(u).all(axis=1))
    before = rows[rows_before(part.series[rows])]
    steps = (times.values[rows] - times.values[before]).astype(float)

    is_unused = (steps == 0) & (np.abs(u[rows] - u[before]) > 0).any(axis=1)
    for name in part.values.keys() - set(names):  # a reading may need its row's inputs
        is_unused &= np.isnan(part.values[name][rows])
    if (at := first(is_unused)) is not None:
        yield Doubt(
            f"{column.place(rows[at])}: the time repeats, so {is_unused.sum()} of "
            f"{len(rows)} samples of {listed(names)} cover no time, and are lost. Give "
            "each its own time; if the rest of it has a column, use --time A,B."
        )

    if len(moves := steps[steps > 0]) < FEWEST_STEPS:
        return
    usual = np.median(moves)
    is_steady = np.mean(np.abs(moves - usual) < usual / 2) > 0.9
    if is_steady and steps[at := int(steps.argmax())] > LONGEST_STEP * usual:
        yield Doubt(
            f"{column.place(int(rows[at]))}: about {steps[at] / usual - 1:,.0f} "
            f"samples of {listed(names)} are missing before this one. One value is "
            "held in their place, so the estimates may be further off than _sd says."
        )


def clock_doubts(
    parts: Sequence[Recording], times: np.ndarray, file: np.ndarray
) -> Iterator[Doubt]:
    """A file that meets no other in time, unless it is a piece of one log with them."""
    own = [times[file == at] for at in range(len(parts))]
    starts, ends = (np.array([end(t) for t in own]) for end in (np.min, np.max))
    slack = (ends - starts).max()
    meet = (starts[:, None] <= ends + slack) & (starts <= ends[:, None] + slack)
    for part, others in zip(parts, meet, strict=True):
        is_piece = sum(part.values.keys() == p.values.keys() for p in parts) > 1
        if part.time and others.sum() == 1 < len(parts) and not is_piece:
            column = part.time[1]
            yield Doubt(
                f"{column.place(0)}: {column.quote(0)} is far from the times of the "
                "other files. Stamp them all by one clock, and check each --time-unit."
            )
