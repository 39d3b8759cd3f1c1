"""LLVM machine: arrays whose arithmetic emits loops over padded SIMD rows."""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from llvmlite import ir

from kfgen.machines.llvm.values import (
    Value,
    converted,
    load,
    shifted,
    shuffled,
    tracer,
)
from kfgen.machines.ops import span
from kfgen.machines.protocols import Index, Operand, Scalar


def by_rows(function: Callable, reflected: bool = False) -> Callable[..., "Block"]:
    def apply(self: "Block", other: Operand) -> "Block":
        return row_map(function, *((other, self) if reflected else (self, other)))

    return apply


def in_place(function: Callable) -> Callable[..., "Block"]:
    return lambda self, other: row_map(function, self, other, into=self)


def unchanged(value: Scalar) -> Scalar:
    return value


def outlined(function: Callable[..., None]) -> Callable[..., None]:
    """In compact code, it becomes one subroutine for each layout of its operands."""
    return lambda *operands: tracer().apply(function, operands)


class Block:
    """A view of memory. If `padded`, each row may be read and written whole."""

    __array_ufunc__ = None

    def __init__(
        self,
        pointer: ir.Value,
        element: ir.Type,
        shape: Iterable,
        strides: Iterable,
        padded: bool = False,
    ) -> None:
        self.pointer, self.element, self.padded = pointer, element, padded
        self.shape, self.strides = tuple(shape), tuple(strides)
        self.holds_rows = padded
        self.constants: np.ndarray | None = None
        self.pattern: np.ndarray | None = None  # the entries that may not be zero
        self.transposes: Block | None = None

    def __len__(self) -> int:
        return self.shape[0]

    def reshaped(self, shape: Iterable, strides: Iterable) -> "Block":
        return Block(self.pointer, self.element, shape, strides)

    @property
    def T(self) -> "Block":
        if self.constants is not None:
            return tracer().table(self.constants.T)
        flipped = self.reshaped(self.shape[::-1], self.strides[::-1])
        flipped.holds_rows = self.holds_rows
        flipped.pattern = None if self.pattern is None else self.pattern.T
        flipped.transposes = self if self.padded else None
        return flipped if self.transposes is None else self.transposes

    def view(self, key: object) -> "Block":
        keys = key if isinstance(key, tuple) else (key,)
        keys += (slice(None),) * (len(self.shape) - len(keys))
        offset, shape, strides = 0, [], []
        for part, size, stride in zip(keys, self.shape, self.strides, strict=True):
            if isinstance(part, slice):
                start = part.start or 0
                stop = size if part.stop is None else part.stop
                shape.append(stop if part.start is None else stop - start)
                strides.append(stride)
                part = start
            elif tracer().checks_bounds:
                tracer().require((part >= 0) & (part < size))
            if not isinstance(part, int) or part:
                offset = offset + part * stride
        last = keys[-1]
        padded = self.padded and isinstance(last, slice) and shape[-1] == self.shape[-1]
        pointer = self.pointer
        if not isinstance(offset, int) or offset:
            pointer = shifted(pointer, offset, self.element)
        part = Block(pointer, self.element, shape, strides, padded)
        part.holds_rows = self.holds_rows
        return part

    def __getitem__(self, key: object) -> Any:
        part = self.view(key)
        if part.shape:
            return part
        # LLVM would otherwise keep a matrix in registers, and shuffle for each entry.
        return Value(load(part.pointer, self.element, volatile=self.holds_rows))

    def __setitem__(self, key: object, source: "Block | Scalar") -> None:
        self.view(key).fill(source)

    def fill(self, source: "Block | Scalar") -> None:
        if isinstance(source, Block):
            self.copy_from(source)
        elif not self.shape:
            number = converted(source, self.element)
            tracer().builder.store(number, self.pointer, align=4)
        elif self.padded:
            row_map(unchanged, source, into=self)
        else:
            for i in span(self.shape[0]):
                self[i] = source

    @outlined
    def copy_from(self, source: "Block") -> None:
        if self.contiguous and source.contiguous:
            self.fill_rows(source)
        elif self.padded and source.transposes is not None:
            tracer().transpose(source.transposes, self)
        else:
            for i in span(self.shape[0]):
                self[i] = source[i]

    @property
    def contiguous(self) -> bool:
        return isinstance(self.strides[-1], int) and self.strides[-1] == 1

    def fill_rows(self, source: "Block") -> None:
        if len(self.shape) > 1:
            for i in span(len(source)):
                self[i].fill_rows(source[i])
            return
        size, lanes = len(source), tracer().width
        whole = self.padded and source.padded
        rest = 0 if whole else size % lanes
        for column in chunks(size - rest):
            self.store(column, source.load(column))
        if rest:
            tail = source.load(size - rest, rest).llvm
            picks = [*range(rest), *[rest] * (lanes - rest) * self.padded]
            zero = ir.Constant(tail.type, None)
            self.store(size - rest, Value(shuffled(tail, zero, picks)))

    def load(self, place: object, width: int = 0, volatile: bool = False) -> Value:
        """A register's worth from this place on. LLVM handles wider vectors badly."""
        kind = ir.VectorType(self.element, width or tracer().width)
        return Value(load(self.view(place).pointer, kind, volatile))

    def store(self, place: object, chunk: Scalar) -> None:
        own = chunk.llvm.type if isinstance(chunk, Value) else None
        kind = ir.VectorType(self.element, getattr(own, "count", tracer().width))
        pointer = self.view(place).pointer
        tracer().builder.store(converted(chunk, kind), pointer, align=4)

    __add__, __radd__ = by_rows(operator.add), by_rows(operator.add, True)
    __sub__, __rsub__ = by_rows(operator.sub), by_rows(operator.sub, True)
    __mul__, __rmul__ = by_rows(operator.mul), by_rows(operator.mul, True)
    __truediv__ = by_rows(operator.truediv)
    __rtruediv__ = by_rows(operator.truediv, True)
    __iadd__, __isub__ = in_place(operator.add), in_place(operator.sub)
    __imul__ = in_place(operator.mul)

    def __neg__(self) -> "Block":
        return row_map(operator.neg, self)

    def __matmul__(self, other: Any) -> Any:
        return tracer().product(self, other)


def row_map(function: Callable, *operands: Operand, into: Block | None = None) -> Block:
    """Apply a function of scalars to whole rows of arrays of one shape."""
    operands = tuple(tracer().packed(operand) for operand in operands)
    if into is None:
        into = tracer().empty(*next(o for o in operands if isinstance(o, Block)).shape)
    if into.padded:
        map_into(into, function, *operands)
    else:
        into.fill(row_map(function, *operands))
    return into


@outlined
def map_into(into: Block, function: Callable, *operands: Operand) -> None:
    if len(into.shape) > 1:
        for i in span(len(into)):
            rows = (o[i] if isinstance(o, Block) else o for o in operands)
            map_into(into[i], function, *rows)
    else:
        for column in chunks(len(into)):
            parts = (o.load(column) if isinstance(o, Block) else o for o in operands)
            into.store(column, function(*parts))


def chunks(size: int) -> Iterable[Index]:
    """The columns at which the registers of a row begin."""
    lanes = tracer().width
    return (range if size <= 16 * lanes else span)(0, size, lanes)
