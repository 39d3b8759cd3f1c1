"""What a caller can say about files that do not say it themselves."""

import datetime
import re
import zoneinfo
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction

from kfgen.tools.tables.errors import TableError, listed, shown

Progress = Callable[[float], None]
"""Called now and then with the share of the work that is done, from 0 to 1."""

DATE_ORDERS = ("dmy", "mdy", "ymd")
SECONDS_IN = {
    **{unit: Fraction(1, 1000**k) for k, unit in ((3, "ns"), (2, "us"), (1, "ms"))},
    "s": Fraction(1),
    "min": Fraction(60),
    "h": Fraction(3600),
    "d": Fraction(86400),
}


@dataclass(frozen=True, kw_only=True)
class Conventions:
    """Answers to ambiguities. Messages name each as a flag, such as --date-order."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    empty_rows: str | None = None
    inputs: str | None = None
    missing: Sequence[str] = ()
    time_unit: str | None = None
    time_format: str | None = None
    timezone: str | None = None
    names: str | None = None
    sheet: str | None = None
    geodetic: str | None = None
    degrees: Sequence[str] = ()

    def __post_init__(self) -> None:
        for flag, value, choices in [
            ("--decimal", self.decimal, (".", ",")),
            ("--date-order", self.date_order, DATE_ORDERS),
            ("--empty-rows", self.empty_rows, ("missing", "skip")),
            ("--inputs", self.inputs, ("until-next", "since-last")),
            ("--time-unit", self.time_unit, SECONDS_IN),
        ]:
            if value is not None and value not in choices:
                raise TableError(
                    f"{flag} takes one of {listed(choices)}, not {shown(value)}."
                )
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, ValueError):
                raise TableError(
                    f"--encoding {shown(self.encoding)} is not known. "
                    "Use a name such as utf-8, cp1252, cp1251, gbk or shift_jis."
                ) from None
        if (self.zone or self.time_format) and self.time_unit:
            raise TableError(
                "--time-unit is for times that count, and --time-format and --timezone "
                "for those of a calendar. Give one kind, or write FILE:VALUE for each."
            )
        if self.geodetic is not None and len(parts_of(self.geodetic)) not in (2, 3):
            raise TableError(
                f"--geodetic takes LAT,LON or LAT,LON,ALT, not {shown(self.geodetic)}."
            )

    @property
    def zone(self) -> datetime.tzinfo | None:
        if self.timezone is None:
            return None
        try:
            if re.fullmatch(r"[+-]\d\d:?\d\d", self.timezone):
                return datetime.datetime.strptime(self.timezone, "%z").tzinfo
            return zoneinfo.ZoneInfo(self.timezone)
        except (KeyError, ValueError, OSError):
            raise TableError(
                f"--timezone {shown(self.timezone)} is not known. Use a name such as "
                "Europe/Berlin, America/New_York or UTC, or an offset such as +02:00."
            ) from None


def parts_of(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What to read: the options of `read_log`, as one value.

    `per_file` gives fields of the conventions, each as some VALUE or FILE:VALUE.
    """

    measurements: Sequence[str]
    inputs: Sequence[str] = ()
    time: Sequence[str] = ()
    by: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    conventions: Conventions = field(default_factory=Conventions)
    per_file: Mapping[str, Sequence[str]] = field(default_factory=dict)


def stage(progress: Progress, start: float, stop: float) -> Progress:
    """The callback for the part of the work that runs from `start` to `stop`."""
    return lambda done: progress(start + done * (stop - start))


def no_progress(done: float) -> None:
    """The callback of a caller who shows nothing."""
