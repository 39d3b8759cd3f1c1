"""JSON: an object on each line, or one array of objects.

Arrow's reader would drop the zones of times, and could not name a line.
"""

import io
import json
import re
from collections.abc import Iterator

from kfgen.tools.tables.cells import Source
from kfgen.tools.tables.errors import TableError
from kfgen.tools.tables.formats.decoding import Text
from kfgen.tools.tables.formats.last_line import cut_note
from kfgen.tools.tables.formats.records import Record

_OBJECT = re.compile(rb'\s*(?:(?:#|//).*\n\s*)*\{\s*(?:"(?:[^"\\\n]|\\.)*"\s*:|\})')
_ARRAY = re.compile(rb"\s*\[\s*\{")
# Numbers stay text, and so keep all their digits.
_decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode


def is_json_lines(data: bytes) -> bool:
    return bool(_OBJECT.match(data))


def is_json_array(data: bytes) -> bool:
    return bool(_ARRAY.match(data))


def line_records(text: Text, source: Source, notes: list[str]) -> Iterator[Record]:
    for number, line in enumerate(io.BytesIO(text.data), text.first_line):
        try:
            if line.strip() and not line.startswith((b"#", b"//")):
                yield number, _flat(_decode(line.decode()))
        except (ValueError, RecursionError) as error:
            if text.is_ended or line.endswith(b"\n"):
                raise _invalid(source.place(number), error) from None
            notes.append(cut_note(source.place(number)))


def array_records(text: Text, source: Source) -> Iterator[Record]:
    try:
        yield from enumerate(map(_flat, _decode(text.data.decode())), 1)
    except (ValueError, RecursionError) as error:
        place = f"{source.path}, line {getattr(error, 'lineno', 1)}"
        raise _invalid(place, error) from None


def _invalid(place: str, error: Exception) -> TableError:
    return TableError(
        f"{place}: this is no JSON object ({getattr(error, 'msg', error)}). Write a "
        "whole object on each line, or one array of them."
    )


def _flat(record: object) -> dict[str, str | None]:
    """What is nested goes by its path, such as gps.lat or accel.0."""
    if not isinstance(record, dict):
        raise ValueError("it has no names")  # noqa: TRY004
    cells: dict[str, str | None] = {}
    for key, value in record.items():
        if isinstance(value, dict | list):
            inner = value if isinstance(value, dict) else dict(enumerate(value))
            cells |= {f"{key}.{name}": cell for name, cell in _flat(inner).items()}
        else:
            cell = str(int(value)) if isinstance(value, bool) else value
            # Half a surrogate pair is valid JSON, but not valid text.
            cells[key] = cell and cell.encode(errors="replace").decode()
    return cells
