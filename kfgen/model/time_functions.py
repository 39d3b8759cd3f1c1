"""Functions of time, such as `dynamicsymbols`, which stand for symbols so named."""

import sympy as sp
from sympy.core.function import AppliedUndef


def is_time_function(node: object) -> bool:
    """Whether it is a q(t), or a derivative of one by t."""
    if isinstance(node, sp.Derivative):
        return is_time_function(node.expr) and set(node.variables) == {*node.expr.args}
    return isinstance(node, AppliedUndef) and [
        argument.is_Symbol and argument.name for argument in node.args
    ] == ["t"]


def as_symbol(node: sp.Expr) -> sp.Symbol:
    """q for q(t), and q_dot and q_ddot for its derivatives."""
    if isinstance(node, sp.Derivative):
        return sp.Symbol(f"{node.expr.name}_{'d' * node.derivative_count}ot")
    return sp.Symbol(node.name)


def name_of(value: object) -> object:
    """That of a symbol or a function of time. Anything else stays as it is."""
    if is_time_function(value):
        value = as_symbol(value)
    return value.name if isinstance(value, sp.Symbol) else value
