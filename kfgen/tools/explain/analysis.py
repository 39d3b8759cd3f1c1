"""The sections that judge the model: steady state, structure, poles and cost."""

from collections.abc import Callable, Iterator

import numpy as np

from kfgen.compiler import Compiled
from kfgen.runtime.riccati.structure import undriven_states, unobservable_states
from kfgen.symbolic.derive import Derivation, NoClosedFormError
from kfgen.symbolic.derive.bounded import Matrix, is_zero
from kfgen.symbolic.derive.problem import Problem
from kfgen.tools.explain.declaration import component_names, state_names
from kfgen.tools.explain.document import Block, Facts, Value
from kfgen.tools.explain.point import Evaluator
from kfgen.tools.explain.shorthand import abbreviated
from kfgen.tools.wording import listed

# A repeated pole on the boundary is found only to a root of the precision.
_BOUNDARY = 1e-7
_RANK = 1e-12  # above the rounding of an exponential
_MOST_NAMED = 50

Search = Callable[..., tuple[str, ...]]


def _steady_values(problem: Problem, steady: tuple[Matrix, ...]) -> list[Value]:
    x = state_names(problem.model)
    z = component_names(problem.model, problem.sampled is None)
    P_prior, P, gain, predictor_gain = steady[:4]
    values = [Value("P", P, x, x), Value("K", gain, x, z)]
    if problem.sampled:
        values.insert(0, Value("P_prior", P_prior, x, x))
        if not is_zero(problem.sampled.S):
            values.append(Value("Kp", predictor_gain, x, z))
    return values


def steady_section(
    problem: Problem, found: Derivation, evaluator: Evaluator
) -> Iterator[Block]:
    causes = {"x": "the states", "t": "time"}
    if moving := [causes[role] for role in causes if role in evaluator.uses]:
        yield f"There is none, since the matrices change with {' and '.join(moving)}."
        return
    steady = evaluator.steady_state
    try:
        closed = found.steady_state()
    except NoClosedFormError:
        if not isinstance(steady, str):
            yield "No closed form was found."
    else:
        values = _steady_values(problem, closed)
        if any(value.matrix.free_symbols for value in values):
            yield "In closed form:"
            numbers = [str(i + 1) for i in range(closed.poles.rows)]
            yield from abbreviated([*values, Value("poles", closed.poles, numbers)])
    if isinstance(steady, str):
        yield f"With {evaluator.place()}, there is {steady}."
    else:
        yield f"With {evaluator.place()}:"
        yield from _steady_values(problem, tuple(map(Matrix, steady[:4])))


def _verdicts(
    evaluator: Evaluator, F: np.ndarray, H: np.ndarray, Q: np.ndarray
) -> tuple[list[str], bool]:
    """A sentence on the sensors, one on the noise, and whether both are content."""
    rate = np.abs(np.linalg.eigvals(F)).max()

    def lasts(pole: complex) -> bool:
        if evaluator.in_rates:
            return pole.real >= -_BOUNDARY * rate
        return abs(pole) >= 1 - _BOUNDARY

    def verdict(search: Search, matrix: np.ndarray, fault: str, milder: str) -> str:
        if not (culprits := search(F, matrix, evaluator.states, None, _RANK)):
            return ""
        lasting = search(F, matrix, evaluator.states, lasts, _RANK)
        outlook = (
            f"It is not {milder}: a mode of {listed(lasting, _MOST_NAMED)} "
            "does not decay."
            if lasting
            else f"What is missed decays, so it is {milder}."
        )
        return f"{fault} a mode of {listed(culprits, _MOST_NAMED)}. {outlook}"

    unseen = verdict(
        unobservable_states, H, "Not observable: no sensor sees", "detectable"
    )
    undriven = verdict(
        undriven_states,
        Q,
        "Not controllable from the noise: nothing drives",
        "stabilisable",
    )
    sentences = [
        unseen or "Observable: the sensors determine every state.",
        undriven or "Controllable from the noise: it reaches every state.",
    ]
    return sentences, not (unseen or undriven)


def structure_section(evaluator: Evaluator) -> Iterator[Block]:
    matrices, verdicts, sound = evaluator.at_start, list[str](), False
    yield f"With {evaluator.place()}:"
    if not matrices.are_finite:
        yield "The Jacobians or the noises are not finite there."
    else:
        verdicts, sound = _verdicts(evaluator, matrices.F, matrices.H, matrices.Q)
        yield from verdicts
        if (B := evaluator.input_jacobian()) is not None:
            unmoved = undriven_states(
                matrices.F, B @ B.T, evaluator.states, None, _RANK
            )
            yield (
                "Not controllable from the inputs: they cannot move a mode of "
                f"{listed(unmoved, _MOST_NAMED)}."
                if unmoved
                else "Controllable from the inputs: they can move every state."
            )
    # x0 is often a special point, and regressors determine nothing while they are held.
    changes = {"x": "a state near x0", "u": "inputs that vary", "t": "time passing"}
    changed = [words for role, words in changes.items() if role in evaluator.uses]
    if sound or not changed:
        return
    others = [evaluator.at(p) for p in evaluator.nearby(len(evaluator.states) + 1)]
    if all(other.are_finite for other in others):
        H, Q = np.vstack([o.H for o in others]), np.sum([o.Q for o in others], axis=0)
        general, _ = _verdicts(evaluator, others[0].F, H, Q)
        if different := [verdict for verdict in general if verdict not in verdicts]:
            yield f"With {' and '.join(changed)} instead:"
            yield from different


def _poles(poles: np.ndarray, in_rates: bool) -> str:
    """The slowest first, and each complex pair once."""
    words = []
    for pole in sorted(poles, key=lambda p: -p.real if in_rates else -abs(p)):
        real = 0.0 if abs(pole.real) <= 1e-14 * abs(pole) else pole.real
        if abs(pole.imag) <= _BOUNDARY * abs(pole):
            words.append(f"{real:.6g}")
        elif pole.imag > 0:
            words.append(f"{real:.6g} +/- {pole.imag:.6g}i")
    return listed(words)


def pole_section(evaluator: Evaluator) -> Iterator[Block]:
    if not evaluator.at_start.are_finite:
        yield f"With {evaluator.place()}, the matrices are not finite."
        return
    in_rates, steady = evaluator.in_rates, evaluator.steady_state
    decays = "left of the imaginary axis" if in_rates else "inside the unit circle"
    yield f"With {evaluator.place()}; a mode decays if its pole lies {decays}."
    facts = {"the system": _poles(np.linalg.eigvals(evaluator.at_start.F), in_rates)}
    if isinstance(steady, str):
        facts["the filter's error"] = "none, since those matrices have no steady state"
    else:
        facts["the filter's error"] = _poles(steady.poles, in_rates)
        slowest = steady.poles.real.max() if in_rates else np.abs(steady.poles).max()
        if slowest:
            span = -1 / (slowest if in_rates else np.log(slowest))
            unit = "units of time" if in_rates else "rows"
            facts["its time constant"] = f"{span:,.4g} {unit}"
    yield Facts(facts)


def cost_section(compiled: Compiled) -> Iterator[Block]:
    program, structure = compiled.program, compiled.structure
    own = sum(routine.operations for routine in (program.dynamics, *program.sensors))
    facts = {"the model's functions": f"{own:,}"}
    if structure.motion.endswith("Flow"):
        yield (
            "Continuous sensors are integrated with dense matrices, at a cost that "
            "depends on the step. Arithmetic operations in one evaluation of:"
        )
        yield Facts(facts)
        return
    ours, dense = program.operations - own, program.dense_operations
    yield "Arithmetic operations in one row with every component present:"
    facts["predict and update"] = f"{ours:,}"
    facts["the same in a dense filter"] = f"{dense:,}"
    yield Facts(facts)
    if not program.filter.routines:
        yield "The filter runs as dense loops, which beat scalar code for this model."
    elif len(structure.blocks) > 1:
        states = state_names(compiled.system.model)
        blocks = (f"({listed(states[i] for i in b)})" for b in structure.blocks)
        yield f"These blocks never mix, so P is zero between them: {listed(blocks)}."
    if compiled.system.continuous:
        yield "Neither count includes the integration that gives F and Qd."
