"""The prediction over one row, for each kind of dynamics."""

import sympy as sp

from kfgen.symbolic.curvature import JUMPS
from kfgen.symbolic.derive.bounded import Matrix, is_explicit
from kfgen.symbolic.derive.exponential import Step, exact_step
from kfgen.symbolic.derive.problem import Problem


def one_step(problem: Problem) -> Step:
    """Symbols stand in for a step that has no closed form.

    With only continuous sensors there are no steps, and these are the rates.
    """
    model, f, F, Q = problem.model, problem.f, problem.F, problem.Q
    if model.derivative is None or problem.sampled is None:
        return Step(f, F, Q)
    # A jump in a state leaves no trace in the Jacobian.
    varies = problem.varies(F, Q, *f.atoms(*JUMPS)) or f.has(problem.t)
    varies = varies or bool(model._rotations or model._input_noise)
    if not varies and problem.continuous is None and is_explicit(Q):
        drive = f.xreplace(dict.fromkeys(model.states, sp.S.Zero))
        states = Matrix(model.states)
        if step := exact_step(F, drive, Q, states, problem.dt, problem.defaults):
            return step
    Phi, Q_step = (sp.MatrixSymbol(name, *F.shape) for name in ("Phi", "Q_step"))
    return Step(problem.x_prior, Phi, Q_step)
