"""What reading gives."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from kfgen.tools.tables.cells import Source


@dataclass(frozen=True, eq=False)
class Origins:
    """For each row that was read: its row in the log (ascending), file and line."""

    sources: tuple[Source, ...]
    row: np.ndarray
    file: np.ndarray
    line: np.ndarray

    def where(self, row: int) -> str:
        start, stop = np.searchsorted(self.row, [row, row + 1])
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
    until_next: the inputs whose values act after their stamps, and so differ in these.
    t: (T,) float64 or datetime64 (in UTC if the files gave zones), or None.
    labels: the series in order of appearance, or None if there is only the one.
    series: (T,) the index of each row's label.
    keys: the label and time columns, to put in front of a table of results.
    notes: what the user should be told about how the files were read.
    """

    z: np.ndarray
    u: np.ndarray
    step_u: np.ndarray
    until_next: tuple[str, ...]
    t: np.ndarray | None
    labels: tuple[str, ...] | None
    series: np.ndarray
    keys: pd.DataFrame
    origins: Origins
    notes: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.z)

    def where(self, row: int) -> str:
        """Where a row came from, such as "gps.csv, line 7 and gyro.csv, line 52"."""
        return self.origins.where(row)

    def series_rows(self) -> list[np.ndarray]:
        """The row numbers of each series, in the order of `labels`."""
        order = np.argsort(self.series, kind="stable")
        return np.split(order, np.cumsum(np.bincount(self.series))[:-1])
