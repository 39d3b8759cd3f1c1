"""A model with its Jacobians, in symbols that are named by role."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

import sympy as sp

from kfgen.model import Model, Sensor, dt, t
from kfgen.model.dag import Rewriter, joined
from kfgen.symbolic.calculus import jacobian
from kfgen.symbolic.simplify import normalised
from kfgen.symbolic.singular import regular, regular_with_jacobian

Matrix: TypeAlias = sp.ImmutableMatrix

DT = sp.Symbol("dt", nonnegative=True)
TIME = sp.Symbol("t", real=True)


@dataclass(frozen=True)
class Observation:
    """One sensor: z = h(x) + v, with H = dh/dx and S = E[w v']."""

    sensor: Sensor
    h: Matrix
    H: Matrix
    R: Matrix
    S: Matrix | None


@dataclass(frozen=True)
class System:
    """x' = f(x) + G w, or dx/dt = f(x) + G w, with F = df/dx.

    The symbols are real and numbered, so a user's choice of names can change neither
    sympy's order of terms nor a rounding. `declared` maps them back.
    """

    model: Model
    x: tuple[sp.Symbol, ...]
    u: tuple[sp.Symbol, ...]
    params: tuple[sp.Symbol, ...]
    declared: dict[sp.Symbol, sp.Symbol]
    continuous: bool
    f: Matrix
    F: Matrix
    G: Matrix | None
    Q: Matrix
    observations: tuple[Observation, ...]
    x0: Matrix
    P0: Matrix | None
    """None for the stationary covariance."""

    @property
    def noise(self) -> Matrix:
        """G Q G'."""
        return self.Q if self.G is None else self.G * self.Q * self.G.T


def is_diagonal(matrix: Matrix) -> bool:
    return all(i == j for i, j in matrix.todok())


def at_origin(values: Matrix, states: Iterable[sp.Symbol]) -> Matrix:
    return values.applyfunc(Rewriter(dict.fromkeys(states, sp.S.Zero)))


def _numbered(prefix: str, declared: Iterable[sp.Symbol]) -> dict[sp.Symbol, sp.Symbol]:
    return {s: sp.Symbol(f"{prefix}{i:04}", real=True) for i, s in enumerate(declared)}


def linearise(model: Model, *, mend: bool = False) -> System:
    """With `mend` the result is fit to run, not to read.

    Removable singularities then get a series, and large expressions stay in pieces
    (see `kfgen.model.dag`).
    """
    x = _numbered("x", model.states)
    u = _numbered("u", model.inputs)
    params = _numbered("p", model.params)
    roles = {dt: DT, t: TIME} | x | u | params
    states = tuple(x.values())

    renamed = Rewriter(roles, normalised)

    def internal(matrix: Matrix | None) -> Matrix | None:
        if matrix is None:
            return None
        matrix = matrix.applyfunc(renamed)
        return matrix.applyfunc(lambda e: regular(e, DT)) if mend else joined(matrix)

    def with_jacobian(matrix: Matrix) -> tuple[Matrix, Matrix]:
        values = matrix.applyfunc(renamed)
        if mend:
            return regular_with_jacobian(list(values), states)
        return joined(values), joined(jacobian(list(values), states))

    def observation(sensor: Sensor) -> Observation:
        h, H = with_jacobian(Matrix(list(sensor.measures.values())))
        return Observation(sensor, h, H, internal(sensor.R), internal(sensor.S))

    continuous = model.derivative is not None
    f, F = with_jacobian(model.derivative if continuous else model.transition)
    return System(
        model=model,
        x=states,
        u=tuple(u.values()),
        params=tuple(params.values()),
        declared={role: symbol for symbol, role in roles.items()},
        continuous=continuous,
        f=f,
        F=F,
        G=internal(model.G),
        Q=internal(model.Q),
        observations=tuple(observation(sensor) for sensor in model.sensors),
        x0=internal(model.x0),
        P0=None if isinstance(model.P0, str) else internal(model.P0),
    )
