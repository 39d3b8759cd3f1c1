"""What reading gives."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from kfgen.tools.tables.cells import Source
from kfgen.tools.tables.geodesy import Frames
from kfgen.tools.tables.values.times import Times


@dataclass(frozen=True, eq=False)
class Origins:
    """For each row that was read: its row in the log (ascending), file and line."""

    sources: tuple[Source, ...]
    row: np.ndarray
    file: np.ndarray
    line: np.ndarray

    def where(self, row: int) -> str:
        start, stop = np.searchsorted(self.row, [row, row + 1])
        if start == stop:
            return "the forecast"
        return " and ".join(
            self.sources[self.file[at]].place(self.line[at])
            for at in range(start, stop)
        )


@dataclass(frozen=True, eq=False)
class Log:
    """The rows of one or more files.

    z: (T, m) readings, NaN where there is none.
    u: (T, p) the inputs at each row's time, never NaN.
    step_u: (T, p) the inputs over the step into each row.
    samples: (p,) how many values each input has of its own.
    until_next: the inputs whose values act after their stamps, and so differ in these.
    times: None if there are none.
    labels: the series in order of appearance, or None if there is only the one.
    series: (T,) the index of each row's label.
    headers: those of the labels and of the times, as far as there are any.
    frames: set if positions were read as latitudes and longitudes.
    notes: what the user should be told about how the files were read.
    unit_doubts: and what matters only if the times are taken as seconds.
    """

    z: np.ndarray
    u: np.ndarray
    step_u: np.ndarray
    samples: np.ndarray
    until_next: tuple[str, ...]
    times: Times | None
    labels: tuple[str, ...] | None
    series: np.ndarray
    headers: tuple[str, ...]
    frames: Frames | None
    origins: Origins
    notes: tuple[str, ...]
    unit_doubts: tuple[str, ...]

    @property
    def t(self) -> np.ndarray | None:
        return None if self.times is None else self.times.values

    def key_columns(self, *, as_text: bool = False) -> list[tuple[str, pd.Series]]:
        """The labels and the times, to put in front of a table of results."""
        columns = []
        if self.labels is not None:
            columns.append(
                pd.Series(self.labels).take(self.series).reset_index(drop=True)
            )
        if self.times is not None:
            is_spelt = as_text and self.times.text is not None
            text = pd.arrays.ArrowExtensionArray(self.times.text) if is_spelt else None
            columns.append(self.times.written if text is None else pd.Series(text))
        return list(zip(self.headers, columns, strict=True))

    def __len__(self) -> int:
        return len(self.z)

    def where(self, row: int) -> str:
        """Where a row came from, such as "gps.csv, line 7 and gyro.csv, line 52"."""
        return self.origins.where(row)

    def series_rows(self) -> list[np.ndarray]:
        """The row numbers of each series, in the order of `labels`."""
        order = np.argsort(self.series, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.series))[:-1])
