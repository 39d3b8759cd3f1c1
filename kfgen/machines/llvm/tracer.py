"""LLVM machine: the `Machine` itself, which fills the body of one function."""

import contextlib
import functools
import itertools
import math
import operator
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

from kfgen.machines.contract import running_on
from kfgen.machines.llvm.algebra import BlockAlgebra
from kfgen.machines.llvm.blocks import Block, row_map
from kfgen.machines.llvm.subroutines import passed, received, subroutine_key
from kfgen.machines.llvm.values import (
    BYTE,
    DOUBLE,
    INDEX,
    POINTER,
    Value,
    VolatileLoad,
    common_type,
    converted,
    external_call,
    from_lanes,
    lanes_of,
    library_call,
    selected,
    shaped_like,
    shifted,
)
from kfgen.machines.llvm.variables import (
    LaneArray,
    LaneSlot,
    Slot,
    prefetch,
    register_for,
)
from kfgen.machines.protocols import Condition, Index, Scalar

OUT_OF_MEMORY, OUT_OF_BOUNDS = -1, -2
LARGEST_ON_STACK = 2048
MOST_ON_STACK = 100_000  # threads get as little as 512 kB on some systems


def new_function(module: ir.Module, arguments: Sequence[ir.Value]) -> ir.Function:
    """One that takes these arguments, and returns a status."""
    kinds = [
        POINTER if isinstance(a.type, ir.PointerType) else a.type for a in arguments
    ]
    name = module.get_unique_name("body")
    function = ir.Function(module, ir.FunctionType(INDEX, kinds), name)
    # Otherwise each caller gets a further copy to optimise.
    function.linkage = "internal"
    function.attributes.add("noinline")
    return function


class Tracer(BlockAlgebra):
    """Fills the body of an LLVM function that returns a status."""

    prefetch, from_lanes = staticmethod(prefetch), staticmethod(from_lanes)

    def __init__(
        self, function: ir.Function, dtype: DTypeLike, width: int, lanes: int
    ) -> None:
        super().__init__(dtype)
        self.width, self.lanes, self.checks_bounds = width, lanes, False
        self.spare_lanes = width if lanes == 1 else 1
        self.element = DOUBLE if self.dtype == np.float64 else ir.FloatType()
        self.real = ir.VectorType(self.element, lanes) if lanes > 1 else self.element
        self.wide = shaped_like(DOUBLE, self.real)
        self.prologue, self.entry = (
            ir.IRBuilder(function.append_basic_block()) for _ in range(2)
        )
        self.body, self.exit = (function.append_basic_block() for _ in range(2))
        self.builder = ir.IRBuilder(self.body)
        self.heap_slot = self.local(POINTER)
        self.status = Slot(self.local(INDEX), INDEX)
        self.subroutines: dict[Hashable, ir.Function] = {}
        self.elementary: Mapping[str, Callable] = {}
        self.heap_bytes = self.stack_bytes = 0
        self.cancelled: Block | None = None
        self.tables: dict[bytes, ir.Value] = {}
        self.constants: dict[tuple[float, ir.Type], Value] = {}
        # The pool is known only at the end, and is hidden from constant folding.
        self.pooled = bytearray(8)
        self.pool_slot = self.local(POINTER)
        self.pool = self.entry.load(self.pool_slot, typ=POINTER)
        self.pool.__class__ = VolatileLoad

    @functools.cached_property
    def as_written(self) -> ir.MDValue:
        """Marks a loop as shaped already, so that LLVM leaves it be."""
        module = self.builder.module
        hint = module.add_metadata(["llvm.loop.disable_nonforced"])
        mark = ir.MDValue(module, [], name=str(len(module.metadata)))
        mark.operands = mark, hint
        return mark

    def local(self, kind: ir.Type) -> ir.Value:
        pointer = self.prologue.alloca(kind)
        pointer.type = POINTER
        return pointer

    def apply(self, function: Callable, operands: Sequence) -> None:
        key = self.is_compact and subroutine_key(function, operands)
        if not key:
            function(*operands)
            return
        arguments = passed(operands)
        if key not in self.subroutines:
            own = new_function(self.builder.module, arguments)
            inner = Tracer(own, self.dtype, self.width, self.lanes)
            inner.checks_bounds, self.subroutines[key] = self.checks_bounds, own
            parts = iter(own.args)
            with running_on(inner):
                inner.finish(function(*[received(o, parts) for o in operands]))
        status = Value(self.builder.call(self.subroutines[key], arguments))
        self.require(not self.checks_bounds or status == 0)

    def constant(self, number: float, kind: ir.Type) -> Value:
        if (number, kind) not in self.constants:
            data = np.array(number, "f8" if kind == DOUBLE else "f4").tobytes()
            place = self.read_only(data)
            self.constants[number, kind] = Value(self.entry.load(place, typ=kind))
        return self.constants[number, kind]

    def read_only(self, data: bytes) -> ir.Value:
        """A place in one pool; LLVM would spend an instruction on each address."""
        if data not in self.tables:
            self.pooled += bytes(-len(self.pooled) % math.gcd(len(data), 64))
            at = [INDEX(len(self.pooled))]
            self.tables[data] = self.entry.gep(self.pool, at, True, source_etype=BYTE)
            self.pooled += data
        return self.tables[data]

    def finish(self, status: "Index | None") -> None:
        self.status.value = 0 if status is None else status
        self.builder.branch(self.exit)
        module = self.builder.module
        kind = ir.ArrayType(BYTE, len(self.pooled))
        pool = ir.GlobalVariable(module, kind, module.get_unique_name("pool"))
        pool.initializer = ir.Constant(kind, self.pooled)
        pool.global_constant, pool.linkage, pool.align = True, "private", 64
        self.prologue.store(pool, self.pool_slot)
        self.prologue.branch(self.entry.block)
        self.builder.position_at_end(self.entry.block)
        if self.heap_bytes:
            heap = external_call("malloc", POINTER, INDEX(self.heap_bytes + 64))
            address = Value(self.builder.ptrtoint(heap, INDEX))
            padding = [converted((0 - address) & 63, INDEX)]
            aligned = self.builder.gep(heap, padding, source_etype=BYTE)
            self.builder.store(aligned, self.heap_slot)
            self.status.value = OUT_OF_MEMORY
            self.builder.cbranch((address != 0).llvm, self.body, self.exit)
        else:
            self.builder.branch(self.body)
        self.builder.position_at_end(self.exit)
        if self.heap_bytes:
            external_call("free", ir.VoidType(), heap)
        self.builder.ret(self.status.value.llvm)

    def require(self, condition: Condition, status: int = OUT_OF_BOUNDS) -> None:
        """Leave the function with this status unless the condition holds."""
        failed = ~condition if isinstance(condition, Value) else not condition
        for _ in self.only_if(failed, rare=True):
            self.status.value = status
            self.builder.branch(self.exit)
            self.builder.position_at_end(self.builder.append_basic_block())

    def watch(self, flag: Block) -> None:
        self.cancelled = flag

    def checkpoint(self) -> None:
        if self.cancelled is not None:
            place = self.cancelled.pointer
            flag = self.builder.load_atomic(place, "monotonic", 8, typ=INDEX)
            self.require(Value(flag) == 0, 0)

    def slot(self, start: Scalar, kind: ir.Type) -> Slot:
        slot = Slot(self.local(kind), kind)
        self.builder.store(converted(start, kind), slot.pointer)
        return slot

    def variable(self, value: Scalar, wide: bool = False) -> Slot:
        return self.slot(value, self.wide if wide else self.real)

    def counter(self, value: Index) -> Slot:
        return self.slot(value, INDEX)

    def number(self, value: Scalar, wide: bool = False) -> Value:
        return Value(converted(value, self.wide if wide else self.real))

    def padded_size(self, size: int) -> int:
        return -(-size // self.width) * self.width

    def laid_out(self, pointer: ir.Value, shape: tuple[int, ...]) -> Block:
        sizes = (*shape[:-1], self.padded_size(shape[-1]))
        strides = [math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))]
        return Block(pointer, self.element, shape, strides, padded=True)

    def empty(self, *shape: int) -> Block:
        count = math.prod(shape[:-1]) * self.padded_size(shape[-1])
        size = count * self.dtype.itemsize
        if size <= LARGEST_ON_STACK and self.stack_bytes < MOST_ON_STACK:
            self.stack_bytes += size
            pointer = self.local(ir.ArrayType(self.element, count))
            pointer.align = self.width * self.dtype.itemsize
        else:
            heap = self.builder.load(self.heap_slot, typ=POINTER)
            pointer = shifted(heap, self.heap_bytes, BYTE)
            self.heap_bytes += -(-size // 64) * 64
        return self.laid_out(pointer, shape)

    def zeros(self, *shape: int) -> Block:
        block = self.empty(*shape)
        block.fill(0.0)
        return block

    def table(self, values: np.ndarray) -> Block:
        size = values.shape[-1]
        padded = np.zeros((*values.shape[:-1], self.padded_size(size)), self.dtype)
        padded[..., :size] = values
        block = self.laid_out(self.read_only(padded.tobytes()), values.shape)
        block.constants, block.pattern = values, values != 0
        return block

    def index_table(self, values: np.ndarray) -> Block:
        pointer = self.read_only(values.astype(np.int64).tobytes())
        return Block(pointer, INDEX, values.shape, [1])

    def packed(self, array: Block) -> Block:
        if not isinstance(array, Block) or array.padded:
            return array
        whole = array.contiguous or array.transposes is not None
        block = (self.empty if whole else self.zeros)(*array.shape)
        block.fill(array)
        return block

    def series(self, array: Block, first: Index, stop: Index) -> Any:
        """Lanes past the end repeat the last series."""
        picks = [first + i for i in range(self.lanes)]
        picks[1:] = [self.where(pick < stop, pick, stop - 1) for pick in picks[1:]]
        blocks = [array[self.where(array.shape[0] > 1, pick, 0)] for pick in picks]
        return LaneArray(blocks) if self.lanes > 1 else blocks[0]

    def joined(self, scalars: list[Scalar]) -> Scalar:
        if len(scalars) == 1:
            return scalars[0]
        spare = scalars[-1:] * (register_for(len(scalars)) - len(scalars))
        return from_lanes([self.number(scalar) for scalar in scalars + spare])

    def split(self, lanes: Scalar, count: int) -> Sequence[Scalar]:
        if count > 1 and isinstance(lanes, Value):
            return (lanes_of(lanes.llvm) * count)[:count]
        return [lanes] * count

    def lane_variables(self, count: int) -> list[LaneSlot]:
        size = register_for(count)
        whole = self.slot(0.0, ir.VectorType(self.element, size))
        ends = itertools.pairwise([*range(count), size])
        return [LaneSlot(whole, range(*pair)) for pair in ends]

    def scratch(self, array: Block) -> Block:
        rows, size = array.shape[:2]
        return Block(array.pointer, self.real, (rows, size), (size, 1))

    def span(self, start: Index, stop: Index, step: int) -> Iterator[Index]:
        if isinstance(start, int) and isinstance(stop, int):
            known = range(start, stop, step)
            if len(known) <= 1:
                yield from known
                return
        counter = self.slot(start, INDEX)
        within = operator.lt if step > 0 else operator.gt
        with self.loop(lambda: within(counter.value, stop)):
            index = counter.value
            yield index
            counter.value = index + step

    def repeat_while(self, condition: Callable[[], Condition]) -> Iterator[None]:
        with self.loop(condition):
            self.checkpoint()
            yield

    @contextlib.contextmanager
    def loop(self, condition: Callable[[], Condition]) -> Iterator[None]:
        head, body, end = (self.builder.append_basic_block() for _ in range(3))
        self.builder.branch(head)
        self.builder.position_at_end(head)
        self.builder.cbranch(self.in_any_lane(cast("Value", condition())), body, end)
        self.builder.position_at_end(body)
        yield
        self.builder.branch(head).set_metadata("llvm.loop", self.as_written)
        self.builder.position_at_end(end)

    def in_any_lane(self, condition: Value) -> ir.Value:
        bits = ir.IntType(getattr(condition.llvm.type, "count", 1))
        return (Value(self.builder.bitcast(condition.llvm, bits)) != 0).llvm

    def only_if(self, condition: Condition, rare: bool) -> Iterator[None]:
        if not isinstance(condition, Value):
            yield from [None] if condition else []
            return
        with self.builder.if_then(self.in_any_lane(condition), False if rare else None):
            yield

    def where(self, condition: Condition, yes: Any, no: Any) -> Any:
        if not isinstance(condition, Value):
            return yes if condition else no
        if isinstance(yes, Block) or isinstance(no, Block):
            return row_map(functools.partial(selected, condition), yes, no)
        return selected(condition, yes, no)

    def call(self, name: str, *arguments: Scalar) -> Value:
        is_wide = isinstance(common_type(*arguments), ir.VectorType)
        own = self.elementary.get(name) if is_wide else None
        return own(*arguments) if own else library_call(name, *arguments)
