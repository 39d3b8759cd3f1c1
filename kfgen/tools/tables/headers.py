"""Which column of which file each name is read from."""

import fnmatch
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from kfgen.tools.tables.errors import TableError, listed, shown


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


def time_headers(clocks: Sequence[Selector], path: Path) -> list[str]:
    own = [clock.header for clock in clocks if path in (clock.files or ())]
    headers = own or [clock.header for clock in clocks if clock.files is None]
    if clocks and not headers:
        raise TableError(f"{path} has no time column. Add --time FILE:HEADER for it.")
    return headers


@dataclass(frozen=True)
class Selection:
    """The indices of the columns to read from one file."""

    values: dict[str, int]
    time: int | None
    by: int | None

    @property
    def indices(self) -> list[int]:
        keys = {index for index in (self.time, self.by) if index is not None}
        return sorted(keys.union(self.values.values()))


@dataclass(frozen=True)
class Request:
    """The headers to look for in one file. The time may go by any of several."""

    values: Mapping[str, str]
    time: Sequence[str]
    by: str | None

    @property
    def headers(self) -> list[str]:
        return [*self.values.values(), *self.time, *([self.by] if self.by else [])]

    def select(self, found: Sequence[str], place: str) -> Selection:
        """Match the request to the headers `found` at `place`."""
        indices = _match(self.headers, found, place)
        columns = f"The columns are {listed(found)}."
        values = {
            name: indices[header]
            for name, header in self.values.items()
            if header in indices
        }
        if not self.values:
            raise TableError(
                f"{place}: nothing is left to read from this file, as --column "
                "takes every name from another. Leave the file out."
            )
        if not values:
            raise TableError(
                f"{place}: there is no column for any of "
                f"{listed(self.values.values())}. {columns} "
                "Name the right ones with --column NAME=HEADER."
            )
        times = {indices[header] for header in self.time if header in indices}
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
        return Selection(values, times.pop() if times else None, by)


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
