"""Cutting long series down to what pixels can show, without losing their extremes."""

import numpy as np

COLUMNS = 1200
_FEW = 4 * COLUMNS


def _column_starts(at: np.ndarray) -> np.ndarray:
    edges = np.linspace(at[0], at[-1], COLUMNS, endpoint=False)
    return np.unique(np.searchsorted(at, edges))


def thin_band(
    at: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lowest and highest of each column, at its first and its last time."""
    if len(at) <= _FEW:
        return at, low, high
    starts = _column_starts(at)
    ends = np.column_stack([at[starts], at[np.append(starts[1:], len(at)) - 1]])
    low, high = np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)
    return ends.ravel(), low.repeat(2), high.repeat(2)


def thin_line(at: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first, lowest, highest and last value of each column."""
    if len(at) <= _FEW:
        return at, values
    starts = _column_starts(at)
    lasts = np.append(starts[1:], len(at)) - 1
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    middle = (at[starts] + at[lasts]) / 2
    return (
        np.column_stack([at[starts], middle, middle, at[lasts]]).ravel(),
        np.column_stack([values[starts], low, high, values[lasts]]).ravel(),
    )


def _cells(x: np.ndarray, y: np.ndarray, size: int) -> np.ndarray:
    def place(values: np.ndarray) -> np.ndarray:
        low, high = values.min(), values.max()
        return ((values - low) / (high - low or 1) * (size - 1)).astype(np.int64)

    return place(x) * size + place(y)


def thin_points(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The finite points; of many, one for each cell of a fine grid."""
    finite = np.isfinite(x) & np.isfinite(y)
    x, y = x[finite], y[finite]
    if len(x) <= _FEW:
        return x, y
    size = COLUMNS // 2
    holder = np.full(size * size, -1)
    holder[_cells(x, y, size)] = np.arange(len(x))
    kept = np.sort(holder[holder >= 0])
    return x[kept], y[kept]


def thin_path(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of a long path, the first point and the extremes of each of many short pieces."""
    if len(x) <= 10 * _FEW:
        return x, y
    size = len(x) // _FEW
    starts = np.arange(0, len(x) - size + 1, size)
    kept = [starts, np.arange(starts[-1] + size - 1, len(x))]
    for values in (x, y):
        pieces = values[: len(starts) * size].reshape(-1, size)
        kept += [starts + pieces.argmin(axis=1), starts + pieces.argmax(axis=1)]
    rows = np.unique(np.concatenate(kept))
    return x[rows], y[rows]


def thin_spans(spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Spans and their weights: many become columns, weighed by the share they cover."""
    if len(spans) <= COLUMNS // 4:
        return spans, np.ones(len(spans))
    lengths = spans[:, 1] - spans[:, 0]
    covered = np.column_stack([lengths.cumsum() - lengths, lengths.cumsum()])
    edges = np.linspace(spans[0, 0], spans[-1, 1], COLUMNS // 4 + 1)
    shares = np.diff(np.interp(edges, spans.ravel(), covered.ravel())) / np.diff(edges)
    columns = np.column_stack([edges[:-1], edges[1:]])
    return columns[shares > 0], shares[shares > 0].clip(0.15, 1)
