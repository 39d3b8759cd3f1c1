"""What an expression in a model may contain."""

import math
import numbers
from collections.abc import Mapping

import numpy as np
import sympy as sp
from sympy.core.relational import Relational
from sympy.logic.boolalg import BooleanAtom

from kfgen.errors import ModelError
from kfgen.model.limits import MAX_DEPTH, MAX_TERMS

FUNCTIONS = frozenset(
    [
        *("sin", "cos", "tan", "cot", "sec", "csc", "sinc"),
        *("asin", "acos", "atan", "acot", "atan2"),
        *("sinh", "cosh", "tanh", "coth", "sech", "csch", "asinh", "acosh", "atanh"),
        *("exp", "log", "erf", "erfc"),
        *("Abs", "sign", "Heaviside", "Max", "Min", "Mod", "floor", "ceiling", "frac"),
        "Piecewise",
    ]
)
_NOT_FINITE = tuple(map(type, (sp.nan, sp.oo, -sp.oo, sp.zoo)))
_STRUCTURE = (
    *(sp.Add, sp.Mul, sp.Pow, sp.Symbol, sp.Rational, sp.Float, sp.NumberSymbol),
    *(Relational, BooleanAtom, sp.And, sp.Or, sp.Not, sp.Xor, sp.ITE),
    *(sp.re, sp.im, sp.conjugate, sp.functions.elementary.piecewise.ExprCondPair),
)


def as_expression(value: object, where: str, *, allow_inf: bool = False) -> sp.Expr:
    """A number or sympy expression, checked. Strings are never parsed."""
    if type(value) is float and math.isfinite(value):  # most entries of a large matrix
        return sp.Float(value) if value else sp.S.Zero
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, sp.MatrixBase) and value.shape == (1, 1):  # such as H * x
        value = value[0]
    if not isinstance(value, sp.Basic):
        if isinstance(value, numbers.Integral):
            value = sp.Integer(int(value))
        elif isinstance(value, numbers.Rational):
            value = sp.Rational(value.numerator, value.denominator)
        elif isinstance(value, numbers.Real):
            value = sp.Float(float(value))
    if not isinstance(value, sp.Expr) or value.is_Matrix:
        raise ModelError(
            f"{where} must hold real numbers or sympy expressions, but holds {value!r}"
        )
    if not (allow_inf and value is sp.oo):
        _check_tree(value, where)
    # sympy tells 0.0 from 0, and would hide the zeros of a numpy matrix.
    return sp.S.Zero if value.is_Float and value.is_zero else value


def settled(relation: sp.Basic) -> sp.Basic:
    """The comparison, spelt so that a Piecewise can hold it.

    sympy turns some round and round for ever, such as 0.7 x >= -2.3 x, and which ones
    depends on the symbols' names. It leaves a comparison with zero in peace.
    """
    if not relation.is_Relational:
        return relation
    left, right = relation.args
    if (left.is_Add and right.is_Add) or left.free_symbols & right.free_symbols:
        return relation.func(left - right, 0)
    return relation


def substituted(whole: sp.Basic, swaps: Mapping[sp.Symbol, sp.Expr]) -> sp.Basic:
    """`xreplace`, for an expression or matrix that may hold a Piecewise."""
    if whole.is_Atom:
        return swaps.get(whole, whole)
    relations = {
        relation: settled(
            relation.func(*(substituted(s, swaps) for s in relation.args))
        )
        for relation in whole.atoms(Relational)
    }
    return whole.xreplace({**swaps, **relations})


def _check_tree(expression: sp.Expr, where: str) -> None:
    level, terms = [expression], 0
    for _ in range(MAX_DEPTH):
        for node in level:
            _check_node(node, where)
        terms += len(level)
        if terms > MAX_TERMS:
            raise ModelError(
                f"an expression in {where} has more than {MAX_TERMS:,} terms; "
                "leave it unexpanded, or pass a part of it as an input"
            )
        level = [argument for node in level for argument in node.args]
        if not level:
            return
    raise ModelError(
        f"an expression in {where} is nested more than {MAX_DEPTH} deep; "
        "to repeat a step, use derivative= with substeps="
    )


def _check_node(node: sp.Basic, where: str) -> None:
    if node is sp.I:
        raise ModelError(
            f"{where} holds sympy's imaginary unit I, but models are real; "
            "if you meant a symbol, make it with sympy.Symbol('I')"
        )
    if isinstance(node, _NOT_FINITE):
        raise ModelError(f"{where} holds {node}; every number must be finite")
    if isinstance(node, _STRUCTURE):
        return
    name = type(node).__name__
    if name not in FUNCTIONS or type(node) is not getattr(sp, name):
        raise ModelError(
            f"{where} uses {name}, which kfgen cannot compile; rewrite it with "
            f"arithmetic, sqrt and {', '.join(sorted(FUNCTIONS, key=str.lower))}"
        )
    if isinstance(node, sp.Piecewise) and not _covers_everything(node):
        raise ModelError(
            f"{where} holds {node}, which has no value where every condition fails; "
            "end it with (value, True)"
        )


def _covers_everything(piecewise: sp.Piecewise) -> bool:
    conditions = [pair.cond for pair in piecewise.args]
    if conditions[-1] is sp.true:
        return True
    if len(piecewise.free_symbols) > 4 or sp.count_ops(conditions) > 20:
        return False
    either = sp.Or(*conditions)
    if len(either.free_symbols) == 1:
        try:
            return bool(sp.Reals.is_subset(either.as_set()))
        except (NotImplementedError, TypeError):
            return False
    return sp.simplify_logic(either) is sp.true
