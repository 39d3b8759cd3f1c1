"""The bytes of a file or of standard input, unpacked if they are compressed."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO

from kfgen.tools.tables.errors import TableError, listed, shown

DASH, STANDARD_INPUT = Path("-"), Path("standard input")
ALWAYS_UNPACKED = 100_000_000  # bytes
LARGEST_RATIO = 100  # past those; real logs pack to a fifth or a twentieth

_ZIP = b"PK\x03\x04"
_OPENERS: dict[bytes, Callable] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_DAMAGE = (
    *(OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile),
    *(RuntimeError, UnicodeError, OverflowError),
)


def opened(path: Path) -> IO[bytes]:
    if path == DASH:
        if sys.stdin is None or sys.stdin.isatty():
            raise TableError("- reads standard input, but nothing is piped into it.")
        return open(sys.stdin.fileno(), "rb", closefd=False)
    if path.is_dir():
        raise TableError(f"{path} is a folder. Name the files in it.")
    try:
        return path.open("rb")
    except OSError as error:
        raise TableError(f"{path} cannot be read: {error.strerror}.") from None


def name_of(path: Path) -> Path:
    return STANDARD_INPUT if path == DASH else path


def is_packed(data: bytes) -> bool:
    return data.startswith((_ZIP, *_OPENERS))


def contents(path: Path) -> bytes | dict[str, bytes]:
    """For a workbook, its parts by name."""
    with opened(path) as file:
        data = file.read()
    path, packed = name_of(path), io.BytesIO(data)
    try:
        if data.startswith(_ZIP):
            return _unzipped(packed, path)
        for magic, opener in _OPENERS.items():
            if data.startswith(magic):
                return _drained(opener(packed), packed.tell, 0, path)
    except TableError:
        raise
    except (*_DAMAGE, ValueError) as error:
        raise TableError(
            f"{path} is compressed, but is damaged or cut short ({shown(error)}). "
            "Copy it again, or unpack what there is."
        ) from None
    return data


def _drained(file: IO[bytes], used: Callable[[], int], size: int, path: Path) -> bytes:
    """`size` bytes have come already. `used` tells how many packed ones it all took."""
    unpacked = io.BytesIO()
    while piece := file.read(1 << 20):
        size += unpacked.write(piece)
        if size > max(ALWAYS_UNPACKED, LARGEST_RATIO * used()):
            raise TableError(
                f"{path} unpacks past the limit of {ALWAYS_UNPACKED // 10**6} MB or "
                f"{LARGEST_RATIO} times its size. If you trust it, unpack it yourself, "
                "or save its table as CSV."
            )
    return unpacked.getvalue()


def _unzipped(packed: io.BytesIO, path: Path) -> bytes | dict[str, bytes]:
    archive, length = zipfile.ZipFile(packed), len(packed.getbuffer())
    members = [m for m in archive.infolist() if not m.is_dir()]
    names = [m.filename for m in members if not m.filename.startswith("__MACOSX/")]
    is_workbook = "[Content_Types].xml" in names
    if "mimetype" in names and "content.xml" in names:
        raise TableError(f"{path} is an OpenDocument file. Save it as .xlsx or CSV.")
    if len(names) != 1 and not is_workbook:
        raise TableError(
            f"{path} is a zip archive of {listed(names) or 'nothing'}. "
            "Unpack it, and name the files to read."
        )
    # The other methods would unpack a whole block at once, however large.
    if any(m.compress_type not in (0, zipfile.ZIP_DEFLATED) for m in members):
        raise TableError(f"{path} is zipped by an unusual method. Unpack it first.")
    parts, size = {}, 0
    for name in names:
        parts[name] = _drained(archive.open(name), lambda: length, size, path)
        size += len(parts[name])
    return parts if is_workbook else parts[names[0]]
