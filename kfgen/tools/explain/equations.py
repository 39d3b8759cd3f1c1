"""The sections on the filter's equations and the Riccati equation."""

import contextlib
import re
from collections.abc import Iterator

from kfgen.algorithms import kalman_bucy
from kfgen.algorithms.forms.table import FORMS, stated_equations
from kfgen.symbolic.derive import Derivation, NoClosedFormError
from kfgen.symbolic.derive.bounded import is_explicit, is_zero, size
from kfgen.symbolic.derive.derivation import formulas_of
from kfgen.symbolic.derive.problem import Problem
from kfgen.tools.explain.declaration import component_names, state_names
from kfgen.tools.explain.document import Block, Formulas, Value
from kfgen.tools.explain.shorthand import abbreviated

LARGEST_WRITTEN_OUT = 250
MOST_STATES_WRITTEN_OUT = 8

_SHORTER = {"P_previous": "P", "innovation_cov": "Re", "gain": "K"}


def _title(form: str) -> str:
    named = re.match(r"The (.+?) form", FORMS[form].__doc__ or "")
    return named[1] if named else form


def _formula(problem: Problem, found: Derivation, name: str, label: str = "") -> str:
    stepped = problem.model.derivative is not None and not problem.continuous
    names = _SHORTER | ({"Q": "Qd"} if stepped else {})
    text = f"{label or name} = {formulas_of(found)[name]}"
    return re.sub(r"\w+", lambda word: names.get(word[0], word[0]), text)


def _prediction(problem: Problem, found: Derivation, form: str) -> Iterator[Block]:
    if problem.continuous:
        yield (
            "Over each step, integrate the Kalman-Bucy equations of the continuous "
            "sensors, with the row's reading z held."
        )
        lines = stated_equations(kalman_bucy)
        if is_zero(problem.continuous.S):
            lines = [line.replace("(P H' + S)", "P H'") for line in lines]
        yield Formulas(lines)
        return
    mean = ["x_prior = f(x)"]
    if problem.model.derivative is None:
        yield "Predict, with F at the last estimate x:"
    else:
        yield "Predict, by following dx/dt = f(x) over the step with the inputs held:"
        mean = ["x_prior = x + integral f(x(s)) ds"]
    yield Formulas([*mean, _formula(problem, found, "P_prior")])
    if FORMS[form].factored:
        yield "P is never formed. Its new factors come from the old and from Q's."
    if not is_zero(problem.readings.S):
        yield (
            "After a reading, the prediction also uses what that reading revealed of "
            "the noise. With J = S R^-1 and the h, H and z of that row, f + J (z - h), "
            "F - J H and Q - J S' take the places of f, F and Q."
        )


def _written_out(lead: str, values: list[Value]) -> Iterator[Block]:
    small = [
        value
        for value in values
        if is_explicit(value.matrix) and size(value.matrix) <= LARGEST_WRITTEN_OUT
    ]
    if small:
        yield lead
        yield from abbreviated(small)


def filter_section(problem: Problem, found: Derivation, form: str) -> Iterator[Block]:
    model, x = problem.model, state_names(problem.model)
    z = component_names(model, problem.sampled is None)
    yield from _prediction(problem, found, form)
    if problem.sampled:
        yield f"Update in the {_title(form)} form, with H at x_prior:"
        lines = stated_equations(FORMS[form])
        at = next((i + 1 for i, line in enumerate(lines) if line.startswith("K =")), 0)
        lines.insert(at, _formula(problem, found, "x"))
        yield Formulas([_formula(problem, found, "innovation_cov"), *lines])
    notes = {
        "Sensors apply in their order, each at the estimate that the last one "
        "left.": sum(not sensor.continuous for sensor in model.sensors) > 1,
        "Angles wrap to [-pi, pi).": model.angles
        or any(sensor.angles for sensor in model.sensors),
        "A gate skips a reading whose squared Mahalanobis distance is beyond its "
        "chi-square quantile.": any(sensor.gate for sensor in model.sensors),
        "After each sensor, P becomes J P J' for the right Jacobian J of the "
        "rotations' corrections.": model._rotations,
        "An estimate outside the bounds moves to the nearest point inside, in the "
        "metric of P.": model._bounds,
        "An iterated update repeats, with h and H linearised at the new x.": any(
            sensor.iterations > 1 for sensor in model.sensors
        ),
    }
    if remarks := " ".join(filter(notes.get, notes)):
        yield remarks
    if len(x) > MOST_STATES_WRITTEN_OUT or (problem.sampled and problem.continuous):
        return
    values = []
    if problem.sampled:
        values.append(Value("P_prior", found.P_prior, x, x))
        values.append(Value("Re", found.innovation_cov, z, z))
    values.append(Value("K", found.gain, x, z))
    yield from _written_out("For this model, in the entries of the last P:", values)


def riccati_section(problem: Problem, found: Derivation) -> Iterator[Block]:
    x = state_names(problem.model)
    if problem.continuous:
        name = "dP/dt"
        yield "Under the continuous sensors, the covariance follows:"
        yield Formulas([_formula(problem, found, "riccati", name)])
    else:
        name = "P_next"
        yield "From one row's prior P to the next, with the predictor gain Kp:"
        steps = [_formula(problem, found, step) for step in ("Re", "Kp")]
        yield Formulas([*steps, _formula(problem, found, "riccati", name)])
    if len(x) <= MOST_STATES_WRITTEN_OUT:
        yield from _written_out("For this model:", [Value(name, found.riccati, x, x)])
    with contextlib.suppress(NoClosedFormError):
        solution = found.riccati_solution()
        yield "Its solution, from P0 at time 0:"
        yield from abbreviated([Value("P(t)", solution, x, x)])
