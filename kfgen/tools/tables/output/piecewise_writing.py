"""Writing a table that comes in pieces: whole or not at all, or as it comes."""

import contextlib
import itertools
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO

import pandas as pd

from kfgen.atomic import replacing
from kfgen.tools.tables.errors import TableError
from kfgen.tools.tables.formats.parquet import PARQUET_SUFFIXES
from kfgen.tools.tables.options import no_progress
from kfgen.tools.tables.output.formatting import text_pieces
from kfgen.tools.tables.output.parquet_writing import (
    Write,
    folder_writer,
    parquet_writer,
)
from kfgen.tools.tables.output.writing import (
    DELIMITERS,
    check_output,
    names_a_folder,
    print_bytes,
)

_OWN_FILE = re.compile(r"estimates-\d+\.parquet")


@contextlib.contextmanager
def table_writer(path: Path | None, data: Path) -> Iterator[Write]:
    """To standard output, a file, or a Parquet folder if the name has no extension."""
    if path is None:
        with tempfile.TemporaryFile() as spool:
            yield _text_writer(spool.writelines, ",")
            spool.seek(0)
            print_bytes(iter(lambda: b"".join(spool.readlines(1 << 20)), b""))
        return
    if path.resolve().is_relative_to(data.resolve()):
        raise TableError(f"{path} is within the input. Write somewhere else.")
    suffix = path.suffix.lower()
    if names_a_folder(path):
        with _replacing_folder(path) as draft:
            yield folder_writer(draft)
        return
    check_output(path)
    with replacing(path) as draft, draft.open("wb") as file:
        if suffix in PARQUET_SUFFIXES:
            with contextlib.ExitStack() as closing:
                yield parquet_writer(file, closing)
        else:
            yield _text_writer(file.writelines, DELIMITERS[suffix])


@contextlib.contextmanager
def row_writer(path: Path | None) -> Iterator[Write]:
    """Each piece goes out at once. An earlier file stays until there is a first."""
    with contextlib.ExitStack() as closing:
        file: IO[bytes] | None = None

        def emit(pieces: Iterable[bytes]) -> None:
            nonlocal file
            if path is None:
                return print_bytes(pieces)
            file = file or closing.enter_context(path.open("wb"))
            file.writelines(pieces)
            file.flush()

        yield _text_writer(emit, DELIMITERS[path.suffix.lower() if path else ""])


def _text_writer(emit: Callable[[Iterable[bytes]], None], delimiter: str) -> Write:
    turns = itertools.count()

    def write(frame: pd.DataFrame) -> None:
        pieces = text_pieces(frame, delimiter, no_progress)
        header = next(pieces)
        emit(itertools.chain([] if next(turns) else [header], pieces))

    return write


@contextlib.contextmanager
def _replacing_folder(path: Path) -> Iterator[Path]:
    if not path.parent.is_dir():
        raise TableError(f"{path}: there is no folder {path.parent}. Create it first.")
    target = path.resolve()
    if target == Path.cwd() or (
        target.exists() and not all(map(_OWN_FILE.fullmatch, os.listdir(target)))
    ):
        raise TableError(
            f"{path} holds more than earlier estimates, so it is not replaced. "
            "Name a new folder."
        )
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:12]}")
    earlier = draft.with_name(f"{draft.name}.earlier")
    draft.mkdir()
    try:
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
            target.rename(earlier)
        draft.rename(target)
    finally:
        if earlier.exists() and not target.exists():
            earlier.rename(target)
        for leftover in (draft, earlier):
            shutil.rmtree(leftover, ignore_errors=True)
