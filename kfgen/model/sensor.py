"""A sensor: what it measures and how well."""

import numbers
from collections.abc import Mapping
from types import MappingProxyType

import sympy as sp

from kfgen.algorithms.attitudes import space_of
from kfgen.algorithms.spaces import Space
from kfgen.errors import ModelError
from kfgen.model.dag import in_pieces
from kfgen.model.expressions import as_expression
from kfgen.model.frozen import Frozen
from kfgen.model.geometry import Rotation, part_names
from kfgen.model.limits import MAX_PATIENCE, check_components
from kfgen.model.matrices import MatrixLike, as_covariance, as_matrix
from kfgen.model.symbols import Names, as_tuple, require_unique
from kfgen.model.time_functions import name_of


def as_count(value: object, where: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise ModelError(f"{where} must be a whole number, 1 or more, not {value!r}")
    return int(value)


def _as_name(name: object, where: str) -> str:
    name = name_of(name)
    if not isinstance(name, str) or not name:
        raise ModelError(f"{where} must be a string that is not empty, not {name!r}")
    return str(name)


def _components(measures: Mapping, of: str) -> tuple[list[str], list, tuple[int, ...]]:
    """Their names and expressions, and where each rotation begins."""
    names, values, rotations = list[str](), list[object](), []
    for key, value in measures.items():
        name = _as_name(key, f"a component name {of}")
        is_column = isinstance(value, sp.MatrixBase) and min(value.shape) == 1 < len(
            value
        )
        if isinstance(value, Rotation):
            rotations.append(len(names))
            names += [f"{name}_{part}" for part in "wxyz"]
            values += value._parts
        elif is_column or (isinstance(value, list | tuple) and len(value) > 1):
            names += part_names(name, len(value))
            values += list(value)
        else:
            names.append(name)
            values.append(value)
    return names, values, tuple(rotations)


class Sensor(Frozen):
    """Components that are read together, with their noise.

    Args:
        name: Unique among the model's sensors.
        measures: Component name to expression, column or `Rotation`.
        R: Noise covariance: a scalar, a diagonal or a matrix.
        S: E[w v'], for the noise w that drives the state out of the row of v.
        angles: Names of the components whose innovation wraps.
        gate: A probability. A reading beyond that chi-square quantile is skipped.
        iterations: Gauss-Newton passes of the iterated extended update.
        continuous: Whether it measures all the time. R is then a spectral density.
        patience: After so many rejections in a row the gate opens, until one passes.
    """

    name: str
    R: sp.ImmutableMatrix
    S: sp.ImmutableMatrix | None
    angles: tuple[str, ...]
    gate: float | None
    iterations: int
    continuous: bool
    patience: int | None = None
    _measures: dict[str, sp.Expr]
    _rotations: tuple[int, ...] = ()

    def __init__(
        self,
        name: str,
        measures: Mapping[str, MatrixLike | Rotation],
        *,
        R: MatrixLike,
        S: MatrixLike | None = None,
        angles: Names = (),
        gate: float | None = None,
        iterations: int = 1,
        continuous: bool = False,
        patience: int | None = None,
    ) -> None:
        name = _as_name(name, "a sensor's name")
        of = f"of sensor {name!r}"
        if not isinstance(measures, Mapping) or not measures:
            raise ModelError(
                f"measures {of} must map component names to expressions, "
                f'as in {{"y": pos}}, but is {measures!r}'
            )
        check_components(len(measures), f"sensor {name!r} has")
        names, values, rotations = _components(measures, of)
        check_components(len(names), f"sensor {name!r} has")
        rows = len(names) - len(rotations)
        require_unique(names, f"the components {of}")
        self._set(
            name=name,
            _measures={
                key: as_expression(value, f"component {key!r} {of}")
                for key, value in zip(names, values, strict=True)
            },
            _rotations=rotations,
            R=as_covariance(R, rows, f"R {of}"),
            S=None if S is None else as_matrix(S, None, rows, f"S {of}"),
            angles=tuple(
                _as_name(a, f"angles {of}") for a in as_tuple(angles, "angles")
            ),
            gate=gate,
            patience=None if patience is None else as_count(patience, f"patience {of}"),
            iterations=as_count(iterations, f"iterations {of}"),
            continuous=bool(continuous),
        )
        self._check_options(of)

    @property
    def measures(self) -> Mapping[str, sp.Expr]:
        """Component name to expression."""
        return MappingProxyType(self._measures)

    @property
    def _space(self) -> Space:
        angles = [i for i, name in enumerate(self._measures) if name in self.angles]
        return space_of(len(self._measures), self._rotations, angles)

    @property
    def _error_names(self) -> tuple[str, ...]:
        return self._space.error_names(list(self._measures))

    def _check_options(self, of: str) -> None:
        if (self.patience or 0) > MAX_PATIENCE:
            raise ModelError(f"patience {of} is over {MAX_PATIENCE:,}; leave it out")
        if self.patience and self.gate is None:
            raise ModelError(f"patience {of} needs a gate; give one, such as 0.999")
        for first in self._rotations:
            for name in set(self.angles) & set(list(self.measures)[first : first + 4]):
                raise ModelError(f"angles {of} names {name!r}, a part of a rotation")
        for angle in self.angles:
            if angle not in self.measures:
                raise ModelError(
                    f"angles {of} names {angle!r}, which is not one of its "
                    f"components: {', '.join(self.measures)}"
                )
        gate = self.gate
        if gate is not None and not (isinstance(gate, numbers.Real) and 0 < gate < 1):
            raise ModelError(
                f"gate {of} must be a probability between 0 and 1, such as 0.999, "
                f"not {gate!r}"
            )
        if self.continuous and (gate is not None or self.iterations > 1):
            option = "iterations" if gate is None else "gate"
            raise ModelError(
                f"{option} {of} has no meaning for a continuous sensor, which gives "
                "no single readings; drop one of the two"
            )

    def __repr__(self) -> str:
        measures = {name: in_pieces(h) for name, h in self._measures.items()}
        return f"Sensor({self.name!r}, {measures})"
