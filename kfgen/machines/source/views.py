"""Source machine: its arrays and variables, which are views of storages."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from kfgen.machines.contract import machine
from kfgen.machines.graph import Node
from kfgen.machines.source.listing import Listing
from kfgen.machines.source.statements import Entry, Storage, Subscript


def elementwise(operation: Callable, reflected: bool = False) -> Callable[..., "View"]:
    def apply(self: "View", *others: object) -> "View":
        operands = (*others, self) if reflected else (self, *others)
        return self.entrywise(operation, *operands)

    return apply


def in_place(operation: Callable) -> Callable[..., "View"]:
    def apply(self: "View", other: object) -> "View":
        self.writer.fill(self, operation, self, other)
        return self

    return apply


@dataclass(eq=False)
class View:
    """From its `origin` in the storage, its axis k runs along the storage's axes[k]."""

    listing: Listing
    storage: Storage
    origin: tuple[Subscript, ...]
    axes: tuple[int, ...]
    shape: tuple[int, ...]

    __array_ufunc__ = None
    __add__, __radd__ = elementwise(operator.add), elementwise(operator.add, True)
    __sub__, __rsub__ = elementwise(operator.sub), elementwise(operator.sub, True)
    __mul__, __rmul__ = elementwise(operator.mul), elementwise(operator.mul, True)
    __truediv__ = elementwise(operator.truediv)
    __rtruediv__ = elementwise(operator.truediv, True)
    __neg__ = elementwise(operator.neg)
    __iadd__, __isub__ = in_place(operator.add), in_place(operator.sub)
    __imul__ = in_place(operator.mul)

    @classmethod
    def of(cls, listing: Listing, storage: Storage) -> Self:
        rank = len(storage.shape)
        return cls(listing, storage, (0,) * rank, tuple(range(rank)), storage.shape)

    @property
    def writer(self) -> Any:
        return machine()

    @property
    def T(self) -> "View":
        turned = self.axes[::-1], self.shape[::-1]
        return View(self.listing, self.storage, self.origin, *turned)

    @property
    def is_whole(self) -> bool:
        """Whether it is its storage, as that is laid out."""
        is_upright = self.storage.symmetric or list(self.axes) == sorted(self.axes)
        return self.shape == self.storage.shape and is_upright

    @property
    def entry(self) -> Entry:
        return Entry(self.storage, self.origin)

    @property
    def value(self) -> Node:
        """Of a view with no axis, which is a variable."""
        return self.listing.load(self.entry)

    @value.setter
    def value(self, number: object) -> None:
        self.listing.store(self.entry, number)

    def __len__(self) -> int:
        return self.shape[0]

    def part(self, key: object) -> "View":
        keys = key if isinstance(key, tuple) else (key,)
        keys += (slice(None),) * (len(self.shape) - len(keys))
        origin: list = list(self.origin)
        axes, shape = [], []
        for axis, size, own in zip(self.axes, self.shape, keys, strict=True):
            if isinstance(own, slice):
                own, stop, _ = own.indices(size)
                axes.append(axis)
                shape.append(stop - own)
            origin[axis] += own
        return View(
            self.listing, self.storage, tuple(origin), tuple(axes), tuple(shape)
        )

    def __getitem__(self, key: object) -> Any:
        part = self.part(key)
        return part if part.shape else part.value

    def __setitem__(self, key: object, value: object) -> None:
        part = self.part(key)
        if part.shape:
            self.writer.copy(part, value)
        else:
            self.listing.store(part.entry, value)

    def __matmul__(self, other: "View") -> Any:
        return self.writer.product(self, other)

    def entrywise(self, function: Callable, *operands: object) -> "View":
        return self.writer.entrywise(function, *operands)

    def known(self) -> dict[tuple[int, ...], Node | None]:
        """What each entry is known to hold. Nothing is loaded."""
        places = np.ndindex(self.shape)
        return {p: self.listing.known(self.part(p).entry) for p in places}

    def nonzeros(self) -> int:
        """How many entries may be other than zero."""
        values = self.storage.values
        if values is not None and self.is_whole and not self.storage.symmetric:
            return int(np.count_nonzero(values))
        return sum(node is not self.listing.zero for node in self.known().values())
