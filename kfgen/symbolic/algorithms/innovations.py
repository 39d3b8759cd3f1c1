"""The innovations of a few components, made independent of one another."""

from typing import Any

from kfgen.symbolic.algorithms.functions import present
from kfgen.symbolic.algorithms.ops import Array, Scalar, where

# Eliminating earlier components loses digits by the ratio of a variance to what is
# left of it. Past this ratio, components are applied one by one.
MOST_EXPLAINED = 64.0


class Innovations:
    """S + diag(r) = L diag(variances) L', written out entry by entry.

    A component that z lacks has no weight.
    """

    def __init__(self, S: Array, r: Array, z: Array) -> None:
        size = len(z)
        rest = {(i, j): S[j, i] for i in range(size) for j in range(i + 1)}
        self.seen = [present(z[j]) for j in range(size)]
        whole = [rest[j, j] + r[j] for j in range(size)]
        rest |= {(j, j): whole[j] for j in range(size)}
        self.L: dict[tuple[int, int], Scalar] = {}
        self.variances: list[Scalar] = []
        self.weights: list[Scalar] = []
        self.overlapping: Scalar = False
        for j, seen in enumerate(self.seen):
            variance = rest[j, j]
            weight = where(seen, 1.0 / variance, 0.0)
            for i in range(j + 1, size):
                self.L[i, j] = rest[i, j] * weight
                for k in range(j + 1, i + 1):
                    rest[i, k] = rest[i, k] - self.L[i, j] * rest[k, j]
            self.variances.append(variance)
            self.weights.append(weight)
            if j:
                kept = variance * MOST_EXPLAINED > whole[j]
                self.overlapping = self.overlapping | (seen & ~kept)

    def independent(self, values: list[Any]) -> list[Any]:
        """inv(L) values."""
        values = list(values)
        for (i, j), share in self.L.items():
            values[i] = values[i] - share * values[j]
        return values

    def solved(self, values: list[Any]) -> list[Any]:
        """inv(S + diag(r)) values."""
        pairs = zip(self.independent(values), self.weights, strict=True)
        values = [value * weight for value, weight in pairs]
        for (i, j), share in reversed(self.L.items()):
            values[j] = values[j] - share * values[i]
        return values
