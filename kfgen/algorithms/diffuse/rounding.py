"""Algorithms: telling a rounded zero from a number, which an infinity would magnify.

Each value is judged by the terms that it came from, so units play no part.
"""

import math

from kfgen.machines.contract import machine
from kfgen.machines.functions import larger, smaller
from kfgen.machines.ops import entrywise, scaled_rows, span, variable, where, zeros
from kfgen.machines.protocols import Array, Number, Scalar


def rounding_share() -> float:
    return machine().eps ** 0.8


def flushed(value: Number, magnitude: Scalar) -> Scalar:
    """Zero if it is only the rounding of its terms. A true zero keeps its slopes."""
    is_small = abs(value) < rounding_share() * magnitude
    return where(is_small & (value != 0.0), 0.0, value)


def magnitudes(array: Array) -> Array:
    return entrywise(abs, array)


def clean_product(left: Array, right: Array) -> Array:
    return entrywise(flushed, left @ right, magnitudes(left) @ magnitudes(right))


def clean_subtract_outer(matrix: Array, column: Array, row: Array) -> None:
    for i in span(len(matrix)):
        change = column[i] * row
        matrix[i] = entrywise(lambda a, b: flushed(a - b, abs(a)), matrix[i], change)


def peaks_of(left: Array, right: Array, peaks: Array, carried: Array) -> Array:
    """The terms of left @ right, or the earlier `peaks` while they are `carried` on."""
    terms = magnitudes(left) @ magnitudes(right)
    return entrywise(lambda a, b, c: larger(a, smaller(b, c)), terms, peaks, carried)


def rescaling(row: Array) -> Number:
    """The factor nearest to 1 that keeps this row far from overflow and underflow."""
    least, largest = machine().tiny ** 0.25, variable(0.0)
    for i in span(len(row)):
        largest.value = larger(abs(row[i]), largest.value)
    size = largest.value
    return where(size > 0.0, smaller(larger(size, least), 1 / least) / size, 1.0)


def saturate(*arrays: Array) -> None:
    """Stop short of overflow, for inf times 0 would spoil every other state."""
    most = machine().tiny ** -0.9
    for array in arrays:
        array[:] = entrywise(lambda v: smaller(most, larger(-most, v)), array)


def with_infinities(P: Array, flat: Array, weights: Array) -> Array:
    """The limit of P + kappa flat' diag(weights) flat. What saturated is inf too."""
    growth = clean_product(flat.T, scaled_rows(weights, flat))
    reached = (zeros(len(flat)) + 1.0) @ magnitudes(flat)  # a square could underflow
    for i in span(len(P)):
        growth[i, i] = reached[i]

    def limit(finite: Scalar, growing: Scalar) -> Scalar:
        kept = where(abs(finite) > machine().tiny ** -0.8, finite * math.inf, finite)
        return where(growing == 0.0, kept, growing * math.inf)

    result = entrywise(limit, P, growth)
    machine().mirror(result)
    return result
