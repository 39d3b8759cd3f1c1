"""The natural size of each param, by balancing the terms of the model's equations.

A param matters when its term is about as large as those that it is added to or equated
with, and when the argument of a function is about 1. In the logarithms of the sizes
these are linear equations, which are solved by least squares. Given the sizes of the
readings, the inputs and the time step, the solution changes with their units just as
the params do: this is dimensional analysis, with no units declared.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import sympy as sp

from kfgen.model import AnyModel, Model, symbols
from kfgen.model.special import interpolated
from kfgen.tools.fitting.roles import motion_of, process_noise


class Magnitudes(NamedTuple):
    """The sizes of what is known. Zero or NaN says that one is not."""

    rows: float
    time: float
    """Those rows' duration, in which the dynamics are to have their effect."""
    change: np.ndarray
    """Of each reading, over that time."""
    noise: np.ndarray
    """Of each reading, from one row to the next."""
    inputs: np.ndarray
    params: np.ndarray


@functools.lru_cache(maxsize=8)
def _normal_matrix(model: AnyModel) -> np.ndarray:
    """That of the equations of all its modes."""
    names, total = [state.name for state in model.states], np.zeros((1, 1))
    for own in model._models:
        normal = _own_normal_matrix(own)
        known = len(normal) - len(own.states)
        places = [*range(known), *(known + names.index(s.name) for s in own.states)]
        spread = np.eye(known + len(names))[places]
        total = total + spread.T @ normal @ spread
    return total


def _own_normal_matrix(model: Model) -> np.ndarray:
    """A' A for the equations A s = 0, with s = (1, log magnitudes, log states)."""
    measures = [h for sensor in model.sensors for h in sensor.measures.values()]
    changes, noises = ([sp.Dummy() for _ in measures] for _ in range(2))
    order = [sp.E, lag := sp.Dummy(), symbols.dt, *changes, *noises]
    order += [*model.inputs, *model.params, *model.states]
    unit = dict(zip(order, np.eye(len(order)), strict=True))
    unit[symbols.t] = time = unit[symbols.dt]
    one, rows = 0 * time, list[np.ndarray]()

    @functools.cache
    def size(node: sp.Basic) -> np.ndarray:
        if node.is_Symbol:
            return unit[node]
        if not node.free_symbols:
            is_plain = node.is_number and node.is_finite and node != 0
            return unit[sp.E] * np.log(abs(complex(node))) if is_plain else one
        if node.is_Mul:
            return sum(map(size, node.args), one)
        if node.is_Pow and node.exp.is_Number:
            return float(node.exp) * size(node.base)
        parts = node.args
        if isinstance(node, interpolated):
            table, x = node.args
            rows.append(size(x) - size(sp.Float(np.abs(table.xs).max() or 1)))
            return size(sp.Float(np.ptp(table.ys) or 1))
        if node.is_Piecewise:
            parts = [pair.expr for pair in node.args]
        found = [size(part) for part in parts if part != 0]
        keeps_units = isinstance(node, sp.Add | sp.Abs | sp.Min | sp.Max | sp.Piecewise)
        is_ratio = isinstance(node, sp.atan2 | sp.sign | sp.Heaviside | sp.log)
        common = np.mean(found, axis=0) if keeps_units or is_ratio else one
        rows.extend(each - common for each in found)
        return common if keeps_units else one

    def equate(entry: sp.Expr, target: np.ndarray, weight: float = 1.0) -> None:
        if entry != 0 and entry != sp.oo:
            # A bare number is often only meant to be very large, or very small.
            weight *= 0.01 if entry.is_number else 1.0
            terms = sp.Add.make_args(entry)
            rows.extend(weight * (size(term) - target) for term in terms)

    def equate_covariance(matrix: sp.Matrix, roots: list[np.ndarray]) -> None:
        for (i, j), entry in matrix.todok().items():
            equate(entry, roots[i] + roots[j])

    points = [unit[state] for state in model.states]
    states = [p for i, p in enumerate(points) if i not in model._rotations]
    rows += [p for first in model._rotations for p in points[first : first + 4]]
    rate, moved = (one, points) if model.derivative is None else (time, states)
    for entry, state in zip(motion_of(model), moved, strict=True):
        equate(entry, state - rate)
    for start, state in zip(model._start.x0, points, strict=True):
        if start.free_symbols:
            equate(start, state)
    inputs = [
        unit[u] for i, u in enumerate(model.inputs) if i not in model._input_rotations
    ]
    for noise in model._input_noise:  # as if it were a tenth of the input
        roots = [inputs[row] - math.log(10) * unit[sp.E] for row in noise.rows]
        equate_covariance(noise.V, roots)
    Q = process_noise(model)
    if model.derivative is None and symbols.dt not in Q.free_symbols:
        rate = unit[lag]
    equate_covariance(Q, [state - rate / 2 for state in states])
    if model._start.P0.free_symbols:
        equate_covariance(model._start.P0, states)
    for entry, change in zip(measures, changes, strict=True):
        equate(entry, unit[change], 3.0)
    R = sp.diag(*(sensor.R for sensor in model.sensors))
    firsts = model._reading_space.rotations
    equate_covariance(R, [unit[v] for i, v in enumerate(noises) if i not in firsts])
    return np.transpose(rows) @ np.array(rows)


@functools.lru_cache(maxsize=8)
def _solver(model: AnyModel, marks: bytes) -> np.ndarray:
    """From all logarithms to the least-squares excess of those that are marked."""
    normal, unknown = _normal_matrix(model), np.frombuffer(marks, bool)
    return np.linalg.pinv(normal[np.ix_(unknown, unknown)], 1e-11) @ normal[unknown]


def natural_sizes(
    model: AnyModel,
    known: Magnitudes,
    free: tuple[int, ...],
    own: np.ndarray | None = None,
) -> np.ndarray:
    """Of the free params. What the equations leave open stays near its guess.

    `own` gives each of many series its `change` and `noise`, and so a row of sizes.
    """
    sizes: list = [math.e, *known, np.zeros(len(model.states))]
    logs = np.log(np.abs(np.hstack(sizes)))
    places = len(logs) - len(model.states) - len(model.params) + np.array(free)
    unknown = ~np.isfinite(logs)
    logs[unknown], unknown[places] = 0.0, True
    if own is not None:
        logs, moves = np.tile(logs[:, None], len(own)), slice(3, 3 + own.shape[1])
        logs[moves] = np.nan_to_num(np.log(own.T), nan=0.0, neginf=0.0)
    logs[unknown] -= _solver(model, unknown.tobytes()) @ logs
    return np.exp(logs[places].T.clip(-300, 300))
