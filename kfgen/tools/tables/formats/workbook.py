"""An Excel workbook's sheet as CSV, with a line for each row."""

import csv
import datetime
import io
import itertools
import warnings
import zipfile
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

from kfgen.tools.tables.errors import TableError, listed, needs_extra, shown
from kfgen.tools.tables.formats.layout import LINES_SEARCHED
from kfgen.tools.tables.formats.markup import refuse_declarations
from kfgen.tools.tables.headers import loose

_MOST_ROWS, _MOST_CELLS = 2**20, 10**8

Rows = Iterable[Sequence[object]]


def sheet_as_csv(
    parts: Mapping[str, bytes], path: Path, wanted: Collection[str], name: str | None
) -> tuple[bytes, str]:
    """The sheet of that name, or else that with most of the headers; and its name."""
    try:
        import openpyxl
    except ImportError:
        raise needs_extra(path, "an Excel workbook", "excel") from None
    # Only parts whose size and prolog were checked reach the library.
    with zipfile.ZipFile(checked := io.BytesIO(), "w") as archive:
        for part, data in parts.items():
            if data[:200].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<"):
                refuse_declarations(data, path)
                archive.writestr(part, data)
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and the like
            book = openpyxl.load_workbook(
                checked, read_only=True, data_only=True, keep_links=False
            )
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            for sheet in sheets.values():
                sheet.reset_dimensions()  # which many programs write wrongly
            name = name or _best({n: s.values for n, s in sheets.items()}, path, wanted)
            if name not in sheets:
                raise TableError(
                    f"{path} has no sheet {shown(name)}. "
                    f"--sheet takes {listed(sheets)}."
                )
            return _as_csv(sheets[name].values, path), name
    except (TableError, MemoryError):
        raise
    except Exception as error:  # noqa: BLE001 (a damaged part can raise any)
        raise TableError(
            f"{path} is not a readable Excel workbook ({shown(error)}). "
            "Save it again as .xlsx, or as CSV."
        ) from None


def _best(sheets: Mapping[str, Rows], path: Path, wanted: Collection[str]) -> str:
    keys = set(map(loose, wanted))

    def merit(rows: Rows) -> int:
        heads = itertools.islice(rows, LINES_SEARCHED)
        texts = ({loose(c) for c in row if isinstance(c, str)} for row in heads)
        return max((len(keys & cells) for cells in texts), default=-1)

    merits = {name: merit(rows) for name, rows in sheets.items()}
    best = [name for name in merits if merits[name] == max(merits.values())]
    if len(best) > 1 and merits[best[0]] >= 0:
        raise TableError(
            f"{path}: the table could be in any of the sheets {listed(best)}. "
            "Say which with --sheet NAME."
        )
    return best[0]


def _as_csv(rows: Rows, path: Path) -> bytes:
    table, width = [], 1
    for row in rows:
        cells = ["" if cell is None else _spelt(cell) for cell in row]
        table.append(cells if any(cells) else [])
        width = max(width, len(table[-1]))
        if len(table) > _MOST_ROWS or len(table) * width > _MOST_CELLS:
            raise TableError(
                f"{path}: the sheet reaches past {_MOST_ROWS:,} rows or "
                f"{_MOST_CELLS:,} cells. Delete what lies outside its table."
            )
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows(cells + [""] * (width - len(cells)) for cells in table)
    return text.getvalue().encode(errors="replace")


def _spelt(cell: object) -> str:
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    if isinstance(cell, datetime.timedelta):
        return repr(cell.total_seconds())
    return " ".join(str(int(cell) if isinstance(cell, bool) else cell).splitlines())
