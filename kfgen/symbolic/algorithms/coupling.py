"""Process noise w that correlates with the noise v of the last readings."""

from kfgen.symbolic.algorithms.factors import expand, factorise, weigh
from kfgen.symbolic.algorithms.ops import Array, diagonal_of, sandwich, zeros


class Coupling:
    """A reading fixes v = z - h(x), and with it the part S inv(R) v of w.

    That part is `known - J (x - estimate)`, and takes `D` from the covariance of w. The
    next step then has independent noise, so every form and smoother serves unchanged.
    """

    def __init__(self, size: int, noises: int) -> None:
        self.known = zeros(noises)
        self.J = zeros(noises, size)
        self.D = zeros(noises, noises)

    def follow(self, shift: Array) -> None:
        """The estimate has moved."""
        self.known -= self.J @ shift

    def observe(self, residual: Array, H: Array, R: Array, S: Array, z: Array) -> None:
        known, J, D = weigh(R, z, S.T, residual, H, S.T)
        self.known += known
        self.J += J
        self.D += D

    def release(self, f: Array, F: Array, Q: Array, G: Array) -> tuple[Array, ...]:
        """The next state, its Jacobian and its noise, given the readings."""
        left = Q - sandwich(G, self.D)
        noise = expand(*factorise(left, strict=True, scale=diagonal_of(Q)))
        step = f + G @ self.known, F - G @ self.J, noise
        for array in (self.known, self.J, self.D):
            array[:] = zeros(*array.shape)
        return step
