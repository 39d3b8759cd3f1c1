"""`kfgen.interp`."""

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from kfgen.errors import ModelError
from kfgen.model.expressions import as_expression
from kfgen.model.limits import MAX_POINTS
from kfgen.model.matrices import Expression
from kfgen.model.special import Table, interpolated


def _points(values: ArrayLike, name: str) -> np.ndarray:
    try:
        if np.asarray(values).dtype.kind in "USc":
            raise TypeError
        array = np.array(values, float)
    except (TypeError, ValueError):
        raise ModelError(
            f"{name} of interp must hold plain numbers; to fit a curve, scale or shift "
            "the result with params"
        ) from None
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim != 1 or not 1 <= len(array) <= MAX_POINTS:
        raise ModelError(
            f"{name} of interp must be a list of 1 to {MAX_POINTS:,} numbers, but has "
            f"shape {array.shape}"
        )
    for i in np.flatnonzero(~np.isfinite(array)):
        raise ModelError(f"{name}[{i}] of interp is {array[i]}; leave that point out")
    return array


def interp(x: Expression, xs: ArrayLike, ys: ArrayLike) -> sp.Expr:
    """The line through the points (xs, ys), as `numpy.interp` has it.

    Beyond the first and the last point it is level. Its slope is that of the piece.
    """
    xs, ys = _points(xs, "xs"), _points(ys, "ys")
    if len(xs) != len(ys):
        raise ModelError(f"interp has {len(xs)} xs but {len(ys)} ys; make them equal")
    for i in np.flatnonzero(np.diff(xs) <= 0):
        raise ModelError(
            f"xs of interp must increase, but xs[{i + 1}] is {xs[i + 1]:g} after "
            f"{xs[i]:g}; sort the points, and drop repeats"
        )
    return interpolated(Table(xs, ys), as_expression(x, "x of interp"))
