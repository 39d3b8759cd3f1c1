"""The cells of one column, with enough beside them to say where each one stands."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kfgen.tools.tables.errors import TableError, shown

_PADDING = " \t\n\r\x00\xa0\u2009\u200b\u202f\u3000\ufeff"
_MISSING = (
    *("", "-", "--", "---", "\u2013", "\u2014", ".", "?", "\\n"),
    *("na", "n/a", "n.a.", "#n/a", "#na", "#nv", "<na>", "nat"),
    *("nan", "-nan", "+nan", "nan(ind)", "-nan(ind)", "1.#qnan", "-1.#ind"),
    *("null", "(null)", "none", "nil", "missing"),
    *("*" * count for count in range(1, 25)),
)
_NUMBER = re.compile(r"\s*[+-]?[.,]?\d[\d.,:/T+eEZ -]*(?<!T)")
_DATE = re.compile(r"\d{4}(?!\.[A-Z])|\d[-/:]\d|\d[- ]?[A-Za-z]{3}[- ]\d")


@dataclass(frozen=True)
class Source:
    """A file, and what was learnt about it while it was opened."""

    path: Path
    delimiter: str | None = None
    row_word: str = "line"
    encoding_guessed: bool = False
    has_typed_dates: bool = False  # which were given a spelling only to be read

    @property
    def paths(self) -> tuple[Path, ...]:
        return (self.path,)

    def place(self, line: int) -> str:
        return f"{self.path}, {self.row_word} {line}"

    def has(self, name: str, lines: np.ndarray) -> np.ndarray:
        """Which of these lines have a cell for a column that was found."""
        return np.ones(len(lines), bool)


@dataclass(frozen=True)
class Column:
    source: Source
    index: int
    header: str
    cells: pa.Array
    lines: np.ndarray
    unit: str = ""  # what a second header says

    @property
    def is_text(self) -> bool:
        return bool(self.cells.type == pa.large_string())

    def place(self, row: int) -> str:
        return (
            f"{self.source.place(self.lines[row])}, "
            f"column {self.index + 1} ({shown(self.header)})"
        )

    def quote(self, row: int) -> str:
        try:
            return shown(self.cells[row].cast(pa.large_string()).as_py())
        except (pa.ArrowException, ValueError):
            return "the value"

    def fault(self, row: int, problem: str) -> TableError:
        """An error whose message goes on from the cell's text: "'x' is not ..."."""
        return TableError(f"{self.place(row)}: {self.quote(row)} {problem}")

    def take(self, rows: np.ndarray) -> "Column":
        return replace(self, cells=self.cells.take(rows), lines=self.lines[rows])

    def with_nulls(self, codes: Sequence[str] = ()) -> "Column":
        """The column with the codes and every spelling of "missing" as nulls."""
        if not self.is_text:
            return self
        words = [*_MISSING, *(code.lower() for code in codes)]
        missing = pc.is_in(pc.ascii_lower(self.cells), text_array(words))
        if not missing.true_count:
            return self
        return replace(self, cells=pc.if_else(missing, None, self.cells))


def is_number(cell: str) -> bool:
    """Loosely, and so that a date in figures is one too."""
    return bool(_NUMBER.fullmatch(cell))


def is_data(cell: str) -> bool:
    """Whether it is a number or a date, and no name or unit."""
    return is_number(cell) or (bool(_DATE.search(cell)) and "since" not in cell)


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def text_array(cells: Sequence[str | None]) -> pa.Array:
    return pa.array(cells, pa.large_string())


def joined(parts: Sequence[pa.Array | str], separator: str = "") -> pa.Array:
    *texts, between = (
        pa.scalar(part, pa.large_string()) if isinstance(part, str) else part
        for part in (*parts, separator)
    )
    return pc.binary_join_element_wise(*texts, between)


def trimmed(cells: pa.Array) -> pa.Array:
    return pc.utf8_trim(cells, _PADDING)


def flags(booleans: pa.Array) -> np.ndarray:
    """An Arrow mask as a numpy one, false where it is null."""
    return booleans.fill_null(False).to_numpy(zero_copy_only=False)


def matching(cells: pa.Array, pattern: str) -> np.ndarray:
    """Which cells match the regular expression from end to end."""
    return flags(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def first(mask: np.ndarray) -> int | None:
    return int(mask.argmax()) if mask.any() else None


def distinct(cells: pa.Array) -> tuple[list[str], np.ndarray]:
    """The different texts in order of appearance, and each cell's index among them."""
    encoded = cells.dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
