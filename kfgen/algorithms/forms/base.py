"""Algorithms: what every form provides, and the update that most of them share."""

from typing import NamedTuple

import numpy as np

from kfgen.algorithms.factors import decorrelate
from kfgen.algorithms.spaces import Space
from kfgen.machines.contract import machine
from kfgen.machines.functions import present
from kfgen.machines.ops import named, span, where, zeros
from kfgen.machines.protocols import Array, Condition, Index, Scalar
from kfgen.machines.storage import Blocks, new_vector


class ScalarUpdate(NamedTuple):
    """What one component does, for its innovation variance s = h P h' + r."""

    gain: Array  # P h' / s, but zero if the component is missing
    precision: Scalar  # 1 / s, but zero if the component is missing
    normaliser: Scalar  # 2 pi s


class Components(NamedTuple):
    """Components with independent noise, and room for their terms of the likelihood."""

    e: Array
    H: Array
    r: Array
    z: Array
    nis: Array
    normalisers: Array
    steps: tuple[Array, ...] = ()  # room for each one's innovation, precision and gain

    def part(self, first: Index, count: int) -> "Components":
        e, H, r, z, nis, normalisers, *steps = (
            machine().window(array, first, count) for array in (*self[:6], *self.steps)
        )
        return Components(e, H, r, z, nis, normalisers, tuple(steps))

    def record(
        self, j: Index, seen: Condition, e: Scalar, precision: Scalar, tau_s: Scalar
    ) -> None:
        self.nis[j] = e * precision * e
        self.normalisers[j] = named("normaliser", where(seen, tau_s, 1.0))
        if self.steps:
            self.steps[0][j], self.steps[1][j] = e, precision


class Form:
    """A filter's state. This base has the mean x alone; each form adds a covariance.

    A form's docstring opens with its name, and then gives the equations of its update,
    with Re = H P_prior H' + R. `explain` shows them, and a test holds the code to them.
    """

    factored = False  # whether `load` and `covariance` take arithmetic
    sequential = True  # whether its update is `update_scalar` on each component
    unrolling_factor = 1.0  # how much more its row loops cost than Joseph's
    linked = False  # whether it records what a smoother needs
    diffuse = False  # whether it can hold infinite variances

    def __init__(self, space: Space, blocks: Blocks | None = None) -> None:
        self.space, self.errors = space, space.errors
        self.width = space.errors  # of a gain
        self.x = new_vector(space.size, blocks)

    def load(self, P: Array) -> None:
        """Take this covariance."""

    def mean(self) -> Array:
        return self.x

    def covariance(self) -> Array:
        raise NotImplementedError

    def variance(self, i: Index) -> Scalar:
        """Entry i of what the form must keep from going negative."""
        return 0.0

    def predict(self, F: Array, Q: Array) -> None:
        """P = F P F' + Q."""

    def reset_errors(self, J: Array) -> None:
        """The error has become J times what it was."""
        self.predict(J, machine().table(np.zeros(J.shape)))

    def update(self, e: Array, H: Array, R: Array, z: Array) -> tuple[Array, Array]:
        """Condition on the innovation e of the components present in z.

        R = L diag(r) L' makes the noises of inv(L) e independent, so they can be
        applied one at a time (sequential processing). Returns each one's normalised
        innovation squared e^2 / s and its normaliser 2 pi s, and the log-likelihood
        is -(sum(nis) + sum(log(normalisers))) / 2.
        """
        components = self.apply(e, H, R, z)
        return components.nis, components.normalisers

    def apply(
        self, e: Array, H: Array, R: Array, z: Array, *steps: Array
    ) -> Components:
        r, e, H = decorrelate(R, z, e, H)
        components = Components(e, H, r, z, zeros(len(z)), zeros(len(z)), steps)
        correction = zeros(self.width)
        self.update_sequentially(components, correction)
        self.correct(correction)
        return components

    def recorded_update(
        self, e: Array, H: Array, R: Array, z: Array
    ) -> tuple[Array, ...]:
        """Also each independent component's innovation, precision, gain and h."""
        steps = zeros(len(z)), zeros(len(z)), zeros(len(z), self.width)
        components = self.apply(e, H, R, z, *steps)
        return components.nis, components.normalisers, *steps, components.H

    def update_sequentially(self, components: Components, correction: Array) -> None:
        """For each component in turn, correction += K (e - h correction)."""
        e, H, r, z, *_ = components
        for j in span(len(z)):
            seen = named("seen", present(z[j]))
            innovation = named("innovation", e[j] - H[j] @ correction[: self.errors])
            noise = named("noise", r[j])
            gain, precision, normaliser = self.update_scalar(H[j], noise, seen)
            correction += gain * innovation
            components.record(j, seen, innovation, precision, normaliser)
            if components.steps:
                components.steps[2][j] = gain

    def update_scalar(self, h: Array, r: Scalar, seen: Condition) -> ScalarUpdate:
        """P -= P h' h P / s for one component h x + noise of variance r, if `seen`."""
        raise NotImplementedError

    def symmetrise(self) -> None:
        """Mend the symmetry that `update_scalar` has lost to rounding."""

    def correct(self, correction: Array) -> None:
        self.x[:] = self.space.retract(self.x, correction)
