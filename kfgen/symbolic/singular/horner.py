"""A series as a short polynomial in Horner's form, with the region where it holds.

Terms that differ only by dimensionless steps, such as w*dt, form a family: a head
times a polynomial in the steps with plain numbers for coefficients. Each family is cut
off relative to its own size, so the choice of units does not matter.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from itertools import product

import sympy as sp

from kfgen.symbolic.singular.coefficients import SIGN, number, times
from kfgen.symbolic.singular.expansion import Expansion
from kfgen.symbolic.singular.laurent import Series, Step

TOLERANCE = 2e-11
"""For the first term left out, and for its derivative."""
MAX_STEPS = 4
MAX_GAP = 4
"""A family may skip this many powers of a step."""

Powers = tuple[int, ...]
Family = dict[Powers, Fraction]


@dataclass(frozen=True)
class Region:
    """Each quantity is below its limit in size, and each of `positive` is positive."""

    limits: tuple[tuple[sp.Expr, float], ...]
    positive: tuple[sp.Expr, ...]

    @property
    def condition(self) -> sp.Basic:
        return sp.And(
            *(_size(quantity) < limit for quantity, limit in self.limits),
            *(quantity > 0 for quantity in self.positive),
        )

    def covers(self, other: "Region") -> bool:
        """Whether this region contains the other."""
        theirs = dict(other.limits)
        return set(self.positive) <= set(other.positive) and all(
            theirs.get(quantity, math.inf) <= limit for quantity, limit in self.limits
        )


Approximation = tuple[sp.Expr, Region]
"""A truncated series, and where it is accurate."""


def _size(quantity: sp.Expr) -> sp.Expr:
    # Left to evaluate, Abs would bring in re() for whatever it cannot prove real.
    return quantity if quantity.is_nonnegative else sp.Abs(quantity, evaluate=False)


def approximation(series: Series, expansion: Expansion) -> Approximation | None:
    """None if the series is too short to reach the tolerance."""
    limits = {} if series.is_exact else _limits(series)
    if len(limits) > MAX_STEPS or not (limits or series.is_exact):
        return None
    steps, sizes = list(limits), list(limits.values())
    margin = 2 * max((order for order, _ in steps), default=0)
    heads: dict[sp.Expr, list[sp.Expr]] = {}
    for head, family in _families(series, steps, expansion).items():
        kept = _significant(family, sizes)
        if max(_moved(head, steps, p)[0] for p in kept) + margin >= series.truncation:
            return None
        lead = family[(0,) * len(steps)]
        polynomial = _nested({p: c / lead for p, c in kept.items()}, steps, expansion)
        heads.setdefault(polynomial, []).append(number(lead) * _value(head, expansion))
    near = sp.Add(*(p * _factored(parts) for p, parts in heads.items()))
    return near, _region(limits, series, expansion)


def _reach(cancelled: float) -> float:
    """The more orders the original loses, the further out it becomes accurate."""
    return 0.1 if cancelled <= 2 else 0.5 if cancelled == 3 else 1.0


def _limits(series: Series) -> dict[Step, float]:
    """A bound on each step that is not a product of others."""
    limits: dict[Step, float] = {}
    for step, rate in sorted(series.domain.rates.items()):
        limit = _reach(series.cancelled) / float(rate)
        steps = list(limits)
        for powers in _gaps(len(steps)):
            if _moved((0, ()), steps, powers) == step:
                excess = _worst(powers, list(limits.values())) / limit
                for factor, power in zip(steps, powers, strict=True):
                    if power and excess > 1:
                        limits[factor] /= excess ** (1 / sum(powers))
                break
        else:
            limits[step] = limit
            if len(limits) > MAX_STEPS:
                break
    return {step: float(f"{limit:.2g}") for step, limit in limits.items()}


def _gaps(count: int) -> list[Powers]:
    every = product(range(MAX_GAP + 1), repeat=count)
    return sorted((p for p in every if 0 < sum(p) <= MAX_GAP), key=sum)


def _moved(term: Step, steps: list[Step], powers: Powers, sense: int = 1) -> Step:
    order, monomial = term
    for (step_order, step_monomial), power in zip(steps, powers, strict=True):
        order += sense * power * step_order
        monomial = times(monomial, step_monomial, sense * power)
    return order, monomial


def _worst(powers: Powers, sizes: list[float]) -> float:
    return math.prod(size**n for size, n in zip(sizes, powers, strict=True))


def _families(
    series: Series, steps: list[Step], expansion: Expansion
) -> dict[Step, Family]:
    families: dict[Step, Family] = {}
    places: dict[Step, tuple[Step, Powers]] = {}
    gaps = _gaps(len(steps))
    for order, polynomial in sorted(series.terms.items()):
        for monomial, coefficient in polynomial.items():
            term = (order, monomial)
            head, powers = term, (0,) * len(steps)
            for gap in gaps:
                expansion.ring.budget.spend(1)
                if place := places.get(_moved(term, steps, gap, -1)):
                    head = place[0]
                    powers = tuple(map(sum, zip(place[1], gap, strict=True)))
                    break
            places[term] = head, powers
            families.setdefault(head, {})[powers] = coefficient
    return families


def _significant(family: Family, sizes: list[float]) -> Family:
    # Exact, since a coefficient may overflow a float where its term does not.
    bounds = [Fraction(size) for size in sizes]
    worst = {
        powers: abs(c) * math.prod(b**n for b, n in zip(bounds, powers, strict=True))
        for powers, c in family.items()
    }
    largest = max(worst.values())
    # A derivative multiplies a term by its degree and divides it by the step.
    cutoff = TOLERANCE * _reach(0)
    return {
        powers: c
        for powers, c in family.items()
        if sum(powers) <= 1 or sum(powers) * worst[powers] / largest > cutoff
    }


def _nested(family: Family, steps: list[Step], expansion: Expansion) -> sp.Expr:
    if not steps:
        return number(family[()])
    rows: dict[int, Family] = {}
    for powers, coefficient in family.items():
        rows.setdefault(powers[0], {})[powers[1:]] = coefficient
    result = sp.S.Zero
    degrees = sorted(rows, reverse=True)
    for degree, lower in zip(degrees, [*degrees[1:], 0], strict=True):
        expansion.ring.budget.spend(20)
        step = _value(_moved((0, ()), steps[:1], (degree - lower,)), expansion)
        result = (result + _nested(rows[degree], steps[1:], expansion)) * step
    return result


def _value(term: Step, expansion: Expansion) -> sp.Expr:
    order, monomial = term
    return expansion.point.power(order) * expansion.ring.monomial(monomial)


def _factored(terms: list[sp.Expr]) -> sp.Expr:
    factors = [sp.Mul.make_args(term) for term in terms]
    common = [f for f in factors[0] if all(f in others for others in factors)]
    rest = (sp.Mul(*(f for f in each if f not in common)) for each in factors)
    return sp.Mul(*common, sp.Add(*rest))


def _region(limits: dict[Step, float], series: Series, expansion: Expansion) -> Region:
    bounds: dict[sp.Expr, float] = {}
    for (order, monomial), limit in limits.items():
        # Squaring both sides saves a square root.
        power = 2 if order % expansion.point.degree else 1
        unsigned = tuple((i, n * power) for i, n in monomial if i != SIGN)
        quantity = _value((order * power, unsigned), expansion)
        if quantity.could_extract_minus_sign():
            quantity = -quantity
        bounds[quantity] = min(
            float(f"{limit**power:.4g}"), bounds.get(quantity, math.inf)
        )
    return Region(tuple(bounds.items()), series.domain.positive)
