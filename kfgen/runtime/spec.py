"""How the common runtime sees one model."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from kfgen.symbolic.algorithms.storage import Blocks


class Group(NamedTuple):
    """Sensors that are applied in one update: components `first` up to `stop`."""

    measure: Callable[..., Any]  # (x, u, dt, t, params) -> h, H, R and perhaps S
    first: int
    stop: int
    sensors: tuple[int, ...]
    angles: tuple[int, ...] = ()
    gates: tuple[float, ...] = ()  # the largest NIS, by the count of components seen
    iterations: int = 1
    continuous: bool = False


class Scheme(NamedTuple):
    """A form, and the unrolled versions of its methods if it has them."""

    belief: Any
    blocks: Blocks | None = None
    unrolled: Mapping[str, Callable[..., Any]] = {}
    twins: Any = ()  # for blocks that are alike: their components, in each group
    hindsight: Any = None
    fixed_point: Any = None


class Spec(NamedTuple):
    name: str
    fingerprint: str
    dtype: str
    form: str
    states: tuple[str, ...]
    measurements: tuple[str, ...]
    inputs: tuple[str, ...]
    sensors: Mapping[str, tuple[int, int]]  # name -> its range of components
    params: Mapping[str, float]
    positive: tuple[str, ...]
    angles: tuple[int, ...]
    operations: int  # roughly, in one row
    dt: float | None
    start: Callable[..., Any]  # -> x0, and P0 or None for the stationary one
    dynamics: Callable[..., Any]  # -> f, F, Q and perhaps G
    covariances: Callable[..., Any]  # -> the noises that are not constant, by name
    groups: tuple[Group, ...]
    motion: Any
    schemes: Mapping[str, Scheme]
    uses: Mapping[str, tuple[str, ...]]  # which of x, u, dt and t each part depends on
    motion_inputs: tuple[int, ...]
    component_inputs: Mapping[int, tuple[int, ...]]
    lanes: bool = False  # whether a step needs nothing but scalar operations
    exact_readings: bool = False
    substeps: int = 1
    terms: int = 0
    coupling: Any = None
    noises: int = 0
    sharing: Any = None  # runs series that may have one covariance
    solver: Any = None  # of the steady state
