"""Breaking Python text into lines."""

import math
import textwrap
from collections.abc import Mapping, Sequence

WIDTH = 88
INDENT = "    "
_CONSTANTS = {math.pi: "math.pi", math.tau: "math.tau", math.e: "math.e"}


class Code(str):
    """Text that stands as it is, not as a string."""


def number(value: float) -> str:
    """Text that reads back as exactly this float."""
    if math.isnan(value):
        return "math.nan"
    sign, size = "-" * (value < 0), abs(value)
    return sign + ("math.inf" if math.isinf(size) else _CONSTANTS.get(size, repr(size)))


def string(text: str) -> str:
    """A literal in plain ASCII, from which no text can break out."""
    escaped = text.encode("unicode_escape").decode("ascii").replace('"', '\\"')
    return f'"{escaped}"'


def literal(value: object) -> str:
    """On one line, unless the value holds `Code` of several."""
    if isinstance(value, Code):
        return value
    if isinstance(value, str):
        return string(value)
    if isinstance(value, float):
        return number(value)
    if isinstance(value, Mapping):
        items = (f"{literal(k)}: {literal(v)}" for k, v in value.items())
        return "{" + ", ".join(items) + "}"
    if isinstance(value, tuple):
        return "(" + ", ".join(map(literal, value)) + "," * (len(value) == 1) + ")"
    return repr(value)


def filled(items: Sequence[str], width: int) -> list[str]:
    """Items that end in commas, as many to a line as fit."""
    lines: list[str] = []
    for item in items:
        if (
            lines
            and "\n" not in item + lines[-1]
            and len(lines[-1]) + len(item) + 2 <= width
        ):
            lines[-1] += f" {item},"
        else:
            lines.append(f"{item},")
    return lines


def bracketed(
    opening: str, items: Sequence[str], closing: str, width: int, fill: bool = True
) -> str:
    whole = opening + ", ".join(items) + closing
    if len(whole) <= width and "\n" not in whole:
        return whole
    lines = filled(items, width - len(INDENT)) if fill else [f"{i}," for i in items]
    body = textwrap.indent("\n".join(lines), INDENT)
    return "\n".join([opening, body, closing.lstrip(",")])


def block(prefix: str, value: object, width: int = WIDTH) -> str:
    """The prefix and the value's literal, over several lines if need be."""
    inner = width - len(INDENT) - 1
    if isinstance(value, Mapping):
        items = [block(f"{literal(k)}: ", v, inner) for k, v in value.items()]
        simple = all(isinstance(v, float | tuple) for v in value.values())
        return bracketed(prefix + "{", items, "}", width, fill=simple)
    if isinstance(value, tuple):
        items = [block("", item, inner) for item in value]
        return bracketed(prefix + "(", items, "," * (len(items) == 1) + ")", width)
    if isinstance(value, Call):
        items = [block("", item, inner) for item in value.arguments]
        items += [block(f"{key}=", item, inner) for key, item in value.options.items()]
        return bracketed(f"{prefix}{value.name}(", items, ")", width, fill=False)
    return prefix + literal(value)


class Call:
    """A call to be laid out by `block`."""

    def __init__(self, name: str, /, *arguments: object, **options: object) -> None:
        self.name, self.arguments, self.options = name, arguments, options


def wrapped(text: str, width: int) -> str:
    return textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False)
