"""Statistics with their distributions under a right model, and their bounds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import stats

FALSE_ALARM_RATE = 0.01
MOST_LAGS = 10


class Distribution(NamedTuple):
    """A family of scipy.stats with its arguments. Freezing one takes a millisecond."""

    family: stats.rv_continuous | stats.rv_discrete
    arguments: tuple[float, ...]

    def above(self, chance: float) -> float:
        """The value that is exceeded with this chance."""
        return float(self.family.isf(chance, *self.arguments))


def _mean_square(freedom: float) -> Distribution:
    return Distribution(stats.chi2, (freedom, 0.0, 1 / freedom))


@dataclass(frozen=True)
class Statistic:
    """Unless it is two-sided, only the upper tail counts against the model."""

    name: str
    subject: str
    value: float
    expected: float
    distribution: Distribution
    is_two_sided: bool = True
    allowance: float = 0.0


@dataclass(frozen=True)
class Finding:
    name: str
    subject: str
    value: float
    expected: float
    low: float | None
    high: float

    @property
    def flagged(self) -> bool:
        too_low = self.low is not None and self.value < self.low
        return too_low or not self.value <= self.high


def judged(statistics: Sequence[Statistic]) -> list[Finding]:
    """The tests share the false-alarm rate equally, so it holds however they relate."""
    findings = []
    for s in statistics:
        tail = FALSE_ALARM_RATE / len(statistics) / (2 if s.is_two_sided else 1)
        low = s.distribution.above(1 - tail) - s.allowance if s.is_two_sided else None
        high = s.distribution.above(tail) + s.allowance
        findings.append(
            Finding(s.name, s.subject, float(s.value), s.expected, low, high)
        )
    return findings


def _ratio(totals: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """The mean over all rows, and its variance from the scatter of whole runs."""
    mean, runs = totals.sum() / counts.sum(), len(totals)
    scatter = np.sum((totals - mean * counts) ** 2) * runs / (runs - 1)
    return mean, scatter / counts.sum() ** 2


def mean_of_runs(
    name: str,
    subject: str,
    totals: np.ndarray,
    counts: np.ndarray,
    expected: float,
    allowance: float,
) -> Statistic:
    """Student's test. Runs are independent, though the rows of one are not."""
    mean, variance = _ratio(totals, counts)
    spread = Distribution(
        stats.t, (len(totals) - 1, expected, max(variance**0.5, 1e-12))
    )
    return Statistic(name, subject, mean, expected, spread, allowance=allowance)


def nees_of_runs(totals: np.ndarray, ranks: np.ndarray, allowance: float) -> Statistic:
    """Satterthwaite's chi-square, with the degrees of freedom that the runs show.

    They lie between one a run, for rows that repeat each other, and one a term.
    """
    mean, variance = _ratio(totals, ranks)
    shown = 2 * mean**2 / variance if variance else np.inf
    freedom = np.clip(shown, np.count_nonzero(ranks), ranks.sum())
    spread = _mean_square(freedom)
    return Statistic("NEES", "all states", mean, 1.0, spread, allowance=allowance)


def nis(
    sensor: str,
    total: float,
    by_size: np.ndarray,
    gate: float | None = None,
    allowance: float = 0.0,
) -> Statistic:
    """The sum of NIS over its expectation. by_size[k] readings had k components.

    Innovations are independent, so the sum is chi-square. Of the readings that passed
    a `gate` it is a sum of truncated ones, matched here in mean and variance.
    """
    k, counts = np.arange(1, len(by_size)), by_size[1:]
    limit = stats.chi2.ppf(gate or 1.0, k)
    first = k * stats.chi2.cdf(limit, k + 2) / (gate or 1.0)
    second = k * (k + 2) * stats.chi2.cdf(limit, k + 4) / (gate or 1.0)
    mean, variance = counts @ first, counts @ (second - first**2)
    freedom = 2 * mean**2 / variance
    spread = _mean_square(freedom)
    return Statistic("NIS", sensor, total / mean, 1.0, spread, allowance=allowance)


def innovation_mean(component: str, series: Sequence[np.ndarray]) -> Statistic:
    """In units of the innovations' own size, so that a wrong R does not show here."""
    values = np.concatenate(series)
    spread = Distribution(stats.norm, (0.0, len(values) ** -0.5))
    size = np.sqrt(np.mean(values**2)) or 1.0
    return Statistic("mean", component, values.mean() / size, 0.0, spread)


def whiteness(component: str, series: Sequence[np.ndarray]) -> Statistic:
    """The mean square of the autocorrelations, each over its own standard error.

    Those errors come from the products themselves, so neither a wrong scale nor a few
    wild readings pass for correlation.
    """
    lags = int(np.clip(sum(map(len, series)) // 10, 1, MOST_LAGS))
    # Zeros between the series keep a product from spanning two of them.
    values = np.concatenate([part for e in series for part in (e, np.zeros(lags))])
    products = (values[lag:] * values[:-lag] for lag in range(1, lags + 1))
    scores = [p.sum() ** 2 / (p @ p) for p in products if p @ p > 0] or [0.0]
    spread = _mean_square(len(scores))
    return Statistic(
        "whiteness", component, np.mean(scores), 1.0, spread, is_two_sided=False
    )


def rejections(
    sensor: str, rejected: int, count: int, gate: float, outliers: float
) -> Statistic:
    """The share that a gate skipped, where up to `outliers` of all may deserve it."""
    chance = 1 - gate * (1 - outliers)
    # A beta distribution stands in for the binomial, whose steps it rounds upward.
    spread = Distribution(stats.beta, (chance * count + 1, (1 - chance) * count))
    return Statistic(
        "rejected", sensor, rejected / count, 1 - gate, spread, is_two_sided=False
    )
