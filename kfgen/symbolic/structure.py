"""What a model's expressions depend on, and which of its states ever meet."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import sympy as sp

from kfgen.algorithms.unscented import Curved
from kfgen.algorithms.validity import driven_message
from kfgen.errors import ModelError
from kfgen.model.dag import Rewriter, symbols_in
from kfgen.symbolic.curvature import curved_motion, errors_in, jumps_with
from kfgen.symbolic.groups import SensorGroup, group_sensors
from kfgen.symbolic.system import DT, TIME, Matrix, System, is_diagonal


@dataclass(frozen=True)
class Structure:
    groups: tuple[SensorGroup, ...]
    blocks: tuple[tuple[int, ...], ...]
    """Sets of states between which P stays zero, if it starts so."""
    motion: str
    """The name of the runtime's class for the step."""
    depth: int
    """The most links by which one state first reaches another."""
    nilpotent: bool
    may_decay: bool
    """False if the motion is not linear and constant, or is a chain of integrators."""
    correlated: bool
    noises: Mapping[str, Matrix]
    """The covariances that are not constant, by the name that an error gives them."""
    uses: Mapping[str, tuple[str, ...]]
    motion_inputs: tuple[int, ...]
    component_inputs: Mapping[int, tuple[int, ...]]
    exact_readings: bool
    noise_params: tuple[int, ...]
    noise_inputs: tuple[int, ...]
    """Those that R depends on."""
    jumps: bool
    """Whether f or h has a step in the states, which no Jacobian shows."""
    curved: Curved | None
    """The part of the motion that takes sigma points."""

    @property
    def is_sampled(self) -> bool:
        return bool(self.curved or any(group.curved for group in self.groups))


def pattern(matrix: Matrix) -> np.ndarray:
    found = np.zeros(matrix.shape, bool)
    for place in matrix.todok():
        found[place] = True
    return found


def _chained(*patterns: np.ndarray) -> np.ndarray:
    return np.linalg.multi_dot([part.astype(np.float32) for part in patterns]) > 0


def _closure(links: np.ndarray) -> tuple[np.ndarray, int]:
    """What reaches what, and in how many links at most."""
    reach, depth = np.eye(len(links), dtype=bool), 0
    while ((further := reach | _chained(links, reach)) != reach).any():
        reach, depth = further, depth + 1
    return reach, depth


def _longest_chain(links: np.ndarray) -> int | None:
    """The links in the longest chain; None if there is a cycle."""
    ends: np.ndarray | np.bool_ = np.ones(len(links), bool)
    for length in range(len(links)):
        if not (ends := links[:, ends].any(axis=1)).any():
            return length
    return None


def _blocks(
    system: System, groups: Iterable[SensorGroup], curved: Curved | None
) -> tuple[tuple[int, ...], ...]:
    """The fixed point of the recursion's pattern."""
    G = np.eye(system.F.rows, dtype=bool) if system.G is None else pattern(system.G)
    links = pattern(system.F) | _chained(G, pattern(system.Q), G.T) | pattern(system.P0)
    if curved:  # the residuals of all such rows correlate
        moved = errors_in(system, system.f) & set(range(curved.reach))
        links[curved.rows[0], [*curved.rows, *moved]] = True
    for group in groups:
        H, R = pattern(group.H), pattern(group.R)
        if group.curved:
            rows, seen = group.curved.rows, sorted(errors_in(system, group.h))
            H[np.ix_(rows, [i for i in seen if i < group.curved.reach])] = True
            R[np.ix_(rows, rows)] = True
        links |= _chained(H.T, _closure(R)[0], H) | (group.S is not None)
    for row in map(system.model._space.row_of, system.model._rotations):
        links[row, row : row + 3] = True  # the reset mixes them
    reach = _closure(links | links.T)[0]
    return tuple(dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in reach))


def _dependencies(system: System, *matrices: Matrix | None) -> tuple[str, ...]:
    used = symbols_in(*matrices)
    roles = {"x": system.x, "u": system.u, "dt": [DT], "t": [TIME]}
    return tuple(role for role, symbols in roles.items() if used.intersection(symbols))


def _motion(system: System, groups: Iterable[SensorGroup]) -> str:
    if not system.continuous:
        return "Stepped"
    flowing = [group for group in groups if group.continuous]
    slopes = [system.F, *(group.H for group in flowing)]
    values = [system.f, *(group.h for group in flowing)]
    noises = [system.Q, system.G, *(part for g in flowing for part in (g.R, g.S))]
    changing = (
        bool(system.model._rotations)
        or "x" in _dependencies(system, *slopes, *(noises if flowing else ()))
        or "t" in _dependencies(system, *values, *noises)
        or any(jumps_with(part, system.x) for part in values)
    )
    if flowing:
        return "ChangingFlow" if changing else "ConstantFlow"
    return "Integrated" if changing else "Exponential"


def _has_exact_readings(system: System, group: SensorGroup) -> bool:
    """Whether R is singular at the default params."""
    defaults = zip(system.params, system.model.params.values(), strict=True)
    R = group.R.applyfunc(Rewriter({p: sp.Float(value) for p, value in defaults}))
    if any(R[i, i].is_zero for i in range(R.rows)):
        return True
    if is_diagonal(R) or R.free_symbols or R.has(sp.nan):
        return False
    values = np.array(R.tolist(), float)
    deviations = np.sqrt(values.diagonal())
    return bool(
        np.linalg.eigvalsh(values / np.outer(deviations, deviations))[0] < 1e-13
    )


def _inputs_of(system: System, *matrices: Matrix | None) -> tuple[int, ...]:
    used = symbols_in(*matrices)
    for first in system.model._input_rotations:  # which is normalised as a whole
        if used.intersection(q := system.u[first : first + 4]):
            used.update(q)
    return tuple(i for i, symbol in enumerate(system.u) if symbol in used)


def _check_unscented(system: System, groups: Iterable[SensorGroup]) -> None:
    other = "or use the extended filter"
    for group in groups:
        name = group.sensors[0].name
        if group.continuous:
            raise ModelError(
                f"the unscented filter has no continuous sensors; declare {name!r} as "
                f"sampled, with R / dt as its noise, {other}"
            )
        if group.curved and group.sensors[0].iterations > 1:
            raise ModelError(
                f"the unscented filter has no iterations, which follow the Jacobian; "
                f"drop those of sensor {name!r}, {other}"
            )
    if system.P0.has(sp.oo):
        raise ModelError(
            "the unscented filter cannot draw sigma points from a diffuse start; give "
            f"P0 a finite variance in place of inf, {other}"
        )


def _check_rest(system: System, where: str, places: tuple[int, ...]) -> None:
    """States can rest if they move linearly, by a law of their own that holds."""
    model, rows = system.model, list(map(system.model._space.row_of, places))
    if not places:
        return
    parts = [system.F[rows, :]]
    if where == "P0":
        G = (Matrix.eye(system.F.rows) if system.G is None else system.G)[rows, :]
        noises = sorted({j for _, j in G.todok()})
        parts += [G, system.Q[noises, noises]]
    turns = any(0 <= i - first < 4 for i in places for first in model._rotations)
    if turns or set(_dependencies(system, *parts)) - {"dt"}:
        raise ModelError(
            f"{where}='stationary' needs linear dynamics whose matrices depend on "
            f"neither inputs nor time; give {where} as numbers for the other states"
        )
    for i, j in sorted(parts[0].todok()):
        if j not in rows:
            names = model._error_names
            raise ModelError(driven_message(where, names[rows[i]], names[j]))


def analyse(
    system: System, form: str, apart: bool = False, mixed: bool = False
) -> Structure:
    """With `apart`, no sensors are stacked. A `mixed` P is that of an IMM's mode."""
    groups = group_sensors(system, form, apart)
    curved = curved_motion(system)
    if is_sampled := curved or any(group.curved for group in groups):
        _check_unscented(system, groups)
    exact = [g for g in groups if _has_exact_readings(system, g)]
    for group in exact:
        if group.continuous or form == "information":
            needs = (
                "a continuous sensor" if group.continuous else "the information form"
            )
            raise ModelError(
                f"{needs} needs the inverse of R, but that of sensor "
                f"{group.sensors[0].name!r} is singular; give each part some noise"
                + ("" if group.continuous else ", or choose another form")
            )
    dynamics = (system.F, system.Q, system.G)
    observed = [part for o in system.observations for part in (o.H, o.R, o.S)]
    noises = {"Q": system.Q} | {
        f"R of sensor {o.sensor.name!r}": o.R for o in system.observations
    }
    if correlated := [o for o in system.observations if o.S is not None]:
        S = Matrix.hstack(*(o.S for o in correlated))
        joint = sp.Matrix([[system.Q, S], [S.T, sp.diag(*(o.R for o in correlated))]])
        noises["the joint noise [[Q, S], [S', R]]"] = Matrix(joint)
    noises = {name: matrix for name, matrix in noises.items() if matrix.free_symbols}
    sensed = [*observed, *(o.h for o in system.observations)]
    parts = {
        "model": [system.f, *dynamics, *sensed],
        "sensors": sensed,
        "dynamics": dynamics,
        "matrices": [*dynamics, *observed],
    } | {name: [matrix] for name, matrix in noises.items()}
    uses = {name: _dependencies(system, *matrices) for name, matrices in parts.items()}
    for name in ("model", "matrices") if system.continuous else ():
        uses[name] = tuple(dict.fromkeys((*uses[name], "dt")))
    model, moving = system.model, system.ode or system
    if model._rotations or model._reading_space.rotations or is_sampled:
        for name in ("matrices", "dynamics")[: 1 + bool(model._rotations or curved)]:
            uses[name] = tuple(dict.fromkeys(("x", *uses[name])))
    for where, places in (("P0", model._start.variances), ("x0", model._start.means)):
        _check_rest(system, where, places)
        if places and mixed and "dt" in uses["matrices"] and not model.dt:
            raise ModelError(
                f"{where}='stationary' takes a step, which an IMM must know; give dt"
            )
    components = [
        _inputs_of(system, o.h, o.R, o.S)
        if o.sensor._rotations
        else _inputs_of(
            system, o.h[j, :], o.R[j, j : j + 1], None if o.S is None else o.S[:, j]
        )
        for o in (system.observations if system.u else ())
        for j in range(o.h.rows)
    ]
    in_noise = symbols_in(*(group.R for group in groups))
    still = Matrix.eye(system.F.rows) * int(not system.continuous)
    chain = _longest_chain(pattern(moving.F))
    whole = tuple(range(system.F.rows))
    return Structure(
        groups=groups,
        blocks=(whole,) if mixed else _blocks(system, groups, curved),
        motion=_motion(moving, groups),
        depth=_closure(pattern(moving.F))[1] if chain is None else chain,
        nilpotent=chain is not None,
        may_decay=set(uses["dynamics"]) <= {"dt"}
        and _longest_chain(pattern(system.F - still)) is None,
        correlated=bool(correlated) and not system.continuous,
        noises=noises,
        uses=uses,
        motion_inputs=_inputs_of(system, system.f, *dynamics),
        component_inputs={j: inputs for j, inputs in enumerate(components) if inputs},
        exact_readings=bool(exact),
        noise_params=tuple(i for i, p in enumerate(system.params) if p in in_noise),
        noise_inputs=_inputs_of(system, *(g.R for g in groups)),
        jumps=any(jumps_with(v, system.x) for v in (system.f, *(g.h for g in groups))),
        curved=curved,
    )
