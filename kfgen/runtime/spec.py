"""Runtime: the `Spec`, which is all that the runtime knows of a model."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

from kfgen.algorithms.bounds import Bound
from kfgen.algorithms.forms.base import Form
from kfgen.algorithms.forms.covariance import Joseph
from kfgen.algorithms.moments import Moments
from kfgen.algorithms.spaces import Space
from kfgen.algorithms.unscented import Transform
from kfgen.machines.protocols import Array, Condition, Scalar, Stored
from kfgen.machines.storage import Blocks, Entries

WIDEST_RADIANS = 3 * math.pi  # past which a reading may be in degrees


class Row(NamedTuple):
    """What is known of a row beside its readings."""

    u: Stored
    dt: Scalar
    start: Scalar  # the time at which the step begins
    time: Scalar
    params: Stored


class Motion(Protocol):
    """How the state moves. Its array attributes are carried from row to row."""

    is_rough: Condition  # whether the last step had too few substeps
    most_steps: float  # into which one may be split

    def step(self, x: Stored, row: Row) -> Moments: ...


class Flow(Protocol):
    """How the state moves while continuous sensors read it."""

    def advance(
        self, state: Form, row: Row, z: Stored, gain: Array | None, follows_mean: bool
    ) -> None: ...

    def draw(self, x: Array, row: Row, normals: Array) -> Array: ...


class Group(NamedTuple):
    """Sensors that are applied in one update: components `first` up to `stop`."""

    measure: Callable[..., tuple]  # (x, u, dt, t, params) -> h, H, R and perhaps S
    first: int
    stop: int
    sensors: tuple[int, ...]
    space: Space
    gates: tuple[float, ...] = ()  # the largest NIS, by the count of components seen
    iterations: int = 1
    continuous: bool = False
    patience: int = 0
    skipped: int = 0  # earlier rotations, which have four components in three rows

    @property
    def rows(self) -> slice:
        """Of the innovation."""
        return slice(first := self.first - self.skipped, first + self.space.errors)

    def at(self, x: Stored, row: Row) -> Moments:
        return Moments(*self.measure(x, row.u, row.dt, row.time, row.params))


@dataclasses.dataclass(frozen=True, eq=False)
class Scheme:
    """A form, and the unrolled versions of its methods if it has them."""

    form: type[Form]
    blocks: Blocks | None = None  # outside which P is zero; None for whole matrices
    unrolled: Mapping[str, Callable] = dataclasses.field(default_factory=dict)
    twins: Sequence[Blocks] = ()  # if the blocks are alike: their components, by group


class Schemes(NamedTuple):
    """The ways to filter, or to smooth. The start decides which one runs."""

    usual: Scheme
    diffuse: Scheme | None = None

    @property
    def general(self) -> Scheme:
        """For a covariance that joins the usual scheme's blocks."""
        return self.usual if self.usual.blocks is None else looped(self.usual.form)


class Uses(NamedTuple):
    """Which of "x", "u", "dt" and "t" each part of the model depends on."""

    model: tuple[str, ...]
    sensors: tuple[str, ...]
    dynamics: tuple[str, ...]  # F and Q
    matrices: tuple[str, ...]  # those, and H and R
    noises: Mapping[str, tuple[str, ...]]  # as `changing_noises` names them


class Rest(NamedTuple):
    means: tuple[int, ...]  # the places in x of those whose start is stationary
    variances: tuple[int, ...]


NO_REST = Rest((), ())


class Modes(NamedTuple):
    """Those of an IMM. Its `dynamics` gives the matrix of their switching chances."""

    names: tuple[str, ...]
    specs: tuple["Spec", ...]
    first_chances: Callable[..., Stored] | None  # (params); None for the stationary


@dataclasses.dataclass(frozen=True, eq=False)
class Spec:
    """One model. A build leaves out each `if spec.field:` that cannot hold for it."""

    name: str
    fingerprint: str  # of the build, for the cache of machine code; or "" for none
    dtype: str
    form: str
    states: tuple[str, ...]
    measurements: tuple[str, ...]
    inputs: tuple[str, ...]
    sensors: Mapping[str, tuple[int, int]]  # name -> its range of components
    params: Mapping[str, float]
    space: Space
    reading_space: Space
    start: Callable[..., tuple]  # (params) -> x0 and P0, but for what rests
    dynamics: Callable[..., tuple]  # (x, u, dt, t, params) -> what the motion needs
    changing_noises: Callable[..., Mapping[str, Entries]]
    motion: Callable[["Spec"], Motion]
    groups: tuple[Group, ...]
    filter: Schemes
    mean: Scheme  # under a fixed gain
    uses: Uses
    operations: int  # roughly, in one row
    unscented: Transform | None = None  # if it is, and is not linear
    modes: Modes | None = None
    smoother: Schemes | None = None
    mean_pass: Scheme | None = None  # for series that share one covariance
    flow: Callable[["Spec"], Flow] | None = None  # if there are continuous sensors
    dt: float | None = None
    may_rest: bool = False  # whether any state can have a stationary start
    noise_loads: Callable[..., Stored] | None = None  # G Q, if the noise has a G
    noises: int = 0  # the columns of that G
    rest: Rest = NO_REST
    positive: tuple[str, ...] = ()
    motion_inputs: tuple[int, ...] = ()
    component_inputs: Mapping[int, tuple[int, ...]] = dataclasses.field(
        default_factory=dict
    )
    lanes: bool = False  # whether a step needs nothing but scalar operations
    twins: bool = False
    gated: bool = False
    patient: bool = False
    rotations: bool = False  # among the states
    turned_readings: bool = False  # rotations among those
    input_space: Space | None = None  # if there are rotations among the inputs
    bounds: tuple[Bound, ...] = ()
    anchored: bool = False  # whether it has rotations or bounds
    held: int = 0  # errors of inputs that are integrated as further states
    input_noise: Callable[..., Stored] | None = None  # their covariance
    iterated: bool = False
    correlated: int = 0  # how many process noises correlate with the readings'
    varying_Q: bool = False  # with more than dt and the params
    time_invariant: bool = False  # linear, and with matrices that t does not change
    converges: bool = False  # whether only gaps and steps can change its covariance
    by_adjoint: bool = False  # whether Bryson and Frazier's smoother is tried first
    elementary: Mapping[str, Callable] | None = None  # its functions, for SIMD lanes
    nonlinear: bool = False  # in x, if only by a jump or an angle
    exact_readings: bool = False
    may_be_exact: bool = False  # also where one of the next two is zero
    noise_params: tuple[int, ...] = ()
    noise_inputs: tuple[int, ...] = ()
    reads_angles: bool = False
    substeps: int = 0  # if they are fixed
    terms: int = 0  # of the exponential's series


LOOPED: dict[type[Form], Scheme] = {}


def looped(form: type[Form]) -> Scheme:
    """The form as it is written, on whole matrices."""
    return LOOPED.get(form) or LOOPED.setdefault(form, Scheme(form))


MEAN_ALONE, ANY_GAIN = looped(Form), looped(Joseph)
