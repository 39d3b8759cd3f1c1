"""Decoupled blocks that are alike, such as the axes of a tracker."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kfgen.algorithms.spaces import Space
from kfgen.lower.functions import Names
from kfgen.lower.known import Known

Components = tuple[tuple[tuple[int, ...], ...], ...]


@dataclass(frozen=True)
class Twins:
    """One block that stands for all. A number that differs among them is not known."""

    known: Known
    names: Names
    components: Components
    """For each group of sensors and each block, the components that measure it."""


class _UnlikeError(Exception):
    """The blocks differ in size or in their zeros."""


def _merged(matrix: np.ndarray, *axes: Sequence[Sequence[int]]) -> np.ndarray:
    places = zip(*axes[: matrix.ndim], strict=True)
    first, *others = (matrix[np.ix_(*place)] for place in places)
    if not first.size or not all(np.array_equal(m == 0, first == 0) for m in others):
        raise _UnlikeError
    return np.where(np.all([m == first for m in others], axis=0), first, np.nan)


def find_twins(known: Known, names: Names) -> Twins | None:
    blocks, sensors, components = known.blocks, [], []
    labels: list[str] = []
    if (
        known.space.rotations
        or len(blocks) < 2
        or not all(H.any(axis=1).all() for H, _ in known.sensors)
    ):
        return None
    remaining = list(names.components)
    try:
        F, Q = (_merged(matrix, blocks, blocks) for matrix in (known.F, known.Q))
        for H, R in known.sensors:
            own = [np.flatnonzero(H[:, list(b)].any(axis=1)).tolist() for b in blocks]
            sensors.append((_merged(H, own, blocks), _merged(R, own, own)))
            components.append(tuple(map(tuple, own)))
            labels += [remaining[j] for j in own[0]]
            del remaining[: len(H)]
    except _UnlikeError:
        return None
    states = [names.states[i] for i in blocks[0]]
    return Twins(
        Known(F, Q, sensors, [range(len(states))], Space(len(states))),
        replace(names, states=states, errors=states, components=labels),
        tuple(components),
    )
