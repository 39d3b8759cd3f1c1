"""What an explanation is made of, whatever its format. A string is a paragraph."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import sympy as sp


class Formulas(NamedTuple):
    """Matrix equations that hold for any model, such as "P_prior = F P F' + Q"."""

    lines: Sequence[str]


class Value(NamedTuple):
    """A matrix of this model, with names for its rows and, unless a vector, columns."""

    name: str
    matrix: sp.MatrixExpr
    rows: Sequence[str]
    columns: Sequence[str] = ()


class Definitions(NamedTuple):
    pairs: Sequence[tuple[sp.Symbol, sp.Expr]]


class Facts(NamedTuple):
    by_label: Mapping[str, str]


Block: TypeAlias = str | Formulas | Value | Definitions | Facts


class Document(NamedTuple):
    title: str
    sections: Mapping[str, Sequence[Block]]
