"""LLVM machine: transposes, in squares as wide as a SIMD register."""

from collections.abc import Callable, Iterable, Iterator

from llvmlite import ir

from kfgen.machines.llvm.blocks import Block, outlined
from kfgen.machines.llvm.values import Value, shuffled, tracer
from kfgen.machines.ops import in_groups, span
from kfgen.machines.protocols import Index

MOST_UNROLLED_SQUARES = 4  # along one side


def exchanged(lines: list[ir.Value]) -> list[ir.Value]:
    """Transpose each of the squares that lie side by side in these 2^k lines."""
    lanes, step = lines[0].type.count, len(lines) // 2
    while step:
        low = [lanes + k - step if k & step else k for k in range(lanes)]
        high = [lanes + k if k & step else k + step for k in range(lanes)]
        lines = [
            shuffled(lines[i & ~step], lines[i | step], high if i & step else low)
            for i in range(len(lines))
        ]
        step //= 2
    return lines


def transposed(rows: list[Value]) -> list[Value]:
    """The columns of a square. Rows that are not given are zero."""
    lines = [row.llvm for row in rows]
    lines += [ir.Constant(lines[0].type, None)] * (lines[0].type.count - len(lines))
    return [Value(line) for line in exchanged(lines)]


def square_at(source: Block, top: Index, column: Index, count: int) -> list[Value]:
    return [source.load((top + i, column), volatile=True) for i in range(count)]


def store_square(target: Block, top: Index, column: Index, rows: list[Value]) -> None:
    for i, row in enumerate(rows):
        target.store((top + i, column), row)


def is_small(size: int) -> bool:
    return size * size <= MOST_UNROLLED_SQUARES**2 * 4 * tracer().width


def bands(size: int) -> Iterator[tuple[Index, int]]:
    """The first row of each band of squares, and how many rows it has."""
    return in_groups(size, tracer().width, unrolled=is_small(size))


def left_of(top: Index, size: int) -> Iterable[Index]:
    loop: Callable = range if is_small(size) else span
    return loop(0, top, tracer().width)


def transpose_into(source: Block, target: Block) -> None:
    for top, count in in_groups(len(target), tracer().width):
        for column, available in bands(len(source)):
            square = transposed(square_at(source, column, top, available))
            store_square(target, top, column, square[:count])


@outlined
def mirror_upper(matrix: Block) -> None:
    """Copy the upper triangle over the lower."""
    lanes = tracer().width
    for top, count in bands(len(matrix)):
        for column in left_of(top, len(matrix)):
            square = transposed(square_at(matrix, column, top, lanes))
            store_square(matrix, top, column, square[:count])
        own, blended = square_at(matrix, top, top, count), []
        for i, flipped in enumerate(transposed(own)[:count]):
            picks = [k if k < i else lanes + k for k in range(lanes)]
            blended.append(Value(shuffled(flipped.llvm, own[i].llvm, picks)))
        store_square(matrix, top, top, blended)


def average_triangles(matrix: Block) -> None:
    def averaged(own: list[Value], other: list[Value]) -> list[Value]:
        return [0.5 * (a + b) for a, b in zip(own, transposed(other), strict=False)]

    for top, count in bands(len(matrix)):
        for column in left_of(top, len(matrix)):
            above = square_at(matrix, column, top, tracer().width)
            square = averaged(square_at(matrix, top, column, count), above)
            store_square(matrix, top, column, square)
            store_square(matrix, column, top, transposed(square))
        own = square_at(matrix, top, top, count)
        store_square(matrix, top, top, averaged(own, own))
