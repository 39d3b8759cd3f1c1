"""The equations of a model's filter."""

from functools import cached_property

import sympy as sp

from kfgen.model import Model
from kfgen.model.frozen import Frozen
from kfgen.symbolic.derive import steady, transient
from kfgen.symbolic.derive.bounded import (
    Matrix,
    difference,
    inverse,
    mirrored,
    product,
    substituted,
    total,
    transposed,
    wrapped,
)
from kfgen.symbolic.derive.display import as_latex, as_text
from kfgen.symbolic.derive.errors import NoClosedFormError, Obstacle
from kfgen.symbolic.derive.exponential import Step
from kfgen.symbolic.derive.outline import outline
from kfgen.symbolic.derive.prediction import one_step
from kfgen.symbolic.derive.problem import Problem, Readings, state_problem


def derive(model: Model) -> "Derivation":
    """The model's filter equations, as sympy matrices in its own symbols."""
    if not isinstance(model, Model):
        raise TypeError(f"derive takes a kfgen.Model, not {type(model).__name__}")
    return Derivation(state_problem(model))


class Derivation(Frozen):
    """One predict and one update, with all sensors stacked.

    The states stand for the last estimate, `P_previous` for its covariance, `z` for
    the readings, and `kfgen.t` for the start of the step. Substitute numbers for them
    to get the filter's numbers. A result too large to write out is an unevaluated
    matrix expression: call `doit()` after substituting.

    With only continuous sensors, `x` and `P` are the rates dx/dt and dP/dt, and
    `x_prior` and `P_prior` are those rates with no readings.
    """

    _problem: Problem
    _model: Model

    def __init__(self, problem: Problem) -> None:
        self._set(_problem=problem, _model=problem.model)

    @property
    def P_previous(self) -> Matrix:
        """A symmetric matrix of symbols, named like P_pos_vel."""
        return self._problem.P

    @property
    def z(self) -> Matrix:
        """Symbols named after the components, with z_ in front of a name in use."""
        return self._problem.readings.z

    @property
    def F(self) -> sp.MatrixExpr:
        """The Jacobian of one step; with only continuous sensors, that of dx/dt."""
        return self._step.F

    @property
    def Q(self) -> sp.MatrixExpr:
        """G Q G' over one step; with only continuous sensors, its density."""
        return self._step.Q

    @property
    def H(self) -> Matrix:
        """The Jacobian of the sensors. The update takes it at `x_prior`."""
        return self._problem.readings.H

    @cached_property
    def x_prior(self) -> Matrix:
        """The predicted state."""
        return self._step.f if self._is_bucy else wrapped(self._step.f, self._angles)

    @cached_property
    def P_prior(self) -> sp.MatrixExpr:
        """The predicted covariance."""
        if self._is_bucy:
            return self._free_rate
        spread = product(self.F, self.P_previous, transposed(self.F))
        return mirrored(total(spread, self.Q))

    @cached_property
    def innovation_cov(self) -> sp.MatrixExpr:
        """H P_prior H' + R; with only continuous sensors, the density R."""
        if self._is_bucy:
            return self._problem.readings.R
        H, R = map(self._at_prediction, (self.H, self._problem.readings.R))
        return mirrored(total(product(H, self._cross), R))

    @cached_property
    def gain(self) -> sp.MatrixExpr:
        """What multiplies the innovation."""
        return product(self._cross, inverse(self.innovation_cov))

    @cached_property
    def x(self) -> sp.MatrixExpr:
        """The updated state."""
        readings = self._problem.readings
        innovation = difference(self.z, self._at_prediction(readings.h))
        correction = product(self.gain, wrapped(innovation, readings.angles))
        x = total(self._step.f, correction)
        return x if self._is_bucy else wrapped(x, self._angles)

    @cached_property
    def P(self) -> sp.MatrixExpr:
        """The updated covariance."""
        learnt = product(self.gain, transposed(self._cross))
        return mirrored(difference(self.P_prior, learnt))

    @cached_property
    def riccati(self) -> sp.MatrixExpr:
        """The next prior covariance after the prior `P_previous`, or else dP/dt.

        It is dP/dt if any sensor is continuous, and then counts only those.
        """
        if readings := self._problem.continuous:
            free, cross, spread = (
                self._free_rate,
                self._bucy_cross(readings),
                readings.R,
            )
        else:
            readings, free = self._problem.readings, self.P_prior
            seen = product(self.P_previous, self.H.T)
            cross = total(product(self.F, seen), readings.S)
            spread = mirrored(total(product(self.H, seen), readings.R))
        learnt = product(cross, inverse(spread), transposed(cross))
        return mirrored(difference(free, learnt))

    def steady_state(self) -> steady.SteadyState:
        """`P_prior`, `P`, `gain`, `predictor_gain` and `poles` in closed form.

        The model must be linear and fall into decoupled blocks of one or two states,
        with at most one state of each measured. Otherwise raises `NoClosedFormError`.
        """
        try:
            return steady.steady_state(self._problem, self.F, self.Q)
        except Obstacle as reason:
            raise self._none_found(
                "the steady state", reason, "steady_state()"
            ) from None

    def riccati_solution(self) -> Matrix:
        """P as a function of `kfgen.t`, from the model's P0 at time 0.

        The model must be linear, with continuous sensors and no coupling between
        states. Otherwise raises `NoClosedFormError`.
        """
        try:
            return transient.riccati_solution(self._problem)
        except Obstacle as reason:
            call = "riccati(t)" if self._problem.continuous else "gains(steps)"
            raise self._none_found("P(t)", reason, call) from None

    def __repr__(self) -> str:
        title = f"The filter of model {self._model.name!r}"
        return as_text(title, *outline(self, self._problem))

    def _repr_latex_(self) -> str:
        return as_latex(*outline(self, self._problem))

    @cached_property
    def _step(self) -> Step:
        return one_step(self._problem)

    @property
    def _is_bucy(self) -> bool:
        return self._problem.sampled is None

    @property
    def _angles(self) -> list[int]:
        return [self._model.states.index(angle) for angle in self._model.angles]

    @cached_property
    def _free_rate(self) -> sp.MatrixExpr:
        """dP/dt with no readings."""
        FP = product(self._problem.F, self.P_previous)
        return total(FP, transposed(FP), self._problem.Q)

    @cached_property
    def _cross(self) -> sp.MatrixExpr:
        """The covariance of the state with the innovation."""
        if self._is_bucy:
            return self._bucy_cross(self._problem.readings)
        return product(self.P_prior, self._at_prediction(self.H).T)

    def _bucy_cross(self, readings: Readings) -> sp.MatrixExpr:
        return total(product(self.P_previous, readings.H.T), readings.S)

    def _at_prediction(self, matrix: Matrix) -> Matrix:
        if self._is_bucy:
            return matrix
        values = dict(zip(self._model.states, self.x_prior, strict=True))
        values[self._problem.t] = self._problem.row_time
        return substituted(matrix, values)

    def _none_found(self, what: str, reason: Obstacle, call: str) -> NoClosedFormError:
        return NoClosedFormError(
            f"no closed form was found for {what} of model {self._model.name!r}: "
            f"{reason}. For numbers, use the generated module: kfgen.load(model).{call}"
        )
