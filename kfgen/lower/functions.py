"""The model's own expressions as routines."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import sympy as sp

from kfgen.algorithms.discretise import Step, series_step
from kfgen.algorithms.embedding import embedded_step
from kfgen.algorithms.integration import runge_kutta
from kfgen.algorithms.rotations import of_unit_length
from kfgen.algorithms.spaces import Space
from kfgen.algorithms.unscented import Curved
from kfgen.lower.expressions import Translator
from kfgen.lower.known import constants_of
from kfgen.lower.routine import Affine, Routine
from kfgen.machines.contract import running_on
from kfgen.machines.graph import Graph, Node, TooLargeError
from kfgen.machines.ops import sandwich
from kfgen.machines.protocols import Array, Number, Scalar
from kfgen.machines.recorder import Nodes, Recorder
from kfgen.model import IMM, dt
from kfgen.model.dag import Rewriter
from kfgen.symbolic.curvature import jumps_with
from kfgen.symbolic.groups import SensorGroup
from kfgen.symbolic.simplify import normalised, simplified
from kfgen.symbolic.singular import regular
from kfgen.symbolic.structure import Structure
from kfgen.symbolic.system import DT, TIME, System, at_origin, is_diagonal

PARAMETERS = ("x", "u", "dt", "t", "params")
MOST_NODES_OF_A_STEP = 6000
FEWEST_TERMS_FOR_ROW_LOOPS = 24


@dataclass(frozen=True)
class Names:
    """Identifiers for the user's names."""

    states: Sequence[str]
    errors: Sequence[str]
    inputs: Sequence[str]
    params: Sequence[str]
    components: Sequence[str]
    """The rows of the innovation."""
    groups: Sequence[str]


class _Function:
    """A routine of (x, u, dt, t, params) in the making."""

    def __init__(
        self, system: System, names: Names, dtype: str, budget: float = np.inf
    ) -> None:
        self.system, self.graph = system, Graph(budget)
        held = (f"held{i}" for i in range(len(system.x) - len(names.states)))
        self.machine = Recorder(self.graph, dtype, labels := [*names.states, *held])
        self.symbols = {
            DT: self.graph.input("dt", "dt"),
            TIME: self.graph.input("t", "t"),
        }
        for source, symbols, own in (
            ("x", system.x, labels),
            ("u", system.u, names.inputs),
            ("params", system.params, names.params),
        ):
            for i, (symbol, label) in enumerate(zip(symbols, own, strict=True)):
                self.symbols[symbol] = self.graph.input(f"{source}[{i}]", label)
        with running_on(self.machine):
            for first in system.model._input_rotations:
                q = system.u[first : first + 4]
                unit = of_unit_length([self.symbols[s] for s in q])
                self.symbols |= zip(q, unit, strict=True)
        self.dtype, self.translate = dtype, Translator(self.graph, self.symbols, dtype)

    def at(self, x: Sequence[Node], t: Node) -> None:
        """Translate from now on at this state and time."""
        moved = dict(zip(self.system.x, x, strict=True)) | {TIME: t}
        self.translate = Translator(self.graph, self.symbols | moved, self.dtype)

    def number(self, symbol: sp.Symbol) -> Number:
        return cast("Number", self.symbols[symbol])

    def matrix(self, matrix: sp.Matrix) -> Nodes:
        result = self.machine.zeros(*matrix.shape)
        for place, entry in sorted(matrix.todok().items()):
            result[place] = self.translate(simplified(entry))
        return result

    def slopes(self, jacobian: sp.Matrix, curved: Curved | None) -> Nodes:
        """With zeros in the rows that sigma points fill."""
        if curved:
            jacobian = sp.Matrix(jacobian)
            for row in curved.rows:
                jacobian[row, :] = sp.zeros(1, jacobian.cols)
        return self.matrix(jacobian)

    def vector(self, matrix: sp.Matrix) -> Nodes:
        return self.matrix(matrix)[:, 0].view(Nodes)

    def motion(self) -> tuple[Nodes, Nodes, Nodes]:
        return self.vector(self.system.f), self.matrix(self.system.F), self.noise()

    def noise(self) -> Nodes:
        Q = self.matrix(self.system.Q)
        if self.system.G is None:
            return Q
        with running_on(self.machine):
            return cast("Nodes", sandwich(self.matrix(self.system.G), Q))

    def entering(self, noise: Nodes) -> Nodes:
        return noise if self.system.G is None else self.matrix(self.system.G) @ noise

    def mean(
        self, values: sp.Matrix, jacobian: sp.Matrix, slopes: Nodes, looped: bool
    ) -> Nodes | Affine:
        """The values; as a product for the row loops if they are long and linear."""
        states = set(self.system.x)
        fewest = max(FEWEST_TERMS_FOR_ROW_LOOPS, len(jacobian) / 4)
        if (
            looped
            and len(jacobian.todok()) >= fewest
            and jacobian.shape == (len(values), len(states))
            and not jacobian.free_symbols & states
            and not jumps_with(values, states)
        ):
            return Affine(slopes, self.vector(at_origin(values, states)))
        return self.vector(values)


def _where_linear(summary: str, curved: Curved | None) -> str:
    return summary.replace("Jacobian", "Jacobian where linear") if curved else summary


def lower_dynamics(
    system: System, structure: Structure, names: Names, dtype: str, looped: bool
) -> tuple[Routine, str]:
    """The routine, and the name of the runtime's motion that uses it."""
    if system.ode is None:
        return _dynamics(system, structure, names, dtype, looped)
    routine, motion = _dynamics(system.ode, structure, names, dtype, looped, system)
    return routine, motion if motion == "Stepped" else f"Embedded{motion}"


def _dynamics(
    system: System,
    structure: Structure,
    names: Names,
    dtype: str,
    looped: bool,
    outer: System | None = None,
) -> tuple[Routine, str]:
    function, motion = _Function(system, names, dtype), structure.motion
    if motion in ("Exponential", "Integrated") and not structure.curved:
        with contextlib.suppress(TooLargeError):
            bounded = _Function(system, names, dtype, MOST_NODES_OF_A_STEP)
            if step := _unrolled_step(bounded, structure, outer):
                return step, "IntegratedStep" if motion == "Integrated" else "Stepped"
    F = function.slopes(system.F, None if system.continuous else structure.curved)
    Q, looped = function.noise(), looped and not structure.curved
    if motion == "Exponential":
        c = function.vector(at_origin(system.f, system.x))
        summary = "dx/dt = A x + c, and the noise density."
        return Routine(
            "dynamics", summary, PARAMETERS, {"c": c, "A": F, "Q": Q}
        ), motion
    results = {"f": function.mean(system.f, system.F, F, looped), "F": F, "Q": Q}
    summary = "dx/dt, its Jacobian, and the noise density."
    if not system.continuous:
        summary = "The next state, its Jacobian, and its noise."
        summary = _where_linear(summary, structure.curved)
        if structure.correlated:
            identity = function.machine.table(np.eye(system.Q.rows))
            results["G"] = function.entering(identity)
    return Routine("dynamics", summary, PARAMETERS, results), motion


def _unrolled_step(
    function: _Function, structure: Structure, outer: System | None
) -> Routine | None:
    """A continuous model's step, where that is a short straight line of operations."""
    system, machine = function.system, function.machine
    x, dt = machine.zeros(len(system.x)), function.number(DT)
    x[:] = [function.symbols[state] for state in system.x]

    def slope(x: Array, t: Scalar) -> Step:
        function.at(list(cast("Nodes", x)), cast("Node", t))
        return function.motion()

    with running_on(machine):
        if structure.motion == "Integrated":
            model, timed = system.model, "t" in structure.uses["model"]
            t, how = function.number(TIME), "by Runge-Kutta; and how far that bends"
            f, F, Q, bends = runge_kutta(slope, x, t, dt, model.substeps, timed)
            if not (
                model._given_substeps or _repeats_alike(constants_of(cast("Nodes", F)))
            ):
                return None
            results = {"f": f, "F": F, "Q": Q, "bends": bends}
        elif structure.nilpotent:
            how = "all exact"
            c = function.vector(at_origin(system.f, system.x))
            F, held, Q = series_step(
                function.matrix(system.F), function.noise(), dt, 2 * structure.depth + 1
            )
            machine.mirror(cast("Nodes", Q))
            x[len(system.model.states) :] = machine.graph.zero
            f = F @ x + held @ c
            if outer:
                V = function.matrix(_input_noise(outer))
                step = embedded_step(Space(outer.F.rows), x, (f, F, Q), V)
                f, F, Q = (array.view(Nodes) for array in step)
            results = {"f": f, "F": F, "Q": Q}
        else:
            return None
    summary = f"The next state, its Jacobian, and its noise, {how}."
    return Routine("dynamics", summary, PARAMETERS, results)


def _repeats_alike(F: np.ndarray) -> bool:
    """Whether several steps together have the constant entries of one."""
    generic = np.nan_to_num(F, nan=0.5)
    return bool(((generic @ generic == F) | np.isnan(F)).all())


def lower_sensor(
    system: System,
    group: SensorGroup,
    name: str,
    names: Names,
    dtype: str,
    looped: bool,
) -> Routine:
    function = _Function(system, names, dtype)
    H, R = function.slopes(group.H, group.curved), function.matrix(group.R)
    results = {
        "h": function.mean(group.h, group.H, H, looped and not group.curved),
        "H": H,
        "R": R.diagonal() if is_diagonal(group.R) else R,
    }
    if group.S is not None:
        S = function.matrix(group.S)
        results["S"] = function.entering(S) if group.continuous else S
    summary = "The expected readings, their Jacobian, and their noise."
    summary = _where_linear(summary, group.curved)
    return Routine(f"measure_{name}", summary, PARAMETERS, results)


def lower_start(system: System, names: Names, dtype: str) -> Routine:
    function = _Function(system, names, dtype)
    P0 = function.matrix(system.P0.xreplace({sp.oo: sp.S.Zero}))
    for i in range(len(P0)):
        if system.P0[i, i] is sp.oo:
            P0[i, i] = function.graph.constant(np.inf)
    results = {"x0": function.vector(system.x0), "P0": P0}
    but = ", but for what is stationary" * system.model._start.rests
    return Routine("default_start", f"The default start{but}.", ("params",), results)


def lower_chances(
    model: IMM, system: System, names: Names, dtype: str
) -> tuple[Routine, Routine | None]:
    """The switching matrix and the first probabilities, in one mode's symbols."""
    roles = {symbol.name: role for role, symbol in system.declared.items()}
    swaps = {symbol: roles[symbol.name] for symbol in model.params} | {dt: DT}
    renamed, function = Rewriter(swaps, normalised), _Function(system, names, dtype)

    def lowered(chances: sp.Matrix) -> Nodes:
        return function.matrix(chances.applyfunc(lambda e: regular(renamed(e), DT)))

    summary = "Row i holds the chance of each mode after mode i."
    results = {"chances": lowered(model.switching)}
    switching = Routine("switching_chances", summary, PARAMETERS, results)
    if model.probabilities is None:
        return switching, None
    results = {"chances": lowered(model.probabilities)[:, 0].view(Nodes)}
    summary = "The modes' probabilities at the start."
    return switching, Routine("starting_chances", summary, ("params",), results)


def _input_noise(system: System) -> sp.Matrix:
    return system.Q[-system.input_noises :, -system.input_noises :]


def lower_input_noise(system: System, names: Names, dtype: str) -> Routine:
    results = {"V": _Function(system, names, dtype).matrix(_input_noise(system))}
    summary = "The covariance of the inputs' errors, which hold over a step."
    return Routine("input_noise", summary, PARAMETERS, results)


def lower_noise_loads(system: System, names: Names, dtype: str) -> Routine:
    function = _Function(system, names, dtype)
    results = {"GQ": function.entering(function.matrix(system.Q))}
    summary = "The covariance of a step's noise G w with w."
    return Routine("noise_loads", summary, PARAMETERS, results)


def lower_noises(
    system: System, noises: Mapping[str, sp.Matrix], names: Names, dtype: str
) -> Routine:
    function = _Function(system, names, dtype)
    results = {name: function.matrix(matrix) for name, matrix in noises.items()}
    summary = "The covariances that are not constant, for checking."
    return Routine("changing_noises", summary, PARAMETERS, results, by_name=True)
