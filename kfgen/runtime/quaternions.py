"""Runtime: checking that what should be rotations are unit quaternions."""

from collections.abc import Sequence

import numpy as np

from kfgen.algorithms.attitudes import NO_DIFFUSE_ROTATION, UNIT_SLACK, unit_message
from kfgen.algorithms.spaces import Space


def norms_in(
    space: Space, values: np.ndarray, names: Sequence[str], where: str
) -> list:
    """Of each rotation. A missing one passes."""
    found = [np.linalg.norm(values[..., i : i + 4], axis=-1) for i in space.rotations]
    for first, norms in zip(space.rotations, found, strict=True):
        for place in map(
            tuple, np.argwhere(np.abs(np.atleast_1d(norms) - 1) > UNIT_SLACK)
        ):
            row = f", in row {place[-1]}," * (values.ndim > 2)
            raise ValueError(
                unit_message(where + row, names[first], np.atleast_1d(norms)[place])
            )
    return found


def with_unit_rotations(
    space: Space, x: np.ndarray, names: Sequence[str], where: str, is_scalar: bool
) -> np.ndarray:
    """One number for all states leaves the rotations at the identity."""
    for first in space.rotations if is_scalar else ():
        x[:, first : first + 4] = 1, 0, 0, 0
    for first, norms in zip(
        space.rotations, norms_in(space, x, names, where), strict=True
    ):
        x[:, first : first + 4] /= norms[:, None]
    return x


def refuse_diffuse_rotations(space: Space, P: np.ndarray) -> None:
    for row in map(space.row_of, space.rotations):
        if np.isinf(P[:, row : row + 3]).any():
            raise ValueError(NO_DIFFUSE_ROTATION)
