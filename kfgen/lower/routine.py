"""A function as scalar operations, ready to be printed."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kfgen.machines.graph import Node, operation_count


@dataclass(frozen=True, eq=False)
class Affine:
    """matrix @ x + offset, left to the row loops."""

    matrix: np.ndarray
    offset: np.ndarray


@dataclass(frozen=True, eq=False)
class Routine:
    """`results` are arrays of nodes, an `Affine` or None, by the names they get.

    With `by_name` the function returns them as a dict; else as a tuple, or alone.
    """

    name: str
    summary: str
    parameters: tuple[str, ...]
    results: Mapping[str, Any] = field(default_factory=dict)
    writes: Mapping[str, Node] = field(default_factory=dict)
    by_name: bool = False

    def roots(self) -> Iterator[Node]:
        yield from self.writes.values()
        for result in self.results.values():
            if isinstance(result, Affine):
                yield from result.offset.flat
            elif result is not None:
                yield from result.flat

    @property
    def operations(self) -> int:
        return operation_count(self.roots())
