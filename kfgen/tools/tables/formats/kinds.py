"""Telling a file's format by what it holds, and reading the wanted columns."""

from pathlib import Path
from typing import Literal

from kfgen.tools.tables.cells import Source
from kfgen.tools.tables.formats import json_lines
from kfgen.tools.tables.formats.decoding import Text, as_text
from kfgen.tools.tables.formats.delimited import Delimited
from kfgen.tools.tables.formats.gpx import GPX_COLUMNS, gpx_records, is_xml
from kfgen.tools.tables.formats.nmea import NMEA_COLUMNS, is_nmea, nmea_records
from kfgen.tools.tables.formats.parquet import is_parquet, read_parquet
from kfgen.tools.tables.formats.records import Table, read_records
from kfgen.tools.tables.formats.unpacking import contents, name_of
from kfgen.tools.tables.formats.workbook import sheet_as_csv
from kfgen.tools.tables.headers import Request
from kfgen.tools.tables.options import Conventions, Progress

Kind = Literal["xml", "json array", "json lines", "nmea", "delimited"]


def kind_of(text: Text, path: Path, conventions: Conventions) -> Kind:
    if is_xml(text.data):
        return "xml"
    if json_lines.is_json_array(text.data):
        return "json array"
    if json_lines.is_json_lines(text.data):
        return "json lines"
    if is_nmea(text.data, path.suffix) and not conventions.names:
        return "nmea"
    return "delimited"


def read_table(
    path: Path,
    request: Request,
    conventions: Conventions,
    notes: list[str],
    progress: Progress,
) -> Table:
    data, path, sheet = contents(path), name_of(path), None
    if isinstance(data, dict):
        data, sheet = sheet_as_csv(data, path, request.headers, conventions.sheet)
        text = Text(data.rstrip(b"\n"), True)
    elif is_parquet(data, path):
        return read_parquet(data, path, request)
    else:
        text = as_text(data, path, conventions.encoding, request.headers)
    del data
    match kind_of(text, path, conventions):
        case "xml":
            points = list(gpx_records(text.data.decode(), path))
            request = request.for_track(any(point["time"] for _, point in points))
            return read_records(
                points, Source(path, ",", "point"), request, GPX_COLUMNS
            )
        case "json array":
            source = Source(path, ",", "record", text.is_guessed)
            return read_records(json_lines.array_records(text, source), source, request)
        case "json lines":
            return read_json_lines(text, path, request, notes)
        case "nmea":
            return read_nmea(text, path, request, notes)
    table = Delimited(text, path, request, conventions, sheet)
    notes += table.layout.notes
    text = table.body_of(text)
    return table.read(text, notes, progress)


def read_json_lines(
    text: Text, path: Path, request: Request, notes: list[str], *, is_part: bool = False
) -> Table:
    """A part of a file need not have every field."""
    source = Source(path, ",", "line", text.is_guessed)
    known = [*request.values.values(), *request.geodetic] if is_part else []
    return read_records(
        json_lines.line_records(text, source, notes), source, request, known
    )


def read_nmea(
    text: Text, path: Path, request: Request, notes: list[str], *, goes_on: bool = False
) -> Table:
    fixes = nmea_records(text, source := Source(path, ","), notes, goes_on=goes_on)
    return read_records(fixes, source, request.for_track(True), NMEA_COLUMNS)
