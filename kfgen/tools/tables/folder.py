"""The files of a Parquet folder, as one table that is read a few rows at a time."""

import bisect
import contextlib
import functools
import os
import re
import urllib.parse
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet

from kfgen.tools.tables.cells import Source
from kfgen.tools.tables.errors import TableError, shown
from kfgen.tools.tables.formats.parquet import PARQUET_SUFFIXES, plain_array
from kfgen.tools.tables.formats.parquet_dates import int96_unit
from kfgen.tools.tables.headers import Request, request_for
from kfgen.tools.tables.options import Reading

# No name in a model can clash with these.
TIME, LABEL, SERIES, LINE = "<time ", "<label>", "<series>", "<line>"

_ROWS_AT_ONCE = 1 << 19
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class FolderSource(Source):
    """Its lines count on from file to file.

    `starts` has the first line of each file, and `roles` its columns.
    """

    files: tuple[Path, ...] = ()
    starts: tuple[int, ...] = ()
    roles: tuple[frozenset[str], ...] = ()

    @property
    def paths(self) -> tuple[Path, ...]:
        return self.files

    def place(self, line: int) -> str:
        at = bisect.bisect_right(self.starts, line) - 1
        return f"{self.files[at]}, row {line - self.starts[at] + 1}"

    def has(self, name: str, lines: np.ndarray) -> np.ndarray:
        by_file = np.array([name in roles for roles in self.roles])
        return by_file[np.searchsorted(self.starts, lines, "right") - 1]


class Folder:
    """Columns go by role: a name in the model or of FIX, LABEL, or TIME and a count.

    headers: For each role, its index and header in the first file that has it.
    schema: For each role, a type that holds the values of every file.
    """

    def __init__(self, path: Path, reading: Reading) -> None:
        files = _parquet_files(path)
        self.axes: dict[str, int] = {}
        self.path, self.schema, self.rows = path, pa.schema([]), 0
        self.headers: dict[str, tuple[int, str]] = {}
        self._roles: dict[Path, dict[str, str]] = {}
        openers = [functools.partial(_opened, file) for file in files]
        self._int96_unit, starts = int96_unit(openers), []
        for file in files:
            with _opened(file, self._int96_unit) as parquet:
                if rows := parquet.metadata.num_rows:
                    request = request_for(reading, file, files)
                    if reading.time and not request.time:
                        raise TableError(
                            f"{file} has no time column. Add --time FILE:HEADER for it."
                        )
                    self._add(file, parquet.schema_arrow, request)
                    starts.append(self.rows)
                    self.rows += rows
        if not self.rows:
            raise TableError(f"The Parquet files in {path} have no rows of data.")
        self.source = FolderSource(
            path,
            row_word="row",
            files=tuple(self._roles),
            starts=tuple(starts),
            roles=tuple(map(frozenset, self._roles.values())),
        )

    def _add(self, file: Path, stored: pa.Schema, request: Request) -> None:
        keys = [key for key in self._partition(file) if key not in stored.names]
        fields = [*stored, *(pa.field(key, pa.large_string()) for key in keys)]
        found = request.select([field.name for field in fields], str(file))
        times = {f"{TIME}{at}>": index for at, index in enumerate(found.time)}
        indices = {**found.values, **times, LABEL: found.by}
        self.axes |= found.axes
        self._roles[file] = {}
        for role, index in indices.items():
            if index is None:
                continue
            header, kind = fields[index].name, fields[index].type
            self._roles[file][role] = header
            self.headers.setdefault(role, (index, header))
            if kind != pa.null():
                kind = plain_array(
                    pa.schema([fields[index]]).empty_table(), header
                ).type
            schemas = [self.schema, pa.schema([(role, kind)])]
            try:
                if role != LABEL:  # labels become text, whatever they were
                    self.schema = pa.unify_schemas(
                        schemas, promote_options="permissive"
                    )
            except pa.ArrowException:
                raise TableError(
                    f"{file}: the column {shown(header)} holds {kind}, but earlier "
                    f"files have {self.schema.field(role).type}. Use one type."
                ) from None

    def _partition(self, file: Path) -> dict[str, str | None]:
        """The columns that Hive keeps in the names of folders, as in day=2024-05-01."""
        pairs = (name.partition("=") for name in file.relative_to(self.path).parts[:-1])
        unquote = urllib.parse.unquote
        return {
            unquote(key): None if value == _HIVE_NULL else unquote(value)
            for key, equals, value in pairs
            if equals
        }

    def batches(
        self, roles: Sequence[str]
    ) -> Iterator[dict[str, pa.Array | np.ndarray]]:
        """The Arrow arrays of these roles, and the numbers of their rows as LINE."""
        for file, line in zip(self.source.files, self.source.starts, strict=True):
            headers, partition = self._roles[file], self._partition(file)
            with _opened(file, self._int96_unit) as parquet:
                wanted = {headers.get(role) for role in roles}
                stored = [name for name in parquet.schema_arrow.names if name in wanted]
                for batch in parquet.iter_batches(_ROWS_AT_ONCE, columns=stored):
                    batch.validate(full=True)
                    arrays = {LINE: np.arange(line, line + len(batch))}
                    line += len(batch)
                    for role in roles:
                        arrays[role] = self._cells(role, headers, batch, partition)
                    yield arrays

    def _cells(
        self,
        role: str,
        headers: Mapping[str, str],
        batch: pa.RecordBatch,
        partition: Mapping[str, str | None],
    ) -> pa.Array:
        header = headers.get(role, "")
        if header in batch.schema.names:
            cells = plain_array(pa.Table.from_batches([batch]), header)
        else:
            value = pa.scalar(partition.get(header), pa.large_string())
            cells = pa.repeat(value, len(batch))
        if role == LABEL:
            return cells
        kind = self.schema.field(role).type
        if cells.null_count == len(cells):
            return pa.nulls(
                len(cells), pa.large_string() if kind == pa.null() else kind
            )
        try:
            return cells.cast(kind, safe=not pa.types.is_floating(kind))
        except pa.ArrowInvalid:
            raise TableError(
                f"{self.path}: the column {shown(header)} is {kind} in some files, "
                f"which cannot hold the {cells.type} of others. Use one type."
            ) from None


@contextlib.contextmanager
def _opened(file: Path, int96_unit: str) -> Iterator[pyarrow.parquet.ParquetFile]:
    try:
        with pyarrow.parquet.ParquetFile(
            file, pre_buffer=False, coerce_int96_timestamp_unit=int96_unit
        ) as parquet:
            yield parquet
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise TableError(
            f"{file} is not a readable Parquet file ({shown(error)}). "
            "Export it again, or take it out of the folder."
        ) from None


def _parquet_files(folder: Path) -> list[Path]:
    """Names that begin with . or _ are the bookkeeping of Spark and its kin."""

    def refuse(error: OSError) -> None:
        raise error

    files = []
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        folders[:] = [n for n in folders if "=" in n or not n.startswith((".", "_"))]
        files += [
            Path(parent, name)
            for name in names
            if name.lower().endswith(PARQUET_SUFFIXES) and name[0] not in "._"
        ]
    if not files:
        raise TableError(
            f"{folder} is a folder with no .parquet files. Name the files in it."
        )
    return sorted(files, key=_counting_order)


def _counting_order(path: Path) -> tuple[list[int | str], Path]:
    """So that part.2 comes before part.10."""
    words = re.split(r"(\d+)", path.as_posix())
    return [int(word) if at % 2 else word for at, word in enumerate(words)], path
