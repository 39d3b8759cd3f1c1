"""Step: readings with gaps, and the sensors of a model taken together."""

import functools
import math
import operator

from kfgen.machines.functions import present
from kfgen.machines.ops import copied, where
from kfgen.machines.protocols import Array, Condition, Stored
from kfgen.machines.storage import Entries, dense, each, entries_of, total_of
from kfgen.runtime.spec import Row, Spec


def counted(z: Stored) -> Stored:
    """One for each component that is present."""
    return each(lambda reading: where(present(reading), 1.0, 0.0), z)


def any_present(z: Stored) -> Condition:
    if not isinstance(z, Entries):
        return total_of(counted(z)) > 0.0
    return functools.reduce(operator.or_, (present(z[j]) for j in range(len(z))))


def zero_in_gaps(values: Stored, z: Stored) -> Stored:
    return each(lambda value, z: where(present(z), value, 0.0), values, z)


def readings_of(spec: Spec, z: Stored, *, continuous: bool) -> Array:
    """Those of one kind of sensor, with the others missing."""
    result = copied(dense(z))
    for group in (g for g in spec.groups if g.continuous != continuous):
        for j in range(group.first, group.stop):
            result[j] = math.nan
    return result


def sensors_at(spec: Spec, x: Stored, row: Row) -> list[Array]:
    """h, H, R and S of all sensors, at one point."""
    n, m = spec.space.errors, spec.reading_space.errors
    h = Entries((spec.reading_space.size,), {})
    H = Entries((m, n), {})
    R = Entries((m, m), {})
    S = Entries((spec.correlated or n, m), {})
    for group in spec.groups:
        (mean, jacobian, noise, cross), at = group.at(x, row), group.rows.start
        h.entries |= {group.first + j: mean[j] for j in range(len(mean))}
        H.entries |= {(at + i, j): v for (i, j), v in entries_of(jacobian).items()}
        for place, value in entries_of(noise).items():
            i, j = place if isinstance(place, tuple) else (place, place)
            R[at + i, at + j] = value
        if cross is not None:
            S.entries |= {(i, at + j): v for (i, j), v in entries_of(cross).items()}
    return [dense(array) for array in (h, H, R, S)]
