"""Machines: functions of scalars, on the running machine."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import cast

from kfgen.machines.contract import machine
from kfgen.machines.ops import where
from kfgen.machines.protocols import Condition, Number, Scalar


def library_function(name: str) -> Callable[..., Number]:
    return lambda *arguments: machine().call(name, *arguments)


sqrt = library_function("sqrt")
exp = library_function("exp")
log = library_function("log")
power = library_function("pow")
floor = library_function("floor")
sin = library_function("sin")
cos = library_function("cos")
tan = library_function("tan")
asin = library_function("asin")
acos = library_function("acos")
atan = library_function("atan")
atan2 = library_function("atan2")
sinh = library_function("sinh")
cosh = library_function("cosh")
tanh = library_function("tanh")
asinh = library_function("asinh")
acosh = library_function("acosh")
atanh = library_function("atanh")
erf = library_function("erf")
erfc = library_function("erfc")
fmod = library_function("fmod")


def present(reading: Scalar) -> Condition:
    return reading == reading  # noqa: PLR0124 (only NaN differs from itself)


def is_finite(value: Scalar) -> Condition:
    return abs(cast("Number", value)) < math.inf


def larger(first: Scalar, second: Scalar) -> Number:
    return where(first > second, first, second)


def smaller(first: Scalar, second: Scalar) -> Number:
    return where(first < second, first, second)


def reciprocal(variance: Scalar) -> Number:
    """1 / variance, but 0 for 0: a direction with no variance carries nothing."""
    return where(variance > machine().tiny, 1.0 / variance, 0.0)


def wrapped(angle: Scalar) -> Number:
    """The same direction in [-pi, pi)."""
    angle = angle - math.tau * floor((angle + math.pi) * (1.0 / math.tau))
    # Rounding can leave it just outside.
    angle = where(angle < -math.pi, angle + math.tau, angle)
    return where(angle >= math.pi, angle - math.tau, angle)


def summed(values: Iterable[Scalar]) -> Scalar:
    terms = list(values)
    return functools.reduce(lambda a, b: a + b, terms) if terms else 0.0
