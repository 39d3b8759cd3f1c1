"""Which equations a derivation shows, and what a reader must know about them."""

import sympy as sp

from kfgen.symbolic.derive.algebra import Term
from kfgen.symbolic.derive.bounded import Matrix, is_explicit, is_zero
from kfgen.symbolic.derive.display import Equation
from kfgen.symbolic.derive.exponential import Step
from kfgen.symbolic.derive.problem import Problem


def outline(
    problem: Problem, step: Step, found: dict[str, Term]
) -> tuple[list[Equation], list[str]]:
    readings = problem.readings
    given = {"states": Matrix(problem.model.states), "P_previous": problem.P}
    given |= {"z": readings.z, "f": problem.f, "h": readings.h}
    if problem.model.derivative is not None:
        given["A"] = problem.F
    given |= {"F": step.F} if problem.sampled else {}
    given |= {"H": readings.H, "Q": step.Q, "R": readings.R}
    given |= {} if is_zero(readings.S) else {"S": readings.S}
    if problem.sampled:
        given["x_prior"] = found["x_prior"].value
        shown = {name: name for name in ("P_prior", "innovation_cov", "gain", "x", "P")}
    else:
        shown = {"gain": "gain", "dx/dt": "x"}
    if problem.continuous:
        shown["dP/dt"] = "riccati"
    else:
        shown |= {name: name for name in ("Re", "Kp", "riccati")}
    equations = [Equation(name, "", matrix) for name, matrix in given.items()]
    for label, name in shown.items():
        equations.append(Equation(label, found[name].formula.text, found[name].value))
    return equations, _notes(step, problem) if problem.sampled else []


def _notes(step: Step, problem: Problem) -> list[str]:
    model, readings = problem.model, problem.readings
    notes = {
        "The update takes H and R at x_prior.": problem.varies(readings.H, readings.R),
        "No closed form was found for a step: x_prior, Phi and Q_step stand for the "
        "integrated state, its Jacobian and the noise gathered.": not is_explicit(
            step.F
        ),
        "The exponentials cancel at small dt: evaluate them with exact numbers, "
        "then evalf.": model.derivative is not None and step.Q.has(sp.exp, sp.sin),
        "The update is that of the discrete sensors, and dP/dt that of the "
        "continuous ones.": problem.continuous is not None,
        "S enters riccati only: x_prior and P_prior follow a row with no "
        "reading.": not is_zero(readings.S),
        "P, F and H are in the errors e of q Exp(e). J is the right Jacobian of each "
        "rotation's correction.": model._rotations,
        "The bounds are left out.": model._bounds,
        "The update is one pass, with every reading accepted.": any(
            sensor.gate or sensor.iterations > 1 for sensor in model.sensors
        ),
    }
    return [note for note, applies in notes.items() if applies]
