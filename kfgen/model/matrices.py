"""Lists, numpy arrays and sympy matrices as checked, immutable sympy matrices."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import sympy as sp

from kfgen.algorithms.validity import covariance_fault
from kfgen.errors import ModelError
from kfgen.model.dag import in_pieces, substituted, symbols_in
from kfgen.model.expressions import as_expression
from kfgen.model.limits import MAX_COMPONENTS

Expression: TypeAlias = float | sp.Expr
MatrixLike: TypeAlias = (
    Expression | Sequence["MatrixLike"] | np.ndarray | sp.MatrixBase | sp.MatrixExpr
)
"""A scalar, a vector or a matrix: lists, numpy or sympy."""


def as_array(value: object, where: str, *, allow_inf: bool = False) -> np.ndarray:
    """An object array of checked expressions, in the shape that was given."""
    if isinstance(value, sp.MatrixExpr) and not isinstance(value, sp.MatrixBase):
        value = value.as_explicit()
    if hasattr(value, "toarray"):
        value = value.toarray()
    if isinstance(value, sp.MatrixBase | sp.NDimArray):
        value = value.tolist()
    if isinstance(value, Mapping | set):
        raise ModelError(
            f"{where} must be a number, list or matrix, not {value!r}; give its "
            "entries in order"
        )
    try:
        array = np.array(value, dtype=object)
    except ValueError:
        array = None
    if array is None or any(
        isinstance(v, list | tuple | np.ndarray) for v in array.flat
    ):
        raise ModelError(f"the rows of {where} differ in length; make them equal")
    if max(array.shape, default=0) > MAX_COMPONENTS:
        raise ModelError(
            f"{where} has shape {array.shape}; the limit is {MAX_COMPONENTS} a side"
        )
    for index in np.ndindex(array.shape):
        array[index] = as_expression(array[index], where, allow_inf=allow_inf)
    return array


def _immutable(array: np.ndarray) -> sp.ImmutableMatrix:
    return sp.ImmutableMatrix(*array.shape, list(array.flat))


def _is_vector(array: np.ndarray, size: int) -> bool:
    return array.shape in ((size,), (size, 1), (1, size))


def as_vector(
    value: object, size: int, where: str, *, broadcast: bool = False
) -> sp.ImmutableMatrix:
    array = as_array(value, where)
    if array.ndim == 0 and (broadcast or size == 1):
        array = np.full(size, array.item())
    if not _is_vector(array, size):
        raise ModelError(
            f"{where} must have one entry for each of the {size} states, "
            f"but has shape {array.shape}"
        )
    return _immutable(array.reshape(size, 1))


def as_matrix(
    value: object, rows: int | None, columns: int | None, where: str
) -> sp.ImmutableMatrix:
    """A matrix whose sides, where given, must match. A flat list is a row or column."""
    array = as_array(value, where)
    given = array.shape
    if array.ndim < 2:
        is_column = columns == 1 or (rows == array.size and columns is None)
        array = array.reshape((-1, 1) if is_column else (1, -1))
    wanted = (rows or array.shape[0], columns or array.shape[1])
    if array.shape != wanted or not array.size:
        raise ModelError(
            f"{where} must have shape ({rows or 'any'}, {columns or 'any'}), "
            f"but has shape {given}"
        )
    return _immutable(array)


def as_covariance(
    value: object, size: int, where: str, *, allow_inf: bool = False
) -> sp.ImmutableMatrix:
    """A scalar times the identity, a diagonal, or a square matrix."""
    array = as_array(value, where, allow_inf=allow_inf)
    if array.shape == (size, size):
        return _immutable(array)
    if array.ndim and not _is_vector(array, size):
        raise ModelError(
            f"{where} must be a scalar, {size} variances or a ({size}, {size}) matrix, "
            f"but has shape {array.shape}"
        )
    square = np.full((size, size), sp.S.Zero, dtype=object)
    np.fill_diagonal(square, array.reshape(-1))
    return _immutable(square)


def checked_covariance(
    matrix: sp.ImmutableMatrix, defaults: Mapping[sp.Symbol, float], where: str
) -> sp.ImmutableMatrix:
    """The matrix made exactly symmetric, if it is a covariance at the defaults."""
    entries = np.array(matrix.tolist(), dtype=object)
    values = values_at(entries, defaults, where)
    # Rows that depend on states or inputs are checked as the filter runs.
    known = ~np.isnan(values).any(axis=1)
    variances = np.nan_to_num(values.diagonal(), posinf=np.inf)
    values = np.where(np.outer(known, known), values, np.diag(variances))
    if fault := covariance_fault(values, allow_inf=True):
        raise ModelError(f"{where} {fault}")
    for i, j in zip(*np.triu_indices(len(entries), 1), strict=True):
        upper, lower = entries[i, j], entries[j, i]
        if upper is lower:
            continue
        upper, lower = in_pieces(upper), in_pieces(lower)
        compared = known[i] and known[j] and upper.is_number and lower.is_number
        if upper != lower and not compared and not _agree(upper, lower):
            raise ModelError(
                f"{where} is not symmetric: entry [{i}, {j}] is {upper} "
                f"but [{j}, {i}] is {lower}; make them equal"
            )
        entries[j, i] = entries[i, j]
    return _immutable(entries)


def values_at(
    entries: np.ndarray, defaults: Mapping[sp.Symbol, float], where: str
) -> np.ndarray:
    """Entries at the default params; NaN where they depend on anything else."""
    values = np.zeros(entries.shape)
    numbers = {symbol: sp.Float(value) for symbol, value in defaults.items()}
    for index, entry in np.ndenumerate(entries):
        if entry is sp.S.Zero:
            continue
        value = substituted(entry, numbers)
        if value.free_symbols or value is sp.nan:  # 0/0 may be a removable singularity
            values[index] = np.nan
            continue
        if not value.is_extended_real:
            raise ModelError(
                f"{where} holds {in_pieces(entry)}, which is {value} at the default "
                "params; choose defaults that give a real number"
            )
        values[index] = float(value)
    return values


def _agree(first: sp.Expr, second: sp.Expr) -> bool:
    """Whether two spellings give the same value, tried at a few fixed points."""
    symbols = sorted(symbols_in(sp.Matrix([first, second])), key=str)
    for point in np.random.default_rng(0).uniform(0.1, 0.9, (3, len(symbols))):
        values = dict(zip(symbols, map(sp.Float, point), strict=True))
        a, b = (complex(substituted(side, values)) for side in (first, second))
        if abs(a - b) > 1e-10 * (abs(a) + abs(b)):
            return False
    return True
