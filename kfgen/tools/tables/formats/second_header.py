"""The lines of units, tickers and the like between a header and its data."""

from collections.abc import Iterable, Sequence

from kfgen.tools.tables.cells import is_data, is_missing
from kfgen.tools.tables.headers import Request, loose


def below_header(
    headers: Sequence[str],
    rows: Iterable[list[str]],
    request: Request,
    codes: Sequence[str],
) -> list[list[str]]:
    """Those of the first rows that hold words where numbers and times belong."""
    keys = {loose(header) for header in request.headers if header != request.by}
    wanted = [at for at, header in enumerate(headers) if loose(header) in keys]
    spelt = {code.rpartition("=")[2].lower() for code in codes}
    found: list[list[str]] = []
    for row in rows:
        own = [row[at] for at in wanted if at < len(row)]
        # With no times each row is a step, so more must show that this one is not.
        numbers, words = (own, row) if request.time else (row, row if found else own)
        if request.time:
            numbers = [cell for cell in numbers if cell != "1"]  # the unit of a ratio
        if not request.time:  # with them, a row that has no time is none either way
            words = [w for w in words if not (is_missing(w) or w.lower() in spelt)]
        has_names = any(word.strip() and not is_data(word) for word in words)
        is_bad_row = "1" in own and sum(not is_data(cell) for cell in row) < 2
        if any(map(is_data, numbers)) or not has_names or is_bad_row:
            break
        found.append(row)
    return found


def merged_headers(
    headers: Sequence[str], rows: Sequence[list[str]], request: Request
) -> tuple[list[str], dict[int, str]]:
    """The headers, and what stands below each.

    pandas writes the name of its index on a line of its own, below several levels of
    names. A name that stands twice is told apart by the next level.
    """
    units, keys = dict(enumerate(rows[0])), set(map(loose, request.headers))
    merged = [
        f"{header} {units.get(at, '')}".strip() if headers.count(header) > 1 else header
        for at, header in enumerate(headers)
    ]
    index, *rest = rows[-1]
    if index and not any(rest) and loose(merged[0]) not in keys:
        merged[0] = index
    return merged, units
