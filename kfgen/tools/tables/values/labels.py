"""The column that says which series a row belongs to."""

import re
import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kfgen.tools.tables.cells import Column, distinct, first, flags
from kfgen.tools.tables.errors import TableError

# Other scripts, misread as Windows-1252, come out as runs of accents and signs.
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{3}|^[^A-Za-z]*[^\0-\x7f]{2}|\ufffd")


def parse_labels(column: Column, notes: list[str]) -> tuple[list[str], np.ndarray]:
    """The labels in order of appearance, and each row's index among them."""
    try:
        cells = column.cells.cast(pa.large_string())
    except pa.ArrowException:
        raise TableError(
            f"{column.place(0)}: {column.cells.type} cannot label a series. "
            "Name a column of text or numbers with --by."
        ) from None
    # "NA" may well name a series, so only an empty cell is missing.
    unlabelled = ~flags(pc.not_equal(cells, ""))
    if not column.is_text:
        unlabelled |= flags(column.cells.is_null(nan_is_null=True))
    if (row := first(unlabelled)) is not None:
        raise TableError(
            f"{column.place(row)}: the row has no label for --by. "
            "Fill it in, or remove the row."
        )
    texts, codes = distinct(cells)
    if column.source.encoding_guessed:
        _check_guess(column, texts, codes, notes)
    labels: dict[str, int] = {}
    composed = (unicodedata.normalize("NFC", text) for text in texts)
    renumbered = np.array([labels.setdefault(text, len(labels)) for text in composed])
    return list(labels), renumbered[codes]


def _check_guess(
    column: Column, texts: list[str], codes: np.ndarray, notes: list[str]
) -> None:
    garbled = np.array([bool(_NOT_WESTERN.search(text)) for text in texts])
    if (row := first(garbled[codes])) is not None:
        raise column.fault(
            row,
            "is not UTF-8, and the file does not name its code page. Give it with "
            "--encoding (such as cp1252, cp1251, gbk or shift_jis).",
        )
    accented = np.array([not text.isascii() for text in texts])
    if (row := first(accented[codes])) is not None:
        notes.append(
            f"{column.place(row)}: {column.quote(row)} is read as Windows-1252. "
            "If that is wrong, give the code page with --encoding."
        )
