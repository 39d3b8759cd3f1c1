"""Source machine: its numbers, arrays and control flow."""

import contextlib
import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import IntEnum
from typing import cast

import numpy as np

from kfgen.machines.contract import Labelled, Machine, running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.machines.graph import Node
from kfgen.machines.lookups import Lookup
from kfgen.machines.protocols import Array, Condition, Index, Number, Scalar, Variable
from kfgen.machines.source.listing import Listing
from kfgen.machines.source.statements import (
    Break,
    Clear,
    Copy,
    Declare,
    Entry,
    For,
    If,
    Offset,
    Procedure,
    Repeat,
    Storage,
    Subscript,
)
from kfgen.machines.source.views import View
from kfgen.machines.storage import Entries, dense

WIDEST_UNROLLED = 16  # two such vectors fill a Cortex-M's registers
LARGEST_INSPECTED = 4096  # entries of a matrix whose zeros are looked for


class Unrolling(IntEnum):
    """What is written out entry by entry. Each level includes the one before."""

    NOTHING, VECTORS, SPANS, EVERYTHING = range(4)


class Library:
    """What the functions of one file share."""

    def __init__(
        self, dtype: str, errors: Sequence[str], states: Sequence[str]
    ) -> None:
        self.dtype, self.errors, self.states = dtype, errors, states
        self.tables: dict[tuple, Storage] = {}
        self.subroutines: dict[tuple, Procedure] = {}

    def table(
        self, values: np.ndarray, name: str = "", packed: bool = False
    ) -> Storage:
        new = Storage(values.shape, name, packed, outside=True, read_only=True)
        kept = values[np.tri(len(values), dtype=bool)] if packed else values
        new.values = np.array(kept, float, order="C")
        return self.tables.setdefault((values.shape, packed, new.values.tobytes()), new)

    def label(self, name: str, place: Sequence[int]) -> str:
        names = self.states if name == "x" else self.errors
        parts = (names[i] if i < len(names) else str(i) for i in place)
        return "_".join([name, *parts]).removeprefix("x_")


class Writer(Machine):
    def __init__(
        self, library: Library, unrolling: Unrolling, budget: float = math.inf
    ) -> None:
        super().__init__(library.dtype)
        self.library, self.unrolling = library, unrolling
        self.listing, self.in_rare_paths = Listing(budget), Unrolling.NOTHING
        self.hints: dict[int, str] = {}  # names for nodes that turn out to need one

    def number(self, value: Scalar, wide: bool = False) -> Number:
        if isinstance(value, Offset):
            return cast("Number", self.listing.leaf("counter", value))
        return cast("Number", self.listing.lifted(value))

    def variable(self, value: Scalar, wide: bool = False) -> Variable:
        cell = self.empty()
        cell.value = self.listing.lifted(value)
        return cast("Variable", cell)

    def counter(self, value: Index) -> Variable:
        raise NotImplementedError("only a loop has an index")

    def where(self, condition: Condition, yes: object, no: object) -> Node:
        return self.listing.apply("where", condition, yes, no)

    def call(self, name: str, *arguments: Scalar) -> Number:
        return cast("Number", self.listing.apply(name, *arguments))

    def look_up(self, column: Lookup, x: Scalar) -> Node:
        table, part = self.library.table, column.rpartition("_")[2]
        knots = Entry(table(column.knots(self.dtype), "curve_knots"))
        piece = self.listing.leaf("search", knots, self.listing.lifted(x))
        values = Entry(table(column.values, f"curve_{part}"))
        return self.listing.leaf("pick", values, self.named("piece", piece))

    def view(self, storage: Storage) -> View:
        return View.of(self.listing, storage)

    def empty(self, *shape: int, symmetric: bool = False) -> View:
        self.listing.add(Declare(storage := Storage(shape, symmetric=symmetric)))
        return self.view(storage)

    def zeros(self, *shape: int, symmetric: bool = False) -> View:
        array = self.empty(*shape, symmetric=symmetric)
        self.listing.add(Clear(array.storage))
        return array

    def table(self, values: np.ndarray) -> View:
        return self.view(self.library.table(values))

    def entrywise(self, function: Callable, *operands: object) -> View:
        shape = next(a.shape for a in operands if isinstance(a, View))
        self.fill(result := self.empty(*shape), function, *operands)
        return result

    def copy(self, target: View, source: object) -> None:
        source = dense(source) if isinstance(source, Entries) else source
        if (
            isinstance(source, View)
            and target.is_whole & source.is_whole
            and target.storage.symmetric == source.storage.symmetric
            and not (self.writes_out(*target.shape) or self.is_sparse(source))
        ):
            self.listing.add(Copy(target.storage, source.storage))
        else:
            self.fill(target, lambda value: value, source)

    def fill(self, target: View, function: Callable, *operands: object) -> None:
        def at(place: tuple) -> Node:
            scalars = (a[place] if isinstance(a, View) else a for a in operands)
            return self.listing.lifted(function(*scalars))

        arrays = [a for a in operands if isinstance(a, View)]
        is_short = self.writes_out(*target.shape)
        if is_short or all(map(self.is_sparse, arrays)):
            places = list(np.ndindex(target.shape))
            if target.is_whole and target.storage.symmetric:
                places = target.storage.places()
            values = {place: at(place) for place in places}  # before any is changed
            count = sum(value is not self.listing.zero for value in values.values())
            if is_short or (target.is_whole and 3 * count <= len(values)):
                if not is_short:
                    self.listing.add(Clear(target.storage))
                for place, value in values.items():
                    target[place] = value
                return
        for place in self.each_place(target):
            target[place] = at(place)

    def writes_out(self, *shape: int) -> bool:
        """Whether an operation on such an array is written entry by entry."""
        if self.unrolling == Unrolling.EVERYTHING or math.prod(shape) == 1:
            return True
        return len(shape) == 1 and shape[0] <= WIDEST_UNROLLED * bool(self.unrolling)

    def is_sparse(self, array: View) -> bool:
        """Whether naming its nonzeros is better than a loop over all its entries."""
        size = math.prod(array.shape)
        if not self.unrolling or size > LARGEST_INSPECTED:
            return False
        return 3 * array.nonzeros() <= size

    def each_place(self, array: View) -> Iterator[tuple[Subscript, ...]]:
        """Loops over its entries. A symmetric one has only its upper triangle."""
        is_triangle = array.is_whole and array.storage.symmetric
        for i in self.loop(0, array.shape[0]):
            if len(array.shape) == 1:
                yield (i,)
            else:
                for j in self.loop(0, i + 1 if is_triangle else array.shape[1]):
                    yield (j, i) if is_triangle else (i, j)

    def loop(
        self, start: Subscript, stop: Subscript, step: int = 1, unrolled: bool = False
    ) -> Iterator[Subscript]:
        if isinstance(start, int) and isinstance(stop, int):
            passes = range(start, stop, step)
            if unrolled or len(passes) <= 1:
                yield from passes
                return
        with self.listing.within(loop := For(start, stop, step)):
            yield Offset(loop)

    def span(self, start: Index, stop: Index, step: int) -> Iterator[Index]:
        ends = cast("Subscript", start), cast("Subscript", stop)
        for i in self.loop(*ends, step, self.unrolling >= Unrolling.SPANS):
            yield cast("Index", i)
            self.learn_names()

    def only_if(self, condition: Condition, rare: bool) -> Iterator[None]:
        node = self.listing.decided(condition)
        if node.is_constant and not node.value:
            return
        with contextlib.ExitStack() as stack:
            if not node.is_constant:
                stack.enter_context(self.listing.within(If(node, rare)))
                self.listing.assume(node, True)
            if rare:
                stack.enter_context(self.unrolled_at_most(self.in_rare_paths))
            yield
            self.learn_names()

    def repeat_while(self, condition: Callable[[], Condition]) -> Iterator[None]:
        with self.listing.within(Repeat()):
            test = self.listing.lifted(condition())
            # Under -ffast-math, a comparison with NaN may hold for ever.
            for side in test.arguments if test.kind in ("<", ">") else ():
                test = test & self.listing.apply("==", side, side)
            for _ in self.only_if(~test, False):
                self.listing.add(Break())
            yield
            self.learn_names()

    @contextlib.contextmanager
    def unrolled_at_most(self, level: Unrolling) -> Iterator[None]:
        before, self.unrolling = self.unrolling, min(self.unrolling, level)
        yield
        self.unrolling = before

    @contextlib.contextmanager
    def labelling(self, errors: Sequence[str], states: Sequence[str]) -> Iterator[None]:
        """For arrays whose entries are not the file's own states."""
        library = self.library
        before = library.errors, library.states
        library.errors, library.states = errors, states
        try:
            yield
        finally:
            library.errors, library.states = before

    def learn_names(self) -> None:
        """Call things what the algorithm does, whose loop or branch has just ended."""
        frame = inspect.currentframe()
        while frame and frame.f_code.co_filename == __file__:
            frame = frame.f_back
        for name, value in sorted(frame.f_locals.items()) if frame else ():
            if isinstance(value, View) and value.is_whole:
                value.storage.name = value.storage.name or name
            elif isinstance(value, Node):
                self.hints.setdefault(value.index, name)

    def named(self, name: str, value: Labelled) -> Labelled:
        nodes: Iterable[tuple[tuple[int, ...], object]] = [((), value)]
        if isinstance(value, View):
            value.storage.name = value.storage.name or name
            is_large = math.prod(value.shape) > LARGEST_INSPECTED
            nodes = () if is_large else value.known().items()
        for place, node in nodes:
            if isinstance(node, Node) and not (node.is_constant or node.label):
                node.label = self.library.label(name, place)
        return value

    def is_zero(self, value: object) -> bool:
        return value is self.listing.zero

    def is_constant(self, array: View) -> bool:
        return array.storage.values is not None

    def folded(
        self, function: Callable[[Array], Sequence[Array]], array: View
    ) -> Sequence[Array]:
        if array.storage.values is None or not array.is_whole:
            return function(cast("Array", array))
        with running_on(NumpyMachine()):
            results = function(cast("Array", array.storage.values))
        return [cast("Array", self.table(np.asarray(a))) for a in results]

    def guard(self, condition: Condition, values: View | Node) -> View | Node:
        if isinstance(values, View):
            return self.entrywise(lambda value: self.guard(condition, value), values)
        return values if values.is_constant else self.where(condition, values, 0.0)
