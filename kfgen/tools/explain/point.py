"""A model's matrices as numbers, from the functions that its filter runs."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from kfgen.compiler import Compiled
from kfgen.machines.contract import running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.machines.storage import dense
from kfgen.runtime.errors import NoSteadyStateError
from kfgen.runtime.riccati.solver import SteadyState, solve_steady_state
from kfgen.runtime.riccati.steady import matrices_at
from kfgen.runtime.spec import Row
from kfgen.symbolic.calculus import jacobian
from kfgen.symbolic.derive.bounded import is_zero
from kfgen.symbolic.system import DT, TIME
from kfgen.symbolic.tangents import in_errors
from kfgen.tools.explain.declaration import state_names
from kfgen.tools.points import normalised
from kfgen.tools.wording import assignments


class Point(NamedTuple):
    x: np.ndarray
    u: np.ndarray
    t: float


class Matrices(NamedTuple):
    """F and Q are those of a step; with a continuous sensor, those of dx/dt."""

    F: np.ndarray
    H: np.ndarray
    Q: np.ndarray
    R: np.ndarray
    S: np.ndarray

    @property
    def are_finite(self) -> bool:
        return all(np.isfinite(matrix).all() for matrix in self)


class Evaluator:
    """Works at the default params and step. Nothing here is compiled by numba."""

    def __init__(self, compiled: Compiled) -> None:
        self.system, self.model = compiled.system, compiled.system.model
        self.uses = compiled.structure.uses["matrices"]
        self.states = state_names(self.model)
        self.dt = self.model.dt or 1.0
        self._spec = compiled.spec
        self._params = np.array(list(self.model.params.values()), float)
        with running_on(NumpyMachine()):
            x0 = np.asarray(dense(self._spec.start(self._params)[0]))
        u = normalised(self.model._input_space, np.ones(len(self.model.inputs)))
        self.start = Point(
            normalised(self.model._space, x0) if self.model._rotations else x0, u, 0.0
        )
        self.at_start = self.at(self.start)

    def at(self, point: Point) -> Matrices:
        time = np.float64(point.t)
        row = Row(point.u, np.float64(self.dt), time, time, self._params)
        return Matrices(*matrices_at(self._spec, point.x, row))

    def nearby(self, count: int) -> list[Point]:
        """Points that share one state near the start, with other inputs and times."""
        rng, x = np.random.default_rng(0), self.start.x
        x = x + rng.uniform(0.05, 0.15, len(x)) * np.where(x, np.abs(x), 1.0)
        x = normalised(self.model._space, x) if self.model._rotations else x
        return [
            Point(x, rng.uniform(0.5, 1.5, len(self.start.u)), rng.uniform(0.1, 10))
            for _ in range(count)
        ]

    @property
    def in_rates(self) -> bool:
        return any(sensor.continuous for sensor in self.model.sensors)

    @cached_property
    def steady_state(self) -> SteadyState | str:
        """That of the matrices at the start, or why there is none."""
        if len({sensor.continuous for sensor in self.model.sensors}) > 1:
            return "no steady state: P jumps at each sampled reading and flows between"
        if not self.at_start.are_finite:
            return "no steady state: the matrices are not finite there"
        try:
            return solve_steady_state(
                *self.at_start, continuous=self.in_rates, states=self.states
            )
        except NoSteadyStateError as error:
            return str(error)

    def input_jacobian(self) -> np.ndarray | None:
        """df/du at the start; None if no input moves the state, or it is not finite."""
        system = self.system
        B = jacobian(list(system.f), system.u) if system.u else None
        if B is None or is_zero(B):
            return None
        if not system.continuous:
            B = in_errors(
                B, self.model._space, system.f, self.model._input_space, system.u
            )
        symbols = (*system.x, *system.u, *system.params, DT, TIME)
        values = (*self.start.x, *self.start.u, *self._params, self.dt, self.start.t)
        try:
            numbers = B.xreplace(dict(zip(symbols, map(sp.Float, values), strict=True)))
            found = np.array(numbers.tolist(), float)
        except (TypeError, ValueError, ArithmeticError):
            return None
        return found if np.isfinite(found).all() else None

    def place(self) -> str:
        """The values that the matrices at the start rest on, as a phrase."""
        names = (state.name for state in self.model.states)
        start = assignments(dict(zip(names, self.start.x, strict=True)))
        stepless = self.in_rates or "dt" not in self.uses
        assumed = "" if self.model.dt else " (assumed, since the model has no default)"
        parts = {
            "the default params": bool(self.model.params),
            f"dt = {self.dt:g}{assumed}": not stepless,
            "every input held at 1": "u" in self.uses,
            "t = 0": "t" in self.uses,
            f"the linearisation at x0 ({start})": "x" in self.uses,
        }
        chosen = list(filter(parts.get, parts)) or ["the model's numbers"]
        return " and ".join(filter(None, [", ".join(chosen[:-1]), chosen[-1]]))
