"""A model with its Jacobians, in symbols that are named by role."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import sympy as sp

from kfgen.algorithms.spaces import Space
from kfgen.model import Model, Sensor, dt, t
from kfgen.model.dag import Rewriter, joined
from kfgen.symbolic import tangents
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

    F, G and H are in the errors, of which a rotation has three.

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
    P0: Matrix
    """Both are zero for what rests."""
    input_noises: int = 0
    """How many of the last noises of Q are those of inputs."""
    ode: "System | None" = None
    """What is integrated, if continuous time has rotations or input noise."""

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

    space, inputs = model._space, tuple(u.values())
    turning = [states[i : i + 4] for i in model._rotations]
    turning += [inputs[i : i + 4] for i in model._input_rotations]

    def with_jacobian(
        matrix: Matrix, variables: Sequence[sp.Symbol]
    ) -> tuple[Matrix, Matrix]:
        values = matrix.applyfunc(renamed)
        if mend:
            return regular_with_jacobian(list(values), variables)
        return joined(values), joined(jacobian(list(values), variables))

    def of_errors(
        J: Matrix, image: Space, values: Matrix, by_inputs: bool = False
    ) -> Matrix:
        about = (model._input_space, inputs) if by_inputs else (space, states)
        J = tangents.in_errors(J, image, list(values), *about)
        J = tangents.without_idle_rotations(J, turning)
        return J if mend or not turning else joined(J)

    noisy = [row for noise in model._input_noise for row in noise.rows]

    def observation(sensor: Sensor) -> Observation:
        h, H = with_jacobian(Matrix(list(sensor.measures.values())), states)
        S = internal(sensor.S)
        S = S if S is None else S.col_join(Matrix.zeros(len(noisy), S.cols))
        return Observation(
            sensor, h, of_errors(H, sensor._space, h), internal(sensor.R), S
        )

    continuous = model.derivative is not None
    motion = model.derivative if continuous else model.transition
    f, J = with_jacobian(motion, states)
    image = Space(len(f)) if continuous else space
    G, Q = internal(model.G), internal(model.Q)
    if noisy:
        B = of_errors(with_jacobian(motion, inputs)[1], image, f, True)[:, noisy]
        G = (Matrix.eye(space.errors) if G is None else G).row_join(B)
        Q = Matrix(sp.diag(Q, *(internal(noise.V) for noise in model._input_noise)))
    system = System(
        model=model,
        x=states,
        u=inputs,
        params=tuple(params.values()),
        declared={role: symbol for symbol, role in roles.items()},
        continuous=continuous,
        f=f,
        F=of_errors(J, image, f),
        G=G,
        Q=Q,
        observations=tuple(observation(sensor) for sensor in model.sensors),
        x0=internal(model._start.x0),
        P0=internal(model._start.P0),
        input_noises=len(noisy),
    )
    return (
        _with_ode(system, J) if continuous and (noisy or model._rotations) else system
    )


def _with_ode(system: System, J: Matrix) -> System:
    """It has dq/dt = q (0, rate) / 2, and each input's error as a constant state.

    J is the Jacobian of the rates. An error e has de/dt = -rate x e + the rate's error.
    """
    space, held = system.model._space, system.input_noises
    up, own = tangents.lift(space, system.x), system.Q.rows - held
    G = up if system.G is None else up * system.G
    rates = [sp.Dummy() for _ in system.f]
    turning = jacobian(list(up * Matrix(rates)), system.x)
    turning = turning.xreplace(dict(zip(rates, system.f, strict=True)))
    F = sp.Matrix(system.F)
    for row in map(space.row_of, space.rotations):
        rows = slice(row, row + 3)
        x, y, z = system.f[rows, 0]
        F[rows, rows] += sp.Matrix([[0, z, -y], [-z, 0, x], [y, -x, 0]])

    def padded(matrix: Matrix) -> Matrix:
        return matrix.col_join(Matrix.zeros(held, matrix.cols))

    ode = replace(
        system,
        x=(*system.x, *(sp.Symbol(f"e{i:04}", real=True) for i in range(held))),
        f=padded(up * system.f),
        F=padded((turning + up * J).row_join(G[:, own:])),
        G=padded(G[:, :own]),
        Q=system.Q[:own, :own],
    )
    return replace(system, F=Matrix(F), ode=ode)
