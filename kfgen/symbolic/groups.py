"""Which sensors are applied in one update."""

import itertools
from dataclasses import dataclass

import sympy as sp

from kfgen.algorithms.spaces import Space
from kfgen.algorithms.unscented import Curved
from kfgen.model import Sensor
from kfgen.model.dag import symbols_in
from kfgen.symbolic.curvature import curved_part
from kfgen.symbolic.system import Matrix, Observation, System, is_diagonal

MOST_SEPARATE_SENSORS = 8


@dataclass(frozen=True)
class SensorGroup:
    """Neighbouring sensors, stacked. Only a lone one has a gate, iterations or an S."""

    sensors: tuple[Sensor, ...]
    h: Matrix
    H: Matrix
    R: Matrix
    S: Matrix | None
    curved: Curved | None = None
    """The part that takes sigma points."""

    @property
    def continuous(self) -> bool:
        return self.sensors[0].continuous

    @property
    def space(self) -> Space:
        return Space(self.h.rows) if self.sensors[1:] else self.sensors[0]._space


def group_sensors(system: System, form: str, apart: bool) -> tuple[SensorGroup, ...]:
    """Each sensor alone, unless there are many or the form takes them all at once.

    Stacking linear sensors with independent noise changes no result.
    """
    model = system.model
    merges = form == "information" or len(system.observations) > MOST_SEPARATE_SENSORS

    def is_plain(observation: Observation) -> bool:
        sensor = observation.sensor
        special = (
            sensor.gate or sensor.iterations > 1 or sensor.continuous or sensor.angles
        )
        nonlinear = symbols_in(observation.H, observation.R) & set(system.x)
        # Each sensor's correction is folded into a rotation or a bound by itself.
        folded = sensor._rotations or model._rotations or model._bounds
        diagonal = is_diagonal(observation.R)
        return (
            merges
            and diagonal
            and not (apart or special or folded or nonlinear)
            and not _curved(system, observation)
            and observation.S is None
        )

    groups = []
    for plain, run in itertools.groupby(system.observations, is_plain):
        members = list(run)
        groups += [members] if plain else [[member] for member in members]
    return tuple(_stacked(system, members) for members in groups)


def _curved(system: System, one: Observation) -> Curved | None:
    return curved_part(system, one.h, one.H, one.sensor._space)


def _stacked(system: System, members: list[Observation]) -> SensorGroup:
    sensors, first = tuple(member.sensor for member in members), members[0]
    if len(members) == 1:
        curved = _curved(system, first)
        return SensorGroup(sensors, first.h, first.H, first.R, first.S, curved)
    variances = [member.R[i, i] for member in members for i in range(member.R.rows)]
    diagonal = {(i, i): variance for i, variance in enumerate(variances)}
    return SensorGroup(
        sensors=sensors,
        h=Matrix([value for member in members for value in member.h]),
        H=Matrix([row for member in members for row in member.H.tolist()]),
        R=sp.ImmutableSparseMatrix(len(diagonal), len(diagonal), diagonal),
        S=None,
    )
