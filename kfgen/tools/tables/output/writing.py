"""Writing a table to a file, whole or not at all, or to standard output."""

import contextlib
import os
import sys
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from kfgen.atomic import replacing
from kfgen.tools.tables.errors import TableError, listed, shown
from kfgen.tools.tables.formats.parquet import PARQUET_SUFFIXES
from kfgen.tools.tables.options import Progress, no_progress
from kfgen.tools.tables.output.formatting import text_pieces
from kfgen.tools.tables.output.parquet_writing import parquet_writer

_ROWS_IN_GROUP = 1 << 19
DELIMITERS = {".csv": ",", ".txt": ",", "": ",", ".tsv": "\t", ".tab": "\t"}


def check_output(path: str | os.PathLike[str]) -> None:
    """Refuse a path that `write_table` would, before any long work is done."""
    path = Path(path)
    if path.is_dir():
        raise TableError(
            f"{path} is a folder. Name a file, such as {path / 'out.csv'}."
        )
    if path.suffix.lower() not in (*DELIMITERS, *PARQUET_SUFFIXES):
        raise TableError(
            f"{path}: a table cannot be written as {shown(path.suffix)}. "
            "End the name in .csv, .tsv or .parquet."
        )
    if not path.parent.is_dir():
        raise TableError(f"{path}: there is no folder {path.parent}. Create it first.")


def names_a_folder(path: Path) -> bool:
    return path.is_dir() or not (path.suffix or path.exists())


def holds_text(path: Path | None, *, has_pieces: bool = False) -> bool:
    """False for Parquet, which a table in pieces also is under a folder's name."""
    if path is None:
        return True
    is_folder = has_pieces and names_a_folder(path)
    return not is_folder and path.suffix.lower() not in PARQUET_SUFFIXES


def write_table(
    frame: pd.DataFrame,
    path: str | os.PathLike[str] | None,
    *,
    progress: Progress | None = None,
) -> None:
    """Write the columns of `frame` in the format of the extension; None prints CSV."""
    report = progress or no_progress
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()].unique()
        raise TableError(
            f"The result would have two columns called {listed(twice)}. "
            "Rename the column in the data, or the name in the model."
        )
    if path is None:
        print_bytes(text_pieces(frame, ",", report))
    else:
        _save(frame, Path(path), report)
    report(1.0)


def _save(frame: pd.DataFrame, path: Path, progress: Progress) -> None:
    suffix = path.suffix.lower()
    try:
        check_output(path)
        with replacing(path) as draft, draft.open("wb") as file:
            if suffix in PARQUET_SUFFIXES:
                with contextlib.ExitStack() as closing:
                    write = parquet_writer(file, closing)
                    for start in range(0, len(frame) or 1, _ROWS_IN_GROUP):
                        write(frame[start : start + _ROWS_IN_GROUP])
                        progress(start / (len(frame) or 1))
            else:
                file.writelines(text_pieces(frame, DELIMITERS[suffix], progress))
    except BrokenPipeError:
        raise  # a reader that has seen enough is no fault
    except OSError as error:
        reason = error.strerror or error
        raise TableError(f"{path} cannot be written: {reason}.") from None


def print_bytes(pieces: Iterable[bytes]) -> None:
    """Write UTF-8 whatever the locale, so that a pipe gets the same bytes as a file."""
    sys.stdout.flush()
    binary = getattr(sys.stdout, "buffer", None)
    for piece in pieces:
        if binary is None:
            sys.stdout.write(piece.decode())
        else:
            binary.write(piece)
    sys.stdout.flush()
