"""Finding the header line and the separator of a text table."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from kfgen.tools.tables.errors import TableError
from kfgen.tools.tables.headers import loose

_DELIMITERS = ",;\t|"
_LINES_SEARCHED = 500
_LINES_IN_HEADER = 10
_SEPARATOR_LINE = re.compile(r'"?sep=([\t -!#-~])"?[,;\t ]*', re.IGNORECASE)
_NUMBER = re.compile(r"\s*[+-]?[.,]?\d[\d.,:/T+eEZ -]*")


@dataclass(frozen=True)
class Layout:
    delimiter: str
    headers: list[str]
    header_line: int
    body_line: int
    body_offset: int
    row_width: int
    has_title: bool


def split_line(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def find_layout(text: bytes, path: Path, wanted: Collection[str]) -> Layout:
    """Take as the header the line that has most of the `wanted` headers."""
    raw_lines = list(islice(io.BytesIO(text), _LINES_SEARCHED))
    lines = [line.decode() for line in raw_lines]
    declared = _SEPARATOR_LINE.fullmatch(lines[0].rstrip("\n")) if lines else None
    filled = [at for at in range(bool(declared), len(lines)) if lines[at].strip()]
    if not filled:
        raise TableError(f"{path} is empty. It needs a header line and rows of data.")

    delimiters = declared[1] if declared else _DELIMITERS
    start, delimiter = _best_header(lines, filled, delimiters, wanted)
    headers, span = _record_at(lines, start, delimiter)
    if len(headers) == 1 and not declared:
        delimiter = ";"  # so that a lone column may have decimal commas
    title = [at for at in filled if at < start]
    for at in title:
        cells = split_line(lines[at], delimiter)
        if len(cells) == len(headers) and all(map(_NUMBER.fullmatch, cells)):
            raise TableError(
                f"{path}, line {at + 1}: this looks like data, but the header is "
                f"below it, on line {start + 1}. Keep one table in a file, with its "
                "header first."
            )
    body = start + span
    return Layout(
        delimiter=delimiter,
        headers=headers,
        header_line=start + 1,
        body_line=body + 1,
        body_offset=sum(map(len, raw_lines[:body])),
        row_width=_row_width(headers, lines[body:], delimiter),
        has_title=bool(title),
    )


def _record_at(lines: list[str], start: int, delimiter: str) -> tuple[list[str], int]:
    """The cells from line `start` on, and how many lines their quotes reach over."""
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
    lines: list[str], filled: list[int], delimiters: str, wanted: Collection[str]
) -> tuple[int, str]:
    keys = {loose(header) for header in wanted}

    def merit(at: int, delimiter: str) -> tuple[int, bool]:
        cells, _ = _record_at(lines, at, delimiter)
        matches = len(keys.intersection(map(loose, cells)))
        # A title may repeat a header, but it seldom has a second cell.
        is_title = sum(bool(cell.strip()) for cell in cells) < 2
        is_data = any(map(_NUMBER.fullmatch, cells))
        return matches, not (is_title or is_data)

    best, best_merit = (filled[0], delimiters[0]), (-1, False)
    for at in filled:
        # Where several separators do as well on a line, the commonest is the real one.
        for delimiter in sorted(delimiters, key=lines[at].count, reverse=True):
            if (found := merit(at, delimiter)) > best_merit:
                best, best_merit = (at, delimiter), found
        if best_merit == (len(keys), True):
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
