"""Coordinates in which stationary and invertible polynomials fill a box.

They are the partial autocorrelations, each between -1 and 1, from which Durbin and
Levinson's recursion gives the coefficients (Barndorff-Nielsen and Schou, 1973).
A damped part is searched by its stationary variance, which stays put as its damping
nears 1 and its noise vanishes.
"""

import dataclasses

import numpy as np

from kfgen.model import AnyModel
from kfgen.series.blocks import MA
from kfgen.tools.fitting.limits import Limits

EDGE = 1 - 1e-7  # of the unit circle, inside which a stationary start keeps its digits
LONGEST_PERIOD = 1e7


def coefficients_of(partials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of 1 - c1 L - c2 L^2 ... along the last axis, and their Jacobian."""
    c, order = partials.copy(), partials.shape[-1]
    J = np.zeros((*c.shape, order)) + np.eye(order)
    for k in range(1, order):
        partial, mirrored = partials[..., k, None], c[..., k - 1 :: -1]
        J[..., :k, :] -= partial[..., None] * J[..., k - 1 :: -1, :]
        J[..., :k, k] = -mirrored
        c[..., :k] -= partial * mirrored
    return c, J


def partials_of(coefficients: np.ndarray) -> np.ndarray:
    r = coefficients.copy()
    for k in range(r.shape[-1] - 1, 0, -1):
        partial = r[..., k, None]
        r[..., :k] = (r[..., :k] + partial * r[..., k - 1 :: -1]) / (1 - partial**2)
    return r


class Coordinates:
    """Of a model's free params. Only those of `kfgen.series` differ from the params.

    A polynomial with a fixed or bounded coefficient stays as it is, and is `guarded`.
    """

    def __init__(self, model: AnyModel, limits: Limits) -> None:
        names, free = [symbol.name for symbol in model.params], limits.names
        low, high, self.free = limits.low.copy(), limits.high.copy(), limits.indexes
        self.groups: list[tuple[slice, int]] = []
        self.guarded: list[tuple[list[int], int]] = []
        self.damped: list[tuple[int, int]] = []  # a variance, and its damping
        self.averages = np.zeros(len(free), bool)  # the partials of moving averages
        ranges: dict[str, tuple[float, float]] = {}
        for block in model._blocks:
            ranges |= {block.damping: (0, EDGE), block.period: (2, LONGEST_PERIOD)}
            pair = block.damping and block.noises[-1][0].name, block.damping
            if set(pair) <= set(free):
                variance, damping = map(free.index, pair)
                if (low[variance], high[variance]) == (0, np.inf):
                    self.damped.append((variance, damping))
            for params, sign, _ in block.polynomials:
                own = [free.index(name) for name in params if name in free]
                is_open = np.isinf(low[own]).all() and np.isinf(high[own]).all()
                if len(params) == 1 or (len(own) == len(params) and is_open):
                    ranges |= dict.fromkeys(params, (-EDGE, EDGE))
                    self.averages[own] = sign == MA
                    if len(own) > 1:
                        self.groups.append((slice(own[0], own[-1] + 1), sign))
                elif own:
                    self.guarded.append((list(map(names.index, params)), sign))
        for i, name in enumerate(free):
            least, most = ranges.get(name, (-np.inf, np.inf))
            low[i], high[i] = max(low[i], least), min(high[i], most)
            if low[i] >= high[i]:
                raise ValueError(
                    f"{name!r} lies between {least:.3g} and {most:.3g}, but its bounds "
                    f"are ({limits.low[i]:g}, {limits.high[i]:g})"
                )
        self.limits = dataclasses.replace(limits, low=low, high=high)
        self.is_plain = not (self.groups or self.damped or self.guarded)

    def params(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """And their Jacobian."""
        params, count = values.copy(), values.shape[-1]
        J = np.zeros((*values.shape, count)) + np.eye(count)
        for own, sign in self.groups:
            found, J[..., own, own] = coefficients_of(sign * values[..., own])
            params[..., own] = sign * found
        for i, j in self.damped:
            J[..., i, i] = share = 1 - values[..., j] ** 2
            J[..., i, j] = -2 * values[..., j] * values[..., i]
            params[..., i] *= share
        return params, J

    def values(self, params: np.ndarray) -> np.ndarray:
        values = params.copy()
        for own, sign in self.groups:
            values[..., own] = sign * partials_of(sign * params[..., own])
        for i, j in self.damped:
            values[..., i] /= 1 - params[..., j].clip(0, EDGE) ** 2
        return values

    def allows(self, params: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Whether the guarded polynomials are stationary. `fixed` has every param."""
        whole = fixed + np.zeros((*params.shape[:-1], 1))
        whole[..., self.free], allowed = params, np.ones(params.shape[:-1], bool)
        for own, sign in self.guarded:
            allowed &= (np.abs(partials_of(sign * whole[..., own])) < 1).all(axis=-1)
        return allowed

    def on_circle(self, values: np.ndarray) -> np.ndarray:
        """A moving average's likelihood is level there, so a search only nears it."""
        return self.averages & (np.abs(values) > 1 - 1e-4)

    def spread(self, marks: np.ndarray) -> np.ndarray:
        """What is true of one coordinate is true of its whole polynomial."""
        marks = marks.copy()
        for own, _ in self.groups:
            marks[..., own] = marks[..., own].any(axis=-1, keepdims=True)
        return marks
