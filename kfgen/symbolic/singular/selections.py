"""The Piecewise that is a series near a singular point, and the formula elsewhere."""

import sympy as sp

from kfgen.symbolic.singular.horner import Approximation, Region
from kfgen.symbolic.singular.points import branches, rebuilt


class Selections:
    """Makes them, and records for each its original formula and its series' region."""

    def __init__(self) -> None:
        self.originals: dict[sp.Expr, sp.Expr] = {}
        self.regions: dict[sp.Expr, Region] = {}

    def select(self, near: Approximation, far: sp.Expr) -> sp.Expr:
        polynomial, region = near
        far = self._outside(region, far, {})
        result = sp.Piecewise((polynomial, region.condition), (far, True))
        if region.limits and isinstance(result, sp.Piecewise) and result != far:
            self.originals[result] = far
            self.regions[result] = region
        return result

    def _outside(
        self, region: Region, node: sp.Expr, done: dict[sp.Expr, sp.Expr]
    ) -> sp.Expr:
        """The node without the series that are used only inside the region."""
        if node not in done:
            if node not in self.regions:
                parts = (self._outside(region, part, done) for part in branches(node))
                done[node] = rebuilt(node, parts)
            elif region.covers(self.regions[node]):
                done[node] = self._outside(region, self.originals[node], done)
            else:
                done[node] = node
        return done[node]
