"""The points of a GPX file."""

import re
from collections.abc import Iterator
from pathlib import Path

from kfgen.tools.tables.errors import TableError, needs_extra, shown
from kfgen.tools.tables.formats.markup import refuse_declarations
from kfgen.tools.tables.formats.records import Record

_ATTRIBUTES = {
    "lat": "latitude",
    "lon": "longitude",
    "alt": "elevation",
    "ele": "elevation",
    "speed": "speed",
    "course": "course",
    "satellites": "satellites",
    "hdop": "horizontal_dilution",
    "vdop": "vertical_dilution",
}
GPX_COLUMNS = ("time", *_ATTRIBUTES, "track")
_XML = re.compile(rb"\s*<(?:\?xml|!DOCTYPE|!--|gpx\b)", re.IGNORECASE)


def is_xml(data: bytes) -> bool:
    return bool(_XML.match(data))


def gpx_records(document: str, path: Path) -> Iterator[Record]:
    """Those of the tracks, or else of the routes, or else the waypoints."""
    if not re.search(r"<gpx\b", document):
        raise TableError(
            f"{path} is XML or HTML, but not GPX. Export it as GPX or CSV."
        )
    try:
        import gpxpy
        from gpxpy.gpx import GPXException
    except ImportError:
        raise needs_extra(path, "a GPX file", "gps") from None
    # It is UTF-8 by now, whatever its declaration says.
    document = re.sub(r"^\s*<\?xml[^>]*>", "", document)
    refuse_declarations(document, path)
    try:
        gpx = gpxpy.parse(document)
    except (GPXException, ValueError, OverflowError, RecursionError) as error:
        raise TableError(
            f"{path} is not a readable GPX file ({shown(error)}). Export it again."
        ) from None
    tracks = [
        (track.name, [point for part in track.segments for point in part.points])
        for track in gpx.tracks
    ]
    routes = [(route.name, route.points) for route in gpx.routes]
    paths: list = [t for t in tracks if t[1]] or routes or [(None, gpx.waypoints)]
    fractions = {p.time.microsecond for _, points in paths for p in points if p.time}
    digits = "milliseconds" if any(fractions) else "seconds"
    digits = "microseconds" if any(part % 1000 for part in fractions) else digits
    tracked = (
        (name or str(order), point)
        for order, (name, points) in enumerate(paths, 1)
        for point in points
    )
    for number, (track, point) in enumerate(tracked, 1):
        values = {h: getattr(point, a, None) for h, a in _ATTRIBUTES.items()}
        record = {h: None if v is None else str(v) for h, v in values.items()}
        time = point.time and point.time.isoformat("T", digits).replace("+00:00", "Z")
        yield number, record | {"time": time, "track": track}
