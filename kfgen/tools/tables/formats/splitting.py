"""Cutting the body of a text table into cells."""

import csv
import io
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.csv

from kfgen.tools.tables.cells import Source, text_array, trimmed
from kfgen.tools.tables.errors import TableError
from kfgen.tools.tables.formats.layout import Layout, split_line
from kfgen.tools.tables.formats.spaced import COMMENT_MARKS, SPACES
from kfgen.tools.tables.options import Progress

_BYTES_AT_ONCE = 1 << 22
_ROWS_AT_ONCE = 1 << 15

Cells = dict[int, pa.Array]


def split_body(
    body: bytes,
    source: Source,
    layout: Layout,
    indices: Sequence[int],
    notes: list[str],
    progress: Progress,
) -> tuple[Cells, np.ndarray]:
    """The columns at `indices` and the line of each row, empty rows included."""
    batches = _split_regular(body, layout, indices, progress)
    if batches is not None:
        lines = np.arange(sum(len(batch[0]) for batch in batches)) + layout.body_line
    else:
        batches, lines = _split_any(body, source, layout, indices, notes, progress)
    # Each column's pieces are let go as it is made.
    return {
        index: pa.concat_arrays([trimmed(batch.pop(0)) for batch in batches])
        for index in indices
    }, lines


def _split_regular(
    body: bytes, layout: Layout, indices: Sequence[int], progress: Progress
) -> list[list[pa.Array]] | None:
    """The quick way, for a full row on each line. Arrow cannot name lines otherwise."""
    if b' "' in body:
        return None  # Arrow takes a quote after a space for text
    wanted = [str(index) for index in indices]
    reading = pyarrow.csv.ReadOptions(
        column_names=[str(index) for index in range(layout.row_width)],
        use_threads=False,
    )
    parsing = pyarrow.csv.ParseOptions(
        delimiter=layout.delimiter, ignore_empty_lines=False, newlines_in_values=True
    )
    converting = pyarrow.csv.ConvertOptions(
        include_columns=wanted, column_types=dict.fromkeys(wanted, pa.large_string())
    )
    batches = []
    start = 0
    while start < len(body):
        stop = body.find(b"\n", start + _BYTES_AT_ONCE) + 1 or len(body)
        # An open quote swallows the empty line added here, which shows in the count.
        piece = body[start:stop].removesuffix(b"\n") + b"\n\n"
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(piece), reading, parsing, converting
            )
        except pa.ArrowInvalid:
            return None
        if table.num_rows != piece.count(b"\n"):
            return None
        batches.append([table[name].combine_chunks()[:-1] for name in wanted])
        start = stop
        progress(stop / len(body))
    return batches


def _split_any(
    body: bytes,
    source: Source,
    layout: Layout,
    indices: Sequence[int],
    notes: list[str],
    progress: Progress,
) -> tuple[list[list[pa.Array]], np.ndarray]:
    texts = io.StringIO(body.decode()).readlines()
    width = layout.row_width
    batches: list[list[pa.Array]] = []
    lines: list[int] = []
    pending: list[str] = []

    def flush() -> None:
        batches.append([text_array(pending[i::width]) for i in indices])
        pending.clear()

    for line, cells in _records(texts, source, layout, notes):
        if len(cells) != width:
            if cells and cells[0].startswith(COMMENT_MARKS):
                continue
            if "".join(cells).strip():
                raise _ragged(source.place(line), len(cells), layout)
            cells = [""] * width
        pending += cells
        lines.append(line)
        if len(lines) % _ROWS_AT_ONCE == 0:
            flush()
            progress(len(lines) / len(texts))
    flush()
    return batches, np.array(lines, dtype=np.int64)


def _records(
    texts: list[str], source: Source, layout: Layout, notes: list[str]
) -> Iterator[tuple[int, list[str]]]:
    delimiter = layout.delimiter
    reader = csv.reader(texts, delimiter=delimiter, skipinitialspace=True, strict=True)
    warned = False
    while (start := reader.line_num) < len(texts):
        line = layout.body_line + start
        try:
            cells = next(reader)
        except csv.Error:
            # Text after a closing quote does no harm, unless the quote ate a line end.
            cells = split_line(texts[start].rstrip("\n") + "\n", delimiter)
            if cells[-1].endswith("\n") or reader.line_num > start + 1:
                raise TableError(
                    f"{source.place(line)}, column {len(cells)}: a quote opens here "
                    'and is not closed. Close it, and write "" for a quote inside.'
                ) from None
        if reader.line_num > start + 1 and not warned:
            joined = texts[start : reader.line_num]
            if all(text.count(delimiter) == len(cells) - 1 for text in joined):
                warned = True
                notes.append(
                    f"{source.place(line)}: quotes join {len(joined)} lines into one "
                    "row, though each looks like a row. If they are, remove the quotes."
                )
        yield line, cells


def _ragged(place: str, count: int, layout: Layout) -> TableError:
    fix = "Give every row all its separators, or remove the line if it is not data."
    if layout.delimiter == SPACES:
        fix = "Write NA for an empty cell, or name the columns with --names A,B."
    elif count > layout.row_width:
        fix = f"Put quotes around any cell that holds {layout.delimiter!r}."
    return TableError(
        f"{place}: the row has {count} cell{'s' * (count != 1)}, but the table that "
        f"starts on line {layout.header_line} has {layout.row_width}. {fix}"
    )
