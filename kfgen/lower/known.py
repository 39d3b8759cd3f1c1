"""What is known of a model's matrices when it is built."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kfgen.algorithms.spaces import Space
from kfgen.algorithms.unscented import Curved
from kfgen.lower.routine import Routine
from kfgen.machines.storage import Blocks, within_blocks
from kfgen.symbolic.structure import Structure

# The motions whose function is a whole step.
WRITTEN_OUT = ("Stepped", "IntegratedStep")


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


def _regressed(
    J: np.ndarray, noise: np.ndarray, curved: Curved | None, blocks: Blocks
) -> tuple[np.ndarray, np.ndarray]:
    """The last error that the curved rows depend on lies in the block of them all."""
    if not curved:
        return J, noise
    rows, reach = curved
    block = next(block for block in blocks if reach - 1 in block)
    J, noise = J.copy(), np.diag(noise) if noise.ndim == 1 else noise.copy()
    J[np.ix_(rows, [i for i in block if i < reach])] = np.nan
    noise[np.ix_(rows, rows)] = np.nan
    return J, noise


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
    F, Q = _regressed(F, Q, structure.curved, structure.blocks)
    known = []
    for sensor, group in zip(sensors, structure.groups, strict=True):
        H, R = (constants_of(sensor.results[name]) for name in "HR")
        known.append(_regressed(H, R, group.curved, structure.blocks))
    space = space if space.rotations else Space(len(F))
    return Known(F, Q, known, structure.blocks, space)
