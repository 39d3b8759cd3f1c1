"""Triangular factors of covariances, which may be singular."""

import math

from kfgen.symbolic.algorithms.functions import present, reciprocal, sqrt
from kfgen.symbolic.algorithms.ops import (
    Array,
    copied,
    diagonal_of,
    entrywise,
    identity,
    machine,
    sandwich,
    scaled_rows,
    span,
    symmetric_product,
    where,
    zeros,
)


def factorise(A: Array, *, strict: bool = False, scale: Array = None) -> Array:
    """U and d with A = U' diag(d) U, U unit upper triangular.

    A pivot within rounding of `scale`, by default A's diagonal, is zero. With `strict`,
    one that is clearly negative is NaN.
    """
    size, eps = len(A), machine().eps
    scale = diagonal_of(A) if scale is None else scale
    U, d = copied(A), zeros(size)
    for j in span(size):
        pivot = U[j, j]
        invalid = where(pivot >= -math.sqrt(eps) * scale[j], 0.0, math.nan)
        d[j] = where(
            pivot < 2 * size * eps * scale[j], invalid if strict else 0.0, pivot
        )
        row = copied(U[j])
        U[j] = machine().unit_from(row * reciprocal(d[j]), j)
        for i in span(j + 1, size):
            U[i] = U[i] - row[i] * U[j]
    return U, d


def expand(U: Array, d: Array) -> Array:
    """U' diag(d) U."""
    return symmetric_product(U.T, scaled_rows(d, U))


def square_root(A: Array) -> Array:
    """An upper triangular root with A = root' root."""
    U, d = factorise(A)
    return scaled_rows(entrywise(sqrt, d), U)


def solve_transposed(U: Array, B: Array) -> Array:
    """inv(U') B, for a unit upper triangular U."""
    X = copied(B)
    for j in span(len(U)):
        for i in span(j + 1, len(U)):
            X[i] = X[i] - U[j, i] * X[j]
    return X


def rows_seen(A: Array, z: Array) -> Array:
    """A with zeros in the rows of the components that z lacks."""
    result = zeros(*A.shape)
    for j in span(len(A)):
        result[j] = where(present(z[j]), A[j], 0.0)
    return result


def decorrelate(R: Array, z: Array, *arrays: Array) -> tuple[Array, ...]:
    """The variances r of independent components, and each array's rows for them.

    Only the components present in z take part. R is a matrix or its diagonal.
    """
    guarded = [zeros(*array.shape) for array in arrays]
    for j in span(len(z)):
        for result, array in zip(guarded, arrays, strict=True):
            result[j] = machine().guard(present(z[j]), array[j])
    if len(R.shape) == 1:
        r = zeros(len(z))
        for j in span(len(z)):
            variance = where(R[j] >= 0.0, R[j], math.nan)
            r[j] = machine().guard(present(z[j]), variance)
        return r, *guarded
    U, r = factorise(rows_seen(rows_seen(R, z).T, z), strict=True)
    return r, *(solve_transposed(U, array) for array in guarded)


def weigh(R: Array, z: Array, left: Array, *rights: Array) -> list[Array]:
    """left' pinv(R) right for each right, over the components present in z."""
    r, left, *others = decorrelate(R, z, left, *rights)
    weights = rows_seen(entrywise(reciprocal, r), z) + 0.0 * r  # keeps a NaN of r
    return [scaled_rows(weights, left).T @ right for right in others]


def add_information(P: Array, Y: Array) -> tuple[Array, Array, Array, Array]:
    """inv(inv(P) + Y), for a P that may be singular, and the pieces that gave it.

    With P = root' root and I + root Y root' = V' diag(pivots) V, the result is
    root' inv(V) diag(1 / pivots) inv(V') root. Returns it, root, inv(V') and pivots.
    """
    root = square_root(P)
    V, pivots = factorise(sandwich(root, Y, identity(len(P))))
    unmixing = solve_transposed(V, identity(len(P)))
    return expand(unmixing @ root, 1.0 / pivots), root, unmixing, pivots
