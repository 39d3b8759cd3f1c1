"""How much of a matrix to show: a grid, a list of its entries, or only its size."""

from typing import NamedTuple

import sympy as sp

from kfgen.symbolic.derive import bounded
from kfgen.tools.explain.document import Value
from kfgen.tools.explain.notation import as_text

WIDTH = 88
MOST_GRID_ROWS = 12
MOST_ENTRIES = 60
LARGEST_ENTRY = 250
LARGEST_MATRIX = 1_500


class Grid(NamedTuple):
    rows: list[list[sp.Expr]]


class Multiple(NamedTuple):
    """Of the identity."""

    factor: sp.Expr


class Entries(NamedTuple):
    """Those that are not zero, by the names of their row and column."""

    by_place: list[tuple[list[str], sp.Expr]]
    remark: str


def laid_out(value: Value) -> Grid | Multiple | Entries | str:
    """A string says why the matrix is left out."""
    matrix = value.matrix
    if not bounded.is_explicit(matrix):
        return f"{value.name} is {matrix.rows} x {matrix.cols}, too large to show."
    entries = {at: entry for at, entry in matrix.todok().items() if entry != 0.0}
    count = len(entries)
    symmetric = value.rows == value.columns and all(
        entries.get((j, i)) == entry for (i, j), entry in entries.items()
    )
    if symmetric:
        entries = {(i, j): entry for (i, j), entry in entries.items() if i <= j}
    if symmetric and count == matrix.rows > 2:
        factor, *others = set(matrix.diagonal())
        if factor.is_Atom and factor != 0 and not others:
            return Multiple(sp.S.One if factor == 1.0 else factor)
    sizes = bounded.sizes(entries.values())
    if (
        len(entries) > MOST_ENTRIES
        or max(sizes, default=0) > LARGEST_ENTRY
        or sum(sizes) > LARGEST_MATRIX
    ):
        return (
            f"{value.name} is {matrix.rows} x {matrix.cols} with {count} non-zero "
            "entries, too large to show."
        )
    if value.columns and _fits(value):
        return Grid(matrix.tolist())
    if not entries:
        return Grid([[sp.S.Zero]])
    by_place = [
        ([value.rows[i], *value.columns[j : j + 1]], entries[i, j])
        for i, j in sorted(entries)
    ]
    remarks = {
        "symmetric": len(entries) < count,
        "zero elsewhere": count < len(matrix),
    }
    remark = " and ".join(words for words, holds in remarks.items() if holds)
    return Entries(by_place, remark and f"{value.name} is {remark}.")


def _fits(value: Value) -> bool:
    if max(value.matrix.shape) > MOST_GRID_ROWS:
        return False
    columns = value.matrix.T.tolist()
    widths = [2 + max(len(as_text(entry)) for entry in column) for column in columns]
    return len(value.name) + sum(widths) + 9 <= WIDTH
