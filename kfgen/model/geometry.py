"""Vectors and rotations, and spreading them out into the entries of a model."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
import sympy as sp

from kfgen.algorithms import rotations
from kfgen.errors import ModelError
from kfgen.model.frozen import Frozen
from kfgen.model.limits import MAX_COMPONENTS
from kfgen.model.matrices import MatrixLike, as_array
from kfgen.model.special import gregory, stumpff


def _as_stem(name: object, kind: str) -> str:
    if not isinstance(name, str) or not name:
        raise ModelError(f"a {kind} takes a name, as in {kind}('a'), not {name!r}")
    return name


def part_names(name: str, size: int) -> list[str]:
    axes = "xyz"[:size] if size <= 3 else range(1, size + 1)
    return [f"{name}_{axis}" for axis in axes]


def parts_called(name: str, names: Sequence[str]) -> list[str]:
    """The parts of the vector or rotation of that name, or else the name itself."""
    parts = [own for own in names if own.rpartition("_")[0] == name not in names]
    return parts or [name]


def Vector(name: str, size: int = 3) -> sp.ImmutableMatrix:
    """A column of symbols: name_x, name_y and name_z, or past three name_1..."""
    if not (isinstance(size, int | np.integer) and 0 < size <= MAX_COMPONENTS):
        raise ModelError(
            f"a Vector's size must be a whole number from 1 to {MAX_COMPONENTS}, "
            f"not {size!r}"
        )
    names = part_names(_as_stem(name, "Vector"), int(size))
    return sp.ImmutableMatrix([sp.Symbol(part, real=True) for part in names])


def _in_space(value: object, where: str) -> list[sp.Expr]:
    array = as_array(spread(value).entries, where)
    if array.shape not in ((3,), (3, 1), (1, 3)):
        raise ModelError(f"{where} must have 3 entries, but has shape {array.shape}")
    return list(array.flat)


class Rotation(Frozen):
    """A unit Hamilton quaternion name_w, name_x, name_y, name_z, from body to world.

    `p * q` turns by q and then by p. The truth is `q * Rotation.exp(e)`, and a
    covariance is that of e.
    """

    _parts: tuple[sp.Expr, ...]

    def __init__(self, name: str) -> None:
        stem = _as_stem(name, "Rotation")
        self._set(_parts=tuple(sp.Symbol(f"{stem}_{p}", real=True) for p in "wxyz"))

    @classmethod
    def _of(cls, parts: Iterable[sp.Expr]) -> "Rotation":
        rotation = object.__new__(cls)
        rotation._set(_parts=tuple(parts))
        return rotation

    @classmethod
    def exp(cls, v: MatrixLike) -> "Rotation":
        """The turn about v by its length, in radians."""
        return cls._of(
            rotations.exp_map(_in_space(v, "Rotation.exp's vector"), stumpff)
        )

    def __mul__(self, other: "Rotation") -> "Rotation":
        if not isinstance(other, Rotation):
            raise ModelError(
                f"a Rotation multiplies only a Rotation, not {other!r}; turn a vector "
                "with q.rotate(v), or make a rotation of it with Rotation.exp(v)"
            )
        return self._of(rotations.hamilton_product(self._parts, other._parts))

    def __matmul__(self, other: object) -> NoReturn:
        raise ModelError(
            "a Rotation has no @ or +; write q.rotate(v) to turn a vector, p * q for "
            "two turns, and q * Rotation.exp(rate * dt) for a step"
        )

    __add__ = __matmul__

    def inverse(self) -> "Rotation":
        return self._of(rotations.conjugated(self._parts))

    def matrix(self) -> sp.ImmutableMatrix:
        return sp.ImmutableMatrix(rotations.rotation_matrix(self._parts))

    def rotate(self, v: MatrixLike) -> sp.ImmutableMatrix:
        """The body's vector v, in the world."""
        return self.matrix() * sp.ImmutableMatrix(_in_space(v, "the vector to rotate"))

    def log(self) -> sp.ImmutableMatrix:
        """The vector, no longer than pi, whose `exp` this is."""
        sign = 2 * sp.Heaviside(self._parts[0], 1) - 1
        return sp.ImmutableMatrix(
            rotations.log_map(self._parts, sign, sp.S.One, gregory)
        )

    def euler(self) -> sp.ImmutableMatrix:
        """Roll, pitch and yaw: the matrix is Rz(yaw) Ry(pitch) Rx(roll)."""
        return sp.ImmutableMatrix(
            rotations.euler_angles(self._parts, sp.atan2, sp.sqrt)
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rotation) and self._parts == other._parts

    def __hash__(self) -> int:
        return hash(self._parts)

    def __repr__(self) -> str:
        is_named = all(part.is_Symbol for part in self._parts)
        return (
            f"Rotation({self._parts[0].name[:-2]!r})" if is_named else "Rotation(...)"
        )


class Spread(NamedTuple):
    entries: Any
    rotations: tuple[int, ...]
    """The places at which they begin."""


def spread(value: object) -> Spread:
    """A list that holds columns or rotations, as a flat one. Anything else stays."""
    items = [value] if isinstance(value, Rotation) else value
    if isinstance(items, Iterator):
        items = list(items)
    if not isinstance(items, list | tuple):
        return Spread(items, ())
    lengths = {
        len(i) if isinstance(i, list | tuple) else getattr(i, "shape", ())
        for i in items
    }
    if len(lengths) < 2 and not any(
        isinstance(i, Rotation | sp.MatrixBase) for i in items
    ):
        return Spread(items, ())
    entries: list = []
    starts = []
    for item in items:
        if isinstance(item, Rotation):
            starts.append(len(entries))
            entries += item._parts
        elif isinstance(item, sp.MatrixBase) and 1 in item.shape:
            entries += item.flat()
        else:
            entries += (
                list(item)
                if isinstance(item, list | tuple) or np.ndim(item) == 1
                else [item]
            )
    return Spread(entries, tuple(starts))
