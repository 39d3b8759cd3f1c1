"""Tables whose columns are set apart by spaces."""

import csv
import re

SPACES = " "
COMMENT_MARKS = ("#", "%")
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}")
_CLOCK = re.compile(r"\d\d?:\d\d.*")


def squeezed(body: bytes) -> bytes:
    """With one space between cells, and none around a line."""
    body = body.replace(b"\t", b" ")
    while b"  " in body:
        body = body.replace(b"  ", b" ")
    return body.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")


def words_of(line: str) -> list[str]:
    """Without a comment's mark. A unit in brackets stays with its name."""
    bare = re.sub(r"[ \t]+", " ", line.strip().lstrip("#% \t"))
    words: list[str] = []
    for word in next(csv.reader([bare], delimiter=SPACES), []):
        if words and word.startswith(("(", "[")) and not words[-1].endswith((")", "]")):
            words[-1] += f" {word}"
        else:
            words.append(word)
    return words


def split_stamp(row: list[str], headers: int) -> int | None:
    """Where a date and a clock stand, if the row has too many cells for its headers."""
    for at in range(min(len(row) - 1, headers) if len(row) > headers else 0):
        if _DATE.fullmatch(row[at]) and _CLOCK.fullmatch(row[at + 1]):
            return at
    return None
