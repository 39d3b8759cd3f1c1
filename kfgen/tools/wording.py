"""Names and numbers in sentences."""

from collections.abc import Iterable, Mapping


def listed(items: Iterable[object], most: int = 12) -> str:
    words = list(map(str, items))
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def assignments(values: Mapping[str, float]) -> str:
    return listed(f"{name} = {value:.6g}" for name, value in values.items())


def printable(text: str, encoding: str) -> str:
    """With escapes for control characters, and for those that the encoding lacks."""
    visible = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    return visible.encode(encoding, "backslashreplace").decode(encoding)
