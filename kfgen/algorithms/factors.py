"""Algorithms: triangular factors of covariances, which may be singular."""

import math

from kfgen.machines.contract import machine
from kfgen.machines.functions import larger, present, reciprocal, sqrt
from kfgen.machines.ops import (
    copied,
    diagonal_of,
    entrywise,
    identity,
    sandwich,
    scaled_rows,
    span,
    symmetric_product,
    variable,
    where,
    zeros,
)
from kfgen.machines.protocols import Array


def factorise(
    A: Array, *, strict: bool = False, scale: Array | None = None
) -> tuple[Array, Array]:
    """The LDL' factorisation: A = U' diag(d) U, U unit upper triangular.

    A pivot within rounding of `scale`, by default A's diagonal, is zero unless later
    rows depend on it. With `strict`, one that is clearly negative is NaN.
    """
    size, eps = len(A), machine().eps
    scale = diagonal_of(A) if scale is None else scale
    U, d, slack = copied(A), zeros(size), 2 * size * eps
    for j in span(size):
        row, pivot, rounding = copied(U[j]), U[j, j], slack * scale[j]
        # Where digits have cancelled, err high: a pivot that is too low takes more
        # from the later rows than a singular matrix has left to give.
        raised = where(16 * pivot < scale[j], larger(0.0, pivot) + rounding, pivot)
        shares = row * reciprocal(raised)
        felt, overdrawn = variable(0.0), variable(0.0)
        for i in span(j + 1, size):
            if not machine().is_zero(row[i]):
                taken, most = row[i] * shares[i], U[i, i] + math.sqrt(eps) * scale[i]
                felt.value = where(taken > slack * scale[i], 1.0, felt.value)
                overdrawn.value = where(taken > most, 1.0, overdrawn.value)
        lost = pivot < rounding
        needed = felt.value > where(lost, overdrawn.value, 0.0)
        d[j] = where(needed, raised, where(lost, 0.0, pivot))
        if strict:
            d[j] = where(pivot < -math.sqrt(eps) * scale[j], math.nan, d[j])
        U[j] = machine().unit_from(where(d[j] > 0.0, shares, 0.0), j)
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


def guarded_rows(A: Array, z: Array) -> Array:
    """A with no NaN in the rows of the components that z lacks."""
    if machine().is_constant(A):
        return A
    result = zeros(*A.shape)
    for j in span(len(z)):
        result[j] = machine().guard(present(z[j]), A[j])
    if (pattern := machine().pattern_of(A)) is not None:
        machine().note_pattern(result, pattern)
    return result


def decorrelate(R: Array, z: Array, *arrays: Array) -> tuple[Array, ...]:
    """The variances r of independent components, and each array's rows for them.

    With R = U' diag(r) U over the components present in z, an array becomes
    inv(U') array. R is a matrix or its diagonal.
    """
    guarded = [guarded_rows(array, z) for array in arrays]
    if len(R.shape) == 1:
        if machine().is_constant(R):  # and so it was checked with the model
            return R, *guarded
        valid = entrywise(
            lambda variance: where(variance >= 0.0, variance, math.nan), R
        )
        return guarded_rows(valid, z), *guarded
    U, r = factorise(rows_seen(rows_seen(R, z).T, z), strict=True)
    return r, *(solve_transposed(U, array) for array in guarded)


def weigh(R: Array, z: Array, left: Array, *rights: Array) -> list[Array]:
    """left' pinv(R) right for each right, over the components present in z."""
    if (inverse := machine().inverse(R)) is not None:
        return [left.T @ inverse @ right for right in rights]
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
