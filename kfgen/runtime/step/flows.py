"""Step: the motion of a model whose continuous sensors act during the step."""

import functools

from kfgen.algorithms.discretise import Step, exact_step
from kfgen.algorithms.factors import square_root
from kfgen.algorithms.forms.base import Form
from kfgen.algorithms.integration import integrated, runge_kutta
from kfgen.algorithms.kalman_bucy import (
    Terms,
    flow_by_steps,
    flow_exactly,
    riccati_terms,
)
from kfgen.machines.ops import copied, zeros
from kfgen.machines.protocols import Array, Scalar, Stored
from kfgen.machines.storage import dense
from kfgen.runtime.spec import Row, Spec
from kfgen.runtime.step.motions import slope_at
from kfgen.runtime.step.sensors import readings_of, sensors_at


class SensedFlow:
    """The model's function gives dx/dt, its Jacobian and its noise density."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec

    def terms(
        self, x: Array, row: Row, z: Stored, gain: Array | None, follows_mean: bool
    ) -> Terms:
        spec = self.spec
        f, F, Q = slope_at(spec, x, row.time, row)
        h, H, R, S = sensors_at(spec, x, row)
        e = dense(spec.reading_space.local(dense(z), h))
        if not follows_mean:
            f, e = zeros(len(f)), zeros(len(e))
        reading = e, H, R, S, readings_of(spec, z, continuous=True)
        return riccati_terms(f, F, Q, reading, gain)

    def joint_slope(self, both: Array, t: Scalar, row: Row) -> Step:
        """The states and the integrals of all readings, as one system."""
        spec, n, size = self.spec, self.spec.space.size, len(both)
        x, slope = copied(both[:n]), zeros(size)
        A, W = zeros(size, size), zeros(size, size)
        slope[:n], A[:n, :n], W[:n, :n] = slope_at(spec, x, t, row)
        slope[n:], A[n:, :n], W[n:, n:], S = sensors_at(spec, x, row._replace(time=t))
        W[:n, n:], W[n:, :n] = S, S.T
        return slope, A, W

    def draw(self, x: Array, row: Row, normals: Array) -> Array:
        """A random next state, and then each reading's average over the step."""
        both = zeros(len(x) + len(self.spec.measurements))
        both[: len(x)] = x
        mean, noise = self.integrate(both, row)
        both[:] = mean + normals[: len(both)] @ square_root(noise)
        both[len(x) :] /= row.dt
        return both

    def integrate(self, both: Array, row: Row) -> tuple[Array, Array]:
        raise NotImplementedError


class ConstantFlow(SensedFlow):
    def advance(
        self, state: Form, row: Row, z: Stored, gain: Array | None, follows_mean: bool
    ) -> None:
        terms = self.terms(state.x, row, z, gain, follows_mean)
        flow_exactly(state, terms, row.dt, self.spec.terms)

    def integrate(self, both: Array, row: Row) -> tuple[Array, Array]:
        slope, A, W = self.joint_slope(both, row.start, row)
        _, held, noise = exact_step(A, W, row.dt, self.spec.terms)
        return both + held @ slope, noise


class ChangingFlow(SensedFlow):
    def advance(
        self, state: Form, row: Row, z: Stored, gain: Array | None, follows_mean: bool
    ) -> None:
        def terms_at(x: Array, t: Scalar) -> Terms:
            return self.terms(x, row._replace(time=t), z, gain, follows_mean)

        flow_by_steps(state, terms_at, row.start, row.dt, self.spec.substeps or 1)

    def integrate(self, both: Array, row: Row) -> tuple[Array, Array]:
        slope = functools.partial(self.joint_slope, row=row)
        steps, timed = self.spec.substeps or 1, "t" in self.spec.uses.model
        attempt = functools.partial(runge_kutta, slope, steps=steps, timed=timed)
        mean, _, noise = integrated(attempt, both, row.start, row.dt)
        return dense(mean), dense(noise)
