"""The errors and doubts of this package, and the wording its messages share."""

import re
from collections.abc import Iterable

_LONGEST_TEXT = 60
_LONGEST_LIST = 20
_PLACES = re.compile(r"^.*, row \d+(?=: |, column )|, first in .*")  # in a folder
_NUMBERS = re.compile(r"(?:(?<!\w)|(?<=\dT))[-+\d.:,]+")  # but no name's digits
_NAMES = re.compile(r"(?:input|sensor|for|has) ('[^']*')")


class TableError(ValueError):
    """A table is unreadable or ambiguous. The message names the place and the fix."""


class Doubt(str):
    """A note that the results may be wrong, unless an option says otherwise."""

    kind = "warning"


def needs_extra(path: object, what: str, extra: str) -> TableError:
    return TableError(f'{path} is {what}, which needs: pip install "kfgen[{extra}]"')


def shown(text: object) -> str:
    """Quote text from a file, cut short and with control characters escaped."""
    whole = str(text)
    return repr(whole[:_LONGEST_TEXT] + "..." * (len(whole) > _LONGEST_TEXT))


def listed(texts: Iterable[object]) -> str:
    items = [shown(text) for text in texts]
    return ", ".join(items[:_LONGEST_LIST] + ["..."] * (len(items) > _LONGEST_LIST))


def gist(note: str) -> tuple[str, ...]:
    """What notes share if they say the same of different rows."""
    return _NUMBERS.sub("", _PLACES.sub("", note)), *_NAMES.findall(note)
