"""From the bytes of a text file to UTF-8 with plain line ends."""

import codecs
import contextlib
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from kfgen.tools.tables.errors import TableError

# UTF-32 stands first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257"),
    *("gbk", "cp932", "cp949", "cp950", "mac-roman", "cp850"),
)
_NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": "an old or locked Excel workbook. Save it as .xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it first",
    b"7z\xbc\xaf\x27\x1c": "a 7-Zip archive. Unpack it first",
    b"PK\x03\x04": "an archive within an archive. Unpack it first",
    b"\x1f\x8b": "an archive within an archive. Unpack it first",
}
_SAMPLE_BYTES = 1 << 16
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")


@dataclass(frozen=True)
class Text:
    """UTF-8 with plain line ends, and none after the last line."""

    data: bytes
    is_ended: bool  # whether the file had one there
    is_guessed: bool = False  # its code page; that cannot change a number or a date
    first_line: int = 1


def as_text(
    data: bytes, path: Path, encoding: str | None, headers: Collection[str]
) -> Text:
    for magic, what in _NOT_TEXT.items():
        if data.startswith(magic):
            raise TableError(f"{path} is {what}.")
    if data.startswith(codecs.BOM_UTF8):
        data, encoding = data[len(codecs.BOM_UTF8) :], None
    encoding = _marked_encoding(data) or encoding
    if encoding is None and not _is_utf8(data):
        encoding = _code_page_of_headers(data[:_SAMPLE_BYTES], headers)
        if encoding is None:
            return _with_plain_ends(_as_western(data), True)
    if encoding is not None:
        data = _recoded(data, path, encoding)
    return _with_plain_ends(data, False)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit and separator.
    even, odd = data[0:512:2], data[1:512:2]
    for zeros, others, order in [(odd, even, "le"), (even, odd, "be")]:
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 8:
            return f"utf-16-{order}"
    return None


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _code_page_of_headers(sample: bytes, headers: Collection[str]) -> str | None:
    """The one reading under which a wanted header with non-ASCII letters appears."""
    telling = [header.casefold() for header in headers if not header.isascii()]
    western = _as_western(sample).decode().casefold()
    telling = [header for header in telling if header not in western]
    for code_page in _CODE_PAGES if telling else ():
        text = sample.decode(code_page, "replace").casefold()
        if any(header in text for header in telling):
            return code_page
    return None


def _as_western(data: bytes) -> bytes:
    """Keep what is valid UTF-8, and read the other bytes as Windows-1252."""

    def decoded(stray: re.Match[str]) -> str:
        return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace")

    return _STRAY_BYTES.sub(decoded, data.decode("utf-8", "surrogateescape")).encode()


def _recoded(data: bytes, path: Path, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except UnicodeError as error:
        place = str(path)
        with contextlib.suppress(UnicodeError):
            before = data[: getattr(error, "start", 0)].decode(encoding, "replace")
            line = before.count("\n") + 1
            place += f", line {line}"
        raise TableError(
            f"{place}: the text is not valid {encoding}. "
            "Give the right --encoding, or save the file as UTF-8."
        ) from None


def _with_plain_ends(data: bytes, is_guessed: bool) -> Text:
    if b"\r" in data:
        # Python's csv module doubles the carriage return in text mode on Windows.
        for line_end in (b"\r\r\n", b"\r\n", b"\r"):
            data = data.replace(line_end, b"\n")
    kept = data.rstrip(b"\x00\x1a \n")
    return Text(kept, b"\n" in data[len(kept) :], is_guessed)
