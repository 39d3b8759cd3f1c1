"""Algorithms: the information form, whose cost grows slowly with the components."""

import math

from kfgen.algorithms.factors import add_information, decorrelate, rows_seen
from kfgen.algorithms.forms.covariance import Standard
from kfgen.machines.functions import present
from kfgen.machines.ops import named, scaled_rows, span, symmetric_product, where, zeros
from kfgen.machines.protocols import Array


class Information(Standard):
    """The information form, which adds up what the components tell.

    P^-1 = P_prior^-1 + H' R^-1 H
    K = P H' R^-1

    It carries P and takes all components at once. P may be singular, but R may not.
    """

    sequential = False

    def update(self, e: Array, H: Array, R: Array, z: Array) -> tuple[Array, Array]:
        r, e, H = decorrelate(R, z, e, H)
        count = len(z)
        weights = rows_seen(1.0 / r, z)
        weighted = scaled_rows(weights, H)
        Y = named("Y", symmetric_product(H.T, weighted))
        P, root, unmixing, pivots = add_information(self.P, Y)
        whitened = (unmixing @ (root @ named("y", e @ weighted)) / pivots) @ unmixing
        correction = named("correction", whitened @ root)
        self.P[:] = P
        self.correct(correction)
        # A sum of squares, where e' inv(R) e less the part explained would cancel.
        residual = e - correction @ H.T
        nis, normalisers = residual * weights * residual, zeros(count + self.errors)
        nis[0] = nis[0] + whitened @ whitened
        # det(H P H' + R) = det(R) det(I + root Y root')
        for j in span(count):
            normalisers[j] = where(present(z[j]), math.tau * r[j], 1.0)
        normalisers[count:] = pivots
        return nis, normalisers
