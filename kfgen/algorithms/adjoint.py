"""Algorithms: the adjoint recursion of Bryson and Frazier (Durbin and Koopman, 6.4).

The later readings' log-likelihood has the slope r in a row's estimate x, and the
curvature -N. Both are zero at the last row. A component h x + noise, whose innovation e
had the precision p and the gain g, is undone by

    u = p e - g' r,  r += h u
    D = p + g' N g,  N += h D h' - h (N g)' - (N g) h'

and a predict by r = F' r and N = F' N F. The smoothed state is x + P r, with the
covariance P - P N P. Nothing is inverted, but digits are lost where P shrinks far.
"""

from typing import NamedTuple

from kfgen.algorithms.spaces import Space
from kfgen.machines.contract import machine
from kfgen.machines.ops import span, subtract_outer, symmetric_product, zeros
from kfgen.machines.protocols import Array, Scalar
from kfgen.machines.storage import Blocks, new_symmetric, new_vector


class Steps(NamedTuple):
    """What `Form.recorded_update` tells of a group's independent components."""

    innovations: Array
    precisions: Array
    gains: Array
    H: Array


class Adjoint:
    def __init__(self, space: Space, blocks: Blocks | None = None) -> None:
        self.r = new_vector(space.errors, blocks)
        self.N = new_symmetric(space.errors, blocks)

    def undo_means(self, steps: Steps) -> Array:
        """Returns u."""
        u = steps.innovations * steps.precisions
        for j in span(len(u) - 1, -1, -1):
            u[j] = share = u[j] - steps.gains[j] @ self.r
            self.r += share * steps.H[j]
        return u

    def undo_component(self, h: Array, Ng: Array, D: Scalar) -> None:
        half = Ng - (0.5 * D) * h
        subtract_outer(self.N, h, half)
        subtract_outer(self.N, half, h)
        machine().assume_symmetric(self.N)

    def undo_covariances(self, steps: Steps) -> None:
        """All components in two products, with N's changes so far kept as `halves`."""
        _, precisions, gains, H = steps
        count = len(H)
        if count > 2 * len(self.N):
            for j in span(count - 1, -1, -1):
                Ng = gains[j] @ self.N
                self.undo_component(H[j], Ng, precisions[j] + Ng @ gains[j])
            return
        products, halves = gains @ self.N, zeros(*H.shape)
        for j in span(count - 1, -1, -1):
            gain, Ng = gains[j], products[j]
            for i in span(j + 1, count):
                Ng -= (gain @ H[i]) * halves[i] + (gain @ halves[i]) * H[i]
            halves[j] = Ng - (0.5 * (precisions[j] + Ng @ gain)) * H[j]
        machine().add_product(self.N, H.T, halves, -1, upper=True)
        machine().add_product(self.N, halves.T, H, -1, upper=True)
        machine().mirror(self.N)

    def smoothed_covariance(self, P: Array) -> Array:
        return P - symmetric_product(P, self.N @ P)
