"""The ratios that kfgen aims at."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Goal:
    """To be this many times faster; with `at_most`, to take this many times as long."""

    bound: float
    at_most: bool = False

    def is_met_by(self, ratio: float) -> bool:
        return ratio <= self.bound if self.at_most else ratio >= self.bound


_TO_BEAT = ("filterpy", "pykalman", "dynamax", "fast-kalman", "numba")
_MARGINS = {
    "cv2": {"numpy": 800, "statsmodels": 30, "Eigen": 1.5},
    "cv4": {"numpy": 800, "statsmodels": 50, "Eigen": 3},
    "ca9": {"numpy": 400, "statsmodels": 40, "Eigen": 8},
    "ins15": {"numpy": 40, "statsmodels": 7, "Eigen": 3},
    "dense12": {"numpy": 50, "statsmodels": 6, "Eigen": 2},
    "dense24": {"numpy": 12, "statsmodels": 3.5, "Eigen": 1.5},
}

MANY = {"simdkalman": Goal(100), "dynamax": Goal(100)}
LANES = Goal(3)
TWO_THREADS = Goal(1.6)
NONLINEAR_LANES = Goal(4)
NO_GAPS = {"cv4": 40, "dense12": 8, "dense24": 4, "dense50": 2, "dense100": 1.5}
SMOOTH = {"cv4": 30, "ca9": 30, "ins15": 4, "dense12": 4, "dense24": 2.5}
SMOOTH |= {"dense50": 1.5, "dense100": 1.1}
SMOOTHED_MEANS = Goal(1.5, at_most=True)
SHORT = {"Eigen": Goal(0.8)}
GRADIENT = Goal(5, at_most=True)
STEP = {"filterpy": Goal(50), "fast-kalman": Goal(2)}
FIT = Goal(10)
FIT_MANY = Goal(200)
NAVIGATION = Goal(100)
METHODS = Goal(200)
BOARD = {  # instructions, and bytes of flash and of stack
    "cv2": (150, 1500, 128),
    "cv4": (280, 2000, 160),
    "ca9": (700, 4000, 400),
    "ins15": (7000, 16_000, 1500),
    "dense12": (11_000, 9000, 1500),
}
SECOND_PROCESS = Goal(1.5, at_most=True)
WARM_RUN = Goal(2, at_most=True)
MINIMAL = Goal(2, at_most=True)
TEN_TIMES_THE_WORK = Goal(10, at_most=True)


def one_series(model: str) -> dict[str, Goal]:
    bounds = dict.fromkeys(_TO_BEAT, 1.0) | _MARGINS.get(model, {})
    return {peer: Goal(bound) for peer, bound in bounds.items()}


def cold_start(model: str) -> Goal:
    return Goal(0.5 if model in ("cv4", "ca9") else 1, at_most=True)
