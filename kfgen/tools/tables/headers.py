"""Which column of which file each name is read from."""

import fnmatch
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from kfgen.tools.tables.errors import TableError, listed, shown
from kfgen.tools.tables.options import Conventions, Reading, parts_of

AXES = ("east", "north", "up")
FIX = ("<latitude>", "<longitude>", "<altitude>")  # no name in a model can clash


@dataclass(frozen=True)
class Selector:
    """HEADER or FILE:HEADER. `files` is None where no file was named."""

    header: str
    files: frozenset[Path] | None = None

    @classmethod
    def parse(cls, text: str, paths: Sequence[Path]) -> "Selector":
        # Both paths and headers may hold colons, so each colon is tried in turn.
        for colon in (at for at, letter in enumerate(text) if letter == ":"):
            if files := _files_called(text[:colon], paths):
                return cls(text[colon + 1 :], files)
        return cls(text)

    def covers(self, path: Path) -> bool:
        return self.files is None or path in self.files


def _files_called(name: str, paths: Sequence[Path]) -> frozenset[Path]:
    return (
        frozenset(path for path in paths if path == Path(name))
        or frozenset(path for path in paths if name in (path.name, path.stem))
        or frozenset(
            path
            for path in paths
            if fnmatch.fnmatch(path.name, name) or fnmatch.fnmatch(str(path), name)
        )
    )


def column_selectors(
    names: Sequence[str], columns: Mapping[str, str], files: Sequence[Path]
) -> dict[str, Selector]:
    if unknown := [name for name in columns if name not in names]:
        raise TableError(
            f"--column names {listed(unknown)}, but the measurements and inputs are "
            f"{listed(names)}. Write --column NAME=HEADER, with the model's name first."
        )
    return {
        name: Selector.parse(columns[name], files)
        if name in columns
        else Selector(name)
        for name in names
    }


def _for_file(texts: Sequence[str], path: Path, files: Sequence[Path]) -> list[str]:
    """The values that name this file, or else those that name none."""
    given = [Selector.parse(text, files) for text in texts]
    own = [each.header for each in given if path in (each.files or ())]
    return own or [each.header for each in given if each.files is None]


def conventions_for(reading: Reading, path: Path, files: Sequence[Path]) -> Conventions:
    conventions = reading.conventions
    for name, texts in reading.per_file.items():
        values = list(dict.fromkeys(_for_file(texts, path, files)))
        if len(values) > 1:
            raise TableError(
                f"--{name.replace('_', '-')} gives {listed(values)} for {path}. "
                "Keep one, or write FILE:VALUE."
            )
        if values:
            conventions = replace(conventions, **{name: values[0]})
    return conventions


def request_for(reading: Reading, path: Path, files: Sequence[Path]) -> "Request":
    names = [*reading.measurements, *reading.inputs]
    selectors = column_selectors(names, reading.columns, files)
    headers = {name: s.header for name, s in selectors.items() if s.covers(path)}
    time, fix = _for_file(reading.time, path, files), reading.conventions.geodetic
    return Request(headers, time, reading.by, parts_of(fix) if fix else ())


@dataclass(frozen=True)
class Selection:
    """The indices of the columns to read from one file."""

    values: dict[str, int]
    time: tuple[int, ...]
    by: int | None
    axes: dict[str, int]  # for each name that the columns of FIX give, one of AXES
    unread: tuple[str, ...] = ()  # the other headers

    @property
    def indices(self) -> list[int]:
        labels = [] if self.by is None else [self.by]
        return sorted({*self.values.values(), *self.time, *labels})


@dataclass(frozen=True)
class Request:
    """The headers to look for in one file.

    The time may go by any of several, each one header or some with commas between.
    `geodetic` has those of the latitude, the longitude and perhaps the altitude.
    """

    values: Mapping[str, str]
    time: Sequence[str]
    by: str | None
    geodetic: Sequence[str] = ()

    @property
    def time_headers(self) -> list[str]:
        parts = (part for text in self.time if "," in text for part in parts_of(text))
        return [*self.time, *parts]

    @property
    def headers(self) -> list[str]:
        labels = [self.by] if self.by else []
        return [*self.values.values(), *self.time_headers, *labels, *self.geodetic]

    def for_track(self, is_timed: bool) -> "Request":
        """With what a GPS track needs no option to say."""
        fix = self.geodetic or ("lat", "lon", "alt")
        return replace(self, time=self.time or ["time"] * is_timed, geodetic=fix)

    def select(self, found: Sequence[str], place: str) -> Selection:
        """Match the request to the headers `found` at `place`."""
        indices = _match(self.headers, found, place)
        columns = f"The columns are {listed(found)}."
        values = {
            name: indices[header]
            for name, header in self.values.items()
            if header in indices
        }
        axes = self._axes(indices, f"{place}: there is no column", columns)
        if axes:
            values = {name: at for name, at in values.items() if name not in axes}
            values |= zip(FIX, map(indices.__getitem__, self.geodetic), strict=False)
        if not self.values:
            raise TableError(
                f"{place}: nothing is left to read from this file, as --column "
                "takes every name from another. Leave the file out."
            )
        if not values:
            fix = "Name the right ones with --column NAME=HEADER"
            if sum(header[:1].isdigit() for header in found) > len(found) / 3:
                fix = "If the file has no header, name its columns with --names A,B"
            elif set(AXES) & set(self.values.values()):
                fix += ", or a latitude and a longitude with --geodetic LAT,LON"
            raise TableError(
                f"{place}: there is no column for any of "
                f"{listed(self.values.values())}. {columns} {fix}."
            )
        times = {
            tuple(indices[header] for header in headers)
            for headers in ([t] if t in indices else parts_of(t) for t in self.time)
            if indices.keys() >= set(headers)
        }
        if self.time and len(times) != 1:
            raise TableError(
                f"{place}: there is {'more than one' if times else 'no'} time column "
                f"{listed(self.time)}. {columns} "
                "Name it with --time HEADER, or for one file with --time FILE:HEADER."
            )
        if self.by and self.by not in indices:
            raise TableError(
                f"{place}: there is no column {shown(self.by)} for --by. {columns}"
            )
        by = indices[self.by] if self.by else None
        time = times.pop() if times else ()
        unread = (
            h for at, h in enumerate(found) if at not in (*time, by, *values.values())
        )
        return Selection(values, time, by, axes, tuple(unread))

    def _axes(
        self, indices: Mapping[str, int], no: str, columns: str
    ) -> dict[str, int]:
        given = AXES[: len(self.geodetic)]
        axes = {n: given.index(h) for n, h in self.values.items() if h in given}
        absent = [header for header in self.geodetic if header not in indices]
        if axes and 0 < len(absent) < len(self.geodetic):
            raise TableError(f"{no} {listed(absent)} for --geodetic. {columns}")
        return {} if absent else axes


def tidy(header: str) -> str:
    """The header without differences that nobody can see."""
    visible = header.replace("\ufeff", "").replace("\u200b", "")
    return " ".join(unicodedata.normalize("NFKC", visible).split())


def loose(header: str) -> str:
    """The header in any case, and without the # that numpy.savetxt puts before it."""
    return tidy(header).casefold().lstrip("# ") or tidy(header)


def _match(wanted: Sequence[str], found: Sequence[str], place: str) -> dict[str, int]:
    """Closer matches go first, and a column they take is not offered to looser ones."""
    indices: dict[str, int] = {}
    for spelling in (str, tidy, loose):
        free: dict[str, list[int]] = {}
        for index in sorted(set(range(len(found))) - set(indices.values())):
            free.setdefault(spelling(found[index]), []).append(index)
        takers: dict[int, str] = {}
        for header in wanted:
            if header in indices or spelling(header) not in free:
                continue
            index, *others = free[spelling(header)]
            if others:
                raise TableError(
                    f"{place}: columns {index + 1} and {others[0] + 1} "
                    f"({listed([found[index], found[others[0]]])}) could both be "
                    f"{shown(header)}. Rename one of them."
                )
            if index in takers:
                raise TableError(
                    f"{place}: column {index + 1} ({shown(found[index])}) could be "
                    f"{shown(takers[index])} or {shown(header)}. "
                    "Say which with --column NAME=HEADER."
                )
            indices[header], takers[index] = index, header
    return indices
