"""Step: the moments of a model's motion and sensors, by sigma points."""

import functools
from collections.abc import Callable
from typing import cast

from kfgen.algorithms.integration import carried_along
from kfgen.algorithms.moments import Moments
from kfgen.algorithms.spaces import Space
from kfgen.algorithms.unscented import Curved, SigmaPoints, Transform, evaluated
from kfgen.machines.ops import copied, zeros
from kfgen.machines.protocols import Array, Scalar, Stored
from kfgen.machines.storage import dense
from kfgen.runtime.spec import Group, Motion, Row, Spec
from kfgen.runtime.step.motions import Integrated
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
        if not (curved and isinstance(motion, Integrated)):
            step = functools.partial(motion.step, row=row)
            return self.through(step, curved, x, spec.space)
        sigma, size = self.drawn(curved, x), spec.space.size
        points = zeros(len(sigma.points), size + spec.held)
        points[:, :size] = sigma.points
        count, width = 2 * curved.reach + 1, size + spec.held

        def rates(points: Array, t: Scalar) -> Array:
            def rate(point: Stored) -> list[Scalar]:
                f = spec.dynamics(point, row.u, row.dt, t, row.params)[0]
                return [f[i] for i in range(width)]

            return evaluated(rate, points, count, width, self.transform.in_lanes)

        timed, most = "t" in spec.uses.model, motion.most_steps
        ends = carried_along(
            rates, points, count, row.start, row.dt, spec.substeps, timed, most
        )
        images = copied(ends[:, :size])
        centre = motion.step(x, row)._replace(mean=copied(images[count - 1]))
        return sigma.regressed(centre, images, spec.space)
