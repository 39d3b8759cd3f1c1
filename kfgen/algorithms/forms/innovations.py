"""Algorithms: the innovations of a few components, made independent."""

from kfgen.machines.functions import present
from kfgen.machines.ops import where
from kfgen.machines.protocols import Array, Condition, Number

# Eliminating earlier components loses digits by the ratio of a variance to what is
# left of it. Past this ratio, components are applied one by one.
MOST_EXPLAINED = 64.0


class Innovations:
    """S + diag(r) = L diag(variances) L', written out entry by entry.

    A component that z lacks has a precision of zero.
    """

    def __init__(self, S: Array, r: Array, z: Array) -> None:
        size = len(z)
        rest = {(i, j): S[j, i] for i in range(size) for j in range(i + 1)}
        self.seen = [present(z[j]) for j in range(size)]
        whole = [rest[j, j] + r[j] for j in range(size)]
        rest |= {(j, j): whole[j] for j in range(size)}
        self.L: dict[tuple[int, int], Number] = {}
        self.variances: list[Number] = []
        self.precisions: list[Number] = []
        self.overlapping: Condition = False
        for j, seen in enumerate(self.seen):
            variance = rest[j, j]
            precision = where(seen, 1.0 / variance, 0.0)
            for i in range(j + 1, size):
                self.L[i, j] = rest[i, j] * precision
                for k in range(j + 1, i + 1):
                    rest[i, k] = rest[i, k] - self.L[i, j] * rest[k, j]
            self.variances.append(variance)
            self.precisions.append(precision)
            if j:
                kept = variance * MOST_EXPLAINED > whole[j]
                self.overlapping = self.overlapping | (seen & ~kept)

    def independent(self, values: list[Number]) -> list[Number]:
        """inv(L) values."""
        values = list(values)
        for (i, j), share in self.L.items():
            values[i] = values[i] - share * values[j]
        return values

    def weighted(self, values: list[Number]) -> list[Number]:
        pairs = zip(self.independent(values), self.precisions, strict=True)
        return [value * precision for value, precision in pairs]

    def solved(self, values: list[Number]) -> list[Number]:
        """inv(S + diag(r)) values."""
        values = self.weighted(values)
        for (i, j), share in reversed(self.L.items()):
            values[j] = values[j] - share * values[i]
        return values
