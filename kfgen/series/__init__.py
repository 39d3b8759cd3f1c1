"""Time-series models from parts that add with `+`. docs/series.md describes them."""

from kfgen.series.parts import (
    Parts,
    arima,
    constant,
    cycle,
    level,
    noise,
    regression,
    seasonal,
    trend,
)

__all__ = [
    "Parts",
    "arima",
    "constant",
    "cycle",
    "level",
    "noise",
    "regression",
    "seasonal",
    "trend",
]
