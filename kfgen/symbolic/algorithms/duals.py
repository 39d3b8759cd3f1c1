"""Forward differentiation of any algorithm, by running it on numbers with slopes."""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

from kfgen.symbolic.algorithms.ops import Array, Machine, Scalar, machine, span, stored

Slopes = tuple[Any, ...]  # one for each direction; None is zero


def plain(number: Any) -> Any:
    return number.value if isinstance(number, Dual) else number


def slopes_of(number: Any) -> Slopes:
    is_dual = isinstance(number, Dual) and number.slopes
    return number.slopes if is_dual else (None,) * machine().directions


def chained(value: Any, *terms: tuple[Any, Callable[[Any], Any]]) -> "Dual":
    """The chain rule: each term is an argument, and what its slope adds."""
    slopes = []
    for along in zip(*(slopes_of(argument) for argument, _ in terms), strict=True):
        total = None
        for slope, (_, effect) in zip(along, terms, strict=True):
            if slope is not None:
                total = effect(slope) if total is None else total + effect(slope)
        slopes.append(total)
    return Dual(value, tuple(slopes))


def same(slope: Any) -> Any:
    return slope


def dual_sum(a: Any, b: Any) -> "Dual":
    return chained(plain(a) + plain(b), (a, same), (b, same))


def dual_difference(a: Any, b: Any) -> "Dual":
    return chained(plain(a) - plain(b), (a, same), (b, operator.neg))


def dual_product(multiply: Callable[[Any, Any], Any]) -> Callable[[Any, Any], "Dual"]:
    def apply(a: Any, b: Any) -> "Dual":
        x, y = plain(a), plain(b)
        left, right = (a, lambda s: multiply(s, y)), (b, lambda s: multiply(x, s))
        return chained(multiply(x, y), left, right)

    return apply


def dual_quotient(a: Any, b: Any) -> "Dual":
    value, inverse = plain(a) / plain(b), 1.0 / plain(b)
    return chained(
        value, (a, lambda s: s * inverse), (b, lambda s: -s * inverse * value)
    )


def both_ways(function: Callable[[Any, Any], "Dual"]) -> tuple[Any, Any, Any]:
    def in_place(self: "Dual", other: Any) -> "Dual":
        if not getattr(self, "shape", ()):
            return function(self, other)
        self[:] = function(self, other)
        return self

    return function, lambda self, other: function(other, self), in_place


def on_values(compare: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda self, other: compare(self.value, plain(other))


class Dual:
    """A scalar or an array of the machine beneath, with its slopes."""

    __array_ufunc__ = None

    def __init__(self, value: Any, slopes: Slopes = ()) -> None:
        self.value, self.slopes = value, slopes

    def mapped(self, linear: Callable[[Any], Any]) -> "Dual":
        return Dual(
            linear(self.value),
            tuple(s if s is None else linear(s) for s in self.slopes),
        )

    __add__, __radd__, __iadd__ = both_ways(dual_sum)
    __sub__, __rsub__, __isub__ = both_ways(dual_difference)
    __mul__, __rmul__, __imul__ = both_ways(dual_product(operator.mul))
    __truediv__, __rtruediv__, __itruediv__ = both_ways(dual_quotient)
    __matmul__ = dual_product(operator.matmul)
    __lt__, __le__, __eq__ = map(on_values, (operator.lt, operator.le, operator.eq))
    __gt__, __ge__, __ne__ = map(on_values, (operator.gt, operator.ge, operator.ne))

    def __neg__(self) -> "Dual":
        return self.mapped(operator.neg)

    def __abs__(self) -> "Dual":
        where = machine().beneath.where
        return chained(
            abs(self.value), (self, lambda s: where(self.value < 0.0, -s, s))
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    @property
    def T(self) -> "Dual":
        return self.mapped(lambda array: array.T)

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, key: Any) -> "Dual":
        return self.mapped(lambda array: array[key])

    def __setitem__(self, key: Any, source: Any) -> None:
        self.value[key] = plain(source)
        for array, slope in zip(self.slopes, slopes_of(source), strict=False):
            array[key] = 0.0 if slope is None else slope


class DualVariable:
    def __init__(self, variables: list[Any], value: Any) -> None:
        self.variables = variables
        self.value = value

    @property
    def value(self) -> Dual:
        value, *slopes = (variable.value for variable in self.variables)
        return Dual(value, tuple(slopes))

    @value.setter
    def value(self, number: Any) -> None:
        parts = plain(number), *slopes_of(number)
        for variable, part in zip(self.variables, parts, strict=True):
            variable.value = machine().beneath.number(0.0 if part is None else part)


def partial_derivatives(
    name: str, f: Callable[..., Any], y: Any, a: Any, b: Any = None
) -> list[Callable[[], Any]]:
    """Those of y = name(a, b), not yet computed. `f` calls a function by its name."""
    bell = 2 / math.sqrt(math.pi)
    rules: dict[str, list[Callable[[], Any]]] = {
        "sqrt": [lambda: 0.5 / y],
        "exp": [lambda: y],
        "log": [lambda: 1.0 / a],
        "pow": [lambda: b * f("pow", a, b - 1.0), lambda: y * f("log", a)],
        "floor": [lambda: 0.0],
        "fmod": [lambda: 1.0, lambda: (y - a) / b],
        "sin": [lambda: f("cos", a)],
        "cos": [lambda: -f("sin", a)],
        "tan": [lambda: 1.0 + y * y],
        "asin": [lambda: 1.0 / f("sqrt", 1.0 - a * a)],
        "acos": [lambda: -1.0 / f("sqrt", 1.0 - a * a)],
        "atan": [lambda: 1.0 / (1.0 + a * a)],
        "atan2": [lambda: b / (a * a + b * b), lambda: -a / (a * a + b * b)],
        "sinh": [lambda: f("cosh", a)],
        "cosh": [lambda: f("sinh", a)],
        "tanh": [lambda: 1.0 - y * y],
        "asinh": [lambda: 1.0 / f("sqrt", a * a + 1.0)],
        "acosh": [lambda: 1.0 / f("sqrt", a * a - 1.0)],
        "atanh": [lambda: 1.0 / (1.0 - a * a)],
        "erf": [lambda: bell * f("exp", -a * a)],
        "erfc": [lambda: -bell * f("exp", -a * a)],
    }
    return rules[name]


class Differentiating:
    """A float64 machine that carries slopes in some directions, on top of another."""

    spare_lanes = components_at_once = 1
    joined, split = Machine.joined, Machine.split
    is_constant, pattern_of = Machine.is_constant, Machine.pattern_of
    symmetric_times, folded = Machine.symmetric_times, Machine.folded

    def __init__(self, beneath: Machine, directions: int) -> None:
        self.beneath, self.directions = beneath, directions

    def __getattr__(self, name: str) -> Any:
        return getattr(self.beneath, name)  # control flow, and the hints

    def several(self, make: Callable[[], Any]) -> list[Any]:
        return [make() for _ in range(1 + self.directions)]

    def zeros(self, *shape: int) -> Dual:
        value, *slopes = self.several(lambda: self.beneath.zeros(*shape))
        return Dual(value, tuple(slopes))

    def table(self, values: Any) -> Dual:
        return Dual(self.beneath.table(values))

    def packed(self, array: Dual) -> Dual:
        return array.mapped(self.beneath.packed)

    def number(self, value: Any, wide: bool = False) -> Dual:
        return value if isinstance(value, Dual) else Dual(self.beneath.number(value))

    def variable(self, value: Any, wide: bool = False) -> DualVariable:
        return DualVariable(self.several(lambda: self.beneath.variable(0.0)), value)

    def where(self, condition: Scalar, yes: Any, no: Any) -> Dual:
        def chosen(a: Any, b: Any) -> Any:
            if a is None and b is None:
                return None
            return self.beneath.where(
                condition, *(0.0 if v is None else v for v in (a, b))
            )

        slopes = map(chosen, slopes_of(yes), slopes_of(no))
        return Dual(chosen(plain(yes), plain(no)), tuple(slopes))

    def guard(self, condition: Scalar, values: Any) -> Dual:
        return self.where(condition, values, 0.0)

    def call(self, name: str, *arguments: Any) -> Dual:
        beneath, values = self.beneath, [plain(self.number(a)) for a in arguments]
        value = beneath.call(name, *values)

        def effect(partial: Callable[[], Any]) -> Callable[[Any], Any]:
            # An argument that does not move adds nothing, even where the slope is inf.
            return lambda slope: beneath.where(slope == 0.0, 0.0, slope * partial())

        partials = partial_derivatives(name, beneath.call, value, *values)
        return chained(value, *zip(arguments, map(effect, partials), strict=True))

    def entrywise(self, function: Callable[..., Any], *arrays: Array) -> Dual:
        def places(shape: tuple[int, ...]) -> Iterable[tuple[Any, ...]]:
            for i in span(shape[0]):
                for rest in places(shape[1:]) if shape[1:] else [()]:
                    yield i, *rest

        result = self.zeros(*arrays[0].shape)
        for place in places(result.shape):
            result[place] = function(*(array[place] for array in arrays))
        return result

    def symmetric_product(
        self, left: Dual, right: Dual, plus: Any, into: Any = None
    ) -> Dual:
        multiply, slopes = self.beneath.symmetric_product, []
        for of_left, of_right, total in zip(
            *map(slopes_of, (left, right, plus)), strict=True
        ):
            total = total if of_left is None else multiply(of_left, right.value, total)
            slopes.append(
                total if of_right is None else multiply(left.value, of_right, total)
            )
        value = multiply(left.value, right.value, plain(plus))
        return stored(Dual(value, tuple(slopes)), into)

    def note_pattern(self, array: Dual, pattern: Any) -> None:
        array.mapped(lambda part: self.beneath.note_pattern(part, pattern))

    subtract_outer, symmetrise = Machine.subtract_outer, Machine.symmetrise

    def mirror(self, matrix: Dual) -> None:
        matrix.mapped(self.beneath.mirror)

    def unit_from(self, row: Dual, column: Any) -> Dual:
        result = row.mapped(lambda array: self.beneath.unit_from(array, column))
        for slope in result.slopes:
            if slope is not None:
                slope[column] = 0.0
        return result
