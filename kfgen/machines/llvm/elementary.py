"""LLVM machine: elementary functions on all SIMD lanes at once, to a few ulps.

Each reduces its argument exactly, and sums a Taylor series. A lane outside the range in
which that is right takes the C library's value.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from kfgen.machines.functions import floor
from kfgen.machines.llvm.values import (
    DOUBLE,
    INDEX,
    Value,
    common_type,
    converted,
    library_call,
    shaped_like,
    tracer,
)
from kfgen.machines.ops import only_if, where

Wide = Any  # a `Value` of doubles, or of their bits

# Cody and Waite's parts, which but for the last are short enough for exact multiples.
HALF_PI = 1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21
LOG_2 = 0.6931471803691238, 1.9082149292705877e-10
WHOLE = 2.0**52  # added to a whole number, it leaves that in the lowest bits


def in_lanes(function: Callable[..., tuple[Wide, Wide]]) -> Callable[..., Value]:
    """The function gives its value, and where that holds."""

    @functools.wraps(function)
    def anywhere(*arguments: Wide) -> Value:
        kind, name = common_type(*arguments), function.__name__.removeprefix("lane_")
        wide = shaped_like(DOUBLE, kind)
        value, holds = function(*(Value(converted(a, wide)) for a in arguments))
        result = tracer().slot(value, kind)
        for _ in only_if(~holds, rare=True):
            result.value = where(holds, result.value, library_call(name, *arguments))
        return result.value

    return anywhere


def polynomial(x: Wide, coefficients: Sequence[Wide]) -> Wide:
    """By Estrin's scheme, which waits on few operations."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = [
        a + b * x for a, b in zip(coefficients[::2], coefficients[1::2], strict=False)
    ]
    return polynomial(x * x, [*pairs, *coefficients[2 * len(pairs) :]])


def reduced(x: Wide, parts: Sequence[float]) -> tuple[Wide, Wide]:
    """k and r, for x = k sum(parts) + r with the least r."""
    k = floor(x * (1 / sum(parts)) + 0.5)
    return k, functools.reduce(lambda rest, part: rest - k * part, parts, x)


def reinterpreted(value: Wide, element: object, shift: int = 0) -> Wide:
    """The same bits as another type. Whole numbers are shifted left by so many."""
    builder, bits = tracer().builder, shaped_like(INDEX, value.llvm.type)
    move = builder.shl if shift > 0 else builder.lshr
    moved = move(builder.bitcast(value.llvm, bits), converted(abs(shift), bits))
    return Value(builder.bitcast(moved, shaped_like(element, bits)))


def shifted_sine(x: Wide, quarters: int) -> tuple[Wide, Wide]:
    k, r = reduced(x, HALF_PI)
    terms = [(-1) ** (i // 2) / math.factorial(i) for i in range(18)]
    square, turns = r * r, (k + quarters) * 0.25
    sine = r + (r * square) * polynomial(square, terms[3::2])
    cosine = 1.0 + square * polynomial(square, terms[2::2])
    quadrant = (turns - floor(turns)) * 4.0
    value = where((quadrant == 1.0) | (quadrant == 3.0), cosine, sine)
    return where(quadrant >= 2.0, -value, value), abs(x) < 1e6


@in_lanes
def lane_sin(x: Wide) -> tuple[Wide, Wide]:
    return shifted_sine(x, 0)


@in_lanes
def lane_cos(x: Wide) -> tuple[Wide, Wide]:
    return shifted_sine(x, 1)


@in_lanes
def lane_exp(x: Wide) -> tuple[Wide, Wide]:
    k, r = reduced(x, LOG_2)
    tail = polynomial(r, [1 / math.factorial(i) for i in range(2, 14)])
    scale = reinterpreted(k + (WHOLE + 1023), DOUBLE, 52)
    return (1.0 + (r + (r * r) * tail)) * scale, abs(x) < 700.0


@in_lanes
def lane_log(x: Wide) -> tuple[Wide, Wide]:
    """x = 2^k m with m near 1, and log(m) = 2 atanh((m - 1) / (m + 1))."""
    exponent = reinterpreted(x * math.sqrt(2), INDEX, -52)
    k = reinterpreted(exponent + (1075 << 52), DOUBLE) - (WHOLE + 1023)
    above = x * reinterpreted(2046 - exponent, DOUBLE, 52) - 1.0
    s = above / (above + 2.0)
    tail = (s * s) * polynomial(s * s, [2 / i for i in range(3, 23, 2)])
    value = k * LOG_2[0] + (above - (s * (above - tail) - k * LOG_2[1]))
    return value, (x > 1e-300) & (x < 1e300)


def angle_of(y: Wide, x: Wide) -> tuple[Wide, Wide]:
    """From the nearest multiple of 45 degrees."""
    is_steep = abs(y) > abs(x)
    low, high = where(is_steep, abs(x), abs(y)), where(is_steep, abs(y), abs(x))
    is_far = low > high * math.tan(math.pi / 8)
    t = where(is_far, low - high, low) / where(is_far, low + high, high)
    tail = polynomial(t * t, [(-1) ** i / (2 * i + 1) for i in range(1, 21)])
    angle = t + (t * t * t) * tail
    angle = where(is_far, angle + math.pi / 4, angle)
    angle = where(is_steep, math.pi / 2 - angle, angle)
    angle = where(x < 0.0, math.pi - angle, angle)
    angle = where(y < 0.0, -angle, angle)
    return angle, (abs(x) + abs(y) < 1e300) & ((y != 0.0) | (x > 0.0))


@in_lanes
def lane_atan2(y: Wide, x: Wide) -> tuple[Wide, Wide]:
    return angle_of(y, x)


@in_lanes
def lane_atan(y: Wide) -> tuple[Wide, Wide]:
    return angle_of(y, Value(converted(1.0, y.llvm.type)))
