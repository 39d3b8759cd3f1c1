"""The sections that restate the model: its functions, noises and Jacobians."""

import itertools
from collections.abc import Iterator

import sympy as sp

from kfgen.compiler import Compiled
from kfgen.model import Model, Sensor
from kfgen.symbolic.calculus import jacobian
from kfgen.symbolic.derive import Derivation
from kfgen.symbolic.derive.bounded import Matrix, is_explicit, is_zero
from kfgen.symbolic.derive.problem import Problem, Readings
from kfgen.tools.explain.document import Block, Facts, Formulas, Value
from kfgen.tools.wording import assignments, listed

MOST_SENSORS_DESCRIBED = 12


def state_names(model: Model) -> list[str]:
    """The rows of P."""
    return list(model._error_names)


def component_names(model: Model, continuous: bool) -> list[str]:
    """The rows of the innovation."""
    sensors = [sensor for sensor in model.sensors if sensor.continuous == continuous]
    return [name for sensor in sensors for name in sensor._error_names]


def _by_kind(problem: Problem) -> Iterator[tuple[str, Readings, list[str]]]:
    for kind, readings in (
        ("sampled", problem.sampled),
        ("continuous", problem.continuous),
    ):
        if readings:
            yield kind, readings, component_names(problem.model, kind == "continuous")


def _described(sensor: Sensor) -> str:
    options = {
        "continuous": sensor.continuous,
        f"angles: {listed(sensor.angles)}": sensor.angles,
        f"gate {sensor.gate}": sensor.gate,
        f"{sensor.iterations} iterations": sensor.iterations > 1,
        f"patience {sensor.patience}": sensor.patience,
    }
    return "; ".join([listed(sensor.measures), *filter(options.get, options)])


def _summary(problem: Problem, compiled: Compiled) -> Facts:
    model, uses = problem.model, compiled.structure.uses
    causes = {"u": "the inputs", "t": "time"}
    changes = " and ".join(causes[role] for role in causes if role in uses["matrices"])
    kind = [
        "nonlinear" if "x" in uses["matrices"] else "linear",
        "in discrete time" if model.derivative is None else "in continuous time",
    ]
    step = "no default" if model.dt is None else f"{model.dt:g}"
    facts = {
        "kind": " ".join(kind) + (changes and f"; its matrices change with {changes}"),
        "states": listed(model.states),
        "angles": listed(model.angles),
        "rotations": listed(model.states[i].name[:-2] for i in model._rotations),
        "bounds": listed(
            f"{low:g} <= {model.states[i]} <= {high:g}"
            for i, _, low, high in model._bounds
        ),
        "inputs": listed(model.inputs),
        "params": assignments({s.name: value for s, value in model.params.items()}),
        "dt": step if "dt" in uses["model"] else "",
        "x0": _resting(model, model._start.means),
        "P0": _resting(model, model._start.variances),
    }
    if len(model.sensors) > MOST_SENSORS_DESCRIBED:
        facts["sensors"] = listed(sensor.name for sensor in model.sensors)
    else:
        facts |= {f"sensor {s.name}": _described(s) for s in model.sensors}
    return Facts({label: fact for label, fact in facts.items() if fact})


def model_section(problem: Problem, compiled: Compiled) -> Iterator[Block]:
    model, x = problem.model, state_names(problem.model)
    is_discrete = model.derivative is None
    yield _summary(problem, compiled)
    yield (
        ("The next state is" if is_discrete else "The rate dx/dt is")
        + f" f plus noise of {'covariance' if is_discrete else 'spectral density'} Q"
        + ("." if model.G is None else ", which here stands for the model's G Q G'.")
    )
    points = [state.name for state in model.states]
    if model._rotations:
        yield (
            "A rotation is q Exp(e), and Q, P and the Jacobians are in its error e. "
            "stumpff(k, s) is the sum of (-s)^j / (2j + k)!."
        )
    yield Value("f", problem.f, points if is_discrete else x)
    yield Value("Q", problem.Q, x, x)
    for noise in model._input_noise:
        where = "Q holds" if is_discrete else "Each step also gathers"
        yield f"{where} B V B' for the noise of {noise.label}, B being its slope."
        rows = [str(i + 1) for i in range(noise.V.rows)]
        yield Value("V", noise.V, rows, rows)
    for kind, readings, z in _by_kind(problem):
        measure = "covariance" if kind == "sampled" else "spectral density"
        yield f"The {kind} sensors read h plus noise of {measure} R."
        own = [s for s in model.sensors if s.continuous == (kind == "continuous")]
        yield Value("h", readings.h, [name for s in own for name in s.measures])
        yield Value("R", readings.R, z, z)
        if not is_zero(readings.S):
            yield "S is its covariance with the noise that drives the state onward."
            yield Value("S", readings.S, x, z)
    yield "By default the filter starts from x0 with covariance P0."
    start, mark = model._start, sp.Symbol("stationary")
    x0, P0 = sp.Matrix(start.x0), sp.Matrix(start.P0)
    for i in start.means:
        x0[i] = mark
    for i, j in itertools.product(map(model._space.row_of, start.variances), repeat=2):
        P0[i, j] = mark
    yield Value("x0", sp.ImmutableMatrix(x0), points)
    if not isinstance(model.P0, str):
        yield Value("P0", sp.ImmutableMatrix(P0), x, x)


def _resting(model: Model, places: tuple[int, ...]) -> str:
    if len(places) == len(model.states):
        return "stationary"
    return "stationary for " * bool(places) + listed(model.states[i] for i in places)


def jacobian_section(problem: Problem, found: Derivation) -> Iterator[Block]:
    model, x = problem.model, state_names(problem.model)
    name = "F" if model.derivative is None else "A"
    B = jacobian(list(problem.f), model.inputs) if model.inputs else Matrix()
    by_inputs = "" if is_zero(B) else ", B = df/du"
    yield f"{name} = df/dx{by_inputs} and H = dh/dx, with states in the order above."
    yield Value(name, problem.F, x, x)
    if by_inputs:
        rows = x if B.rows == len(x) else [state.name for state in model.states]
        yield Value("B", B, rows, [symbol.name for symbol in model.inputs])
    for kind, readings, z in _by_kind(problem):
        if problem.sampled and problem.continuous:
            yield f"For the {kind} sensors:"
        yield Value("H", readings.H, z, x)
    if model.derivative is None or problem.continuous:
        return
    if problem.varies(problem.F, problem.Q) or model._rotations:
        yield "The transition F and noise Qd of a step are worked out at run time."
        return
    yield "A step of length dt has the transition F and gathers the noise Qd."
    yield Formulas(["F = expm(A dt)", "Qd = integral expm(A s) Q expm(A s)' ds"])
    if is_explicit(found.F, found.Q):
        yield Value("F", found.F, x, x)
        yield Value("Qd", found.Q, x, x)
