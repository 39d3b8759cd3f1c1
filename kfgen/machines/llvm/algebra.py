"""LLVM machine: its operations on whole arrays."""

from collections.abc import Callable

import numpy as np

from kfgen.machines.contract import Machine, running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.machines.llvm.blocks import Block, chunks, row_map
from kfgen.machines.llvm.products import Product, is_sparse, multiply, sweep_rows
from kfgen.machines.llvm.transposes import (
    average_triangles,
    mirror_upper,
    transpose_into,
)
from kfgen.machines.protocols import Index


class BlockAlgebra(Machine[Block]):
    """The part of the `Tracer` that emits nothing but through its `Block`s."""

    width: int  # of a register, in numbers
    components_at_once = 12
    product, transpose = staticmethod(multiply), staticmethod(transpose_into)

    def sized(self, array: Block, *shape: int) -> Block:
        return array.reshaped(shape, array.strides)

    def in_one_row(self, array: Block) -> Block:
        return array.reshaped([array.shape[0] * array.shape[1]], [1])

    def window(self, array: Block, start: Index, size: int) -> Block:
        """So many entries or rows, from a place that may be known only at run time."""
        if isinstance(array.shape[0], int) and size == array.shape[0]:
            return array
        shape, padded = (size, *array.shape[1:]), array.padded and len(array.shape) > 1
        pointer = array.view(start).pointer
        return Block(pointer, array.element, shape, array.strides, padded)

    def entrywise(self, function: Callable, *arrays: Block) -> Block:
        return row_map(function, *arrays)

    def symmetric_product(
        self, left: Block, right: Block, plus: Block | None, into: Block | None = None
    ) -> Block:
        into = self.empty(len(left), len(left)) if into is None else into
        mirror_upper(Product(into, left, right, plus, upper=True).computed())
        return into

    def symmetric_times(self, symmetric: Block, right: Block) -> Block:
        if is_sparse(right, len(right)):
            return self.packed((right.T @ symmetric).T)
        return symmetric @ right

    def add_product(
        self,
        matrix: Block,
        left: Block,
        right: Block,
        sign: int = 1,
        upper: bool = False,
    ) -> None:
        Product(matrix, left, right, matrix, sign, upper).computed()

    def by_columns(self, function: Callable, matrix: Block) -> Block:
        result = self.empty(*matrix.shape)
        for column in self.span(0, matrix.shape[1], self.width):
            entries = [matrix.load((i, column)) for i in range(len(matrix))]
            for i, entry in enumerate(function(entries)):
                result.store((i, column), entry)
        return result

    def is_constant(self, array: Block) -> bool:
        return array.constants is not None

    def folded(self, function: Callable, array: Block) -> list[Block]:
        if array.constants is None:
            return function(array)
        with running_on(NumpyMachine(self.dtype)):
            results = function(array.constants.astype(self.dtype))
        return [self.table(result) for result in results]

    def pattern_of(self, array: Block) -> np.ndarray | None:
        return array.pattern

    def note_pattern(self, array: Block, pattern: np.ndarray) -> None:
        array.pattern = pattern

    def subtract_outer(
        self, matrix: Block, column: Block, row: Block, left: Block | None
    ) -> Block | None:
        return sweep_rows(matrix, left, column, self.packed(row))

    def symmetrise(self, matrix: Block) -> None:
        average_triangles(matrix)

    def mirror(self, matrix: Block) -> None:
        mirror_upper(matrix)

    def unit_from(self, row: Block, column: Index) -> Block:
        row, result = self.packed(row), self.empty(len(row))
        positions = self.table(np.arange(len(row), dtype=float))
        for first in chunks(len(row)):
            place = positions.load(first)
            start = self.where(place == column, 1.0, 0.0)
            result.store(first, self.where(place > column, row.load(first), start))
        return result
