"""A model's equations, from the compiled algorithms run on the algebra machine."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import sympy as sp
from sympy.matrices.expressions.matexpr import MatrixElement

from kfgen.algorithms.attitudes import WithRotations
from kfgen.algorithms.forms.covariance import Standard
from kfgen.algorithms.joint import gain_for, innovation_covariance
from kfgen.algorithms.kalman_bucy import covariance_rate, optimal_terms
from kfgen.algorithms.spaces import Space
from kfgen.machines.contract import running_on
from kfgen.symbolic import tangents
from kfgen.symbolic.derive.algebra import Algebra, Formula, Term, given
from kfgen.symbolic.derive.bounded import (
    Matrix,
    is_explicit,
    mirrored,
    substituted,
    wrapped,
    zeros,
)
from kfgen.symbolic.derive.exponential import Step
from kfgen.symbolic.derive.problem import Problem, Readings

# mypy would have a term be a whole `Array`, of which these algorithms use only a part.
Operand = Any


def equations_of(problem: Problem, step: Step) -> dict[str, Term]:
    """By the names that `Derivation` gives them."""
    with running_on(Algebra()):
        found = _row(problem, step) if problem.sampled else _bucy(problem)
        if problem.continuous:
            found["riccati"] = _rate(problem, problem.continuous)
    return {"P": found["riccati"]} | found


def _sensors(readings: Readings) -> tuple[Operand, Operand, Operand, Operand]:
    """H, R, S and z."""
    return (
        given("H", readings.H),
        given("R", readings.R, symmetric=True),
        given("S", readings.S),
        given("z", readings.z),
    )


def _dynamics(problem: Problem) -> tuple[Operand, Operand]:
    return given("A", problem.F), given("Q", problem.Q, symmetric=True)


def _previous(problem: Problem) -> Operand:
    return given("P_previous", problem.P, symmetric=True)


def _state(x: Term, P: Operand) -> Operand:
    state: Operand = Standard(Space(len(P)))
    state.x[:] = x
    state.load(P)
    return state


def _wrapped(vector: Term, angles: Sequence[int]) -> Term:
    return vector.mapped(functools.partial(wrapped, rows=angles))


def _corrected(
    prior: Term, gain: Term, P: Term, readings: Readings, expected: Term
) -> Operand:
    state = _state(prior, P)
    e = state.space.local(given("z", readings.z), expected)
    state.correct(gain @ _wrapped(e, readings.angles))
    return state


def _row(problem: Problem, step: Step) -> dict[str, Term]:
    """One predict and one update, and the recursion from prior to prior."""
    model, readings, previous = problem.model, problem.readings, _previous(problem)
    angles = [model.states.index(angle) for angle in model.angles]
    F, f = given("F", step.F), given("f", step.f)
    state = _state(f, previous)
    state.predict(F, given("Q", step.Q, symmetric=True))
    found = {"x_prior": _wrapped(f, angles), "P_prior": state.P.term}

    def at_prediction(matrix: Matrix) -> Matrix:
        values = dict(zip(model.states, found["x_prior"].value, strict=True))
        return substituted(matrix, values | {problem.t: problem.row_time})

    H, R, S, z = _sensors(readings)
    prior: Operand = found["P_prior"].called("P_prior", symmetric=True)
    H_prior, R_prior = H.mapped(at_prediction), R.mapped(at_prediction)
    spread: Operand = innovation_covariance(prior, H_prior, R_prior)
    found["innovation_cov"], spread = spread, spread.called("innovation_cov", True)
    cross = prior @ H_prior.T
    gain: Operand = gain_for(cross, spread, z)
    found["gain"], gain = gain, gain.called("gain")
    expected = given("h(x_prior)", readings.h).mapped(at_prediction)
    state = _corrected(f.called("x_prior"), gain, prior, readings, expected)
    state.downdate_together(H_prior, R_prior, cross.T, gain.T)
    found |= {"x": _wrapped(state.x.term, angles), "P": state.P.term}
    if model._rotations or model._reading_space.rotations:
        found |= _with_rotations(problem, found, expected, state)

    # The next state's prior is its prediction, updated by the last row's reading.
    spread = innovation_covariance(previous, H, R)
    cross = F @ previous @ H.T + S
    gain = gain_for(cross, spread.called("Re", symmetric=True), z)
    state = _state(f, found["P_prior"])
    state.downdate_together(H, R, cross.T, gain.called("Kp").T)
    return found | {"Re": spread, "Kp": gain, "riccati": state.P.term}


def _with_rotations(
    problem: Problem, found: dict[str, Term], expected: Term, state: Operand
) -> dict[str, Term]:
    """x and P, where sums are those of `WithRotations`."""
    model, readings = problem.model, problem.readings
    space, gain, prior = model._space, found["gain"].called("gain"), found["x_prior"]

    def lazily(text: str, rows: int, columns: int, find: Callable) -> Operand:
        return Term(Formula(text, f"{text}'"), (rows, columns), find)

    def innovation() -> Matrix:
        return tangents.difference(model._reading_space, readings.z, expected.value)

    e = lazily("local(z, h(x_prior))", gain.shape[1], 1, innovation)
    d = gain @ _wrapped(e, readings.angles)
    if not isinstance(space, WithRotations):
        x = prior.called("x_prior") + d
        return {"x": _wrapped(x, space.angles)}

    def entries() -> list[sp.Expr]:
        pick = (lambda m, *at: m[at]) if is_explicit(d.value) else MatrixElement
        return [pick(d.value, i, 0) for i in range(space.errors)]

    def moved() -> Matrix:
        return tangents.retracted(space, prior.value, entries())

    n = space.errors
    state.predict(lazily("J", n, n, lambda: tangents.reset(space, entries())), None)
    x = lazily(f"retract(x_prior, {d.formula.text})", space.size, 1, moved)
    return {"x": _wrapped(x, space.angles), "P": state.P.term}


def _rate(problem: Problem, readings: Readings) -> Term:
    """dP/dt under these continuous sensors."""
    terms = optimal_terms(*_dynamics(problem), *_sensors(readings))
    rate: Operand = covariance_rate(_previous(problem), *terms)
    return rate.mapped(mirrored)


def _bucy(problem: Problem) -> dict[str, Term]:
    readings, previous, n = problem.readings, _previous(problem), len(problem.f)
    (H, R, S, z), f = _sensors(readings), given("f", problem.f)
    gain: Operand = gain_for(previous @ H.T + S, R, z)
    expected = given("h", readings.h)
    state = _corrected(f, gain.called("gain"), previous, readings, expected)
    A, Q = _dynamics(problem)
    unseen: Operand = given("0", zeros(n, n))
    rate: Operand = covariance_rate(previous, A, Q, unseen)
    return {
        "x_prior": f,
        "P_prior": rate,
        "innovation_cov": R,
        "gain": gain,
        "x": state.x.term,
    }
