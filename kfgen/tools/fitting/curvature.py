"""The Hessian from differences of the exact gradient, and what it says of a point.

Every step is sized by the change that it makes to the log-likelihood, so nothing here
has units. A direction has a curvature only if the log-likelihood is a parabola along it
over such a step. That tells a wide maximum from a plateau or a ridge, on which the
gradient and the Hessian at the point itself may be anything that is small.
"""

from typing import NamedTuple

import numpy as np

from kfgen.tools.fitting.surface import Point, Surface, change, reach

PROBE = 3e-5  # in the log-likelihood: a step of about 1/200 of a standard error
DOUBTFUL = 3e-3  # an eigenvalue of the Hessian, scaled to a unit diagonal
LONGEST = 1e6  # standard error, in widths; past it, a ridge bends by rounding alone


class Curvature(NamedTuple):
    """H is minus the Hessian, in the params that are not pressed against a bound."""

    widths: np.ndarray
    """How far each param can move alone for a change near 1; NaN if it is flat."""
    at_bound: np.ndarray
    axes: np.ndarray
    """A column for each curved direction, a standard error long: A A' = |H|^-1."""
    flat: list[np.ndarray]
    """The directions with no curvature."""
    hollow: list[np.ndarray]
    """Those that curve upwards."""

    def gain(self, point: Point) -> float:
        """What a Newton step would add: g' |H|^-1 g / 2."""
        return 0.5 * float(np.sum((point.gradient @ self.axes) ** 2))

    def newton_step(self, point: Point) -> np.ndarray:
        return self.axes @ (point.gradient @ self.axes)

    def unidentified(self) -> np.ndarray:
        """Which params have a part in some flat direction."""
        found = np.zeros(len(self.widths), bool)
        for direction in self.flat:
            parts = np.abs(direction) / np.nan_to_num(self.widths, nan=1.0)
            found |= parts > 0.01 * parts.max()
        return found


class Difference(NamedTuple):
    """A step s and the fall H s of the gradient over it, scaled to s' H s = 1."""

    step: np.ndarray
    turn: np.ndarray


def _is_parabola(start: Point, end: Point) -> bool:
    """Whether the trapezoid rule gives the rise from the slopes at the two ends."""
    rise = 0.5 * (start.gradient + end.gradient) @ (end.values - start.values)
    return abs(end.loglik - start.loglik - rise) <= 0.05 * change(start, end)


def _difference(surface: Surface, at: Point, width: np.ndarray) -> Difference | None:
    """Central where there is room. None if no parabola is found along this line."""
    if surface.room(at.values, width) < surface.room(at.values, -width):
        width = -width
    wanted = max(PROBE, 1e-11 * abs(at.loglik))
    step = width * min(np.sqrt(wanted), wanted / abs(at.gradient @ width))
    for _ in range(2):  # a longer step, in case rounding hides the parabola
        if not (ahead := reach(surface, at, step, wanted)):
            return None
        step, behind = ahead.values - at.values, at
        if surface.room(at.values, -step) > 1:
            behind = surface.at(at.values - step) or at
        if _is_parabola(at, ahead) and _is_parabola(at, behind):
            step, turn = ahead.values - behind.values, behind.gradient - ahead.gradient
            # Where the likelihood is all but straight, its slope sets the scale.
            size = max(np.sqrt(abs(step @ turn)), 0.03 * abs(at.gradient @ step))
            return Difference(step / size, turn / size)
        wanted, step = 100 * wanted, 10 * step
    return None


def curvature_at(surface: Surface, at: Point, widths: np.ndarray) -> Curvature:
    """`widths` are first tries, of any size."""
    count, differences, flat = len(widths), [], []
    room = np.minimum(at.values - surface.low, surface.high - at.values)
    outwards = np.where(at.values - surface.low > room, at.gradient, -at.gradient)
    tries, widths = np.diag(widths), np.full(count, np.nan)
    for i, direction in enumerate(tries):
        if not (found := _difference(surface, at, direction)):
            flat.append(direction)
            continue
        widths[i] = abs(found.step[i])
        if room[i] > 1e-9 * widths[i] or outwards[i] * widths[i] < 1e-4:
            differences.append(found)
    for last in (False, True):
        steps, turns = np.reshape(differences, (-1, 2, count)).transpose(1, 2, 0)
        hessian = steps.T @ turns
        hessian = hessian if last else (hessian + hessian.T) / 2
        values, vectors = np.linalg.eigh(hessian, "U")
        order = np.argsort(-np.abs(values))
        values, vectors = values[order], vectors[:, order]
        sure, roots = np.abs(values) > DOUBTFUL, np.sqrt(np.abs(values).clip(1e-12))
        axes, turns = steps @ vectors / roots, turns @ vectors / roots
        if last or sure.all():
            break
        # New differences along the eigenvectors tell a ridge from a strong correlation.
        differences = list(map(Difference, axes.T[sure], turns.T[sure]))
        for direction in axes.T[~sure]:
            found = _difference(surface, at, direction)
            if found and np.nanmax(np.abs(found.step) / widths) < LONGEST:
                differences.append(found)
            else:
                flat.append(direction)
    flat += list(axes.T[~sure])
    hollow = list(axes.T[sure & (values < 0)])
    return Curvature(widths, room <= 1e-9 * widths, axes[:, sure], flat, hollow)
