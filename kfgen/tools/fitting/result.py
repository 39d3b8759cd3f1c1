"""What a fit found."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from kfgen.tools.fitting.diagnostics import InnovationTest, tests_text
from kfgen.tools.fitting.sample import Sample

if TYPE_CHECKING:
    import pandas as pd


class _Fitted:
    """What needs the readings again. They are no field, so that `asdict` is plain."""

    params: dict
    _sample: Sample | None = None

    def _readings(self) -> Sample:
        if self._sample is None:
            raise ValueError(
                "this fit does not hold its readings; use the model's module"
            )
        return self._sample

    def forecast(
        self, steps: int, *, u: object = None, coverage: float = 0.95
    ) -> "pd.DataFrame":
        """The readings that are expected in the rows after the last, with intervals.

        Each has the columns `<name>`, `<name>_sd`, `<name>_lower` and `<name>_upper`.
        The index goes on from that of the readings. `u` holds the inputs of those rows.
        """
        return self._readings().forecast(self.params, steps, u, coverage)


Fitted = TypeVar("Fitted", bound=_Fitted)


def with_sample(found: Fitted, sample: Sample) -> Fitted:
    vars(found)["_sample"] = sample
    return found


@dataclasses.dataclass(frozen=True)
class Fit(_Fitted):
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
        bic: free params * log(readings) - 2 * loglik. The readings that a diffuse
            start takes do not count.
    """

    params: dict[str, Any]
    stderr: dict[str, float]
    loglik: float
    aic: float
    converged: bool
    at_bound: tuple[str, ...]
    unidentified: tuple[str, ...]
    notes: tuple[str, ...]
    bic: float = math.nan

    @functools.cached_property
    def tests(self) -> tuple[InnovationTest, ...]:
        """Of the innovations. Each has `component`, `name`, `statistic`, `p_value`."""
        return self._sample.tests(self.params, self.stderr) if self._sample else ()

    def parts(self) -> "pd.DataFrame":
        """What each part of a `kfgen.series` model adds to each reading, smoothed.

        Each has the columns `<part>` and `<part>_sd`.
        """
        return self._readings().parts(self.params)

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
        lines.append(
            f"\nlog-likelihood {self.loglik:.4f}, AIC {self.aic:.4f}, "
            f"BIC {self.bic:.4f}, {state}"
        )
        return "\n".join([*lines, *self.notes, *tests_text(self.tests)])


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fits(_Fitted):
    """The estimates of `kfgen.fit_many`: the fields of `Fit`, as arrays along N.

    A series that `failed` has NaN for its likelihood and errors, and the cause in its
    `notes`. Its params stay as they were given, so that `filter_many` takes them.
    """

    params: dict[str, np.ndarray]
    stderr: dict[str, np.ndarray]
    loglik: np.ndarray
    aic: np.ndarray
    bic: np.ndarray
    converged: np.ndarray
    at_bound: np.ndarray
    unidentified: np.ndarray
    notes: np.ndarray
    failed: np.ndarray

    def forecast(
        self, steps: int, *, u: object = None, coverage: float = 0.95
    ) -> "pd.DataFrame":
        """As for one series, by series and time. It is NaN for one that failed."""
        return self._readings().forecast(self.params, steps, u, coverage, self.failed)

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each series, in which the params of a failed one are NaN."""
        import pandas as pd

        table = {n: np.where(self.failed, np.nan, v) for n, v in self.params.items()}
        table |= {f"{name}_stderr": values for name, values in self.stderr.items()}
        more = "loglik", "aic", "bic", "converged", "failed"
        parts = [table, {name: getattr(self, name) for name in more}]
        index = self._sample.labels if self._sample else None
        return pd.concat([pd.DataFrame(p, index) for p in parts], axis=1)

    def __repr__(self) -> str:
        good, width = ~self.failed, max(map(len, ["param", *self.params]))
        lines = [f"{'param':{width}}  {'least':>12}  {'median':>12}  {'most':>12}"]
        for name in self.stderr if good.any() else ():
            ends = np.quantile(self.params[name][good], [0, 0.5, 1])
            lines.append(f"{name:{width}}" + "".join(f"  {v:>12.5g}" for v in ends))
        lost = np.count_nonzero(good & ~self.converged)
        lines.append(
            f"\n{len(good):,} series: {np.count_nonzero(self.converged):,} converged, "
            f"{lost:,} did not, and {np.count_nonzero(self.failed):,} failed"
        )
        return "\n".join(lines)


def joined(parts: Sequence[Fits], order: np.ndarray | slice = slice(None)) -> Fits:
    """One after the other, and then in this order. It holds no readings."""

    def whole(fields: list) -> Any:
        if isinstance(fields[0], dict):
            return {name: whole([own[name] for own in fields]) for name in fields[0]}
        return np.concatenate(fields)[order]

    names = (field.name for field in dataclasses.fields(Fits))
    return Fits(*(whole([getattr(part, name) for part in parts]) for name in names))


def criteria(loglik: Any, params: int, readings: "int | np.ndarray") -> dict:
    logs = np.log(np.maximum(readings, 1))
    bic = params * (logs if np.ndim(logs) else float(logs)) - 2 * loglik
    return {"aic": 2 * (params - loglik), "bic": bic}


def notes_on(
    at_bound: tuple[str, ...],
    unidentified: tuple[str, ...],
    converged: bool,
    vanishing: tuple[str, ...] = (),
) -> tuple[str, ...]:
    if vanishing:  # which is the cause of all else
        note = (
            "The search did not converge, since the likelihood has no maximum: the "
            "model predicts readings exactly, as it would those of a constant series. "
            f"Fix {', '.join(vanishing)}, or set a lower bound above zero."
        )
        return (note,)
    notes = [
        f"{name} sits on a bound, so it has no standard error." for name in at_bound
    ]
    if unidentified:
        notes.append(
            f"The data cannot identify {', '.join(unidentified)}: other values fit as "
            "well. Fix one of them, or measure more."
        )
    if not converged:
        notes.append(
            "The search did not converge. Try other first guesses, or bounds that keep "
            "it where the model is valid."
        )
    return tuple(notes)
