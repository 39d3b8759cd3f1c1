"""The model's constant matrices, and their steady state."""

import functools
from collections.abc import Sequence

import numpy as np

from kfgen.runtime.slots import MODEL
from kfgen.runtime.steady_solver import SteadyState
from kfgen.runtime.track import Row, stacked_sensors
from kfgen.symbolic.algorithms.ops import Machine, running_on
from kfgen.symbolic.algorithms.storage import dense


def require_linear(what: str) -> None:
    if "x" in MODEL.uses["matrices"]:
        raise ValueError(
            f"{what} needs a linear model, but a Jacobian or a noise of {MODEL.name} "
            "depends on the states, so its covariance depends on the data; use filter"
        )


def require_constant() -> None:
    require_linear("a steady state")
    if "t" in MODEL.uses["matrices"]:
        raise ValueError(
            f"{MODEL.name} has no steady state: its matrices change with t"
        )
    if len({group.continuous for group in MODEL.groups}) > 1:
        raise ValueError(
            "a steady state needs sensors that are all continuous or all sampled; "
            "run filter until P repeats"
        )


@functools.lru_cache(maxsize=8)
def steady_state_at(
    params: Sequence[float], dt: float, u: Sequence[float]
) -> SteadyState:
    require_constant()
    x, zero, continuous = (
        np.zeros(len(MODEL.states)),
        np.float64(0),
        MODEL.groups[0].continuous,
    )
    row = Row(np.array(u), np.float64(dt), zero, zero, np.array(params))
    with running_on(Machine()):
        if continuous:
            motion = MODEL.dynamics(x, row.u, row.dt, zero, row.params)
        else:
            motion = MODEL.motion().step(x, row)
        _, F, Q, *G = map(dense, motion)
        _, H, R, S = stacked_sensors(x, row)
    return MODEL.solver(
        F, H, Q, R, G[0] @ S if G else S, continuous=continuous, states=MODEL.states
    )
