"""A state-space model, checked when made."""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import sympy as sp

from kfgen.algorithms.attitudes import (
    NO_DIFFUSE_ROTATION,
    UNIT_SLACK,
    unit_message,
)
from kfgen.algorithms.bounds import Bound
from kfgen.algorithms.validity import is_stationary
from kfgen.errors import ModelError
from kfgen.model import symbols
from kfgen.model.dag import symbols_in
from kfgen.model.declaration import Declaration
from kfgen.model.extras import InputNoise, as_bounds, as_input_noise
from kfgen.model.geometry import Rotation, spread
from kfgen.model.limits import check_components, check_states
from kfgen.model.linear import linear_options
from kfgen.model.matrices import (
    MatrixLike,
    as_array,
    as_covariance,
    as_matrix,
    as_vector,
    checked_covariance,
)
from kfgen.model.sensor import Sensor, as_count
from kfgen.model.settings import (
    Unscented,
    as_form,
    as_method,
    as_module_name,
    as_number,
    as_params,
)
from kfgen.model.start import (
    STATIONARY,
    Covariance,
    Start,
    start_of,
    stationary_rows,
)
from kfgen.model.symbols import (
    Names,
    Scope,
    Symbols,
    as_symbols,
    as_tuple,
    require_unique,
)
from kfgen.model.time_functions import name_of


class Model(Declaration):
    """A state-space model. docs/models.md describes every option.

    Args:
        name: The name of the generated module.
        states: Symbols, `dynamicsymbols`, columns of them, and rotations.
        transition: The next state. Give this or `derivative`.
        derivative: dx/dt; for a rotation, its rate in the body.
        Q: Covariance of the noise w; with `derivative`, its spectral density.
        G: The noise enters as G w. By default the identity.
        sensors: One or more `Sensor`.
        inputs: Symbols whose values are known and change from row to row.
        params: Symbol to default value; they change at run time with no rebuild.
        x0: Default start, or "stationary" for the mean at which the states rest.
        P0: Its covariance, or a list of variances. Each may be inf for a diffuse state,
            or "stationary"; so may the whole.
        dt: Default value of `kfgen.dt`.
        angles: States that wrap to [-pi, pi).
        form: "joseph", "standard", "information", "sqrt" or "ud".
        substeps: Runge-Kutta steps a row; by default, as many as each row needs.
        input_noise: Input to the variance of each of its values.
        bounds: State to (low, high), with None for no limit.
        method: `Unscented(...)` in place of the extended filter.
    """

    transition: sp.ImmutableMatrix | None
    derivative: sp.ImmutableMatrix | None
    Q: sp.ImmutableMatrix
    G: sp.ImmutableMatrix | None
    x0: sp.ImmutableMatrix | str
    P0: Covariance
    form: str
    substeps: int
    method: Unscented | None = None
    _given_substeps: int | None
    _input_noise: tuple[InputNoise, ...] = ()
    _bounds: tuple[Bound, ...] = ()

    def __init__(
        self,
        name: str,
        *,
        states: Symbols | Rotation,
        transition: MatrixLike | Rotation | None = None,
        derivative: MatrixLike | None = None,
        Q: MatrixLike | None = None,
        G: MatrixLike | None = None,
        sensors: Sensor | Iterable[Sensor],
        inputs: Symbols | Rotation = (),
        params: Mapping[sp.Symbol | str, float] | None = None,
        x0: MatrixLike | str = 0,
        P0: MatrixLike | Sequence[MatrixLike | str] | str = 1,
        dt: float | None = None,
        angles: Names = (),
        form: str = "joseph",
        substeps: int | None = None,
        input_noise: Mapping[Any, MatrixLike] | None = None,
        bounds: Mapping[Any, tuple[float | None, float | None]] | None = None,
        method: Unscented | None = None,
    ) -> None:
        (states, rotations), (inputs, turned) = spread(states), spread(inputs)
        self._set(
            name=as_module_name(name),
            states=as_symbols(states, "states"),
            inputs=as_symbols(inputs, "inputs"),
            _rotations=rotations,
            _input_rotations=turned,
            _params=as_params({} if params is None else params),
            dt=None if dt is None else as_number(dt, "dt"),
            form=as_form(form),
            substeps=1 if substeps is None else as_count(substeps, "substeps"),
            _given_substeps=substeps and as_count(substeps, "substeps"),
        )
        check_states(len(self.states))
        if self.dt is not None and self.dt <= 0:
            raise ModelError(f"dt must be greater than 0, not {dt!r}")
        scope = Scope(self.states, self.inputs, self.params)
        self._set_angles(as_tuple(spread(angles).entries, "angles"))
        self._set_dynamics(scope, transition, derivative)
        self._set_input_noise(scope, {} if input_noise is None else input_noise)
        self._set_noise(scope, Q, G)
        self._set_sensors(scope, as_tuple(sensors, "sensors"))
        self._set_start(scope, x0, P0)
        if bounds is not None:
            self._set(_bounds=as_bounds(bounds, self.states, self._space))
        self._set(method=as_method(method, self._space.errors))
        self._check_time()
        for doubt in self._doubts():
            warnings.warn(doubt, stacklevel=2)

    @classmethod
    def linear(
        cls,
        name: str,
        *,
        F: MatrixLike,
        H: MatrixLike,
        Q: MatrixLike | None = None,
        R: MatrixLike,
        B: MatrixLike | None = None,
        G: MatrixLike | None = None,
        S: MatrixLike | None = None,
        time: str = "discrete",
        **options: Any,
    ) -> "Model":
        """The model x = F x + B u + G w, z = H x + v.

        `time` is "discrete", "continuous-discrete" or "continuous". States are named
        x1..., components z1... and the inputs of B u1...; other options pass through.
        """
        return cls(name, Q=Q, G=G, **linear_options(F, H, R, B, S, time, options))

    @property
    def _models(self) -> tuple["Model", ...]:
        return (self,)

    @property
    def _start(self) -> Start:
        return start_of(self.x0, self.P0, self._space)

    def _with_each(self, change: Callable[["Model"], "Model"]) -> "Model":
        return change(self)

    def _set_dynamics(
        self, scope: Scope, transition: object, derivative: object
    ) -> None:
        if (transition is None) == (derivative is None):
            raise ModelError(
                "give exactly one of transition (the next state) and derivative (dx/dt)"
            )
        is_step = derivative is None
        where = "transition" if is_step else "derivative"
        entries, rotations = spread(transition if is_step else derivative)
        if rotations != self._rotations * is_step:
            raise ModelError(
                "transition must have a Rotation, such as q * Rotation.exp(rate * dt), "
                "in the place of each rotation among the states, and nowhere else"
                if is_step
                else "derivative takes a rotation's rate in the body, a vector of 3, "
                "and no Rotation"
            )
        space = self._space
        with self._rotation_takes("four entries" if is_step else "three entries"):
            value = as_vector(entries, space.size if is_step else space.errors, where)
        if not (is_step or self._rotations):
            scope.set_derivative(value)
        self._set(transition=None, derivative=None)
        self._set(**{where: scope.resolve(value, where)})

    def _set_input_noise(self, scope: Scope, given: object) -> None:
        noises = []
        for noise in as_input_noise(given, self.inputs, self._input_space):
            where = f"input_noise of {noise.label}"
            V = checked_covariance(scope.resolve(noise.V, where), self.params, where)
            noises.append(noise._replace(V=V))
        self._set(_input_noise=tuple(noises))

    def _set_noise(
        self, scope: Scope, Q: MatrixLike | None, G: MatrixLike | None
    ) -> None:
        if Q is None and not (self._input_noise and G is None):
            raise ModelError("Q is missing; give the process noise, or input_noise")
        size, gain = self._space.errors, None
        if G is not None:
            gain = scope.resolve(as_matrix(G, size, None, "G"), "G")
            size = gain.cols
        Q = scope.resolve(self._covariance(0 if Q is None else Q, size, "Q"), "Q")
        self._set(G=gain, Q=checked_covariance(Q, self.params, "Q"))

    def _covariance(self, value: object, size: int, where: str) -> sp.ImmutableMatrix:
        with self._rotation_takes("three rows"):
            return as_covariance(value, size, where, allow_inf=where == "P0")

    @contextlib.contextmanager
    def _rotation_takes(self, room: str) -> Iterator[None]:
        """Adds that to an error of shape."""
        try:
            yield
        except ModelError as error:
            if not self._rotations or "has shape" not in str(error):
                raise
            raise ModelError(f"{error}; a rotation has {room} in it") from None

    def _set_sensors(self, scope: Scope, given: tuple[object, ...]) -> None:
        sensors = [s for s in given if isinstance(s, Sensor)]
        if not sensors or len(sensors) < len(given):
            raise ModelError(f"sensors must be one or more Sensor, not {list(given)}")
        require_unique((s.name for s in sensors), "the sensors")
        names = [name for sensor in sensors for name in sensor.measures]
        require_unique(names, "the measured components")
        check_components(len(names), "the sensors have")
        self._set(sensors=tuple(self._resolved(scope, s) for s in sensors))
        if any(sensor.S is not None for sensor in sensors):
            self._check_joint_noise()

    def _resolved(self, scope: Scope, sensor: Sensor) -> Sensor:
        of = f"of sensor {sensor.name!r}"
        h = sp.ImmutableMatrix(list(sensor.measures.values()))
        h = scope.resolve(h, f"sensor {sensor.name!r}")
        R, S = scope.resolve(sensor.R, f"R {of}"), sensor.S
        if S is not None:
            S = scope.resolve(as_matrix(S, self.Q.rows, R.rows, f"S {of}"), f"S {of}")
        return sensor._replace(
            _measures=dict(zip(sensor.measures, h, strict=True)),
            R=checked_covariance(R, self.params, f"R {of}"),
            S=S,
        )

    def _check_joint_noise(self) -> None:
        sensors = [sensor for sensor in self.sensors if sensor.S is not None]
        S = sp.Matrix.hstack(*(sensor.S for sensor in sensors))
        joint = sp.Matrix([[self.Q, S], [S.T, sp.diag(*(s.R for s in sensors))]])
        checked_covariance(joint, self.params, "the joint noise [[Q, S], [S', R]]")

    def _set_start(self, scope: Scope, x0: object, P0: object) -> None:
        def resolved(matrix: sp.ImmutableMatrix, where: str) -> sp.ImmutableMatrix:
            matrix = scope.resolve(matrix, where)
            for symbol in sorted(symbols_in(matrix) - set(self.params), key=str):
                raise ModelError(
                    f"{where} uses {symbol.name!r}, but may use only params and numbers"
                )
            return matrix

        if not is_stationary(x0, "x0", ModelError):
            x0 = resolved(self._mean(x0), "x0")
        if not is_stationary(P0, "P0", ModelError):
            if resting := stationary_rows(P0):
                P0 = [0 if isinstance(v, str) else v for v in as_tuple(P0, "P0")]
            matrix = resolved(self._covariance(P0, self._space.errors, "P0"), "P0")
            P0 = matrix = checked_covariance(matrix, self.params, "P0")
            for row in map(self._space.row_of, self._rotations):
                if matrix[row : row + 3, :].has(sp.oo):
                    raise ModelError(NO_DIFFUSE_ROTATION)
            if resting:
                variances = enumerate(matrix.diagonal())
                P0 = tuple(STATIONARY if i in resting else v for i, v in variances)
        self._set(x0=x0, P0=P0)

    def _mean(self, x0: object) -> sp.ImmutableMatrix:
        entries = spread(x0).entries
        with self._rotation_takes("four entries"):
            mean = as_vector(entries, len(self.states), "x0", broadcast=True)
        mean = sp.Matrix(mean)
        for first in self._rotations:
            q = mean[first : first + 4, 0]
            if not as_array(entries, "x0").ndim:
                mean[first : first + 4, 0] = sp.eye(4, 1)
            elif not q.free_symbols and abs(q.norm() - 1) > UNIT_SLACK:
                raise ModelError(
                    unit_message("x0", self.states[first].name, float(q.norm()))
                )
        return sp.ImmutableMatrix(mean)

    def _set_angles(self, angles: tuple[object, ...]) -> None:
        states = {state.name: state for state in self.states}
        names = [str(name_of(angle)) for angle in angles]
        for name in names:
            if name not in states:
                raise ModelError(
                    f"angles names {name!r}, which is not one of the states: "
                    f"{', '.join(states)}"
                )
            if any(0 <= list(states).index(name) - i < 4 for i in self._rotations):
                raise ModelError(f"angles names {name!r}, a part of a rotation")
        self._set(angles=tuple(states[name] for name in states if name in names))

    def _check_time(self) -> None:
        continuous = self.derivative is not None
        declared = {*self.states, *self.inputs, *self.params}
        parts = {"derivative": self.derivative, "Q": self.Q, "G": self.G}
        for where, part in parts.items() if continuous else ():
            if symbols.dt in symbols_in(part) - declared:
                raise ModelError(
                    f"{where} uses dt, but a model with a derivative has no step of "
                    "its own and Q is a density; drop dt, or give a transition"
                )
        if not continuous and self.substeps > 1:
            raise ModelError("substeps needs a derivative; a transition is one step")
        for sensor in self.sensors:
            if sensor.continuous and not continuous:
                raise ModelError(
                    f"sensor {sensor.name!r} is continuous, which needs a derivative "
                    "in place of the transition"
                )
            lacks: dict = {
                "rotations": self._rotations or self._reading_space.rotations
            }
            lacks |= {"input_noise": self._input_noise, "bounds": self._bounds}
            for option in filter(lacks.get, lacks) if sensor.continuous else ():
                raise ModelError(
                    f"sensor {sensor.name!r} is continuous, and cannot go with "
                    f"{option}; declare it as sampled, with R / dt as its noise"
                )
            if sensor.S is not None and continuous and not sensor.continuous:
                raise ModelError(
                    f"S of sensor {sensor.name!r} has no meaning: a reading at one "
                    "instant cannot correlate with continuous white noise; make the "
                    "sensor continuous, or give a transition"
                )

    def _doubts(self) -> Iterator[str]:
        """What is valid, but seldom meant."""
        for sensor in self.sensors:
            of = f"of sensor {sensor.name!r}"
            if sensor.gate and sensor.gate < 0.5:
                yield (
                    f"gate {of} is the share of good readings that pass, so "
                    f"{sensor.gate:g} rejects most; did you mean {1 - sensor.gate:g}?"
                )
            for name, h in sensor.measures.items() if self.angles else ():
                if name not in sensor.angles and {*sp.Add.make_args(h)} & {
                    *self.angles
                }:
                    yield (
                        f"component {name!r} {of} reads an angle but does not wrap, so "
                        f"it will jump at pi; give the sensor angles=[{name!r}]"
                    )
        for angle in () if isinstance(self.x0, str) else self.angles:
            value = self._start.x0[self.states.index(angle)]
            if value.is_number and abs(value) > 4 * math.pi:
                yield (
                    f"x0 of the angle {angle.name!r} is {float(value):g}, which looks "
                    "like degrees; give radians"
                )

    def __repr__(self) -> str:
        sensors = [sensor.name for sensor in self.sensors]
        return f"Model({self.name!r}, states={list(self.states)}, sensors={sensors})"
