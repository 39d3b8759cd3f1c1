"""The parts that users name, and their sum as a `Model`."""

import collections
import math
import numbers
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy as sp

from kfgen.errors import ModelError
from kfgen.model import Model, Sensor
from kfgen.model.limits import MAX_REGRESSORS, MAX_STATES
from kfgen.series import blocks
from kfgen.series.blocks import Block


class _Part(NamedTuple):
    kind: str
    options: tuple = ()
    spelt: str = ""
    states: int = 0  # at least


@dataclass(frozen=True, repr=False)
class Parts:
    """A sum of parts. `model` makes it a `kfgen.Model`."""

    _parts: tuple[_Part, ...]

    def __add__(self, other: "Parts") -> "Parts":
        if not isinstance(other, Parts):
            hint = f"; call it, as in {other.__name__}()" if callable(other) else ""
            raise ModelError(f"a part adds only to other parts, not to {other!r}{hint}")
        return Parts(self._parts + other._parts)

    def __radd__(self, other: object) -> "Parts":
        """So that `sum` works."""
        return self if other == 0 else self + other  # type: ignore[operator]

    def __repr__(self) -> str:
        return " + ".join(f"{part.kind}({part.spelt})" for part in self._parts)

    def model(
        self, name: str, measure: str = "y", *, diffuse: float = math.inf
    ) -> Model:
        """The model of one reading, which is the sum of the parts.

        Args:
            name: That of the generated module.
            measure: That of the reading, and of its column in a file.
            diffuse: The first variance of the states of which nothing is known. The C
                and minimal targets need a finite one.
        """
        if not (isinstance(diffuse, numbers.Real) and diffuse > 0):
            raise ModelError(f"diffuse must be a variance above 0, not {diffuse!r}")
        if (size := sum(part.states for part in self._parts)) > MAX_STATES:
            raise ModelError(
                f"{self} needs {size} states, and the limit is {MAX_STATES}; give a "
                "long season a few harmonics, as in seasonal(365.25, harmonics=4)"
            )
        own = tuple(_blocks(self._parts))
        transition = {x: step for b in own for x, step in b.transition.items()}
        noises = [noise for block in own for noise in block.noises if noise[1]]
        R = sum(v for block in own for v, loads in block.noises if not loads)
        reading = sp.Add(*(block.contribution for block in own))
        model = Model(
            name,
            states=[state for block in own for state in block.transition],
            inputs=[block.regressor for block in own if block.regressor is not None],
            params={p: value for block in own for p, value in block.params.items()},
            transition=list(transition.values()),
            G=[[loads.get(x, 0) for _, loads in noises] for x in transition],
            Q=[variance for variance, _ in noises],
            sensors=Sensor("reading", {measure: reading}, R=R),
            P0=[diffuse if v is sp.oo else v for block in own for v in block.starts],
        )
        return model._replace(_blocks=own)


def _blocks(parts: Sequence[_Part]) -> Iterator[Block]:
    counts = collections.Counter(part.kind for part in parts)
    seen = collections.Counter[str]()
    _refuse_repeats(parts, counts)
    summed = [i for i, part in enumerate(parts) if _has_differences(part)]
    is_static = not any(part.states for part in parts)
    if is_static and not counts["noise"]:
        raise ModelError(f"{Parts(tuple(parts))} has nothing random; add noise()")
    for place, part in enumerate(parts):
        kind, options = part.kind, part.options
        seen[kind] += 1
        name = kind + str(seen[kind]) * (counts[kind] > 1)
        if kind == "seasonal":
            period, harmonics = options
            name = "season" + f"{period:g}".replace(".", "_") * (counts[kind] > 1)
            yield (
                blocks.harmonic_block(name, period, harmonics)
                if harmonics
                else blocks.dummy_block(name, int(period))
            )
        elif kind == "arima":
            drifts = counts["constant"] and place in summed[:1]
            drift = sp.Symbol("drift") if drifts else sp.S.Zero
            yield blocks.arima_block(name, options[0], options[1], drift)
        elif kind == "regression":
            yield from (blocks.regression_block(x, options[1]) for x in options[0])
        elif kind == "constant":
            yield blocks.constant_block("drift" if summed else name)
        elif kind == "noise":
            yield blocks.noise_block(name, is_static)  # as a model needs a state
        elif kind == "trend":
            yield blocks.trend_block(name, *options)
        elif kind == "cycle":
            yield blocks.cycle_block(name)
        else:
            yield blocks.level_block(name)


def _has_differences(part: _Part) -> bool:
    return part.kind == "arima" and any(orders[1] for orders in part.options)


def _refuse_repeats(parts: Sequence[_Part], counts: collections.Counter[str]) -> None:
    means = [p.kind for p in parts if p.kind in ("level", "trend", "constant")]
    if len(means) > 1:
        raise ModelError(
            f"{means[0]}() and {means[1]}() would both hold the series' mean, and no "
            "data can tell them apart; keep one"
        )
    if counts["noise"] > 1:
        raise ModelError("noise() is there twice; keep one")
    periods = [p.options[0] for p in parts if p.kind == "seasonal"]
    for period in (p for p in periods if periods.count(p) > 1):
        raise ModelError(f"two seasonal parts have the period {period:g}; keep one")


def _whole(value: object, name: str, least: int = 0) -> int:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= (number := float(value)) and number.is_integer()):  # type: ignore[arg-type]
        raise ModelError(
            f"{name} must be a whole number from {least} up, not {value!r}"
        )
    return int(number)


def _one(kind: str, options: tuple = (), spelt: str = "", states: int = 0) -> Parts:
    return Parts((_Part(kind, options, spelt, states),))


def level() -> Parts:
    """A mean that moves as a random walk."""
    return _one("level", states=1)


def trend(damped: bool = False) -> Parts:
    """A level with a slope, which is a random walk too, or else decays if `damped`."""
    return _one("trend", (bool(damped),), "damped=True" * bool(damped), 2)


def seasonal(period: float, harmonics: int | None = None) -> Parts:
    """A pattern that repeats every `period` rows, and may change slowly.

    With `harmonics` it is a sum of that many waves, and the period need not be whole.
    """
    if not (isinstance(period, numbers.Real) and 2 <= period < math.inf):
        raise ModelError(f"period must be a number of rows from 2 up, not {period!r}")
    if harmonics is None:
        if period != int(period):
            raise ModelError(
                f"a period of {period:g} is not whole, so it needs harmonics, as in "
                f"seasonal({period:g}, harmonics={min(3, int(period / 2))})"
            )
        return _one("seasonal", (period, 0), f"{period:g}", int(period) - 1)
    if (count := _whole(harmonics, "harmonics", 1)) > period / 2:
        raise ModelError(
            f"a period of {period:g} has {int(period / 2)} harmonics, not {count}"
        )
    spelt = f"{period:g}, harmonics={count}"
    return _one("seasonal", (float(period), count), spelt, 2 * count - 1)


def cycle() -> Parts:
    """A wave that is damped and driven by noise. Its period is a param."""
    return _one("cycle", states=2)


def arima(p: int, d: int, q: int, seasonal: Sequence[int] | None = None) -> Parts:
    """(1 - ar1 L - ...) (1 - L)^d y = (1 + ma1 L + ...) e, for the lag operator L.

    `seasonal=(P, D, Q, s)` multiplies each side by the like in L^s.
    """
    order = p, d, q = _whole(p, "p"), _whole(d, "d"), _whole(q, "q")
    P, D, Q, s, spelt = 0, 0, 0, 1, f"{p}, {d}, {q}"
    if seasonal is not None:
        if not hasattr(seasonal, "__len__") or len(seasonal) != 4:
            raise ModelError(
                f"seasonal must be (P, D, Q, s), as in (0, 1, 1, 12), not {seasonal!r}"
            )
        P, D, Q = map(_whole, seasonal[:3], "PDQ")
        s = _whole(seasonal[3], "s", 2) if P + D + Q else 1
        spelt += f", seasonal={P, D, Q, s}"
    states = p + P * s + d + D * s
    return _one("arima", (order, (P, D, Q, s)), spelt, max(states, q + Q * s + 1))


def regression(names: str | Iterable[str], varying: bool = False) -> Parts:
    """The inputs of these names, each times a coefficient.

    The coefficients are params, or with `varying` states that move as random walks.
    """
    given = (
        names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    )
    listed = [getattr(name, "name", name) for name in given]
    if not listed or not all(isinstance(name, str) and name for name in listed):
        raise ModelError(f"names must name inputs, as in ['price'], not {names!r}")
    if len(listed) > MAX_REGRESSORS:
        raise ModelError(f"a regression has at most {MAX_REGRESSORS} inputs")
    listed = list(map(str, listed))
    spelt = repr(listed) + ", varying=True" * bool(varying)
    return _one(
        "regression", (listed, bool(varying)), spelt, len(listed) * bool(varying)
    )


def constant() -> Parts:
    """A fixed mean. Beside an `arima` with differences it is their mean, `drift`."""
    return _one("constant")


def noise() -> Parts:
    """White noise in each reading."""
    return _one("noise")
