"""Riccati: the model's constant matrices, and their steady state."""

import functools
from collections.abc import Sequence

import numpy as np

from kfgen.machines.contract import running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.machines.storage import dense
from kfgen.runtime.riccati.solver import SteadyState, solve_steady_state
from kfgen.runtime.spec import Row, Spec
from kfgen.runtime.step.motions import Stepped
from kfgen.runtime.step.sensors import sensors_at


def require_linear(spec: Spec, what: str) -> None:
    if spec.modes:
        raise ValueError(
            f"{what} needs a linear model, but the covariance of an IMM depends on the "
            "data; use filter, or one of its modes"
        )
    if "x" in spec.uses.matrices:
        raise ValueError(
            f"{what} needs a linear model, but a Jacobian or a noise of {spec.name} "
            "depends on the states, so its covariance depends on the data; use filter"
        )


def require_constant(spec: Spec) -> None:
    require_linear(spec, "a steady state")
    if "t" in spec.uses.matrices:
        raise ValueError(f"{spec.name} has no steady state: its matrices change with t")
    if len({group.continuous for group in spec.groups}) > 1:
        raise ValueError(
            "a steady state needs sensors that are all continuous or all sampled; "
            "run filter until P repeats"
        )


def matrices_at(spec: Spec, x: np.ndarray, row: Row) -> list[np.ndarray]:
    """F, H, Q, R and G S: those of a step, or with continuous sensors of dx/dt."""
    with running_on(NumpyMachine()):
        step = (Stepped if spec.flow else spec.motion)(spec).step(x, row)
        _, H, R, S = sensors_at(spec, x, row)
        S = S if step.cross is None else dense(step.cross) @ S
        return list(map(np.asarray, (dense(step.jacobian), H, dense(step.noise), R, S)))


@functools.lru_cache(maxsize=8)
def steady_state_at(
    spec: Spec, params: Sequence[float], dt: float, u: Sequence[float]
) -> SteadyState:
    require_constant(spec)
    if spec.time_invariant:
        zero = np.float64(0)
        row = Row(np.array(u), np.float64(dt), zero, zero, np.array(params))
        F, H, Q, R, S = matrices_at(spec, np.zeros(spec.space.size), row)
        continuous = bool(spec.flow)
        return solve_steady_state(
            F, H, Q, R, S, continuous=continuous, states=spec.states
        )
    raise AssertionError("a model that changes was not refused")
