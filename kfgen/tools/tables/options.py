"""What a caller can say about files that do not say it themselves."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from kfgen.tools.tables.errors import TableError, listed, shown

Progress = Callable[[float], None]
"""Called now and then with the share of the work that is done, from 0 to 1."""

DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True, kw_only=True)
class Conventions:
    """Answers to ambiguities. Messages name each as a flag, such as --date-order."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    empty_rows: str | None = None
    inputs: str | None = None

    def __post_init__(self) -> None:
        for flag, value, choices in [
            ("--decimal", self.decimal, (".", ",")),
            ("--date-order", self.date_order, DATE_ORDERS),
            ("--empty-rows", self.empty_rows, ("missing", "skip")),
            ("--inputs", self.inputs, ("until-next", "since-last")),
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


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What to read: the options of `read_log`, as one value."""

    measurements: Sequence[str]
    inputs: Sequence[str] = ()
    time: Sequence[str] = ()
    by: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    conventions: Conventions = field(default_factory=Conventions)


def stage(progress: Progress, start: float, stop: float) -> Progress:
    """The callback for the part of the work that runs from `start` to `stop`."""
    return lambda done: progress(start + done * (stop - start))


def no_progress(done: float) -> None:
    """The callback of a caller who shows nothing."""
