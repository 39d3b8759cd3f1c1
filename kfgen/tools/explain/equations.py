"""The sections on the filter's equations and the Riccati equation."""

import contextlib
from collections.abc import Iterator

from kfgen.symbolic.derive import Derivation, NoClosedFormError
from kfgen.symbolic.derive.bounded import is_explicit, is_zero, size
from kfgen.symbolic.derive.problem import Problem, Readings
from kfgen.tools.explain.declaration import component_names, state_names
from kfgen.tools.explain.document import Block, Formulas, Value
from kfgen.tools.explain.shorthand import abbreviated

LARGEST_WRITTEN_OUT = 250
MOST_STATES_WRITTEN_OUT = 8

_GAIN = ["Re = H P_prior H' + R", "K = P_prior H' Re^-1", "x = x_prior + K e"]
UPDATES = {
    "joseph": [*_GAIN, "P = (I - K H) P_prior (I - K H)' + K R K'"],
    "standard": [*_GAIN, "P = (I - K H) P_prior"],
    "information": [
        "P^-1 = P_prior^-1 + H' R^-1 H",
        "K = P H' R^-1",
        "x = x_prior + K e",
    ],
    "sqrt": [
        "P_prior = U_prior' diag(d_prior) U_prior",
        "a = diag(d_prior) U_prior H'",
        "Re = H U_prior' a + R",
        "K = U_prior' a Re^-1",
        "x = x_prior + K e",
        "V' diag(d) V = diag(d_prior) - a Re^-1 a'",
        "U = V U_prior",
    ],
}
FORM_NAMES = {"joseph": "Joseph", "sqrt": "square-root"}


def _noise(problem: Problem) -> str:
    return "Q" if problem.model.derivative is None else "Qd"


def _kalman_bucy(readings: Readings) -> list[str]:
    cross = "P H'" if is_zero(readings.S) else "(P H' + S)"
    return [
        f"K = {cross} R^-1",
        "dx/dt = f(x) + K (z - h(x))",
        "dP/dt = A P + P A' + Q - K R K'",
    ]


def _prediction(problem: Problem, form: str) -> Iterator[Block]:
    if problem.continuous:
        yield (
            "Over each step, integrate the Kalman-Bucy equations of the continuous "
            "sensors, with the row's reading z held."
        )
        yield Formulas(_kalman_bucy(problem.continuous))
        return
    mean = ["x_prior = f(x)"]
    if problem.model.derivative is None:
        yield "Predict, with F at the last estimate x:"
    else:
        yield "Predict, by following dx/dt = f(x) over the step with the inputs held:"
        mean = ["x_prior = x + integral f(x(s)) ds"]
    if form != "sqrt":
        yield Formulas([*mean, f"P_prior = F P F' + {_noise(problem)}"])
    else:
        spread = f"(U F')' diag(d) (U F') + {_noise(problem)}"
        yield Formulas([*mean, f"U_prior' diag(d_prior) U_prior = {spread}"])
        yield (
            "P = U' diag(d) U is never formed. Weighted Gram-Schmidt finds the new "
            "factors from U F' and the factors of the noise."
        )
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
    yield from _prediction(problem, form)
    if problem.sampled:
        yield f"Update in the {FORM_NAMES.get(form, form)} form, with H at x_prior:"
        yield Formulas(["e = z - h(x_prior)", *UPDATES[form]])
    notes = {
        "Sensors apply in their order, each at the estimate that the last one "
        "left.": sum(not sensor.continuous for sensor in model.sensors) > 1,
        "Angles wrap to [-pi, pi).": model.angles
        or any(sensor.angles for sensor in model.sensors),
        "A gate skips a reading whose squared Mahalanobis distance is beyond its "
        "chi-square quantile.": any(sensor.gate for sensor in model.sensors),
        "An iterated update repeats, with h and H linearised at the new x.": any(
            sensor.iterations > 1 for sensor in model.sensors
        ),
    }
    if remarks := " ".join(filter(notes.get, notes)):
        yield remarks
    if len(x) > MOST_STATES_WRITTEN_OUT or (problem.sampled and problem.continuous):
        return
    if problem.sampled:
        values = [
            Value("P_prior", found.P_prior, x, x),
            Value("Re", found.innovation_cov, z, z),
        ]
    else:
        values = []
    values.append(Value("K", found.gain, x, z))
    yield from _written_out("For this model, in the entries of the last P:", values)


def riccati_section(problem: Problem, found: Derivation) -> Iterator[Block]:
    x = state_names(problem.model)
    if problem.continuous:
        name = "dP/dt"
        cross = "P H'" if is_zero(problem.continuous.S) else "(P H' + S)"
        learnt = "P H' R^-1 H P" if cross == "P H'" else f"{cross} R^-1 {cross}'"
        yield "Under the continuous sensors, the covariance follows:"
        yield Formulas([f"dP/dt = A P + P A' + Q - {learnt}"])
    else:
        name = "P_next"
        cross = "F P H'" if is_zero(problem.readings.S) else "(F P H' + S)"
        yield "From one row's prior P to the next, with the predictor gain Kp:"
        yield Formulas(
            [
                "Re = H P H' + R",
                f"Kp = {cross} Re^-1",
                f"P_next = F P F' + {_noise(problem)} - Kp Re Kp'",
            ]
        )
    if len(x) <= MOST_STATES_WRITTEN_OUT:
        yield from _written_out("For this model:", [Value(name, found.riccati, x, x)])
    with contextlib.suppress(NoClosedFormError):
        solution = found.riccati_solution()
        yield "Its solution, from P0 at time 0:"
        yield from abbreviated([Value("P(t)", solution, x, x)])
