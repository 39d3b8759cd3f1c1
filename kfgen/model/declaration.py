"""What a `Model` and an `IMM` have in common, which is all that most tools need."""

from collections.abc import Mapping
from types import MappingProxyType

import sympy as sp

from kfgen.algorithms.attitudes import space_of
from kfgen.algorithms.spaces import Space
from kfgen.model.frozen import Frozen
from kfgen.model.sensor import Sensor


class Declaration(Frozen):
    name: str
    states: tuple[sp.Symbol, ...]
    inputs: tuple[sp.Symbol, ...]
    sensors: tuple[Sensor, ...]
    dt: float | None
    angles: tuple[sp.Symbol, ...]
    _params: dict[sp.Symbol, float]
    _rotations: tuple[int, ...] = ()  # the places at which they begin
    _input_rotations: tuple[int, ...] = ()
    _blocks: tuple = ()  # the parts of a model from `kfgen.series`

    @property
    def params(self) -> Mapping[sp.Symbol, float]:
        """Symbol to default value."""
        return MappingProxyType(self._params)

    @property
    def _space(self) -> Space:
        angles = [self.states.index(angle) for angle in self.angles]
        return space_of(len(self.states), self._rotations, angles)

    @property
    def _error_names(self) -> tuple[str, ...]:
        return self._space.error_names([state.name for state in self.states])

    @property
    def _input_space(self) -> Space:
        return space_of(len(self.inputs), self._input_rotations)

    @property
    def _reading_space(self) -> Space:
        first, rotations, angles = 0, list[int](), list[int]()
        for sensor in self.sensors:
            rotations += [first + i for i in sensor._rotations]
            angles += [first + i for i in sensor._space.angles]
            first += len(sensor.measures)
        return space_of(first, rotations, angles)
