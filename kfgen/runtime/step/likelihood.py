"""Step: summing the log-likelihood with hardly any logarithms."""

import functools
import operator

from kfgen.machines.contract import machine
from kfgen.machines.functions import log
from kfgen.machines.ops import only_if, span, variable, where
from kfgen.machines.protocols import Condition, Number, Scalar
from kfgen.machines.storage import Entries, total_of
from kfgen.runtime.step.track import Outcome


class Likelihood:
    """-(sum(nis) + log(product(normalisers))) / 2, with a logarithm near overflow."""

    def __init__(self) -> None:
        self.deviance, self.product = variable(0.0, wide=True), variable(1.0, wide=True)

    def add(self, outcome: Outcome, counts: "Condition | None" = None) -> None:
        """Add an update, or with `counts` only where that holds."""

        def term(value: Scalar, neutral: float) -> Scalar:
            value = machine().number(value, wide=True)
            return value if counts is None else where(counts, value, neutral)

        normalisers, rest = outcome.normalisers, total_of(outcome.nis) + outcome.excess
        self.deviance.value = self.deviance.value + term(rest, 0.0)
        if not isinstance(normalisers, Entries):
            for j in span(len(normalisers)):
                self.multiply([term(normalisers[j], 1.0)])
            return
        factors = [term(normalisers[j], 1.0) for j in range(len(normalisers))]
        for first in range(0, len(factors), 6):
            self.multiply(factors[first : first + 6])

    def multiply(self, factors: list[Scalar]) -> None:
        before = self.product.value
        self.product.value = product = before * functools.reduce(operator.mul, factors)
        for _ in only_if(~((product > 1e-150) & (product < 1e150)), rare=True):
            for factor in (before, *factors):
                self.deviance.value = self.deviance.value + log(factor)
            self.product.value = 1.0

    def total(self) -> Number:
        return 0.0 - 0.5 * (self.deviance.value + log(self.product.value))
