"""The usual tests of standardised innovations (Durbin and Koopman, 2.12)."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

FEWEST = 10  # innovations, for any test
MOST_SHOWN = 12
UNLIKELY = 0.01
_MEANINGS = {
    "Ljung-Box": "they are correlated",
    "Jarque-Bera": "they are not normal",
    "variance ratio": "their variance changes",
}


class InnovationTest(NamedTuple):
    component: str
    name: str
    statistic: float
    p_value: float


def innovation_tests(
    component: str, series: Sequence[np.ndarray], season: float, fitted: int
) -> Iterator[InnovationTest]:
    """Each array is (series, rows), with NaN where there is no innovation.

    `fitted` counts the coefficients that were chosen to make them uncorrelated.
    """
    from scipy.special import chdtrc, fdtr  # slow to import

    rows = max(part.shape[1] for part in series)
    whole = np.full((sum(map(len, series)), rows), np.nan)
    for part, end in zip(series, np.cumsum(list(map(len, series))), strict=True):
        whole[end - len(part) : end, : part.shape[1]] = part
    seen = np.isfinite(whole)
    e = whole.T[seen.T]  # in the order of time
    if (n := len(e)) < FEWEST or not np.ptp(e):
        return
    centred, variance = np.where(seen, whole - e.mean(), 0.0), e.var()
    lags = max(min(max(10, round(2 * season)), n // 5, rows // 4), fitted + 1)
    pairs = [(seen[:, k:] & seen[:, :-k]).sum() for k in range(1, lags + 1)]
    terms = [
        (np.sum(centred[:, k:] * centred[:, :-k]) / (n * variance)) ** 2 / count
        for k, count in enumerate(pairs, 1)
        if count
    ]
    if len(terms) > fitted:
        Q = float(n * (n + 2) * sum(terms))
        yield InnovationTest(
            component, "Ljung-Box", Q, chdtrc(len(terms) - fitted, Q).item()
        )
    skew, kurtosis = (
        np.mean((e - e.mean()) ** k) / variance ** (k / 2) for k in (3, 4)
    )
    N = float(n * (skew**2 / 6 + (kurtosis - 3) ** 2 / 24))
    yield InnovationTest(component, "Jarque-Bera", N, chdtrc(2, N).item())
    third = round(n / 3)
    if early := float(e[:third] @ e[:third]):
        H = float(e[-third:] @ e[-third:]) / early
        below = fdtr(third, third, H).item()
        yield InnovationTest(component, "variance ratio", H, 2 * min(below, 1 - below))


def tests_text(tests: Sequence[InnovationTest]) -> list[str]:
    if not tests:
        return []
    shown = tests
    if len(tests) > MOST_SHOWN:
        shown = sorted(tests, key=lambda test: test.p_value)[:MOST_SHOWN]
    labels = [f"{test.component}: {test.name}" for test in shown]
    width = max(map(len, ["innovations", *labels]))
    lines = [f"\n{'innovations':{width}}  {'statistic':>10}  {'p-value':>8}"]
    for label, (_, name, statistic, p) in zip(labels, shown, strict=True):
        meaning = f"  {_MEANINGS[name]}" * (p < UNLIKELY)
        lines.append(f"{label:{width}}  {statistic:>10.4g}  {p:>8.3f}{meaning}")
    if hidden := len(tests) - len(shown):
        lines.append(f"and {hidden} tests with larger p-values")
    return lines
