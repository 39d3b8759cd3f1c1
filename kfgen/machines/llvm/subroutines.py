"""LLVM machine: compact code, in which operations on arrays are calls to subroutines.

Code that runs for a few rows only would otherwise take most of the time to compile.
"""

import types
from collections.abc import Callable, Hashable, Iterator, Sequence

from llvmlite import ir

from kfgen.machines.llvm.blocks import Block
from kfgen.machines.llvm.values import Value, tracer


def layout_of(operand: object) -> Hashable:
    """All that a subroutine may assume of it, or NotImplemented if it has none."""
    if isinstance(operand, Block):
        sizes = *operand.shape, *operand.strides
        if not all(isinstance(size, int) for size in sizes):
            return NotImplemented
        kind = operand.padded, operand.holds_rows, operand.transposes is None
        return sizes, str(operand.element), kind
    if isinstance(operand, Value):
        return str(operand.llvm.type)
    if isinstance(operand, types.FunctionType):
        return NotImplemented if operand.__closure__ else operand.__code__
    return NotImplemented if hasattr(operand, "args") else repr(operand)


def subroutine_key(function: Callable, operands: Sequence) -> Hashable:
    """None for what is shorter than a call, or cannot be passed."""
    blocks = [operand for operand in operands if isinstance(operand, Block)]
    key = function, *map(layout_of, operands)
    if NotImplemented in key:
        return None
    is_short = all(len(b.shape) == 1 and len(b) <= 2 * tracer().width for b in blocks)
    return None if is_short else key


def passed(operands: Sequence) -> list[ir.Value]:
    found = (o for o in operands if isinstance(o, Block | Value))
    return [o.pointer if isinstance(o, Block) else o.llvm for o in found]


def received(operand: object, arguments: Iterator[ir.Value]) -> object:
    """The operand as the subroutine sees it."""
    if not isinstance(operand, Block):
        return Value(next(arguments)) if isinstance(operand, Value) else operand
    whole = operand if operand.transposes is None else operand.transposes
    pointer = next(arguments)
    block = Block(pointer, whole.element, whole.shape, whole.strides, whole.padded)
    block.holds_rows = whole.holds_rows
    return block if whole is operand else block.T
