"""What a fit found."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Fit:
    """The estimates of `kfgen.fit`.

    Attributes:
        params: Every param by name, fixed ones too: ready for `filter(params=...)`.
        stderr: Each free param's standard error, from the Hessian. NaN for one that is
            on a bound or cannot be identified.
        loglik: The log-likelihood at the estimates.
        aic: 2 * (free params - loglik).
        converged: Whether no step from here is expected to raise the likelihood.
        at_bound: The params that sit on a bound.
        unidentified: Those that the data cannot tell apart, or do not touch.
        notes: All of that in words, where there is something to say.
    """

    params: dict[str, Any]
    stderr: dict[str, float]
    loglik: float
    aic: float
    converged: bool
    at_bound: tuple[str, ...]
    unidentified: tuple[str, ...]
    notes: tuple[str, ...]

    def __str__(self) -> str:
        width = max(map(len, ["param", *self.params]))
        lines = [f"{'param':{width}}  {'estimate':>14}  {'std. error':>10}"]
        for name, value in self.params.items():
            error = f"{self.stderr[name]:.3g}" if name in self.stderr else "fixed"
            shown = f"{value:.7g}" if isinstance(value, float) else "by series"
            lines.append(
                f"{name:{width}}  {shown:>14}  {error.replace('nan', '-'):>10}"
            )
        state = "converged" if self.converged else "NOT converged"
        lines.append(f"\nlog-likelihood {self.loglik:.4f}, AIC {self.aic:.4f}, {state}")
        return "\n".join([*lines, *self.notes])
