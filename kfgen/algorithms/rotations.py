"""Algorithms: unit Hamilton quaternions (w, x, y, z), as lists of any kind of number.

Exp and Log divide by an angle. Written in these power series of its square, they and
their slopes are smooth at the identity:

    stumpff(k, s) = sum (-s)^j / (2j + k)!      cos(sqrt(s)) for k = 0
    gregory(k, t) = sum (-t)^j / (2j + 2k + 1)  atan(sqrt(t)) / sqrt(t) for k = 0
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from kfgen.machines.contract import machine
from kfgen.machines.functions import atan, atan2, cos, sin, sqrt, summed
from kfgen.machines.ops import where

Parts = Sequence[Any]  # a machine's numbers, or sympy's


def alternating(x: Any, reach: float, terms: Iterable[float]) -> Any:
    """sum (-x)^j terms[j], with as many as matter for x up to the reach."""
    needed = itertools.takewhile(
        lambda pair: pair[1] * reach ** pair[0] > 0.01 * machine().eps, enumerate(terms)
    )
    kept = [term for _, term in needed]
    return functools.reduce(lambda total, term: term - x * total, kept[::-1])


def stumpff(k: int, s: Any) -> Any:
    root = sqrt(s)
    value = sin(root) / root if k % 2 else cos(root)
    for lower in range(k % 2, k, 2):
        value = (1 / math.factorial(lower) - value) / s
    terms = (1 / math.factorial(2 * j + k) for j in itertools.count())
    return where(s < 0.25, alternating(s, 0.25, terms), value)


def gregory(k: int, t: Any) -> Any:
    value = atan(sqrt(t)) / sqrt(t)
    for lower in range(k):
        value = (1 / (2 * lower + 1) - value) / t
    terms = (1 / (2 * (j + k) + 1) for j in itertools.count())
    return where(t < 0.02, alternating(t, 0.02, terms), value)


def squared_length(v: Parts) -> Any:
    return summed(part * part for part in v)


def hamilton_product(p: Parts, q: Parts) -> Parts:
    (a, b, c, d), (w, x, y, z) = p, q
    return (
        a * w - b * x - c * y - d * z,
        a * x + b * w + c * z - d * y,
        a * y - b * z + c * w + d * x,
        a * z + b * y - c * x + d * w,
    )


def conjugated(q: Parts) -> Parts:
    return q[0], -q[1], -q[2], -q[3]


def of_unit_length(q: Parts) -> Parts:
    scale = 1.0 / sqrt(squared_length(q))
    return [part * scale for part in q]


def exp_map(v: Parts, series: Callable = stumpff) -> Parts:
    """The turn about v by its length."""
    s = squared_length(v) / 4
    share = series(1, s) / 2
    return series(0, s), *(share * part for part in v)


def log_map(q: Parts, sign: Any, length: Any, series: Callable = gregory) -> Parts:
    """The shorter way round, given w's sign and q's length; from tan(angle / 4)."""
    inverse = 1 / (length + sign * q[0])
    share = 4 * sign * inverse * series(0, squared_length(q[1:]) * inverse * inverse)
    return [share * part for part in q[1:]]


def right_jacobian(v: Parts, series: Callable = stumpff) -> list[Parts]:
    """J, for Exp(v + e) = Exp(v) Exp(J e) to first order."""
    s, (x, y, z) = squared_length(v), v
    first = series(2, s)
    second = series(3, s)
    cross = ((0, -z, y), (z, 0, -x), (-y, x, 0))
    return [
        [
            1 - second * (s - v[i] * v[i])
            if i == j
            else second * v[i] * v[j] - first * cross[i][j]
            for j in range(3)
        ]
        for i in range(3)
    ]


def tangents(q: Parts) -> list[Parts]:
    """Four rows: twice the derivative of q Exp(e) at e = 0."""
    w, x, y, z = q
    return [(-x, -y, -z), (w, -z, y), (z, w, -x), (-y, x, w)]


def rotation_matrix(q: Parts) -> list[Parts]:
    w, x, y, z = q
    return [
        (1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)),
        (2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)),
        (2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)),
    ]


def euler_angles(q: Parts, angle: Callable = atan2, root: Callable = sqrt) -> Parts:
    """Roll, pitch and yaw, for R = Rz(yaw) Ry(pitch) Rx(roll)."""
    first, second, (down, left, up) = rotation_matrix(q)
    level = root(left * left + up * up)
    return angle(left, up), angle(-down, level), angle(second[0], first[0])
