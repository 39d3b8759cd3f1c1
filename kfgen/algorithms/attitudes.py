"""Algorithms: the space of vectors that hold rotations, for an error-state filter.

A rotation is four numbers q, and its error three: the truth is q Exp(e). A correction
d moves the point at which errors are taken, so P becomes J P J', for the right
Jacobian J of d.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kfgen.algorithms.rotations import (
    Parts,
    conjugated,
    euler_angles,
    exp_map,
    hamilton_product,
    log_map,
    of_unit_length,
    right_jacobian,
    squared_length,
    tangents,
)
from kfgen.algorithms.spaces import Space, WithAngles
from kfgen.machines.contract import running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.machines.functions import sqrt, summed, wrapped
from kfgen.machines.ops import where, zeros
from kfgen.machines.protocols import Stored
from kfgen.machines.storage import Entries, vector

EULER = ("roll", "pitch", "yaw")
UNIT_SLACK = 0.1  # of a quaternion's norm; past it, that is some other kind of thing
NO_DIFFUSE_ROTATION = (
    "P0 has inf for a rotation, whose error is at most half a turn; give it a finite "
    "variance, and a rough x0"
)


def unit_message(where: str, first: str, norm: float) -> str:
    return (
        f"{where} gives the rotation {first[:-2]!r} the norm {norm:.3g}; it must be a "
        "unit quaternion (w, x, y, z), such as (1, 0, 0, 0)"
    )


def entries_at(array: Stored, first: int, count: int) -> Parts:
    return [array[first + i] for i in range(count)]


def of_kind(like: Stored, values: Parts) -> Stored:
    if isinstance(like, Entries):
        return vector(values)
    result = zeros(len(values))
    for i, value in enumerate(values):
        result[i] = value
    return result


class WithRotations(Space):
    """`rotations` are the places at which the quaternions begin."""

    def __init__(
        self, size: int, rotations: Sequence[int], angles: tuple[int, ...] = ()
    ) -> None:
        self.size, self.errors = size, size - len(rotations)
        self.rotations, self.angles = tuple(rotations), angles
        # For each error, its entry of a point. A rotation's are its x, y and z.
        self.places = [i for i in range(size) if i not in rotations]
        self.pairs = [(first, self.row_of(first)) for first in rotations]

    def each_error(
        self, plain: Callable[[int], Any], turned: Callable[[int], Parts]
    ) -> list:
        """From the entries of a point by place, and the rotations by their first."""
        own = {
            first + 1 + i: v
            for first in self.rotations
            for i, v in enumerate(turned(first))
        }
        return [own[i] if i in own else plain(i) for i in self.places]

    def retract(self, x: Stored, error: Stored) -> Stored:
        values = {place: x[place] + error[i] for i, place in enumerate(self.places)}
        for first, row in self.pairs:
            turn = exp_map(entries_at(error, row, 3))
            values |= enumerate(hamilton_product(entries_at(x, first, 4), turn), first)
        return of_kind(x, [values[place] for place in range(self.size)])

    def local(self, x: Stored, origin: Stored) -> Stored:
        def plain(i: int) -> Any:
            return wrapped(x[i] - origin[i]) if i in self.angles else x[i] - origin[i]

        def turned(first: int) -> Parts:
            back = conjugated(entries_at(origin, first, 4))
            q = hamilton_product(back, entries_at(x, first, 4))
            return log_map(q, where(q[0] < 0.0, -1.0, 1.0), sqrt(squared_length(q)))

        return of_kind(x, self.each_error(plain, turned))

    def normalise(self, x: Stored) -> None:
        for i in self.angles:
            x[i] = wrapped(x[i])
        for first in self.rotations:
            for i, part in enumerate(of_unit_length(entries_at(x, first, 4)), first):
                x[i] = part

    def marks(self, z: Stored) -> Stored:
        """A rotation is missing if any of its parts is."""
        found = self.each_error(
            z.__getitem__, lambda i: [summed(entries_at(z, i, 4))] * 3
        )
        return of_kind(z, found)

    def error_names(self, names: Sequence[str]) -> tuple[str, ...]:
        def turned(first: int) -> Parts:
            return [f"{names[first][:-1]}e{axis}" for axis in "xyz"]

        return tuple(self.each_error(names.__getitem__, turned))

    def reset(self, correction: Stored) -> Entries:
        J = Entries((self.errors,) * 2, {(i, i): 1.0 for i in range(self.errors)})
        for _, row in self.pairs:
            for i, line in enumerate(right_jacobian(entries_at(correction, row, 3))):
                J.entries |= {(row + i, row + j): v for j, v in enumerate(line)}
        return J

    def lift(self, x: Stored, scale: float = 0.5) -> Entries:
        """The derivative of `retract`; with a scale of 2, of `local`, transposed."""
        M = Entries(
            (self.size, self.errors), {(p, i): 1.0 for i, p in enumerate(self.places)}
        )
        for first, row in self.pairs:
            for i, line in enumerate(tangents(entries_at(x, first, 4))):
                M.entries |= {
                    (first + i, row + j): scale * v for j, v in enumerate(line)
                }
        return M

    def as_angles(
        self, names: Sequence[str], x: np.ndarray, P: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        """Each roll, pitch and yaw by name, and with P their standard deviations."""
        columns, deviations = {}, {}
        for first, row in self.pairs:
            with running_on(NumpyMachine()):
                angles = roll, pitch, _ = euler_angles(
                    list(np.moveaxis(x[..., first : first + 4], -1, 0))
                )
                s, c, zero = np.sin(roll), np.cos(roll), 0 * roll
                of_yaw = np.stack([zero, s, c], -1) / np.cos(pitch)[..., None]
                of_roll = of_yaw * np.sin(pitch)[..., None] + [1, 0, 0]
                slopes = of_roll, np.stack([zero, c, -s], -1), of_yaw
                for name, angle, slope in zip(EULER, angles, slopes, strict=True):
                    columns[name := names[first][:-1] + name] = angle
                    if P is not None:
                        block = P[..., row : row + 3, row : row + 3]
                        variance = np.einsum("...i,...ij,...j", slope, block, slope)
                        deviations[f"{name}_sd"] = np.sqrt(
                            variance.clip(0), dtype=x.dtype
                        )
        return columns | deviations


def space_of(size: int, rotations: Sequence[int], angles: Sequence[int] = ()) -> Space:
    if rotations:
        return WithRotations(size, rotations, tuple(angles))
    return WithAngles(size, tuple(angles)) if angles else Space(size)
