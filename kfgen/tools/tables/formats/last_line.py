"""A last line that was cut as it was written, such as by a loss of power."""

import itertools
import re
from collections.abc import Collection, Sequence

from kfgen.tools.tables.cells import Source, is_missing
from kfgen.tools.tables.errors import Doubt, shown
from kfgen.tools.tables.formats.layout import Layout, split_line

_LINES_COMPARED, _FEWEST = 50, 3
_PLAIN = re.compile(r"[+-]?(\d*)(?:[.,](\d*))?")


def cut_note(place: str) -> str:
    return f"{place}: the last line is cut short, and is skipped."


def without_cut_line(
    body: bytes,
    source: Source,
    layout: Layout,
    indices: Collection[int],
    notes: list[str],
) -> bytes:
    """For a body with no line end after its last line."""
    start = body.rfind(b"\n")
    if start < 1 or body.count(b'"', 0, start) % 2:  # the only row, or part of a cell
        return body
    place = source.place(layout.body_line + body.count(b"\n"))
    tail = body[-(1 << 16) :].split(b"\n")[len(body) > 1 << 16 :] or [body[start + 1 :]]
    *rows, last = (
        split_line(line.decode() + "\n", layout.delimiter)
        for line in tail[-_LINES_COMPARED:]
    )
    if not "".join(last).strip():
        return body
    if len(last) < layout.row_width or last[-1].endswith("\n"):
        notes.append(cut_note(place))
        return body[:start]
    at, cell = layout.row_width - 1, last[-1].strip()
    others = [row[at].strip() for row in rows if len(row) == len(last) == at + 1]
    others = [other for other in others if not is_missing(other)]
    if at not in indices or len(others) < _FEWEST or is_missing(cell):
        return body
    is_cut = _is_cut(cell, others)
    what = (
        f"{place}, column {len(layout.headers)} ({shown(layout.headers[-1])}): "
        f"{shown(cell)} has no line end after it, and is shorter than the cells above"
    )
    if is_cut:
        notes.append(
            f"{what}, so it is taken as cut and its row is skipped. "
            "If it is whole, add a line end."
        )
    elif is_cut is None:
        notes.append(Doubt(f"{what}. It is kept; if it was cut, remove the line."))
    return body[:start] if is_cut else body


def _is_cut(cell: str, others: Sequence[str]) -> bool | None:
    """None if that cannot be told. People who type numbers leave out their zeros."""
    numbers = [_PLAIN.fullmatch(other) for other in others]
    own = _PLAIN.fullmatch(cell)
    if not all(numbers):  # times, exponents or labels
        shapes = {re.sub(r"\d", "0", other.lstrip("+-")) for other in others}
        shape = re.sub(r"\d", "0", cell.lstrip("+-"))
        begins = (s.startswith(shape) and s != shape and "0" in s for s in shapes)
        return all(begins) or (None if _lacks_exponent(cell, others) else False)
    if own is None or not own[1] + (own[2] or ""):
        return cell in "+-"
    decimals = [len(number[2] or "") for number in numbers if number]
    values = [float(text.replace(",", ".")) for text in (*others, cell)]
    *jumps, jump = (abs(b - a) for a, b in itertools.pairwise(values))
    # Only a number that lost whole digits can be far from what it was to be.
    shrank = own[2] is None and 4 * abs(values[-1]) < min(map(abs, values[-4:-1]))
    if shrank and jump > 3 * max(jumps):
        return True if len(others) >= 8 and len(cell) < len(others[-1]) else None
    if len(own[2] or "") >= min(decimals):
        return False
    is_padded = len(set(decimals)) == 1 and any(o.endswith("0") for o in others)
    return True if is_padded and len(others) >= 8 else None


def _lacks_exponent(cell: str, others: Sequence[str]) -> bool:
    has = re.compile(r"[eE][+-]?\d\d+$").search
    return all(map(has, others)) and not has(cell)
