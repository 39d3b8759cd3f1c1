"""First guesses from the data, for the models of `kfgen.series`.

Each array has the series first. Coefficients come by least squares on the differenced
series, and the rest from what that leaves: its size, autocorrelations and periodogram.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kfgen.model import AnyModel
from kfgen.series.blocks import AR, Block, Polynomial
from kfgen.tools.fitting.coordinates import Coordinates, coefficients_of
from kfgen.tools.fitting.data import Data, given_params

Changes = dict[str, np.ndarray | float]

PERIODS = 8  # evenly spread, from which a cycle starts
PEAKS = 4  # of the periodogram, likewise


class Guesses(NamedTuple):
    """Of the free params, in their `Coordinates`."""

    starts: np.ndarray
    """(series, starts, params)."""
    sizes: np.ndarray
    is_rugged: bool
    """Whether false maxima are usual, and look like true ones."""


def _filled(y: np.ndarray) -> np.ndarray:
    """With straight lines across the gaps."""
    y, rows = y.copy(), np.arange(y.shape[1])
    for own in (y[i] for i in np.flatnonzero(np.isnan(y).any(axis=1))):
        seen = ~np.isnan(own)
        own[:] = np.interp(rows, rows[seen], own[seen]) if seen.any() else 0.0
    return y


def _differenced(values: np.ndarray, lags: list[int]) -> np.ndarray:
    for lag in lags:
        if values.shape[1] > lag + 2:
            values = values[:, lag:] - values[:, :-lag]
    return values


def _size(values: np.ndarray) -> np.ndarray:
    """The root mean square along the rows, or 1 in place of 0."""
    size = np.sqrt(np.add.reduce(values * values, 1) / values.shape[1])
    return np.where(size > 0, size, 1.0)


def _correlations(w: np.ndarray, lag: int, count: int) -> np.ndarray:
    lags = range(lag, lag * count + 1, lag)
    sums = [np.einsum("ij,ij->i", w[:, k:], w[:, :-k]) for k in lags]
    return np.stack(sums, axis=1) / (_size(w)[:, None] ** 2 * w.shape[1])


def _yule_walker(correlations: np.ndarray) -> np.ndarray:
    """The partial autocorrelations."""
    partials, left = np.zeros_like(correlations), 1.0
    for k in range(correlations.shape[1]):
        c = coefficients_of(partials[:, :k])[0]
        explained = (c * correlations[:, :k][:, ::-1]).sum(axis=1)
        partials[:, k] = ((correlations[:, k] - explained) / left).clip(-0.98, 0.98)
        left = left * (1 - partials[:, k] ** 2)
    return partials


def _named(own: Polynomial, partials: np.ndarray | list[float]) -> Changes:
    padded = np.zeros((*np.shape(partials)[:-1], len(own.params)))
    padded[..., : np.shape(partials)[-1]] = partials
    found = own.sign * (coefficients_of(padded)[0] if len(own.params) > 1 else padded)
    return dict(zip(own.params, found.T, strict=True))


def _arma_guess(block: Block, w: np.ndarray) -> Changes:
    guess: Changes = {}
    for own in block.polynomials:
        if own.sign == AR:
            correlations = _correlations(w, own.lag, len(own.params))
            guess |= _named(own, _yule_walker(correlations))
        elif not any(p.sign == AR and p.lag == own.lag for p in block.polynomials):
            rho = _correlations(w, own.lag, 1).clip(-0.47, 0.47)
            guess |= _named(own, -2 * rho / (1 + np.sqrt(1 - 4 * rho**2)))
    return guess


def _arma_starts(block: Block) -> Iterator[Changes]:
    """False maxima lie where the two sides nearly share a root, close to the circle."""
    yield {name: 0.0 for own in block.polynomials for name in own.params}
    for ar, ma in itertools.permutations(block.polynomials, 2):
        if ar.sign == AR != ma.sign and ar.lag == ma.lag:
            for root in (1, -1):
                yield _named(ar, [0.9 * root]) | _named(ma, [0.8 * root])
            if len(ar.params) > 1 and len(ma.params) > 1:
                for cos in map(np.cos, np.linspace(0.2, 2.9, 6)):
                    yield _named(ar, [cos, -0.9]) | _named(ma, [cos, -0.8])
    for own in block.polynomials:
        yield _named(own, [0.95])


def _periods(w: np.ndarray) -> Iterator[tuple[np.ndarray | float, float]]:
    """With a damping for each."""
    count = 4 * w.shape[1] + 16
    power = np.abs(np.fft.rfft(w - w.mean(axis=1, keepdims=True), count)) ** 2
    width = max(16, count // 24)
    padded = np.pad(power, ((0, 0), (width, width)), "reflect").cumsum(axis=1)
    around = padded[:, 2 * width :] - padded[:, : -2 * width]
    inner = power[:, 1:-1]
    peaks = inner * ((inner >= power[:, :-2]) & (inner >= power[:, 2:]))
    # The highest peaks, and those that stand out most from what is around them.
    for heights, damping in ((peaks, 0.97), (peaks / around[:, 1:-1], 0.997)):
        for place in np.argsort(-heights, axis=1)[:, :PEAKS].T:
            yield count / (place + 1), damping
    for period in np.geomspace(3, max(6, w.shape[1] / 2), PERIODS):
        yield period, 0.85


def _variance_starts(variances: Changes) -> Iterator[Changes]:
    """Each in turn explains nearly all."""
    for name, value in variances.items() if len(variances) > 1 else ():
        yield {other: 0.02 * v for other, v in variances.items()} | {name: value}


def guesses_for(model: AnyModel, data: Data, coordinates: Coordinates) -> Guesses:
    """The caller's own guesses, if there are any, make one more start."""
    blocks: tuple[Block, ...] = model._blocks
    z, u = data.batch.z, data.batch.u
    lags = [lag for block in blocks for lag in block.differences]
    w = _differenced(_filled(z[..., 0]), lags)
    columns = {x: np.nan_to_num(u[..., i]) for i, x in enumerate(model.inputs)}
    first: Changes = {symbol.name: value for symbol, value in model.params.items()}
    sizes: Changes = dict.fromkeys(first, 0.3)
    if terms := [block for block in blocks if block.coefficient]:
        X = np.ones((max(len(u), 1), w.shape[1], len(terms)))
        for i, block in enumerate(terms):
            if block.regressor is not None:
                X[..., i] = _differenced(columns[block.regressor], lags)
        units = _size(X)
        found = (np.linalg.pinv(X / units[:, None]) @ w[..., None])[..., 0] / units
        w = w - (X @ found[..., None])[..., 0]
        for i, block in enumerate(terms):
            first[block.coefficient] = found[:, i]
            sizes[block.coefficient] = _size(w) / units[:, i]
    size, variances, others = _size(w), dict[str, np.ndarray | float](), list[Changes]()
    for block in blocks:
        unit = 1.0 if block.regressor is None else _size(columns[block.regressor])
        for variance, _ in block.noises:
            variances[variance.name] = block.params[variance] * (size / unit) ** 2 / 3
        if block.polynomials:
            first |= _arma_guess(block, w)
            others += _arma_starts(block)
        if block.damping and not block.period:
            others += [{block.damping: 0.3}, {block.damping: 0.99}]
    cycles = [block for block in blocks if block.period]
    periods = list(_periods(w)) if cycles else []
    for i in range(len(periods)):
        own: Changes = {}
        for j, block in enumerate(cycles):
            own[block.period], damping = periods[(i + j) % len(periods)]
            name, sizes[block.period] = block.noises[0][0].name, 10.0
            own |= {block.damping: damping, name: variances[name] * (1 - damping) * 3}
        first |= {} if i else own
        others.append(own)
    first, sizes = first | variances, sizes | variances
    given = given_params(data.options).keys() & coordinates.limits.names
    columns = dict(zip(first, data.batch.params.T, strict=True))
    others += [{name: columns[name] for name in given}] * bool(given)
    starts = [first | own for own in ({}, *others, *_variance_starts(variances))]
    table = np.empty((len(z), len(starts) + 1, len(first)))
    for i, own in enumerate([*starts, sizes]):
        for j, value in enumerate(own.values()):
            table[:, i, j] = value
    orders = [[len(p.params) for p in b.polynomials if p.lag == 1] for b in blocks]
    is_rugged = bool(cycles) or any(len(o) > 1 and sum(o) > 3 for o in orders)
    table = table[..., coordinates.free]
    places = coordinates.values(table[:, :-1])
    return Guesses(np.where(np.isfinite(places), places, 0.0), table[:, -1], is_rugged)
