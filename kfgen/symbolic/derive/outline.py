"""Which equations a derivation shows, and what a reader must know about them."""

from typing import TYPE_CHECKING

import sympy as sp

from kfgen.symbolic.derive.bounded import Matrix, is_explicit, is_zero
from kfgen.symbolic.derive.display import Equation
from kfgen.symbolic.derive.problem import Problem

if TYPE_CHECKING:
    from kfgen.symbolic.derive.derivation import Derivation


def outline(found: "Derivation", problem: Problem) -> tuple[list[Equation], list[str]]:
    readings = problem.readings
    is_correlated = not is_zero(readings.S)
    equations = [
        Equation("states", "", Matrix(problem.model.states)),
        Equation("P_previous", "", found.P_previous),
        Equation("z", "", found.z),
        Equation("f", "", problem.f),
        Equation("h", "", readings.h),
    ]
    if problem.model.derivative is not None and problem.sampled:
        equations.append(Equation("df/dx", "", problem.F))
    matrices = {"F": found.F, "H": found.H, "Q": found.Q, "R": readings.R}
    matrices |= {"S": readings.S} if is_correlated else {}
    equations += [Equation(name, "", matrix) for name, matrix in matrices.items()]

    spread = "F P_previous + P_previous F' + Q"
    if problem.sampled is None:
        cross = "(P_previous H' + S)" if is_correlated else "P_previous H'"
        return equations + [
            Equation("gain", f"{cross} R^-1", found.gain),
            Equation("dx/dt", "f + gain (z - h)", found.x),
            Equation("dP/dt", f"{spread} - gain R gain'", found.riccati),
        ], []

    equations += [
        Equation("x_prior", "", found.x_prior),
        Equation("P_prior", "F P_previous F' + Q", found.P_prior),
        Equation("innovation_cov", "H P_prior H' + R", found.innovation_cov),
        Equation("gain", "P_prior H' innovation_cov^-1", found.gain),
        Equation("x", "x_prior + gain (z - h(x_prior))", found.x),
        Equation("P", "P_prior - gain H P_prior", found.P),
    ]
    if problem.continuous:
        equations.append(Equation("dP/dt", "", found.riccati))
    else:
        cross = "(F P_previous H' + S)" if is_correlated else "(F P_previous H')"
        learnt = f"{cross} (H P_previous H' + R)^-1 {cross}'"
        equations.append(Equation("riccati", f"P_prior - {learnt}", found.riccati))
    return equations, _notes(found, problem)


def _notes(found: "Derivation", problem: Problem) -> list[str]:
    model, readings = problem.model, problem.readings
    notes = {
        "The update takes H and R at x_prior.": problem.varies(readings.H, readings.R),
        "No closed form was found for a step: x_prior, Phi and Q_step stand for the "
        "integrated state, its Jacobian and the noise gathered.": not is_explicit(
            found.F
        ),
        "The exponentials cancel at small dt: evaluate them with exact numbers, "
        "then evalf.": model.derivative is not None and found.Q.has(sp.exp, sp.sin),
        "The update is that of the discrete sensors, and dP/dt that of the "
        "continuous ones.": problem.continuous is not None,
        "S enters riccati only: x_prior and P_prior follow a row with no "
        "reading.": not is_zero(readings.S),
        "The update is one pass, with every reading accepted.": any(
            sensor.gate or sensor.iterations > 1 for sensor in model.sensors
        ),
    }
    return [note for note, applies in notes.items() if applies]
