"""Summing the log-likelihood with hardly any logarithms."""

import functools
import operator

from kfgen.runtime.track import Outcome, total_of
from kfgen.symbolic.algorithms.functions import log
from kfgen.symbolic.algorithms.ops import (
    Scalar,
    machine,
    only_if,
    span,
    variable,
    where,
)
from kfgen.symbolic.algorithms.storage import Entries


class Likelihood:
    """Multiplies the spreads, and takes a logarithm when the product nears a limit."""

    def __init__(self) -> None:
        self.deviance, self.product = variable(0.0, wide=True), variable(1.0, wide=True)

    def add(self, outcome: Outcome, counts: Scalar = None) -> None:
        """Add an update, or with `counts` only where that holds."""

        def term(value: Scalar, neutral: float) -> Scalar:
            value = machine().number(value, wide=True)
            return value if counts is None else where(counts, value, neutral)

        spreads = outcome.spreads
        self.deviance.value = self.deviance.value + term(
            total_of(outcome.surprises), 0.0
        )
        if not isinstance(spreads, Entries):
            for j in span(len(spreads)):
                self.multiply([term(spreads[j], 1.0)])
            return
        factors = [term(spreads[j], 1.0) for j in range(len(spreads))]
        for first in range(0, len(factors), 6):
            self.multiply(factors[first : first + 6])

    def multiply(self, factors: list[Scalar]) -> None:
        before = self.product.value
        self.product.value = product = before * functools.reduce(operator.mul, factors)
        for _ in only_if(~((product > 1e-150) & (product < 1e150)), rare=True):
            for factor in (before, *factors):
                self.deviance.value = self.deviance.value + log(factor)
            self.product.value = 1.0

    def total(self) -> Scalar:
        return 0.0 - 0.5 * (self.deviance.value + log(self.product.value))
