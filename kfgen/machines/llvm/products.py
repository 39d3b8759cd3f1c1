"""LLVM machine: matrix products, in tiles that fit the SIMD registers."""

import itertools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from llvmlite import ir

from kfgen.machines.functions import summed
from kfgen.machines.llvm.blocks import Block, outlined
from kfgen.machines.llvm.values import Value, lanes_of, shuffled, tracer
from kfgen.machines.ops import in_groups, span
from kfgen.machines.protocols import Index, Scalar, Variable

MOST_UNROLLED_REGISTERS = 64


def accumulator(start: Scalar) -> Variable:
    return tracer().slot(start, ir.VectorType(tracer().element, tracer().width))


def panels(size: int, most: int) -> list[range]:
    """The columns at which a row's registers begin, in even runs of at most so many."""
    columns = range(0, size, tracer().width)
    count = -(-len(columns) // most)
    ends = [-(-len(columns) * i // count) for i in range(count + 1)]
    return [columns[first:stop] for first, stop in itertools.pairwise(ends)]


def dot(left: Block, right: Block) -> Scalar:
    size, lanes = len(left), tracer().width
    if size < lanes:
        return summed(left[i] * right[i] for i in range(size))
    left, right = tracer().packed(left), tracer().packed(right)
    full = size - size % lanes
    products = (left.load(i) * right.load(i) for i in range(0, full, lanes))
    total = cast("Value", summed(products))
    while lanes > 1:
        lanes //= 2
        halves = (range(lanes), range(lanes, 2 * lanes))
        low, high = (Value(shuffled(total.llvm, total.llvm, h)) for h in halves)
        total = low + high
    rest = [left[i] * right[i] for i in range(full, size)]
    return summed([*rest, *lanes_of(total.llvm)])


def spread_entry(vector: Block, i: Index) -> Value:
    """From a register where that is known, which is quicker than through memory."""
    if not (vector.padded and isinstance(i, int)) or vector.constants is not None:
        return vector[i]
    lanes = tracer().width
    part = vector.load(i - i % lanes).llvm
    return Value(shuffled(part, part, [i % lanes] * lanes))


def sweep_rows(
    matrix: Block,
    left: Block | None,
    column: Block | None = None,
    row: Block | None = None,
) -> Block | None:
    """In one pass, matrix -= column row' and then left @ matrix. Either may be None."""
    result = tracer().empty(matrix.shape[1])
    sweep_into(result, matrix, left, column, row)
    return None if left is None else result


@outlined
def sweep_into(
    result: Block,
    matrix: Block,
    left: Block | None,
    column: Block | None,
    row: Block | None,
) -> None:
    size, both = len(matrix), left is not None and row is not None
    for columns in panels(len(result), 6 if both else 13):
        taken = {} if row is None else {c: row.load(c) for c in columns}
        # Several partial sums hide the latency of the multiply-add.
        chains = max(1, min(12 // len(columns) - both, 4, size // 2))
        sums = [[accumulator(-0.0) for _ in columns] for _ in range(chains)]
        short = size * len(columns) <= MOST_UNROLLED_REGISTERS
        for start, count in [(0, size)] if short else in_groups(size, chains):
            for i in range(count):
                line = matrix[start + i]
                share = None if column is None else column[start + i]
                factor = None if left is None else spread_entry(left, start + i)
                for total, c in zip(sums[i % chains], columns, strict=True):
                    part = line.load(c, volatile=True)
                    if share is not None:
                        line.store(c, part := part - share * taken[c])
                    if factor is not None:
                        total.value = total.value + factor * part
        for c, *parts in zip(columns, *sums, strict=True):
            totals = [part.value for part in parts]
            pairs = (summed(totals[i : i + 2]) for i in range(0, chains, 2))
            result.store(c, summed(pairs))


class Product(NamedTuple):
    """result = plus + left @ right, or with a `sign` of -1 their difference.

    The result may be `plus` itself. With `upper`, squares below the diagonal are junk.
    """

    result: Block
    left: Block
    right: Block
    plus: Block | None = None
    sign: int = 1
    upper: bool = False

    def start(self, i: Index, columns: Sequence[int]) -> list[Variable]:
        """Accumulators. Adding to -0.0 changes nothing, so LLVM drops it."""
        plus = self.plus
        if plus is not None and plus.pattern is not None and isinstance(i, int):
            filled = [any(plus.pattern[i, c : c + tracer().width]) for c in columns]
        else:
            filled = [True] * len(columns)
        return [
            accumulator(
                plus.load((i, c), volatile=True) if some and plus is not None else -0.0
            )
            for c, some in zip(columns, filled, strict=True)
        ]

    def parts(self, k: Index, columns: Sequence[int]) -> list[Value]:
        row = self.right[k]
        return [row.load(c, volatile=True) for c in columns]

    def add(self, sums: list[Variable], factor: Scalar, parts: list[Value]) -> None:
        combine = operator.add if self.sign > 0 else operator.sub
        for total, part in zip(sums, parts, strict=True):
            total.value = combine(total.value, factor * part)

    def finish(self, i: Index, columns: Sequence[int], sums: list[Variable]) -> None:
        for total, c in zip(sums, columns, strict=True):
            self.result.store((i, c), total.value)

    def sparsely(self) -> None:
        """Over just the entries in the pattern of `left`."""
        left, short = self.left, is_short(self.left, self.right.shape[1])
        rows, inner = np.nonzero(pattern_in(left))
        places = tracer().index_table(inner)
        ends = tracer().index_table(np.searchsorted(rows, np.arange(len(left) + 1)))
        for panel in panels(self.right.shape[1], 13):
            for i in (range if short else span)(len(left)):
                skipped = i - tracer().width if short and self.upper else -1
                columns = [c for c in panel if c > skipped]
                sums = self.start(i, columns)
                own: Iterable = (
                    np.flatnonzero(rows == i) if short else span(ends[i], ends[i + 1])
                )
                for entry in own:
                    k = int(inner[entry]) if short else places[entry]
                    self.add(sums, entry_of(left, i, k), self.parts(k, columns))
                self.finish(i, columns, sums)

    def densely(self) -> None:
        height, lanes = len(self.left), tracer().width
        for columns in panels(self.right.shape[1], 3):
            if not self.upper:
                self.tiles(0, height, columns)
                continue
            ends = [0, *(min(height, c + lanes) for c in columns)]
            for step, (first, stop) in enumerate(itertools.pairwise(ends)):
                self.tiles(first, stop, columns[step:])

    def tiles(self, first: int, stop: int, columns: range) -> None:
        """These rows, as many at a time as there are registers for."""
        count = -(-(stop - first) // min(12 // len(columns), 8))
        for top, height in in_groups(stop - first, -(-(stop - first) // count)):
            rows = [first + top + i for i in range(height)]
            sums = [self.start(i, columns) for i in rows]
            lines = [self.left[i] for i in rows]
            for k in span(len(self.right)):
                parts = self.parts(k, columns)
                for totals, line in zip(sums, lines, strict=True):
                    self.add(totals, line[k], parts)
            for i, totals in zip(rows, sums, strict=True):
                self.finish(i, columns, totals)

    def computed(self) -> Block:
        packed = tracer().packed
        product = self._replace(right=packed(self.right), plus=packed(self.plus))
        if is_sparse(self.left, self.right.shape[1]):
            product.sparsely()
        else:
            dense_product(*product)
        return self.result


@outlined
def dense_product(*operands: Any) -> None:
    Product(*operands).densely()


def entry_of(matrix: Block, i: Index, k: Index) -> Scalar:
    """A known one costs no multiplication."""
    known, place = matrix.constants, cast("tuple[int, int]", (i, k))
    is_one = isinstance(i, int) and known is not None and known[place] == 1
    return 1.0 if is_one else matrix[i, k]


def pattern_in(matrix: Block) -> np.ndarray:
    return np.ones(matrix.shape, bool) if matrix.pattern is None else matrix.pattern


def is_short(matrix: Block, columns: int) -> bool:
    """Whether its product with so many columns can be written out, with no loop."""
    registers = -(-columns // tracer().width)
    return pattern_in(matrix).sum() * registers <= 4 * MOST_UNROLLED_REGISTERS


def is_sparse(matrix: Block, columns: int) -> bool:
    if matrix.pattern is None or tracer().is_compact:
        return False
    return matrix.pattern.mean() < (0.6 if is_short(matrix, columns) else 0.25)


def few_entries(left: Block, right: Block) -> Block:
    """left @ right entry by entry, for a `right` that is nearly all zeros."""
    result = tracer().zeros(len(left), right.shape[1])
    for i, j in np.ndindex(result.shape):
        inner = np.flatnonzero(pattern_in(right)[:, j]).tolist()
        result[i, j] = summed(left[i, k] * entry_of(right, k, j) for k in inner)
    return result


def matrix_times_matrix(left: Block, right: Block) -> Block:
    rows, columns = len(left), right.shape[1]
    if is_sparse(right, rows) and not is_sparse(left, columns):
        if rows * pattern_in(right).sum() <= MOST_UNROLLED_REGISTERS:
            return few_entries(left, right)
        return tracer().packed(matrix_times_matrix(right.T, left.T).T)
    return Product(tracer().empty(rows, columns), left, right).computed()


def multiply(left: Block, right: Block) -> "Block | Scalar | None":
    if len(right.shape) == 2:
        if len(left.shape) == 2:
            return matrix_times_matrix(left, right)
        return sweep_rows(tracer().packed(right), left)
    return dot(left, right) if len(left.shape) == 1 else multiply(right, left.T)
