"""Several models that take turns, checked when made."""

from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import TypeAlias, TypeVar

import numpy as np
import sympy as sp

from kfgen.algorithms.validity import CHANCE_SLACK
from kfgen.errors import ModelError
from kfgen.model import symbols
from kfgen.model.dag import symbols_in
from kfgen.model.declaration import Declaration
from kfgen.model.limits import MAX_MIXED, MAX_MODES
from kfgen.model.matrices import MatrixLike, as_array, as_matrix, values_at
from kfgen.model.model import Model
from kfgen.model.sensor import Sensor
from kfgen.model.settings import as_module_name, as_params
from kfgen.model.symbols import Scope

Value = TypeVar("Value")


class IMM(Declaration):
    """An interacting-multiple-model filter. docs/modes.md describes it.

    Args:
        name: The name of the generated module.
        modes: Name to `Model`. They have the same sensors, and share states, inputs
            and params by name.
        switching: `switching[i][j]` is the chance of mode j after mode i. It may use
            params and `dt`.
        probabilities: Of the modes before row 0; by default the stationary ones.
        params: Further params, and defaults in place of the modes' own.
    """

    _modes: dict[str, Model]
    switching: sp.ImmutableMatrix
    probabilities: sp.ImmutableMatrix | None
    _models: tuple[Model, ...]
    """The modes, each with the inputs, the params and the dt of all."""

    def __init__(
        self,
        name: str,
        *,
        modes: Mapping[str, Model],
        switching: MatrixLike,
        probabilities: MatrixLike | None = None,
        params: Mapping[sp.Symbol | str, float] | None = None,
    ) -> None:
        self._set(name=as_module_name(name))
        self._set_modes(_as_modes(modes), as_params({} if params is None else params))
        count, scope = len(modes), Scope(self.states, self.inputs, self.params)
        switching = as_matrix(switching, count, count, "switching")
        self._set(switching=self._chances(scope, switching, "switching"))
        if probabilities is not None:
            probabilities = as_matrix(
                as_array(probabilities, "probabilities").ravel(),
                1,
                count,
                "probabilities",
            )
            probabilities = self._chances(scope, probabilities, "probabilities").T
        self._set(probabilities=probabilities)

    @property
    def modes(self) -> Mapping[str, Model]:
        """Name to model."""
        return MappingProxyType(self._modes)

    def _with_each(self, change: Callable[[Model], Model]) -> "IMM":
        variant = self._replace()
        changed = dict(zip(self.modes, map(change, self._models), strict=True))
        variant._set_modes(changed, {})
        return variant

    def _set_modes(self, modes: dict[str, Model], own: dict[sp.Symbol, float]) -> None:
        for name, mode in modes.items():
            _check_mode(name, mode, *next(iter(modes.items())))
        states, rotations = _united(modes, "states", "_rotations")
        inputs, turned = _united(modes, "inputs", "_input_rotations")
        if len(modes) * len(states) > MAX_MIXED:
            raise ModelError(
                f"{len(modes)} modes times {len(states)} states is past the limit of "
                f"{MAX_MIXED}; use fewer of either"
            )
        angles = {angle.name for mode in modes.values() for angle in mode.angles}
        steps = {name: mode.dt for name, mode in modes.items() if mode.dt}
        self._set(
            _modes=modes,
            states=states,
            inputs=inputs,
            sensors=next(iter(modes.values())).sensors,
            dt=_agreed(steps, "dt", "give them one dt") if steps else None,
            angles=tuple(state for state in states if state.name in angles),
            _params=_united_params(modes, own),
            _rotations=rotations,
            _input_rotations=turned,
        )
        self._set(_models=tuple(map(self._widened, modes.values())))

    def _widened(self, mode: Model) -> Model:
        own = {symbol.name: symbol for symbol in (*mode.inputs, *mode.params)}
        theirs, ours = (
            list(model._input_space.error_names([u.name for u in model.inputs]))
            for model in (mode, self)
        )
        rows = [ours.index(name) for name in theirs]
        return mode._replace(
            inputs=tuple(own.get(symbol.name, symbol) for symbol in self.inputs),
            _input_rotations=self._input_rotations,
            _input_noise=tuple(
                noise._replace(rows=tuple(rows[row] for row in noise.rows))
                for noise in mode._input_noise
            ),
            _params={own.get(s.name, s): value for s, value in self.params.items()},
            dt=self.dt,
            sensors=tuple(
                sensor._replace(name=first.name)
                for sensor, first in zip(mode.sensors, self.sensors, strict=True)
            ),
            angles=tuple(
                state
                for state in mode.states
                if any(state.name == angle.name for angle in self.angles)
            ),
        )

    def _chances(
        self, scope: Scope, matrix: sp.ImmutableMatrix, where: str
    ) -> sp.ImmutableMatrix:
        """Each row must be a distribution, at the default params and step."""
        matrix, is_step = scope.resolve(matrix, where), where == "switching"
        allowed = {*self.params, *[symbols.dt] * is_step}
        for symbol in sorted(symbols_in(matrix) - allowed, key=str):
            raise ModelError(
                f"{where} uses {symbol.name!r}, but may use only params"
                + (", dt" * is_step + " and numbers")
            )
        defaults = {**self.params, **({symbols.dt: self.dt} if self.dt else {})}
        values = values_at(np.array(matrix.tolist(), object), defaults, where)
        for name, row in zip(self.modes, values, strict=False):
            if row.min() < -CHANCE_SLACK or abs(row.sum() - 1) > CHANCE_SLACK:
                what = (
                    f"the row of switching out of mode {name!r}" if is_step else where
                )
                raise ModelError(
                    f"{what} must add up to 1 with no chance negative, but is "
                    f"{row.round(9).tolist()}"
                )
        return matrix

    def __repr__(self) -> str:
        return f"IMM({self.name!r}, modes={list(self.modes)})"


AnyModel: TypeAlias = Model | IMM


def _as_modes(modes: object) -> dict[str, Model]:
    if not isinstance(modes, Mapping) or not all(
        isinstance(name, str) and name and isinstance(mode, Model)
        for name, mode in modes.items()
    ):
        raise ModelError(
            'modes must map names to models, as in {"straight": cv, "turn": ct}, '
            f"but is {modes!r}"
        )
    if not 0 < len(modes) <= MAX_MODES:
        raise ModelError(f"modes must hold 1 to {MAX_MODES} models, not {len(modes)}")
    return dict(modes)


def _outline(sensor: Sensor) -> dict[str, object]:
    """What all modes must agree on, beside its components."""
    return {
        "rotations": sensor._rotations,
        "angles": sorted(sensor.angles),
        "gate": sensor.gate,
        "patience": sensor.patience,
    }


def _check_mode(name: str, mode: Model, first_name: str, first: Model) -> None:
    faults = {
        "a continuous sensor, which gives no likelihood; declare it as sampled, with "
        "R / dt as its noise": any(sensor.continuous for sensor in mode.sensors),
        "correlated noise S, which cannot be mixed; make the shared noise a state": any(
            sensor.S is not None for sensor in mode.sensors
        ),
        "a diffuse start, which gives no likelihood to weigh it by; give P0 a finite "
        "variance in place of inf": mode._start.P0.has(sp.oo),
    }
    for fault in filter(faults.get, faults):
        raise ModelError(f"mode {name!r} has {fault}")
    pair, remedy = (first_name, name), "modes may differ in a sensor's h and R alone"
    listed = [[list(s.measures) for s in model.sensors] for model in (first, mode)]
    _agreed(dict(zip(pair, listed, strict=True)), "the sensors' components", remedy)
    for sensors in zip(first.sensors, mode.sensors, strict=True):
        for key in _outline(sensors[0]):
            own = {n: _outline(s)[key] for n, s in zip(pair, sensors, strict=True)}
            _agreed(own, f"the {key} of sensor {sensors[0].name!r}", remedy)


def _agreed(by_mode: Mapping[str, Value], what: str, remedy: str) -> Value:
    (first, value), *others = by_mode.items()
    for name, other in others:
        if other != value:
            raise ModelError(
                f"the modes differ in {what}: {value} in {first!r}, but {other} in "
                f"{name!r}; {remedy}"
            )
    return value


def _by_name(groups: Iterable[Iterable[sp.Symbol]]) -> dict[str, sp.Symbol]:
    """The first of each name, in order."""
    found: dict[str, sp.Symbol] = {}
    for symbol in (symbol for group in groups for symbol in group):
        found.setdefault(symbol.name, symbol)
    return found


def _united(
    modes: Mapping[str, Model], field: str, firsts: str
) -> tuple[tuple[sp.Symbol, ...], tuple[int, ...]]:
    """All the states or inputs, and the places at which their rotations begin."""
    found = _by_name(getattr(mode, field) for mode in modes.values())
    turns: dict[str, dict[str, bool]] = {name: {} for name in found}
    starts = set()
    for name, mode in modes.items():
        own, rotations = getattr(mode, field), getattr(mode, firsts)
        starts |= {list(found).index(own[first].name) for first in rotations}
        for place, symbol in enumerate(own):
            turns[symbol.name][name] = any(0 <= place - i < 4 for i in rotations)
    for name, by_mode in turns.items():
        _agreed(
            by_mode, f"whether {name!r} is a part of a rotation", "rename it in one"
        )
    return tuple(found.values()), tuple(sorted(starts))


def _united_params(
    modes: Mapping[str, Model], own: Mapping[sp.Symbol, float]
) -> dict[sp.Symbol, float]:
    found = _by_name([*(mode.params for mode in modes.values()), own])
    defaults = {symbol.name: value for symbol, value in own.items()}
    remedy = (
        "they share a param by its name, so give each mode a name of its own for it, "
        "or give the IMM its default in params"
    )
    for name in (name for name in found if name not in defaults):
        by_mode = {
            key: value
            for key, mode in modes.items()
            for symbol, value in mode.params.items()
            if symbol.name == name
        }
        defaults[name] = _agreed(by_mode, f"the default of param {name!r}", remedy)
    return as_params({symbol: defaults[name] for name, symbol in found.items()})
