"""What an expression in a model may contain."""

import math
import numbers

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational
from sympy.logic.boolalg import BooleanAtom

from kfgen.errors import ModelError
from kfgen.model.dag import exceeds, in_pieces, nodes
from kfgen.model.limits import MAX_DEPTH, MAX_TERMS
from kfgen.model.special import Special, Table
from kfgen.model.time_functions import as_symbol, is_time_function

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
    *(Special, Table),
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
        _check_graph(value, where)
    # sympy tells 0.0 from 0, and would hide the zeros of a numpy matrix.
    return sp.S.Zero if value.is_Float and value.is_zero else value


def operands(node: sp.Basic) -> tuple[sp.Basic, ...]:
    """A node's arguments. A function of time has none, since it is one variable."""
    return () if is_time_function(node) else node.args


def _check_graph(expression: sp.Expr, where: str) -> None:
    level, checked, terms = [expression], set(), 0
    for _ in range(MAX_DEPTH):
        for node in level:
            if id(node) not in checked:
                checked.add(id(node))
                _check_node(node, where)
                terms += len(node.args)
        if terms > MAX_TERMS:
            raise ModelError(
                f"an expression in {where} has more than {MAX_TERMS:,} terms; "
                "leave it unexpanded, or pass a part of it as an input"
            )
        level = list({id(a): a for node in level for a in operands(node)}.values())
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
    if isinstance(node, _STRUCTURE) or is_time_function(node):
        return
    name = type(node).__name__
    if isinstance(node, sp.Derivative):
        raise ModelError(
            f"{where} holds a Derivative that is not worked out; call .doit() on it. "
            "Only functions of time, such as dynamicsymbols, may keep theirs"
        )
    if isinstance(node, AppliedUndef):
        raise ModelError(
            f"{where} uses {name}, which has no formula; write it out, or make it a "
            f"state or an input. Functions of time, such as dynamicsymbols, must be "
            f"{name}(t), of a plain symbol t; a delayed value needs a state of its own"
        )
    if name not in FUNCTIONS or type(node) is not getattr(sp, name):
        raise ModelError(
            f"{where} uses {name}, which kfgen cannot compile; rewrite it with "
            f"arithmetic, sqrt and {', '.join(sorted(FUNCTIONS, key=str.lower))}"
        )
    if isinstance(node, sp.Piecewise) and not _covers_everything(node):
        raise ModelError(
            f"{where} holds {in_pieces(node)}, which has no value where every "
            "condition fails; end it with (value, True)"
        )


def _covers_everything(piecewise: sp.Piecewise) -> bool:
    conditions = [pair.cond for pair in piecewise.args]
    if conditions[-1] is sp.true:
        return True
    if any(exceeds(c, 100) for c in conditions) or sp.count_ops(conditions) > 20:
        return False
    either = sp.Or(*conditions)
    either = either.xreplace(
        {n: as_symbol(n) for n in nodes(either) if is_time_function(n)}
    )
    if len(either.free_symbols) > 4:
        return False
    if len(either.free_symbols) == 1:
        try:
            return bool(sp.Reals.is_subset(either.as_set()))
        except (NotImplementedError, TypeError):
            return False
    return sp.simplify_logic(either) is sp.true
