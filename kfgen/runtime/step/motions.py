"""Step: the ways a model moves from one row to the next."""

import functools
import math

from kfgen.algorithms.discretise import (
    Step,
    exact_step,
    settle_block,
)
from kfgen.algorithms.integration import TOO_LONG, Attempt, integrated, runge_kutta
from kfgen.algorithms.moments import Moments
from kfgen.machines.contract import machine
from kfgen.machines.ops import copied, only_if, zeros
from kfgen.machines.protocols import Condition, Scalar, Stored
from kfgen.machines.storage import dense
from kfgen.runtime.spec import Row, Spec


class Stepped:
    """The model's function gives the next state, its Jacobian and its noise."""

    is_rough: Condition = False
    most_steps = 1e6

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    def step(self, x: Stored, row: Row) -> Moments:
        return Moments(*self.spec.dynamics(x, row.u, row.dt, row.start, row.params))


def slope_at(spec: Spec, x: Stored, t: Scalar, row: Row) -> Step:
    f, F, Q = map(dense, spec.dynamics(x, row.u, row.dt, t, row.params))
    return f, F, Q


class IntegratedStep(Stepped):
    """The model's function is a Runge-Kutta step."""

    def attempt(self, x: Stored, t: Scalar, dt: Scalar, row: Row) -> Attempt:
        return Attempt(*self.spec.dynamics(x, row.u, dt, t, row.params))

    def step(self, x: Stored, row: Row) -> Moments:
        attempt = functools.partial(self.attempt, row=row)
        if self.spec.substeps:
            whole = attempt(x, row.start, row.dt)
            self.is_rough = ~whole.is_within(TOO_LONG)
            return Moments(*whole[:3])
        return Moments(*integrated(attempt, x, row.start, row.dt, self.most_steps))


class Integrated(IntegratedStep):
    """The model's function gives dx/dt, its Jacobian and its noise density."""

    def attempt(self, x: Stored, t: Scalar, dt: Scalar, row: Row) -> Attempt:
        spec, slope = self.spec, functools.partial(slope_at, self.spec, row=row)
        return runge_kutta(slope, x, t, dt, spec.substeps or 1, "t" in spec.uses.model)


class Exponential(Stepped):
    """The model's function gives c, A and Q of dx/dt = A x + c + noise.

    The exponential is kept for as long as dt, A and Q stay the same.
    """

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        n = spec.space.errors + spec.held
        self.dt = zeros(1) + math.nan
        self.A, self.Q, self.F, self.held, self.noise = (zeros(n, n) for _ in range(5))

    def step(self, x: Stored, row: Row) -> Moments:
        c, A, Q = self.spec.dynamics(x, row.u, row.dt, row.start, row.params)
        changed = self.dt[0] != row.dt
        for kept, new in ((self.A, A), (self.Q, Q)):
            for place, value in new.entries.items():
                if type(value) is not float:
                    changed = changed | (kept[place] != value)
        for _ in only_if(changed, rare=True):
            self.dt[0], self.A[:], self.Q[:] = row.dt, dense(A), dense(Q)
            step = exact_step(self.A, self.Q, row.dt, self.spec.terms)
            self.F[:], self.held[:], self.noise[:] = step
        f = self.F @ dense(x)
        return Moments(f + self.held @ dense(c) if c.entries else f, self.F, self.noise)


class Unobserved(Stepped):
    """For a model with a `flow`: the step of its error if no sensor were reading."""

    def step(self, x: Stored, row: Row) -> Moments:
        rate, A, Q = slope_at(self.spec, x, row.start, row)
        F, held, noise = exact_step(A, Q, row.dt, self.spec.terms)
        return Moments(dense(x) + held @ rate, F, noise)


def idle_row(spec: Spec, dt: Scalar, params: Stored) -> Row:
    """With the inputs and the time at zero."""
    u, zero = zeros(len(spec.inputs) + 1), machine().number(0.0)
    if spec.input_space:
        for first in spec.input_space.rotations:
            u[first] = 1.0
    return Row(u, machine().number(dt), zero, zero, params)


def at_rest(
    spec: Spec, dt: Scalar, params: Stored, x: Stored, P: Stored
) -> tuple[Stored, Stored]:
    """The start, where what rests has the moments that a step leaves as they are."""
    if not any(spec.rest):
        return x, P
    x, P, row_of = copied(dense(x)), copied(dense(P)), spec.space.row_of
    for i in spec.rest.means:
        x[i] = 0.0
    f, F, Q = map(dense, spec.motion(spec).step(x, idle_row(spec, dt, params))[:3])
    if spec.rest.variances:
        settle_block(F, Q, P, list(map(row_of, spec.rest.variances)))
    if spec.rest.means:
        shift = zeros(len(P))
        drift = dense(spec.space.local(f, x))
        settle_block(F, drift, shift, list(map(row_of, spec.rest.means)))
        x[:] = spec.space.retract(x, shift)
    return x, P
