"""LLVM machine: variables, and numbers that sit side by side in SIMD lanes."""

from collections.abc import Iterator, Sequence
from typing import Any

from llvmlite import ir

from kfgen.machines.llvm.blocks import Block
from kfgen.machines.llvm.transposes import exchanged
from kfgen.machines.llvm.values import (
    INDEX,
    LANE,
    Value,
    converted,
    external_call,
    from_lanes,
    lanes_of,
    shuffled,
    tracer,
)
from kfgen.machines.ops import only_if, span
from kfgen.machines.protocols import Index, Scalar

CACHE_LINE, MOST_PREFETCHED = 64, 2**17  # bytes


class Slot:
    """A variable, which LLVM will keep in a register."""

    def __init__(self, pointer: ir.Value, kind: ir.Type) -> None:
        self.pointer, self.kind = pointer, kind

    @property
    def value(self) -> Value:
        return Value(tracer().builder.load(self.pointer, typ=self.kind))

    @value.setter
    def value(self, number: Scalar) -> None:
        tracer().builder.store(converted(number, self.kind), self.pointer)


class LaneArray:
    """The same place in several series, read and written as SIMD lanes."""

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks, self.shape = blocks, blocks[0].shape

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def T(self) -> "LaneArray":
        return LaneArray([block.T for block in self.blocks])

    def __getitem__(self, key: object) -> Any:
        parts = [block[key] for block in self.blocks]
        return LaneArray(parts) if isinstance(parts[0], Block) else from_lanes(parts)

    def __setitem__(self, key: object, number: Scalar) -> None:
        lanes: Sequence[Scalar] = (
            lanes_of(number.llvm) if isinstance(number, Value) else [number]
        )
        for i, block in enumerate(self.blocks):
            block[key] = lanes[i % len(lanes)]

    def prefetch_next(self, k: Index, rows: Index) -> None:
        """Fetch row k's share of the series that come next, if they are short.

        The CPU does not foresee so many short streams, and would wait for each.
        """
        first, itemsize = self.blocks[0], tracer().dtype.itemsize
        share = len(self.blocks) * first.strides[0]
        for _ in only_if(rows * share * itemsize <= MOST_PREFETCHED):
            prefetch(first, (rows + k) * share, share)

    def runs(self, count: int) -> Iterator[tuple[int, int, list[Block]]]:
        """So many entries in runs of 2^k: the start, the size, each series' memory."""
        flat, first = [b.reshaped((count,), (1,)) for b in self.blocks], 0
        while first < count:
            size = min(len(flat), 1 << (count - first).bit_length() - 1)
            yield first, size, flat
            first += size

    def gathered(self) -> list[Value]:
        """The entries of a vector, by far fewer instructions than one at a time."""
        lines = []
        for first, size, flat in self.runs(len(self)):
            parts = [block.load(first, size).llvm for block in flat]
            lines += exchanged([end_to_end(parts[i::size]) for i in range(size)])
        return [Value(line) for line in lines]

    def scatter(self, numbers: list[Scalar]) -> None:
        """Set all entries, in the order in which they lie."""
        for first, size, flat in self.runs(len(numbers)):
            run = numbers[first : first + size]
            lines = exchanged([converted(number, tracer().real) for number in run])
            for lane, block in enumerate(flat):
                line, start = lines[lane % size], lane - lane % size
                part = shuffled(line, line, range(start, start + size))
                block.store(first, Value(part))


def prefetch(array: Block, start: Index, count: int) -> None:
    """These entries, counted from the array's first. They need not exist."""
    step = CACHE_LINE // tracer().dtype.itemsize
    for offset in (range if count <= 16 * step else span)(0, count, step):
        place = [converted(start + offset, INDEX)]
        address = tracer().builder.gep(array.pointer, place, source_etype=array.element)
        hints = LANE(0), LANE(3), LANE(1)  # to read, to keep, data
        external_call("llvm.prefetch.p0", ir.VoidType(), address, *hints)


def end_to_end(parts: list[ir.Value]) -> ir.Value:
    while len(parts) > 1:
        picks = range(2 * parts[0].type.count)
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [shuffled(left, right, picks) for left, right in pairs]
    return parts[0]


class LaneSlot:
    """One lane of a variable. The last also fills any lanes that are left over."""

    def __init__(self, whole: Slot, lanes: range) -> None:
        self.whole, self.lanes = whole, lanes

    @property
    def value(self) -> Value:
        whole = self.whole.value.llvm
        return Value(tracer().builder.extract_element(whole, LANE(self.lanes[0])))

    @value.setter
    def value(self, number: Scalar) -> None:
        whole = self.whole.value.llvm
        scalar = converted(number, whole.type.element)
        for lane in self.lanes:
            whole = tracer().builder.insert_element(whole, scalar, LANE(lane))
        self.whole.value = Value(whole)


def register_for(count: int) -> int:
    return 1 << (count - 1).bit_length()
