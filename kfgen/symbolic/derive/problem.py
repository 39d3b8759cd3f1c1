"""A model's matrices in the user's own symbols, with the sensors stacked."""

from collections.abc import Iterable
from dataclasses import dataclass

import sympy as sp

from kfgen.model import Model, dt, t
from kfgen.symbolic.derive.bounded import (
    Matrix,
    from_entries,
    mirrored,
    product,
    zeros,
)
from kfgen.symbolic.system import Observation, linearise


@dataclass(frozen=True)
class Readings:
    """z = h(x) + v for some sensors, with H = dh/dx and S = G E[w v']."""

    z: Matrix
    h: Matrix
    H: Matrix
    R: Matrix
    S: sp.MatrixExpr
    angles: tuple[int, ...]
    """Among the rows of the innovation."""


@dataclass(frozen=True)
class Problem:
    """f is the transition or the derivative, F = df/dx, and Q stands for G Q G'."""

    model: Model
    f: Matrix
    F: Matrix
    Q: sp.MatrixExpr
    sampled: Readings | None
    continuous: Readings | None
    P: Matrix
    """Symbols for a covariance."""
    x_prior: Matrix
    """Symbols for a prediction that has no closed form."""
    dt: sp.Symbol
    t: sp.Symbol
    row_time: sp.Expr
    """The end of the step that starts at t."""

    @property
    def readings(self) -> Readings:
        """The sensors of the update: the discrete ones, if there are any."""
        readings = self.sampled or self.continuous
        assert readings is not None
        return readings

    @property
    def defaults(self) -> dict[sp.Symbol, float]:
        """A typical value of each constant; 1 where the model gives none."""
        inputs = dict.fromkeys(self.model.inputs, 1.0)
        return {self.dt: self.model.dt or 1.0, **inputs, **self.model.params}

    def varies(self, *matrices: sp.MatrixExpr) -> bool:
        """Whether any of the matrices depends on the states or on time."""
        moving = {*self.model.states, self.t}
        return any(matrix.free_symbols & moving for matrix in matrices)


class _Names:
    """Hands out symbols whose names differ from the model's and from each other."""

    def __init__(self, taken: Iterable[sp.Symbol]) -> None:
        self._taken = {symbol.name for symbol in taken}

    def symbol(self, name: str, second_choice: str | None = None) -> sp.Symbol:
        if name in self._taken and second_choice:
            name = second_choice
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return sp.Symbol(name)


def state_problem(model: Model) -> Problem:
    system = linearise(model)
    own = {*model.states, *model.inputs, *model.params}
    names = _Names([*own, dt, t])

    def declared(matrix: Matrix) -> Matrix:
        return Matrix(matrix).xreplace(system.declared)

    G, Q = None if system.G is None else declared(system.G), declared(system.Q)
    if system.ode and system.input_noises:  # which are not densities
        size = model.Q.rows
        G, Q = declared(system.G)[:, :size], Q[:size, :size]

    def stacked(parts: list[Observation]) -> Readings | None:
        if not parts:
            return None
        components = [name for part in parts for name in part.sensor.measures]
        angles = {name for part in parts for name in part.sensor.angles}
        rows = [n for p in parts for n in p.sensor._error_names]
        crosses = [zeros(Q.rows, p.R.rows) if p.S is None else p.S for p in parts]
        S = declared(Matrix.hstack(*crosses))
        return Readings(
            z=Matrix([names.symbol(name, f"z_{name}") for name in components]),
            h=declared(Matrix.vstack(*(part.h for part in parts))),
            H=declared(Matrix.vstack(*(part.H for part in parts))),
            R=declared(sp.diag(*(part.R for part in parts))),
            S=S if G is None else product(G, S),
            angles=tuple(i for i, name in enumerate(rows) if name in angles),
        )

    sampled = stacked([o for o in system.observations if not o.sensor.continuous])
    continuous = stacked([o for o in system.observations if o.sensor.continuous])
    errors = model._error_names
    f, n = declared(system.f), len(errors)
    upper = {
        (i, j): names.symbol(f"P_{errors[i]}_{errors[j]}")
        for i in range(n)
        for j in range(i, n)
    }
    # A user may have declared kfgen.dt or kfgen.t to mean something else.
    step, time = (
        sp.Dummy(s.name, **s.assumptions0) if s in own else s for s in (dt, t)
    )
    used = [f, Q, G, *((sampled.h, sampled.R, sampled.S) if sampled else ())]
    has_step = system.continuous or any(M is not None and M.has(step) for M in used)
    return Problem(
        model=model,
        f=f,
        F=declared(system.F),
        Q=Q if G is None else mirrored(product(G, Q, G.T)),
        sampled=sampled,
        continuous=continuous,
        P=mirrored(from_entries(n, n, upper)),
        x_prior=Matrix([names.symbol(f"{s.name}_prior") for s in model.states]),
        dt=step,
        t=time,
        row_time=time + (step if has_step else model.dt or 1),
    )
