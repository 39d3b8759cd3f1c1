"""What is known of a model's matrices when it is built."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kfgen.algorithms.spaces import Space
from kfgen.lower.routine import Routine
from kfgen.machines.storage import Blocks, within_blocks
from kfgen.symbolic.structure import Structure

WRITTEN_OUT = (
    "Stepped",
    "IntegratedStep",
)  # the motions whose function is a whole step


@dataclass(frozen=True, eq=False)
class Known:
    """A model's matrices as numbers, with NaN for what is known only at run time."""

    F: np.ndarray
    Q: np.ndarray
    sensors: Sequence[tuple[np.ndarray, np.ndarray]]
    blocks: Blocks
    space: Space


def constants_of(nodes: np.ndarray) -> np.ndarray:
    """The constants among the nodes, with NaN for the rest."""
    values = [node.value if node.is_constant else np.nan for node in nodes.flat]
    return np.array(values, float).reshape(nodes.shape)


def known_matrices(
    structure: Structure,
    dynamics: Routine,
    motion: str,
    sensors: tuple[Routine, ...],
    space: Space,
) -> Known:
    if motion in WRITTEN_OUT and not structure.correlated:
        F, Q = (constants_of(dynamics.results[name]) for name in "FQ")
    else:  # worked out by the row loops, so only the blocks are known
        size = sum(map(len, structure.blocks))
        F = Q = np.where(within_blocks(size, structure.blocks), np.nan, 0.0)
    known = [
        (constants_of(s.results["H"]), constants_of(s.results["R"])) for s in sensors
    ]
    return Known(
        F, Q, known, structure.blocks, space if space.rotations else Space(len(F))
    )
