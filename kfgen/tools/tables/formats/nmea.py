"""NMEA 0183: a row for each time that has a fix, from all its sentences."""

import datetime
import itertools
import re
from dataclasses import dataclass, field

from kfgen.tools.tables.cells import Source
from kfgen.tools.tables.errors import needs_extra
from kfgen.tools.tables.formats.decoding import Text
from kfgen.tools.tables.formats.records import Record

NMEA_COLUMNS = (
    *("time", "lat", "lon", "alt", "speed", "course"),
    *("hdop", "satellites", "quality"),
)
_FIELDS = {
    "altitude": "alt",
    "horizontal_dil": "hdop",
    "hdop": "hdop",
    "num_sats": "satellites",
    "gps_qual": "quality",
    "true_course": "course",
    "true_track": "course",
    "spd_over_grnd": "speed",
    "spd_over_grnd_kts": "speed",
}
_OPENING = re.compile(rb"^\$[A-Z]{5},[^\n*]*\*[0-9A-Fa-f]{2}$", re.MULTILINE)
_SENTENCE = re.compile(r"\$(?!P)[A-Z]{2}(?:GGA|RMC|GLL|GNS|VTG|ZDA),[^$*]*(?:\*\w\w)?")
_CLOCK = re.compile(r"([01]\d|2[0-3])([0-5]\d)([0-5]\d)(\.\d+)?")
_KNOT = 1852 / 3600  # m/s


@dataclass
class _Epoch:
    line: int  # of its last position, so that any part of it is known for the same row
    clock: str
    date: datetime.date | None = None
    cells: dict[str, str] = field(default_factory=dict)


def is_nmea(data: bytes, suffix: str) -> bool:
    return suffix.lower() == ".nmea" or bool(_OPENING.search(data[:4096]))


def nmea_records(
    text: Text, source: Source, notes: list[str], *, goes_on: bool = False
) -> list[Record]:
    """If the text `goes_on`, its last time is left out, as more may come for that."""
    epochs = _epochs(text, source, notes)
    _fill_dates(epochs)
    _fill_dates(epochs[::-1])
    return [
        (e.line, e.cells | {"time": f"{e.date}T{e.clock}Z" if e.date else e.clock})
        for e in (epochs[:-1] if goes_on else epochs)
        if "lat" in e.cells
    ]


def _epochs(text: Text, source: Source, notes: list[str]) -> list[_Epoch]:
    try:
        import pynmea2
    except ImportError:
        raise needs_extra(source.path, "an NMEA log", "gps") from None
    epochs: list[_Epoch] = []
    damaged, has_checksums = [], b"*" in text.data
    for number, line in enumerate(text.data.decode().split("\n"), text.first_line):
        for found in _SENTENCE.findall(line):
            try:
                sentence = pynmea2.parse(found, check=has_checksums)
                raw = dict(
                    zip((f[1] for f in sentence.fields), sentence.data, strict=False)
                )
                cells = {_FIELDS[n]: v for n, v in raw.items() if v and n in _FIELDS}
                if "speed" in cells:
                    cells["speed"] = repr(float(cells["speed"]) * _KNOT)
                if not getattr(sentence, "is_valid", True):
                    cells = {}
                elif raw.get("lat") and raw.get("lon"):
                    cells |= {
                        "lat": repr(sentence.latitude),
                        "lon": repr(sentence.longitude),
                    }
                clock, date = _clock(raw), _date(raw)
            except ValueError:
                damaged.append(number)
                continue
            if clock and not (epochs and _is_same(epochs[-1].clock, clock)):
                epochs.append(_Epoch(number, clock))
            if epochs and (clock or "timestamp" not in raw):
                epochs[-1].cells = cells | epochs[-1].cells
                epochs[-1].date = epochs[-1].date or date
                epochs[-1].line = number if "lat" in cells else epochs[-1].line
    if damaged:
        notes.append(
            f"{source.place(damaged[0])}: sentences that are cut or fail their "
            f"checksums are skipped ({len(damaged)} in all)."
        )
    return epochs


def _clock(raw: dict[str, str]) -> str | None:
    if not raw.get("timestamp"):
        return None
    if (parts := _CLOCK.fullmatch(raw["timestamp"])) is None:
        raise ValueError
    return "{}:{}:{}{}".format(*parts.groups(""))


def _is_same(one: str, other: str) -> bool:
    """Sentences may differ in their decimals."""
    return one[:6] == other[:6] and float(one[6:]) == float(other[6:])


def _date(raw: dict[str, str]) -> datetime.date | None:
    if raw.get("datestamp") and raw.get("status") == "A":
        return datetime.datetime.strptime(raw["datestamp"] + "Z", "%d%m%y%z").date()
    if raw.get("year"):
        return datetime.date.fromisoformat("{year}-{month}-{day}".format(**raw))
    return None


def _fill_dates(epochs: list[_Epoch]) -> None:
    """From each neighbour, across midnight too."""
    for known, epoch in itertools.pairwise(epochs):
        if known.date and not epoch.date:
            days = round((int(known.clock[:2]) - int(epoch.clock[:2])) / 24)
            epoch.date = known.date + datetime.timedelta(days)
