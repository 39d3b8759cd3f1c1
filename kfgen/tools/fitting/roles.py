"""How each free param enters the model, as far as that helps the search."""

import functools
from dataclasses import dataclass

import numpy as np
import sympy as sp

from kfgen.model import IMM, AnyModel, Model

# How a term depends on a param: not at all, linearly, or by another even or odd law.
CONSTANT, LINEAR, EVEN, ODD = range(4)
Terms = frozenset[tuple[int, bool]]
"""The kinds of term in an expression: the law, and whether a state is in it too."""


@dataclass(frozen=True)
class Roles:
    """Each field has an entry for each free param."""

    even: np.ndarray
    """Its sign has no effect, as for a standard deviation."""
    offset: np.ndarray
    """It only adds to the means, as a bias or a regression coefficient does."""
    noise: np.ndarray
    """It stands only in covariances."""
    variance: np.ndarray
    """A negative value would make some variance negative."""
    is_mixture: bool = False
    """Whether the model has several modes, and so its likelihood several maxima."""


def _product(left: Terms, right: Terms) -> Terms:
    return frozenset(
        (EVEN + (a + b) % 2 if a and b else a + b, s or t)
        for a, s in left
        for b, t in right
    )


def _terms(
    entries: list[sp.Expr], param: sp.Symbol, states: tuple[sp.Symbol, ...]
) -> Terms:
    """Found without expanding, and with one visit to each shared subexpression."""

    @functools.cache
    def of(node: sp.Basic) -> Terms:
        if not node.args:
            return frozenset({(LINEAR if node == param else CONSTANT, node in states)})
        if node.is_Mul:
            return functools.reduce(_product, map(of, node.args))
        inner = frozenset().union(*map(of, node.args))
        if node.is_Add:
            return inner
        laws, has_state = {law for law, _ in inner}, any(s for _, s in inner)
        if not laws <= {CONSTANT, EVEN}:
            is_odd = {law for law, _ in of(node.args[0])} <= {LINEAR, ODD}
            if is_odd and isinstance(node, sp.Abs | sp.cos | sp.cosh):
                laws = {EVEN}
            elif is_odd and node.is_Pow and node.exp.is_Number:
                laws = {0.0: {EVEN}, 1.0: {ODD}}.get(float(node.exp) % 2, {EVEN, ODD})
            else:
                laws = {EVEN, ODD}
        return frozenset((law, has_state) for law in laws)

    return frozenset().union(*map(of, entries))


def motion_of(model: Model) -> sp.Matrix:
    return model.derivative if model.transition is None else model.transition


def process_noise(model: Model) -> sp.Matrix:
    """G Q G', since a standard deviation may stand in G."""
    return model.Q if model.G is None else model.G * model.Q * model.G.T


def _covariances(model: Model) -> list[sp.Matrix]:
    crosses = [sensor.S for sensor in model.sensors if sensor.S is not None]
    crosses = crosses if model.G is None else [model.G * S for S in crosses]
    start = [model._start.P0, *(noise.V for noise in model._input_noise)]
    return [process_noise(model), *start, *(s.R for s in model.sensors), *crosses]


def _is_variance(param: sp.Symbol, model: Model) -> bool:
    """Whether it is a factor of a variance whose other factors are not negative."""
    matrices = [model.Q, model._start.P0, *(sensor.R for sensor in model.sensors)]
    matrices += [noise.V for noise in model._input_noise]
    for matrix in matrices:
        for entry in (matrix[i, i] for i in range(matrix.rows)):
            rest, own = entry.as_independent(param, as_Add=False)
            reals = {
                s: sp.Dummy(real=True) for s in rest.free_symbols if s.is_real is None
            }
            if own == param and rest.xreplace(reals).is_nonnegative:
                return True
    return False


def chances_of(model: AnyModel) -> list[sp.Expr]:
    if not isinstance(model, IMM):
        return []
    return [*model.switching, *(model.probabilities or ())]


def _means(model: Model) -> list[sp.Expr]:
    measures = (h for sensor in model.sensors for h in sensor.measures.values())
    return [*motion_of(model), *model._start.x0, *measures]


@functools.lru_cache(maxsize=8)
def roles_of(model: AnyModel, names: tuple[str, ...]) -> Roles:
    places = [i for i, symbol in enumerate(model.params) if symbol.name in names]
    parts = [
        (own, _means(own), [entry for matrix in _covariances(own) for entry in matrix])
        for own in model._models
    ]
    even, offset, noise, variance = (np.zeros(len(places), bool) for _ in range(4))
    for i, place in enumerate(places):
        in_means, in_noise = set[tuple[int, bool]](), set[tuple[int, bool]]()
        for own, means, covariances in parts:
            param = list(own.params)[place]
            in_means |= {t for t in _terms(means, param, own.states) if t[0]}
            in_noise |= {t for t in _terms(covariances, param, own.states) if t[0]}
            variance[i] |= _is_variance(param, own)
        terms = _terms(chances_of(model), list(model.params)[place], ())
        in_chances = {law for law, _ in terms if law}
        even[i] = {law for law, _ in in_means | in_noise} | in_chances == {EVEN}
        offset[i] = in_means == {(LINEAR, False)} and not (in_noise or in_chances)
        noise[i] = bool(in_noise) and not (in_means or in_chances)
    return Roles(even, offset, noise, variance, len(parts) > 1)


def scales_of(model: AnyModel, names: tuple[str, ...]) -> np.ndarray:
    """Which free params scale all noise together; none if some of that is fixed."""
    every = tuple(symbol.name for symbol in model.params)
    roles = roles_of(model, every)
    scaling = dict(zip(every, roles.noise & (roles.variance | roles.even), strict=True))
    is_whole = all(name in names for name in every if scaling[name])
    return np.array([float(is_whole and scaling[name]) for name in names])
