"""Matrix products and transposes, in tiles that fit the SIMD registers."""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir

from kfgen.runtime.blocks import Block
from kfgen.runtime.values import Value, converted, lanes_of, shuffled, tracer
from kfgen.symbolic.algorithms.functions import summed
from kfgen.symbolic.algorithms.ops import span


def in_groups(count: int, size: int) -> Iterator[tuple[Any, int]]:
    """A loop that gives the start and size of each full group, and then of the rest."""
    full = count - count % size
    for start in span(0, full, size):
        yield start, size
    if count > full:
        yield full, count - full


def accumulator(start: Any, width: int) -> Any:
    return tracer().slot(start, ir.VectorType(tracer().element, width))


def dot(left: Block, right: Block) -> Value:
    size, lanes = len(left), tracer().width
    if size < lanes:
        return summed(left[i] * right[i] for i in range(size))
    left, right = tracer().packed(left), tracer().packed(right)
    full = size - size % lanes
    total = summed(
        left[i:].load(lanes) * right[i:].load(lanes) for i in range(0, full, lanes)
    )
    while lanes > 1:
        lanes //= 2
        halves = (range(lanes), range(lanes, 2 * lanes))
        total = summed(Value(shuffled(total.llvm, total.llvm, h)) for h in halves)
    rest = [left[i] * right[i] for i in range(full, size)]
    return summed([*rest, *lanes_of(total.llvm)])


def vector_times_matrix(left: Block, right: Block) -> Block:
    right = tracer().packed(right)
    result = tracer().empty(right.shape[1])
    padded, lanes = tracer().padded_size(len(result)), tracer().width
    for column in range(0, padded, 12 * lanes):
        width = min(12 * lanes, padded - column)
        # Several partial sums hide the latency of the multiply-add.
        chains = max(1, min(12 * lanes // width, 4, len(left) // 2))
        sums = [
            accumulator(left[c] * right[c, column:].load(width), width)
            for c in range(chains)
        ]
        for start, count in in_groups(len(left) - chains, chains):
            for c in range(count):
                k = start + (chains + c)
                sums[c].value = sums[c].value + left[k] * right[k, column:].load(width)
        totals = [partial.value for partial in sums]
        pairs = [summed(totals[c : c + 2]) for c in range(0, chains, 2)]
        result[column:].store(summed(pairs))
    return result


def matrix_times_matrix(left: Block, right: Block, plus: Any, upper: bool) -> Block:
    """left @ right + plus. With `upper`, tiles below the diagonal are left out."""
    right, plus = tracer().packed(right), tracer().packed(plus)
    result = tracer().empty(len(left), right.shape[1])
    padded, lanes = tracer().padded_size(right.shape[1]), tracer().width
    panel = lanes * (2 if upper else 3)
    for column in range(0, padded, panel):
        width = min(panel, padded - column)
        height = min(len(left), column + width) if upper else len(left)
        tallest = min(12 * lanes // width, 8)
        tiles = -(-height // tallest)
        for top, count in in_groups(height, -(-height // tiles)):
            sums = [accumulator(0.0, width) for _ in range(count)]
            rows = [left[top + i] for i in range(count)]
            for k in span(len(right)):
                row = right[k, column:].load(width)
                for total, factors in zip(sums, rows, strict=True):
                    total.value = total.value + factors[k] * row
            for i, total in enumerate(sums):
                tile = total.value
                if plus is not None:
                    tile = tile + plus[top + i, column:].load(width)
                result[top + i, column:].store(tile)
    return result


def multiply(left: Block, right: Block) -> Any:
    if len(right.shape) == 2:
        if len(left.shape) == 2:
            return matrix_times_matrix(left, right, None, upper=False)
        return vector_times_matrix(left, right)
    return dot(left, right) if len(left.shape) == 1 else multiply(right, left.T)


def transposed_tile(source: Block, top: Any, column: Any, count: int) -> list[Value]:
    """The square of SIMD width at this place, of which `count` rows exist."""
    lanes = tracer().width
    corner = source.view((top, column)).pointer
    tile = Block(corner, (lanes, lanes), source.strides)
    rows = [tile[i].load(lanes).llvm for i in range(count)]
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
    tile = Block(target.view((top, column)).pointer, (len(rows),) * 2, target.strides)
    for i, row in enumerate(rows):
        tile[i].store(row)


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
            own = matrix[top + i].window(top, lanes).load(lanes)
            picks = [k if k < i else lanes + k for k in range(lanes)]
            blended.append(Value(shuffled(flipped.llvm, own.llvm, picks)))
        store_tile(matrix, top, top, blended)


def unit_row(row: Block, column: Any) -> Block:
    width = tracer().padded_size(len(row))
    kind = ir.VectorType(tracer().element, width)
    positions, column = (
        Value(ir.Constant(kind, list(map(float, range(width))))),
        converted(column, kind),
    )
    where = tracer().where
    start = where(positions == Value(column), 1.0, 0.0)
    result = tracer().empty(len(row))
    result.store(where(positions > Value(column), row.load(width), start))
    return result
