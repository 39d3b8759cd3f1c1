"""Matrix products and transposes, in tiles that fit the SIMD registers."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir

from kfgen.runtime.blocks import Block, chunks
from kfgen.runtime.values import Value, lanes_of, shuffled, tracer
from kfgen.symbolic.algorithms.functions import summed
from kfgen.symbolic.algorithms.ops import span

MOST_UNROLLED_REGISTERS = 64


def in_groups(count: int, size: int) -> Iterator[tuple[Any, int]]:
    """A loop that gives the start and size of each full group, and then of the rest."""
    full = count - count % size
    for start in span(0, full, size):
        yield start, size
    if count > full:
        yield full, count - full


def accumulator(start: Any) -> Any:
    return tracer().slot(start, ir.VectorType(tracer().element, tracer().width))


def panels(size: int, most: int) -> list[range]:
    """The columns at which a row's registers begin, in runs of at most so many."""
    columns = range(0, size, tracer().width)
    return [columns[first : first + most] for first in range(0, len(columns), most)]


def dot(left: Block, right: Block) -> Value:
    size, lanes = len(left), tracer().width
    if size < lanes:
        return summed(left[i] * right[i] for i in range(size))
    left, right = tracer().packed(left), tracer().packed(right)
    full = size - size % lanes
    total = summed(left.load(i) * right.load(i) for i in range(0, full, lanes))
    while lanes > 1:
        lanes //= 2
        halves = (range(lanes), range(lanes, 2 * lanes))
        total = summed(Value(shuffled(total.llvm, total.llvm, h)) for h in halves)
    rest = [left[i] * right[i] for i in range(full, size)]
    return summed([*rest, *lanes_of(total.llvm)])


def sweep_rows(matrix: Block, left: Any, column: Any = None, row: Any = None) -> Any:
    """In one pass, matrix -= column row' and then left @ matrix. Either may be None."""
    size, result = len(matrix), tracer().empty(matrix.shape[1])
    both = left is not None and row is not None
    for columns in panels(len(result), 6 if both else 13):
        taken = {} if row is None else {c: row.load(c) for c in columns}
        # Several partial sums hide the latency of the multiply-add.
        chains = max(1, min(12 // len(columns) - both, 4, size // 2))
        sums = [[accumulator(-0.0) for _ in columns] for _ in range(chains)]
        short = size * len(columns) <= MOST_UNROLLED_REGISTERS
        for start, count in [(0, size)] if short else in_groups(size, chains):
            for i in range(count):
                line = matrix[start + i]
                share = None if row is None else column[start + i]
                factor = None if left is None else left[start + i]
                for total, c in zip(sums[i % chains], columns, strict=True):
                    part = line.load(c, volatile=True)
                    if share is not None:
                        line.store(c, part := part - share * taken[c])
                    if factor is not None:
                        total.value = total.value + factor * part
        for c, *parts in zip(columns, *sums, strict=True):
            totals = [part.value for part in parts]
            result.store(
                c, summed(summed(totals[i : i + 2]) for i in range(0, chains, 2))
            )
    return None if left is None else result


def sparse_times_matrix(left: Block, right: Block, plus: Any) -> Block:
    """left @ right + plus, over just the entries in the pattern of `left`."""
    right, plus = tracer().packed(right), tracer().packed(plus)
    result = tracer().empty(len(left), right.shape[1])
    rows, inner = np.nonzero(left.pattern)
    places = tracer().index_table(inner)
    ends = tracer().index_table(np.searchsorted(rows, np.arange(len(left) + 1)))
    for columns in panels(right.shape[1], 13):
        short = len(rows) * len(columns) <= 4 * MOST_UNROLLED_REGISTERS
        for i in (range if short else span)(len(left)):
            sums = [accumulator(-0.0) for _ in columns]
            for entry in (
                np.flatnonzero(rows == i) if short else span(ends[i], ends[i + 1])
            ):
                k = int(inner[entry]) if short else places[entry]
                factor, line = left[i, k], right[k]
                for total, c in zip(sums, columns, strict=True):
                    total.value = total.value + factor * line.load(c, volatile=True)
            for total, c in zip(sums, columns, strict=True):
                result.store(
                    (i, c),
                    total.value if plus is None else total.value + plus.load((i, c)),
                )
    return result


def is_sparse(matrix: Block) -> bool:
    return (
        matrix.pattern is not None and matrix.pattern.mean() < 0.25 and len(matrix) > 8
    )


def matrix_times_matrix(left: Block, right: Block, plus: Any, upper: bool) -> Block:
    """left @ right + plus. With `upper`, tiles below the diagonal are left out."""
    if is_sparse(left):
        return sparse_times_matrix(left, right, plus)
    if is_sparse(right) and plus is None:
        return tracer().packed(sparse_times_matrix(right.T, left.T, None).T)
    right, plus = tracer().packed(right), tracer().packed(plus)
    result = tracer().empty(len(left), right.shape[1])
    for columns in panels(right.shape[1], 2 if upper else 3):
        height = min(len(left), columns[-1] + tracer().width) if upper else len(left)
        tiles = -(-height // min(12 // len(columns), 8))
        for top, count in in_groups(height, -(-height // tiles)):
            sums = [[accumulator(0.0) for _ in columns] for _ in range(count)]
            rows = [left[top + i] for i in range(count)]
            for k in span(len(right)):
                row = right[k]
                parts = [row.load(c) for c in columns]
                for totals, factors in zip(sums, rows, strict=True):
                    factor = factors[k]
                    for total, part in zip(totals, parts, strict=True):
                        total.value = total.value + factor * part
            for i, totals in enumerate(sums):
                for total, c in zip(totals, columns, strict=True):
                    place = top + i, c
                    result.store(
                        place,
                        total.value if plus is None else total.value + plus.load(place),
                    )
    return result


def multiply(left: Block, right: Block) -> Any:
    if len(right.shape) == 2:
        if len(left.shape) == 2:
            return matrix_times_matrix(left, right, None, upper=False)
        return sweep_rows(tracer().packed(right), left)
    return dot(left, right) if len(left.shape) == 1 else multiply(right, left.T)


def transposed_tile(source: Block, top: Any, column: Any, count: int) -> list[Value]:
    """The square of SIMD width at this place, of which `count` rows exist."""
    lanes = tracer().width
    rows = [source.load((top + i, column)).llvm for i in range(count)]
    rows += [ir.Constant(rows[0].type, None)] * (lanes - count)
    step = 1
    while step < lanes:
        low = [lanes + k - step if k & step else k for k in range(lanes)]
        high = [lanes + k if k & step else k + step for k in range(lanes)]
        rows = [
            shuffled(rows[i & ~step], rows[i | step], high if i & step else low)
            for i in range(lanes)
        ]
        step *= 2
    return [Value(row) for row in rows]


def store_tile(target: Block, top: Any, column: Any, rows: list[Value]) -> None:
    for i, row in enumerate(rows):
        target.store((top + i, column), row)


def transpose_into(source: Block, target: Block) -> None:
    lanes = tracer().width
    for top, count in in_groups(len(target), lanes):
        for column, available in in_groups(len(source), lanes):
            tile = transposed_tile(source, column, top, available)
            store_tile(target, top, column, tile[:count])


def mirror_upper(matrix: Block) -> None:
    """Copy the upper triangle over the lower."""
    lanes = tracer().width
    for top, count in in_groups(len(matrix), lanes):
        for column in span(0, top, lanes):
            tile = transposed_tile(matrix, column, top, lanes)
            store_tile(matrix, top, column, tile[:count])
        blended = []
        for i, flipped in enumerate(transposed_tile(matrix, top, top, count)[:count]):
            own = matrix.load((top + i, top))
            picks = [k if k < i else lanes + k for k in range(lanes)]
            blended.append(Value(shuffled(flipped.llvm, own.llvm, picks)))
        store_tile(matrix, top, top, blended)


def unit_row(row: Block, column: Any) -> Block:
    where, result = tracer().where, tracer().empty(len(row))
    positions = tracer().table(np.arange(len(row), dtype=float))
    for first in chunks(len(row)):
        place = positions.load(first)
        start = where(place == column, 1.0, 0.0)
        result.store(first, where(place > column, row.load(first), start))
    return result
