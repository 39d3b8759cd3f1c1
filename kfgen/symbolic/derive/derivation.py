"""The equations of a model's filter."""

from functools import cached_property

import sympy as sp

from kfgen.model import Model
from kfgen.model.frozen import Frozen
from kfgen.symbolic.derive import steady, transient
from kfgen.symbolic.derive.algebra import Term
from kfgen.symbolic.derive.bounded import Matrix
from kfgen.symbolic.derive.display import as_latex, as_text
from kfgen.symbolic.derive.equations import equations_of
from kfgen.symbolic.derive.errors import NoClosedFormError, Obstacle
from kfgen.symbolic.derive.exponential import Step
from kfgen.symbolic.derive.outline import outline
from kfgen.symbolic.derive.prediction import one_step
from kfgen.symbolic.derive.problem import Problem, state_problem


def formulas_of(found: "Derivation") -> dict[str, str]:
    """How the algorithms reach each of its results, as in "F P_previous F' + Q"."""
    return {name: term.formula.text for name, term in found._equations.items()}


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

    def __init__(self, problem: Problem) -> None:
        self._set(_problem=problem)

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

    @property
    def x_prior(self) -> sp.MatrixExpr:
        """The predicted state."""
        return self._equations["x_prior"].value

    @property
    def P_prior(self) -> sp.MatrixExpr:
        """The predicted covariance."""
        return self._equations["P_prior"].value

    @property
    def innovation_cov(self) -> sp.MatrixExpr:
        """H P_prior H' + R; with only continuous sensors, the density R."""
        return self._equations["innovation_cov"].value

    @property
    def gain(self) -> sp.MatrixExpr:
        """What multiplies the innovation."""
        return self._equations["gain"].value

    @property
    def x(self) -> sp.MatrixExpr:
        """The updated state."""
        return self._equations["x"].value

    @property
    def P(self) -> sp.MatrixExpr:
        """The updated covariance."""
        return self._equations["P"].value

    @property
    def riccati(self) -> sp.MatrixExpr:
        """The next prior covariance after the prior `P_previous`, or else dP/dt.

        It is dP/dt if any sensor is continuous, and then counts only those.
        """
        return self._equations["riccati"].value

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
        title = f"The filter of model {self._problem.model.name!r}"
        return as_text(title, *outline(self._problem, self._step, self._equations))

    def _repr_latex_(self) -> str:
        return as_latex(*outline(self._problem, self._step, self._equations))

    @cached_property
    def _step(self) -> Step:
        return one_step(self._problem)

    @cached_property
    def _equations(self) -> dict[str, Term]:
        return equations_of(self._problem, self._step)

    def _none_found(self, what: str, reason: Obstacle, call: str) -> NoClosedFormError:
        name = self._problem.model.name
        return NoClosedFormError(
            f"no closed form was found for {what} of model {name!r}: "
            f"{reason}. For numbers, use the generated module: kfgen.load(model).{call}"
        )
