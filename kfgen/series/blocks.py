"""Each part in state-space form (Durbin and Koopman, 3.2 to 3.6)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import sympy as sp

from kfgen.model.start import STATIONARY

AR, MA = 1, -1  # the sign by which the coefficients give 1 - c1 L - c2 L^2 ...


class Polynomial(NamedTuple):
    """In the lag operator to the power `lag`. Its roots stay outside the circle."""

    params: tuple[str, ...]
    sign: int
    lag: int


@dataclass(frozen=True)
class Block:
    """A part's equations, and what a fit should know of its params."""

    name: str
    contribution: sp.Expr
    """To the reading."""
    transition: Mapping[sp.Symbol, sp.Expr] = field(default_factory=dict)
    starts: Sequence[sp.Expr | str] = ()
    noises: Sequence[tuple[sp.Symbol, Mapping[sp.Symbol, sp.Expr]]] = ()
    """Each one's variance and its loads on the states; none for the reading's own."""
    params: Mapping[sp.Symbol, float] = field(default_factory=dict)
    """A variance's default is its usual size beside the others."""
    differences: tuple[int, ...] = ()
    """The lags at which differences make it stationary."""
    polynomials: tuple[Polynomial, ...] = ()
    damping: str = ""
    period: str = ""
    coefficient: str = ""
    regressor: sp.Symbol | None = None
    season: float = 1


def _variance(name: str) -> sp.Symbol:
    return sp.Symbol(f"{name}_variance", nonnegative=True)


def level_block(name: str) -> Block:
    level, variance = sp.Symbol("level"), _variance("level")
    noises = [(variance, {level: 1})]
    return Block(name, level, {level: level}, [sp.oo], noises, {variance: 1.0}, (1,))


def trend_block(name: str, damped: bool) -> Block:
    level, slope, damping = sp.symbols("level slope slope_damping")
    of_level, of_slope = _variance("level"), _variance("slope")
    return Block(
        name,
        level,
        {level: level + slope, slope: damping * slope if damped else slope},
        [sp.oo, STATIONARY if damped else sp.oo],
        [(of_level, {level: 1}), (of_slope, {slope: 1})],
        {of_level: 1.0, of_slope: 0.01} | ({damping: 0.9} if damped else {}),
        (1,),
        damping=damping.name * damped,
    )


def dummy_block(name: str, period: int) -> Block:
    """The effects of a whole period add up to noise."""
    lags = [
        sp.Symbol(name),
        *(sp.Symbol(f"{name}_lag{i}") for i in range(1, period - 1)),
    ]
    variance = _variance(name)
    return Block(
        name,
        lags[0],
        dict(zip(lags, [-sp.Add(*lags), *lags], strict=False)),
        [sp.oo] * len(lags),
        [(variance, {lags[0]: 1})],
        {variance: 0.1},
        (period,),
        season=period,
    )


def _turned(pair: Sequence[sp.Symbol], cos: sp.Expr, sin: sp.Expr) -> dict:
    first, second = pair
    return {first: cos * first + sin * second, second: cos * second - sin * first}


def harmonic_block(name: str, period: float, harmonics: int) -> Block:
    transition, waves, variance = {}, [], _variance(name)
    for j in range(1, harmonics + 1):
        pair = sp.Symbol(f"{name}_cos{j}"), sp.Symbol(f"{name}_sin{j}")
        angle = math.tau * j / period
        if 2 * j == period:  # whose sine is zero in every row
            transition[pair[0]] = -pair[0]
        elif 4 * j == period:
            transition |= _turned(pair, 0, 1)
        else:
            transition |= _turned(pair, math.cos(angle), math.sin(angle))
        waves.append(pair[0])
    return Block(
        name,
        sp.Add(*waves),
        transition,
        [sp.oo] * len(transition),
        [(variance, {state: 1}) for state in transition],
        {variance: 0.01 / harmonics},
        season=period,
    )


def cycle_block(name: str) -> Block:
    pair, variance = (sp.Symbol(name), sp.Symbol(f"{name}_ahead")), _variance(name)
    period = sp.Symbol(f"{name}_period", positive=True)
    damping, angle = sp.Symbol(f"{name}_damping"), 2 * sp.pi / period
    return Block(
        name,
        pair[0],
        _turned(pair, damping * sp.cos(angle), damping * sp.sin(angle)),
        [STATIONARY] * 2,
        [(variance, {state: 1}) for state in pair],
        {variance: 1.0, period: 20.0, damping: 0.9},
        damping=damping.name,
        period=period.name,
    )


def _product(factors: Sequence[tuple[Sequence[sp.Expr], int]]) -> list[sp.Expr]:
    """The coefficients from L^0 up, of factors 1 + c1 L^lag + c2 L^(2 lag) ..."""
    whole = [sp.S.One]
    for coefficients, lag in factors:
        before, whole = whole, whole + [sp.S.Zero] * (len(coefficients) * lag)
        for i, coefficient in enumerate(coefficients, 1):
            for j, other in enumerate(before):
                whole[i * lag + j] += coefficient * other
    return whole


def _chain(name: str, left: list, right: list, drive: sp.Expr) -> dict:
    """left(L) y = right(L) drive. A later state is what the past adds to a later y."""
    size = max(len(left) - 1, len(right))
    states = [sp.Symbol(name), *(sp.Symbol(f"{name}_{i + 1}") for i in range(1, size))]
    left, right, following = left + [0] * size, right + [0] * size, [*states[1:], 0]
    return {
        state: following[i] - left[i + 1] * states[0] + right[i] * drive
        for i, state in enumerate(states)
    }


def arima_block(
    name: str, order: Sequence[int], seasonal: Sequence[int], drift: sp.Expr
) -> Block:
    """With differences, an autoregression drives the moving average of their sum."""
    (p, d, q), (P, D, Q, s), e = order, seasonal, sp.Dummy()
    prefix, variance = f"{name}_" * (name != "arima"), _variance(name)
    kinds = ("ar", p, AR, 1), ("ma", q, MA, 1), ("seasonal_ar", P, AR, s)
    polynomials = tuple(
        Polynomial(tuple(f"{prefix}{stem}{i + 1}" for i in range(count)), sign, lag)
        for stem, count, sign, lag in (*kinds, ("seasonal_ma", Q, MA, s))
        if count
    )
    ar, ma = (
        _product(
            [
                ([-sign * sp.Symbol(c) for c in own.params], own.lag)
                for own in polynomials
                if own.sign == sign
            ]
        )
        for sign in (AR, MA)
    )
    differences, y = (1,) * d + (s,) * D, sp.Symbol(name)
    if differences:
        inner = _chain(f"{name}_ar", ar, [1], e) if len(ar) > 1 else {}
        summing = _product([([-1], lag) for lag in differences])
        transition = _chain(name, summing, ma, next(iter(inner.values()), e)) | inner
        transition[y] += drift
    else:
        transition = _chain(name, ar, ma, e)
    coefficients = {sp.Symbol(c): 0.0 for own in polynomials for c in own.params}
    return Block(
        name,
        y,
        {state: step.xreplace({e: 0}) for state, step in transition.items()},
        [sp.oo if i < sum(differences) else STATIONARY for i in range(len(transition))],
        [(variance, {state: sp.diff(step, e) for state, step in transition.items()})],
        coefficients | {variance: 1.0},
        differences,
        polynomials,
        season=s,
    )


def regression_block(name: str, varying: bool) -> Block:
    x, coefficient = sp.Symbol(name), sp.Symbol(f"{name}_coefficient")
    if not varying:
        known = {"coefficient": coefficient.name, "regressor": x}
        return Block(name, coefficient * x, params={coefficient: 0.0}, **known)
    variance = _variance(name)
    walk = {coefficient: coefficient}, [sp.oo], [(variance, {coefficient: 1})]
    return Block(name, coefficient * x, *walk, {variance: 0.1}, regressor=x)


def constant_block(name: str) -> Block:
    """A drift is in its arima's equations, and adds nothing of its own."""
    value = sp.Symbol(name)
    own = value if name == "constant" else sp.S.Zero
    return Block(name, own, params={value: 0.0}, coefficient=name)


def noise_block(name: str, as_state: bool) -> Block:
    variance, state = _variance(name), sp.Symbol(name)
    if not as_state:
        return Block(name, sp.S.Zero, noises=[(variance, {})], params={variance: 1.0})
    noises = [(variance, {state: 1})]
    return Block(name, state, {state: sp.S.Zero}, [variance], noises, {variance: 1.0})
