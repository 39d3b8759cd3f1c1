"""Reading the wanted columns of a table of text."""

import contextlib
import csv
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from kfgen.tools.tables.cells import Column, Source, first, flags, joined, matching
from kfgen.tools.tables.errors import Doubt, TableError, shown
from kfgen.tools.tables.formats.decoding import Text
from kfgen.tools.tables.formats.last_line import without_cut_line
from kfgen.tools.tables.formats.layout import Layout, find_layout
from kfgen.tools.tables.formats.records import Table
from kfgen.tools.tables.formats.spaced import SPACES, squeezed
from kfgen.tools.tables.formats.splitting import Cells, split_body
from kfgen.tools.tables.headers import Request, Selection
from kfgen.tools.tables.options import Conventions, Progress, no_progress

_LONGEST_CELL = 2**31 - 1
_DAY = re.compile(rb"^.*?(\d{4}[-/]\d\d[-/]\d\d(?:[T ][\d:]{5,8})?).*\n", re.MULTILINE)


class Delimited:
    """A table whose header has been found."""

    def __init__(
        self,
        text: Text,
        path: Path,
        request: Request,
        conventions: Conventions,
        sheet: str | None = None,
    ) -> None:
        with _long_cells():
            self.layout = layout = find_layout(text.data, path, request, conventions)
        delimiter = layout.delimiter if len(layout.headers) > 1 else None
        row_word = "line" if sheet is None else f"sheet {sheet!r}, row"
        self.source = Source(
            path, delimiter, row_word, text.is_guessed, sheet is not None
        )
        place = self.source.place(layout.header_line)
        if text.is_guessed and not "".join(layout.headers).isascii():
            place += " (read as Windows-1252, as no --encoding was given)"
        self.selection = request.select(layout.headers[: layout.row_width], place)
        self.empty_rows = conventions.empty_rows

    def body_of(self, text: Text) -> Text:
        data = text.data[self.layout.body_offset :]
        return replace(text, data=data, first_line=self.layout.body_line)

    def read(
        self, text: Text, notes: list[str], progress: Progress = no_progress
    ) -> Table:
        """The rows of the body, or of a part of it."""
        layout = replace(self.layout, body_line=text.first_line)
        source = replace(self.source, encoding_guessed=text.is_guessed)
        body = squeezed(text.data) if layout.delimiter == SPACES else text.data
        selection = self.selection
        if not body:
            return selection, {}
        if not selection.time and selection.by is None and _counts_down(body):
            notes.append(
                Doubt(
                    f"{source.path} seems to have its newest rows first, but is read "
                    "from the top. To go by its dates, name them with --time COL."
                )
            )
        named = len(layout.headers) + (layout.stamp is not None)
        unnamed = range(named, layout.row_width)
        wanted = [at for index in selection.indices for at in layout.cells_of(index)]
        with _long_cells():
            if not text.is_ended:
                body = without_cut_line(body, source, layout, wanted, notes)
            cells, lines = split_body(
                body, source, layout, [*wanted, *unnamed], notes, progress
            )
        is_row = _are_rows(cells, lines, source, layout, selection, notes)
        filled = {at: flags(pc.not_equal(own, "")) for at, own in cells.items()}
        for index in unnamed:
            if (row := first(filled[index] & is_row)) is not None:
                raise TableError(
                    f"{source.place(lines[row])}, column {index + 1}: "
                    f"{shown(cells[index][row].as_py())} has no header. Add one, or "
                    f"put quotes around any cell that holds {layout.delimiter!r}."
                )
        keep = np.logical_or.reduce(list(filled.values()))
        if not keep.all():
            texts, blank = body.split(b"\n"), map(int, lines[~keep])
            kept = _blank_rows_kept(
                {n: texts[n - layout.body_line].strip(b" ") for n in blank},
                int(lines[keep].max(initial=0)),
                *(source, layout, selection, self.empty_rows, notes),
            )
            keep |= np.isin(lines, kept)
        if not (keep := keep & is_row).all():
            cells = {index: column.filter(keep) for index, column in cells.items()}
            lines = lines[keep]

        def column(index: int) -> Column:
            parts = [cells[at] for at in layout.cells_of(index)]
            whole = joined(parts, " ") if len(parts) > 1 else parts[0]
            unit = layout.units.get(index, "")
            return Column(source, index, layout.headers[index], whole, lines, unit)

        return selection, {index: column(index) for index in selection.indices}


def _counts_down(body: bytes) -> bool:
    days = _DAY.findall(body[:4096])
    return days == sorted(days, reverse=True) and len(set(days)) > 1


def _are_rows(
    cells: Cells,
    lines: np.ndarray,
    source: Source,
    layout: Layout,
    selection: Selection,
    notes: list[str],
) -> np.ndarray:
    """False for a comment, and for the header that a logger writes at each start."""
    repeats = np.logical_and.reduce(
        [
            flags(pc.equal(cells[layout.cells_of(i)[0]], layout.headers[i].strip()))
            for i in selection.indices
        ]
    )
    if (row := first(repeats)) is not None:
        notes.append(f"{source.place(lines[row])}: the header, once more, is skipped.")
    may_comment = 0 in cells and selection.by != 0
    if may_comment and pc.starts_with(cells[0], "#").true_count:
        return ~repeats & ~matching(cells[0], "#( .*)?")
    return ~repeats


@contextlib.contextmanager
def _long_cells() -> Iterator[None]:
    """Lift the csv module's limit: a column that is not read may hold anything."""
    limit = csv.field_size_limit(_LONGEST_CELL)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def _blank_rows_kept(
    blank: dict[int, bytes],
    last_filled: int,
    source: Source,
    layout: Layout,
    selection: Selection,
    choice: str | None,
    notes: list[str],
) -> list[int]:
    """Of the lines with nothing in the wanted columns, those that are rows of data.

    Without times each row is a step, so a row wrongly kept or dropped shifts the rest.
    """
    nothing = b' \t"\xc2\xa0' + layout.delimiter.encode()
    empty = {line: text for line, text in blank.items() if not text.strip(nothing)}
    kept = [line for line in blank if line not in empty]
    if selection.time or selection.by is not None or choice == "skip":
        return kept
    named = sum(bool(header.strip()) for header in layout.headers)
    if choice is None and named > len(selection.indices):
        return kept  # a row of data would have something in the other columns

    spelt_out = [line for line, text in empty.items() if text]
    if len(layout.headers) == 1:
        bare = [line for line, text in empty.items() if not text]
        if bare and choice is None:
            raise TableError(
                f"{source.place(bare[0])}: in a file of one column, an empty line may "
                "be a missing reading or only a gap. Say which with --empty-rows "
                "missing or --empty-rows skip."
            )
        return kept + spelt_out + bare
    if choice == "missing":
        return kept + spelt_out
    inner = [line for line in spelt_out if line < last_filled]
    if inner:
        notes.append(
            f"{source.place(inner[0])}: rows of empty cells ({len(inner)} in all) "
            "count as steps with no reading. To drop them, use --empty-rows skip."
        )
    if len(inner) < len(spelt_out):
        notes.append(
            f"{source.place(spelt_out[len(inner)])}: rows of empty cells at the end "
            "are skipped. To count them as steps, use --empty-rows missing."
        )
    return kept + inner
