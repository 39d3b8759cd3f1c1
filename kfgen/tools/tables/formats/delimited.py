"""Reading the wanted columns of a CSV or TSV file."""

import contextlib
import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from kfgen.tools.tables.cells import Column, Source, first, flags, trimmed
from kfgen.tools.tables.errors import TableError, shown
from kfgen.tools.tables.formats.decoding import as_utf8
from kfgen.tools.tables.formats.layout import Layout, find_layout
from kfgen.tools.tables.formats.splitting import split_body
from kfgen.tools.tables.headers import Request, Selection
from kfgen.tools.tables.options import Conventions, Progress

_LONGEST_CELL = 2**31 - 1


def read_delimited(
    data: bytes,
    path: Path,
    request: Request,
    conventions: Conventions,
    notes: list[str],
    progress: Progress,
) -> tuple[Selection, dict[int, Column]]:
    text, guessed = as_utf8(data, path, conventions.encoding, request.headers)
    with _long_cells():
        layout = find_layout(text, path, request.headers)
        delimiter = layout.delimiter if len(layout.headers) > 1 else None
        source = Source(path, delimiter, encoding_guessed=guessed)
        header_place = source.place(layout.header_line)
        if guessed and not "".join(layout.headers).isascii():
            header_place += " (read as Windows-1252, as no --encoding was given)"
        selection = request.select(layout.headers[: layout.row_width], header_place)
        body = text[layout.body_offset :]
        if not body:
            return selection, {}
        unnamed = range(len(layout.headers), layout.row_width)
        indices = [*selection.indices, *unnamed]
        cells, lines = split_body(body, source, layout, indices, notes, progress)
    if layout.has_title:
        notes.append(f"{header_place}: this is the header; what is above is skipped.")

    cells = {index: trimmed(column) for index, column in cells.items()}
    filled = {index: flags(pc.not_equal(cells[index], "")) for index in indices}
    for index in unnamed:
        if (row := first(filled[index])) is not None:
            raise TableError(
                f"{source.place(lines[row])}, column {index + 1}: "
                f"{shown(cells[index][row].as_py())} has no header. Add one, or put "
                f"quotes around any cell that holds {layout.delimiter!r}."
            )
    keep = np.logical_or.reduce(list(filled.values()))
    if not keep.all():
        texts = body.split(b"\n")
        blank = {int(n): texts[n - layout.body_line].strip(b" ") for n in lines[~keep]}
        last_filled = int(lines[keep].max(initial=0))
        kept = _blank_rows_kept(
            blank, last_filled, source, layout, selection, conventions.empty_rows, notes
        )
        keep |= np.isin(lines, kept)
        cells = {index: column.filter(keep) for index, column in cells.items()}
        lines = lines[keep]
    return selection, {
        index: Column(source, index, layout.headers[index], cells[index], lines)
        for index in selection.indices
    }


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
    if selection.time is not None or selection.by is not None or choice == "skip":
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
