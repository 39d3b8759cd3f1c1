"""Finding the header line and the separator of a text table."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from kfgen.tools.tables.cells import is_data, is_number
from kfgen.tools.tables.errors import Doubt, TableError, listed
from kfgen.tools.tables.formats.second_header import below_header, merged_headers
from kfgen.tools.tables.formats.spaced import (
    COMMENT_MARKS,
    SPACES,
    split_stamp,
    words_of,
)
from kfgen.tools.tables.headers import Request, loose
from kfgen.tools.tables.options import Conventions, parts_of

LINES_SEARCHED = 500
_DELIMITERS = ",;\t|"
_LINES_IN_HEADER = 10
_SEPARATOR_LINE = re.compile(r'"?sep=([\t!#-~])"?[,;\t ]*', re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    delimiter: str
    headers: list[str]
    header_line: int
    body_line: int
    body_offset: int
    row_width: int
    notes: list[str]
    units: dict[int, str] = field(default_factory=dict)
    stamp: int | None = None  # the column that spaces split into a date and a clock

    def cells_of(self, index: int) -> list[int]:
        """Where in a row this column stands."""
        if self.stamp is None or index < self.stamp:
            return [index]
        return [index, index + 1] if index == self.stamp else [index + 1]


def split_line(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.rstrip("\n")
    return words_of(line) if delimiter == SPACES else split_line(line, delimiter)


def find_layout(
    text: bytes, path: Path, request: Request, conventions: Conventions
) -> Layout:
    """Take as the header the line that has most of the wanted names."""
    raw_lines = list(islice(io.BytesIO(text), LINES_SEARCHED))
    lines = [line.decode() for line in raw_lines]
    declared = _SEPARATOR_LINE.fullmatch(lines[0].rstrip("\n")) if lines else None
    filled = [at for at in range(bool(declared), len(lines)) if lines[at].strip()]
    if not filled:
        raise TableError(f"{path} is empty. It needs a header line and rows of data.")

    delimiters, notes = declared[1] if declared else _DELIMITERS, list[str]()
    units: dict[int, str] = {}
    if conventions.names:
        headers = parts_of(conventions.names)
        start, delimiter = _first_row(lines, filled, delimiters, headers, path)
        body, what = start, "the first row"
        above = (_cells(lines[at], delimiter) for at in filled if at < start)
        if any(_contradicts(cells, headers) for cells in above):
            notes.append(
                Doubt(
                    f"{path} has a header of its own, in another order than --names, "
                    "which is used. To name another file's columns, write FILE:A,B."
                )
            )
    else:
        start, delimiter = _best_header(lines, filled, delimiters, request)
        headers, span = _record_at(lines, start, delimiter)
        if len(headers) == 1 and not declared:
            delimiter = ";"  # so that a lone column may have decimal commas
        _refuse_data_above(lines, filled, start, delimiter, len(headers), path)
        body, what = start + span, "the header"
        rows = (_cells(line, delimiter) for line in lines[body:][:_LINES_IN_HEADER])
        if more := below_header(headers, rows, request, conventions.missing):
            headers, units = merged_headers(headers, more, request)
            notes.append(f"{path}, line {body + 1}: a second header is skipped.")
            body += len(more)
    if any(not lines[at].startswith(COMMENT_MARKS) for at in filled if at < start):
        where = f"{path}, line {start + 1}"
        notes.insert(0, f"{where}: this is {what}; what is above is skipped.")

    data = [line for line in lines[body:] if not line.startswith(COMMENT_MARKS)]
    first = next((_cells(line, delimiter) for line in data if line.strip()), [])
    stamp = split_stamp(first, len(headers)) if delimiter == SPACES else None
    others = first[len(headers) + (stamp is not None) :] if conventions.names else []
    if any(others):
        notes.append(
            f"{path}: --names gives {len(headers)} names for {len(first)} columns. "
            "They are taken as those of the first."
        )
        headers += [f"column {len(headers) + i + 1}" for i in range(len(others))]
    width = len(headers) + (stamp is not None)
    return Layout(
        delimiter=delimiter,
        headers=headers,
        header_line=start + 1,
        body_line=body + 1,
        body_offset=sum(map(len, raw_lines[:body])),
        row_width=width
        if delimiter == SPACES
        else _row_width(headers, data, delimiter),
        notes=notes,
        units=units,
        stamp=stamp,
    )


def _first_row(
    lines: list[str], filled: list[int], delimiters: str, names: list[str], path: Path
) -> tuple[int, str]:
    """Of a file with no header. A comma comes last, as it may mark decimals."""
    order = [*sorted(delimiters, key=",".__eq__), SPACES]
    for at in (at for at in filled if not lines[at].startswith(COMMENT_MARKS)):
        for delimiter in order if len(names) > 1 else order[::-1][1:]:
            cells = _cells(lines[at], delimiter)
            count = sum(map(is_data, cells))
            is_prose = delimiter == SPACES and 2 * count < len(cells)
            if len(cells) >= len(names) and count and not is_prose:
                return at, delimiter
    raise TableError(
        f"{path} has no row of numbers with a cell for each of {listed(names)}. "
        "Correct --names."
    )


def _contradicts(cells: list[str], names: list[str]) -> bool:
    places = {loose(name): at for at, name in enumerate(names)}
    moved = (places.get(loose(cell), at) != at for at, cell in enumerate(cells))
    return len(cells) == len(names) and any(moved)


def _refuse_data_above(
    lines: list[str],
    filled: list[int],
    start: int,
    delimiter: str,
    width: int,
    path: Path,
) -> None:
    for at in (at for at in filled if at < start):
        cells = _cells(lines[at], delimiter)
        is_comment = lines[at].startswith(COMMENT_MARKS)
        if len(cells) == width and all(map(is_number, cells)) and not is_comment:
            raise TableError(
                f"{path}, line {at + 1}: this looks like data, but the header is "
                f"below it, on line {start + 1}. Keep one table in a file, with its "
                "header first."
            )


def _record_at(lines: list[str], start: int, delimiter: str) -> tuple[list[str], int]:
    """The cells from line `start` on, and how many lines their quotes reach over."""
    if delimiter == SPACES:
        return words_of(lines[start]), 1
    reader = csv.reader(
        lines[start : start + _LINES_IN_HEADER],
        delimiter=delimiter,
        skipinitialspace=True,
        strict=True,
    )
    try:
        return next(reader), reader.line_num
    except csv.Error:
        return split_line(lines[start].rstrip("\n"), delimiter), 1


def _best_header(
    lines: list[str], filled: list[int], delimiters: str, request: Request
) -> tuple[int, str]:
    keys, times = (set(map(loose, own)) for own in (request.headers, request.time))

    def merit(at: int, delimiter: str) -> tuple[int, bool]:
        cells, _ = _record_at(lines, at, delimiter)
        # A title may repeat a header, but it seldom has a second cell.
        is_title = sum(bool(cell.strip()) for cell in cells) < 2
        matches = len((keys - times if is_title else keys) & set(map(loose, cells)))
        return matches, not (is_title or any(map(is_number, cells)))

    def heads_a_table(at: int) -> bool:
        """Any sentence has spaces, so the rows below must bear it out."""
        below = (lines[i] for i in filled if i > at)
        rows = (words_of(line) for line in below if not line.startswith(COMMENT_MARKS))
        row = next((r for r in islice(rows, 5) if any(map(is_number, r))), [])
        width = len(words_of(lines[at]))
        return 1 < width == len(row) - (split_stamp(row, width) is not None)

    best, best_merit = (filled[0], delimiters[0]), (-1, False)
    for at in filled:
        line = loose(lines[at])
        if best_merit[1] and '"' not in line and not any(key in line for key in keys):
            continue
        # Where several separators do as well on a line, the commonest is the real one.
        for delimiter in sorted(delimiters, key=lines[at].count, reverse=True):
            if (found := merit(at, delimiter)) > best_merit:
                best, best_merit = (at, delimiter), found
        found = merit(at, SPACES)
        is_nearer = found == best_merit and best[1] == SPACES and found[0]
        if (found > best_merit or is_nearer) and found[1] and heads_a_table(at):
            best, best_merit = (at, SPACES), found
        if best_merit == (len(keys), True) and best[1] != SPACES:
            break
    return best


def _row_width(headers: list[str], lines: list[str], delimiter: str) -> int:
    """The cells in a row: the header and the rows may differ by a last separator."""
    named = max((at + 1 for at, text in enumerate(headers) if text.strip()), default=1)
    widths = Counter({len(headers): 0})
    for line in lines:
        cells = split_line(line, delimiter)
        fits = len(cells) >= named and not "".join(cells[len(headers) :]).strip()
        if fits and "".join(cells).strip():
            widths[len(cells)] += 1
    return widths.most_common(1)[0][0]
