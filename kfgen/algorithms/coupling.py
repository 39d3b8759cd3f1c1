"""Algorithms: process noise w that correlates with the last readings' noise v."""

from kfgen.algorithms.factors import expand, factorise, weigh
from kfgen.machines.ops import diagonal_of, sandwich, zeros
from kfgen.machines.protocols import Array


class Coupling:
    """Decorrelation: a reading fixes v = z - h(x), and so the part S inv(R) v of w.

    With known = S inv(R) (z - h(estimate)), J = S inv(R) H and D = S inv(R) S', the
    next step has the mean f + G known, the Jacobian F - G J and the noise Q - G D G'.
    That noise is independent of v, so every form and smoother serves unchanged.
    """

    def __init__(self, errors: int, noises: int) -> None:
        self.known = zeros(noises)
        self.J = zeros(noises, errors)
        self.D = zeros(noises, noises)

    def follow(self, correction: Array) -> None:
        """The estimate has moved."""
        self.known -= self.J @ correction

    def observe(self, residual: Array, H: Array, R: Array, S: Array, z: Array) -> None:
        known, J, D = weigh(R, z, S.T, residual, H, S.T)
        self.known += known
        self.J += J
        self.D += D

    def release(self, F: Array, Q: Array, G: Array) -> tuple[Array, ...]:
        """What the readings add to the next state, and its Jacobian and noise."""
        left = Q - sandwich(G, self.D)
        noise = expand(*factorise(left, strict=True, scale=diagonal_of(Q)))
        step = G @ self.known, F - G @ self.J, noise
        for array in (self.known, self.J, self.D):
            array[:] = zeros(*array.shape)
        return step
