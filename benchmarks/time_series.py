"""Models to fit, each with simulated readings and statsmodels' spelling of it."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

import kfgen
from kfgen import Model, series


class Fitting(NamedTuple):
    """The model's params are the truth, in the order of the peer's."""

    model: Model
    rows: int
    peer: Callable[[Any, np.ndarray], Any]
    """From statsmodels' `tsa.api` and the readings."""


def _harvey(name: str, ar: list, ma: list, params: dict) -> Model:
    """An ARMA model whose last param is the variance."""
    size = max(len(ar), len(ma) + 1)
    F = sp.Matrix(np.eye(size, k=1, dtype=int))
    G = sp.Matrix([1, *ma, *[0] * (size - 1 - len(ma))])
    for i, coefficient in enumerate(ar):
        F[i, 0] = coefficient
    H, variance = np.eye(1, size), list(params)[-1]
    return Model.linear(
        name, F=F, G=G, H=H, Q=variance, R=0, params=params, P0="stationary"
    )


def arma() -> Fitting:
    (a1, a2, b), variance = sp.symbols("a1 a2 b"), sp.Symbol("var", positive=True)
    params = {a1: 0.6, a2: -0.3, b: 0.4, variance: 1.0}
    model = _harvey("arma", [a1, a2], [b], params)
    return Fitting(model, 1000, lambda tsa, z: tsa.SARIMAX(z, order=(2, 0, 1)))


def airline() -> Fitting:
    """For readings that are differenced already."""
    (a, b), variance = sp.symbols("a b"), sp.Symbol("var", positive=True)
    params = {a: -0.4, b: -0.56, variance: 1.0}
    model = _harvey("airline", [], [a, *[0] * 10, b, a * b], params)
    orders = {"order": (0, 0, 1), "seasonal_order": (0, 0, 1, 12)}
    return Fitting(model, 131, lambda tsa, z: tsa.SARIMAX(z, **orders))


def trend(seasons: int = 0, rows: int = 10_000) -> Fitting:
    """A local linear trend, perhaps with seasons, from an exact diffuse start."""
    r, *levels = sp.symbols("r level slope season", positive=True)[: 3 + bool(seasons)]
    size = 2 + max(0, seasons - 1)
    F, H = np.eye(size, k=-1), np.eye(1, size) + np.eye(1, size, 2)
    F[:2, :2], F[2:3] = [[1, 1], [0, 1]], [0, 0, *[-1] * (size - 2)]
    model = Model.linear(
        "trend",
        F=F,
        H=H,
        Q=[*levels, *[0] * (size - len(levels))],
        R=r,
        params=dict(zip([r, *levels], [1.0, 0.1, 0.001, 0.05], strict=False)),
        P0=math.inf,
    )
    options = {"seasonal": seasons or None, "use_exact_diffuse": True}
    return Fitting(
        model, rows, lambda tsa, z: tsa.UnobservedComponents(z, "lltrend", **options)
    )


def _symbols(name: str, values: np.ndarray) -> tuple[sp.Matrix, dict]:
    """A symbol for each entry that is not zero, and their values row by row."""
    matrix = sp.Matrix(
        *values.shape, lambda i, j: sp.Symbol(f"{name}{i}_{j}") if values[i, j] else 0
    )
    return matrix, {s: v for s, v in zip(matrix, values.flat, strict=True) if v}


def var() -> Fitting:
    """Three series on two lags."""
    rng = np.random.default_rng(0)
    A, slopes = _symbols("a", 0.15 * rng.normal(size=(3, 6)) + 0.4 * np.eye(3, 6))
    L, roots = _symbols("l", np.tril(0.3 * rng.normal(size=(3, 3)), -1) + np.eye(3))
    model = Model.linear(
        "var",
        F=A.col_join(sp.eye(3, 6)),
        H=np.eye(3, 6),
        Q=sp.diag(L * L.T, sp.zeros(3)),
        R=0,
        params=slopes | roots,
        P0="stationary",
    )
    return Fitting(model, 500, lambda tsa, z: tsa.VARMAX(z, order=(2, 0), trend="n"))


def factors() -> Fitting:
    """Thirty series on two factors. A loading of zero fixes their rotation."""
    rng = np.random.default_rng(0)
    H, loadings = _symbols("h", np.tril(rng.normal(size=(30, 2))))
    F, slopes = _symbols("a", np.array([[0.7, 0.1], [-0.2, 0.5]]))
    noises = sp.symbols("r:30", positive=True)
    params = loadings | dict.fromkeys(noises, 0.5) | slopes
    model = Model.linear(
        "factors", F=F, H=H, Q=1, R=list(noises), params=params, P0="stationary"
    )
    options = {"k_factors": 2, "factor_order": 1}
    return Fitting(model, 300, lambda tsa, z: tsa.DynamicFactor(z, **options))


CASES: dict[str, Callable[[], Fitting]] = {
    "local linear trend": trend,
    "trend with 12 seasons": functools.partial(trend, 12, 300),
    "ARMA(2,1)": arma,
    "airline": airline,
    "VAR(2)": var,
    "30 series on 2 factors": factors,
}
PARTS = {
    "trend with 12 seasons": series.trend() + series.seasonal(12) + series.noise(),
    "ARMA(2,1)": series.arima(2, 0, 1),
    "airline": series.arima(0, 0, 1, seasonal=(0, 0, 1, 12)),
}


def readings(case: Fitting, rows: int | None = None) -> np.ndarray:
    start = None if isinstance(case.model.P0, str) else 1.0
    return kfgen.load(case.model).simulate(rows or case.rows, seed=0, P0=start).z
