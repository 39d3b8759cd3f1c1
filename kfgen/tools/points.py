"""Arrays of states or inputs, some of which may be angles or rotations."""

import numpy as np

from kfgen.algorithms.spaces import Space
from kfgen.machines.contract import running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.machines.storage import vector


def errors_between(space: Space, x: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """`space.local` along the last axis."""
    with running_on(NumpyMachine()):
        found = space.local(*(vector(np.moveaxis(a, -1, 0)) for a in (x, origin)))
    return np.stack([found[i] for i in range(space.errors)], axis=-1)


def normalised(space: Space, x: np.ndarray) -> np.ndarray:
    """`space.normalise` along the last axis, on a copy."""
    result = np.array(x, float)
    with running_on(NumpyMachine()):
        space.normalise(np.moveaxis(result, -1, 0))
    return result
