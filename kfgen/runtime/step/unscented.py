"""Step: the moments of a model's motion and sensors, by sigma points."""

import functools
from collections.abc import Callable
from typing import cast

from kfgen.algorithms.integration import Attempt, integrated
from kfgen.algorithms.moments import Moments
from kfgen.algorithms.spaces import Space
from kfgen.algorithms.unscented import Curved, SigmaPoints, Transform, evaluated
from kfgen.machines.functions import larger
from kfgen.machines.ops import copied, span, zeros
from kfgen.machines.protocols import Array, Scalar, Stored
from kfgen.machines.storage import dense
from kfgen.runtime.spec import Group, Motion, Row, Spec
from kfgen.runtime.step.motions import IntegratedStep
from kfgen.runtime.step.sensors import sensors_at


class Sampler:
    """Where a function is linear the points would be exact, so none are drawn."""

    def __init__(self, spec: Spec, covariance: Callable[[], Stored]) -> None:
        self.spec, self.covariance = spec, covariance
        self.transform = cast("Transform", spec.unscented)

    def drawn(self, curved: Curved, x: Stored) -> SigmaPoints:
        return SigmaPoints(
            self.transform, curved, self.spec.space, x, self.covariance()
        )

    def through(
        self,
        function: Callable[[Stored], Moments],
        curved: Curved | None,
        x: Stored,
        image: Space,
        in_lanes: bool = True,
    ) -> Moments:
        def value(point: Stored) -> list[Scalar]:
            mean = function(point).mean
            return [mean[i] for i in range(image.size)]

        if not curved:
            return function(x)
        sigma, in_lanes = self.drawn(curved, x), in_lanes and self.transform.in_lanes
        images = evaluated(value, sigma.points, 2 * curved.reach, image.size, in_lanes)
        return sigma.regressed(function(x), images, image)

    def of_sensor(self, group: Group, x: Stored, row: Row) -> Moments:
        curved = self.transform.sensors[self.spec.groups.index(group)]
        return self.through(
            functools.partial(group.at, row=row), curved, x, group.space
        )

    def of_all_sensors(self, x: Stored, row: Row) -> list[Array]:
        """h, H, R and S, with what the sensors' residuals have in common."""
        spec, rows, reach = self.spec, list[int](), 0
        for group, curved in zip(spec.groups, self.transform.sensors, strict=True):
            if curved:
                rows += [group.rows.start + i for i in curved.rows]
                reach = max(reach, curved.reach)
        found = self.through(
            lambda point: Moments(*sensors_at(spec, point, row)),
            Curved(tuple(rows), reach) if rows else None,
            x,
            spec.reading_space,
            in_lanes=False,
        )
        return [dense(cast("Stored", part)) for part in found]

    def of_motion(self, motion: Motion, x: Stored, row: Row) -> Moments:
        """In continuous time the noise is that which gathers along the mean's path."""
        spec, curved = self.spec, self.transform.motion
        if not (curved and isinstance(motion, IntegratedStep)):
            step = functools.partial(motion.step, row=row)
            return self.through(step, curved, x, spec.space)
        sigma, size = self.drawn(curved, x), spec.space.size
        points = zeros(len(sigma.points), size + spec.held)
        points[:, :size] = sigma.points
        count = 2 * curved.reach + 1
        attempt = functools.partial(self.attempt_of_all, motion, row, count)
        if spec.substeps:
            ends = attempt(points, row.start, row.dt).x
        else:
            ends = integrated(attempt, points, row.start, row.dt, motion.most_steps)[0]
        images = copied(dense(ends)[:, :size])
        centre = motion.step(x, row)._replace(mean=copied(images[count - 1]))
        return sigma.regressed(centre, images, spec.space)

    def attempt_of_all(
        self,
        motion: IntegratedStep,
        row: Row,
        count: int,
        points: Stored,
        t: Scalar,
        dt: Scalar,
    ) -> Attempt:
        """The points take the same steps, or their errors would pass for curvature."""
        size, bends = points.shape[1], zeros(2)

        def value(point: Stored) -> list[Scalar]:
            own = motion.attempt(point, t, dt, row)
            return [*(own.x[i] for i in range(size)), own.bends[0], own.bends[1]]

        is_scalar = self.transform.in_lanes and type(motion).attempt is WRITTEN_ATTEMPT
        found = evaluated(value, dense(points), count, size + 2, is_scalar)
        for j in span(count):
            for i in range(2):
                bends[i] = larger(bends[i], found[j, size + i]) + 0.0 * bends[i]
        return Attempt(copied(found[:, :size]), zeros(1, 1), zeros(1, 1), bends)


WRITTEN_ATTEMPT = IntegratedStep.attempt
