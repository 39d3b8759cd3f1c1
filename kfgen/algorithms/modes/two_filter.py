"""Algorithms: the two-filter formula, which applies later readings to another prior.

They took the mode's prior to its smoothed state, so their likelihood is the ratio of
those two Gaussians. In axes in which the prior is N(0, I) and the smoothed state is
N(m, diag(w)), that is a reading through H = sqrt(1 - w) with the noise w. Mixing can
leave a w above 1, which no reading does; that much is kept as a plain noise.
"""

from kfgen.algorithms.factors import factorise, solve_transposed
from kfgen.machines.contract import machine
from kfgen.machines.functions import larger, log, reciprocal, smaller, sqrt
from kfgen.machines.ops import (
    copied,
    diagonal_matrix,
    diagonal_of,
    entrywise,
    identity,
    only_if,
    repeat_while,
    sandwich,
    scaled_rows,
    span,
    variable,
    where,
)
from kfgen.machines.protocols import Array, Number


def diagonalised(A: Array) -> tuple[Array, Array]:
    """Jacobi's rotations: the eigenvalues of a covariance, and its axes as rows."""
    A, axes, turns = copied(A), copied(identity(len(A))), variable(1.0)
    sweeps = variable(0.0)
    for _ in repeat_while(lambda: (turns.value > 0.0) & (sweeps.value < 30.0)):
        turns.value, sweeps.value = 0.0, sweeps.value + 1.0
        for j in span(1, len(A)):
            for i in span(j):
                a, b, c = A[i, i], A[i, j], A[j, j]
                for _ in only_if(abs(b) > machine().eps * sqrt(abs(a * c))):
                    turns.value, half = 1.0, 0.5 * (c - a)
                    root = sqrt(half * half + b * b)
                    tangent = b / (half + where(half < 0.0, -root, root))
                    cosine = 1.0 / sqrt(1.0 + tangent * tangent)
                    for M in (A, axes):
                        upper, lower = copied(M[i]), copied(M[j])
                        M[i] = cosine * (upper - tangent * lower)
                        M[j] = cosine * (lower + tangent * upper)
                    A[:, i], A[:, j] = copied(A[i]), copied(A[j])
                    A[i, i], A[j, j] = a - tangent * b, c + tangent * b
                    A[i, j] = A[j, i] = machine().number(0.0)
    return diagonal_of(A), axes


def inverse_roots(variances: Array, least: float = 0.0) -> Array:
    return entrywise(lambda v: where(v > least, sqrt(reciprocal(v)), 0.0), variances)


def whitening_of(A: Array) -> Array:
    """W with pinv(A) = W' W. Unlike pivots, eigenvalues tell a rounded zero."""
    scales = diagonal_matrix(inverse_roots(diagonal_of(A)))
    variances, axes = diagonalised(sandwich(scales, A))
    least = 64 * len(A) * machine().eps
    return scaled_rows(inverse_roots(variances, least), axes @ scales)


class LaterReadings:
    """From a prior covariance, and the smoothed state's offset and covariance."""

    def __init__(self, prior: Array, offset: Array, smoothed: Array) -> None:
        whitening = whitening_of(prior)
        w, axes = diagonalised(sandwich(whitening, smoothed))
        self.into = axes @ whitening
        self.back, self.m = copied((self.into @ prior).T), self.into @ offset
        noise = entrywise(lambda v: smaller(larger(v, 0.0), 1.0), w)
        self.H = diagonal_matrix(entrywise(lambda v: sqrt(1.0 - v), noise))
        self.R, self.excess = diagonal_matrix(noise), diagonal_matrix(w - noise)

    def applied(self, offset: Array, prior: Array) -> tuple[Array, Array, Number]:
        """For a prior this far off: the correction, the covariance, the log-density."""
        H, a, B = self.H, self.into @ offset, sandwich(self.into, prior)
        U, pivots = factorise(sandwich(H, B, self.R))
        whitening = solve_transposed(U, identity(len(U)))
        whitening = scaled_rows(inverse_roots(pivots), whitening)
        seen = whitening @ H
        gain, known = copied((whitening.T @ (seen @ B)).T), H @ (H @ a)
        pull = self.m - known
        widening = B @ pull - pull
        adjoint = pull - (seen @ widening) @ seen
        density = variable(a @ (self.m - 0.5 * known) + 0.5 * (widening @ adjoint))
        for i in span(len(a)):
            density.value -= 0.5 * where(pivots[i] > 0.0, log(pivots[i]), 0.0)
        kept = sandwich(identity(len(a)) - gain @ H, B, self.excess)
        covariance = sandwich(self.back, sandwich(gain, self.R, kept))
        return self.back @ (B @ adjoint), covariance, density.value


def backward_step(
    P: Array, F: Array, Q: Array, correction: Array, later: Array
) -> tuple[Array, Array]:
    """Rauch, Tung and Striebel's, from the next row's correction and covariance.

    With C = P F' pinv(F P F' + Q), they become C correction and
    (I - C F) P (I - C F)' + C (Q + later) C'.
    """
    whitening = whitening_of(sandwich(F, P, Q))
    gain = copied((whitening.T @ (whitening @ (F @ P))).T)
    kept = sandwich(identity(len(P)) - gain @ F, P)
    return gain @ correction, sandwich(gain, Q + later, kept)
