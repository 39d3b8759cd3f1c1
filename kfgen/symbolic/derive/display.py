"""Equations as text and as LaTeX. A value too large to read is left as its formula."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from kfgen.symbolic.derive import bounded

MAX_SHOWN_SIZE = 1_000
MAX_SHOWN_SIZE_BESIDE_FORMULA = 250
MAX_SHOWN_ENTRIES = 150

_LATEX = {
    "x_prior": "x^-",
    "P_prior": "P^-",
    "P_previous": r"P_\mathrm{previous}",
    "innovation_cov": "R_e",
    "gain": "K",
    "riccati": r"\mathrm{riccati}",
    "^-1": "^{-1}",
    "'": r"^\top",
    "dx/dt": r"\dot x",
    "dP/dt": r"\dot P",
    "Re": r"R_\mathrm{previous}",
    "Kp": "K_p",
    "states": r"\mathrm{states}",
}


class Equation(NamedTuple):
    """name = formula = value."""

    name: str
    formula: str
    value: sp.MatrixExpr


def _is_shown(formula: str, value: sp.MatrixExpr) -> bool:
    if not bounded.is_explicit(value):
        return isinstance(value, sp.MatrixSymbol)
    limit = MAX_SHOWN_SIZE_BESIDE_FORMULA if formula else MAX_SHOWN_SIZE
    return len(value) <= MAX_SHOWN_ENTRIES and bounded.size(value) <= limit


def as_text(title: str, equations: Sequence[Equation], notes: Sequence[str]) -> str:
    lines = [title, ""]
    for name, formula, value in equations:
        head = f"{name} = {formula}" if formula else name
        if not _is_shown(formula, value):
            lines.append(f"{head}    ({value.rows} x {value.cols}, too long to show)")
        elif not bounded.is_explicit(value):
            lines.append(f"{head} = {value}")
        elif 1 in value.shape and bounded.size(value) <= 20:
            lines.append(
                f"{head} = {value.tolist() if value.cols > 1 else list(value)}"
            )
        else:
            lines += [f"{head} =", *(f"    {row}" for row in value.tolist())]
    return "\n".join([*lines, "", *notes]).rstrip()


def as_latex(equations: Sequence[Equation], notes: Sequence[str]) -> str:
    rows = []
    for name, formula, value in equations:
        sides = [_latex_formula(formula)] if formula else []
        if _is_shown(formula, value):
            sides.append(sp.latex(value))
        right = " = ".join(sides) or rf"({value.rows} \times {value.cols})"
        rows.append(f"{_latex_formula(name)} &= {right}")
    rows += [rf"&\text{{{note.replace('_', ' ')}}}" for note in notes]
    return "$$\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}$$"


def _latex_formula(formula: str) -> str:
    symbols = r"d\w/d\w|\w+|\^-1|'"
    return re.sub(symbols, lambda match: _LATEX.get(match[0], match[0]), formula)
