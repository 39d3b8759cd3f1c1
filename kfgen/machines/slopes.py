"""Machines: forward differentiation, by running on dual numbers."""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, cast

import numpy as np

from kfgen.machines.contract import Machine, machine, stored
from kfgen.machines.ops import span
from kfgen.machines.protocols import Array, Condition, Index, Number, Scalar, Variable

# The machine beneath may be any, and one class wraps both its numbers and its arrays.
Part = Any
Slopes = tuple[Part, ...]  # one for each direction; None is zero


def plain(number: Part) -> Part:
    return number.value if isinstance(number, Dual) else number


def slopes_of(number: Part) -> Slopes:
    if isinstance(number, Dual) and number.slopes:
        return number.slopes
    return (None,) * cast("Differentiating", machine()).directions


def chained(value: Part, *terms: tuple[Part, Callable]) -> "Dual":
    """The chain rule: each term is an argument, and what its slope adds."""
    slopes = []
    for along in zip(*(slopes_of(argument) for argument, _ in terms), strict=True):
        total = None
        for slope, (_, effect) in zip(along, terms, strict=True):
            if slope is not None:
                total = effect(slope) if total is None else total + effect(slope)
        slopes.append(total)
    return Dual(value, tuple(slopes))


def same(slope: Part) -> Part:
    return slope


def dual_sum(a: Part, b: Part) -> "Dual":
    return chained(plain(a) + plain(b), (a, same), (b, same))


def dual_difference(a: Part, b: Part) -> "Dual":
    return chained(plain(a) - plain(b), (a, same), (b, operator.neg))


def dual_product(multiply: Callable) -> Callable[..., "Dual"]:
    def apply(a: Part, b: Part) -> "Dual":
        x, y = plain(a), plain(b)
        left, right = (a, lambda s: multiply(s, y)), (b, lambda s: multiply(x, s))
        return chained(multiply(x, y), left, right)

    return apply


def dual_quotient(a: Part, b: Part) -> "Dual":
    value, inverse = plain(a) / plain(b), 1.0 / plain(b)
    above, below = (a, lambda s: s * inverse), (b, lambda s: -s * inverse * value)
    return chained(value, above, below)


def both_ways(function: Callable[..., "Dual"]) -> tuple[Callable, ...]:
    def in_place(self: "Dual", other: Part) -> "Dual":
        if not getattr(self, "shape", ()):
            return function(self, other)
        self[:] = function(self, other)
        return self

    return function, lambda self, other: function(other, self), in_place


def on_values(compare: Callable) -> Callable:
    return lambda self, other: compare(self.value, plain(other))


class Dual:
    """A scalar or an array of the machine beneath, with its slopes."""

    __array_ufunc__ = None

    def __init__(self, value: Part, slopes: Slopes = ()) -> None:
        self.value, self.slopes = value, slopes

    def mapped(self, linear: Callable) -> "Dual":
        slopes = (s if s is None else linear(s) for s in self.slopes)
        return Dual(linear(self.value), tuple(slopes))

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
        where, value = machine().beneath.where, self.value
        return chained(abs(value), (self, lambda s: where(value < 0.0, -s, s)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    @property
    def T(self) -> "Dual":
        return self.mapped(lambda array: array.T)

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, key: object) -> "Dual":
        return self.mapped(lambda array: array[key])

    def __setitem__(self, key: object, source: Part) -> None:
        self.value[key] = plain(source)
        for array, slope in zip(self.slopes, slopes_of(source), strict=False):
            array[key] = 0.0 if slope is None else slope


class DualVariable:
    def __init__(self, variables: list[Variable], value: Part) -> None:
        self.variables = variables
        self.value = value

    @property
    def value(self) -> Dual:
        value, *slopes = (variable.value for variable in self.variables)
        return Dual(value, tuple(slopes))

    @value.setter
    def value(self, number: Part) -> None:
        parts = plain(number), *slopes_of(number)
        for variable, part in zip(self.variables, parts, strict=True):
            variable.value = machine().beneath.number(0.0 if part is None else part)


def partial_derivatives(
    name: str, f: Callable, y: Part, a: Part, b: Part = None
) -> list[Callable]:
    """Those of y = name(a, b), not yet computed. `f` calls a function by its name."""
    bell = 2 / math.sqrt(math.pi)
    rules: dict[str, list[Callable]] = {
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


class Differentiating(Machine):
    """A float64 machine that carries slopes in some directions, on top of another."""

    def __init__(self, beneath: Machine, directions: int) -> None:
        super().__init__(beneath.dtype)
        self.inner, self.directions = beneath, directions

    @property
    def beneath(self) -> Machine:
        return self.inner

    def counter(self, value: Index) -> Variable:
        return self.beneath.counter(value)

    def span(self, start: Index, stop: Index, step: int) -> Iterable[Index]:
        return self.beneath.span(start, stop, step)

    def only_if(self, condition: Condition, rare: bool) -> Iterable[None]:
        return self.beneath.only_if(condition, rare)

    def repeat_while(self, condition: Callable[[], Condition]) -> Iterable[None]:
        return self.beneath.repeat_while(condition)

    def checkpoint(self) -> None:
        self.beneath.checkpoint()

    def several(self, make: Callable[[], Part]) -> list[Part]:
        return [make() for _ in range(1 + self.directions)]

    def zeros(self, *shape: int) -> Dual:
        value, *slopes = self.several(lambda: self.beneath.zeros(*shape))
        return Dual(value, tuple(slopes))

    def table(self, values: np.ndarray) -> Dual:
        return Dual(self.beneath.table(values))

    def packed(self, array: Dual) -> Dual:
        return array.mapped(self.beneath.packed)

    def number(self, value: Part, wide: bool = False) -> Number:
        dual = value if isinstance(value, Dual) else Dual(self.beneath.number(value))
        return cast("Number", dual)

    def variable(self, value: Part, wide: bool = False) -> Variable:
        parts = self.several(lambda: self.beneath.variable(0.0))
        return cast("Variable", DualVariable(parts, value))

    def where(self, condition: Condition, yes: Part, no: Part) -> Dual:
        def chosen(a: Part, b: Part) -> Part:
            if a is None and b is None:
                return None
            a, b = (0.0 if part is None else part for part in (a, b))
            return self.beneath.where(condition, a, b)

        slopes = map(chosen, slopes_of(yes), slopes_of(no))
        return Dual(chosen(plain(yes), plain(no)), tuple(slopes))

    def call(self, name: str, *arguments: Scalar) -> Number:
        beneath, values = self.beneath, [plain(self.number(a)) for a in arguments]
        value = beneath.call(name, *values)

        def effect(partial: Callable) -> Callable:
            # An argument that does not move adds nothing, even where the slope is inf.
            return lambda slope: beneath.where(slope == 0.0, 0.0, slope * partial())

        partials = partial_derivatives(name, beneath.call, value, *values)
        terms = zip(arguments, map(effect, partials), strict=True)
        return cast("Number", chained(value, *terms))

    def entrywise(self, function: Callable, *arrays: Array) -> Dual:
        def places(shape: tuple[int, ...]) -> Iterable[tuple[Index, ...]]:
            for i in span(shape[0]):
                for rest in places(shape[1:]) if shape[1:] else [()]:
                    yield i, *rest

        result = self.zeros(*arrays[0].shape)
        for place in places(result.shape):
            result[place] = function(*(array[place] for array in arrays))
        return result

    def symmetric_product(
        self, left: Dual, right: Dual, plus: Dual | None, into: Dual | None = None
    ) -> Dual:
        multiply, slopes = self.beneath.symmetric_product, []
        along = zip(*map(slopes_of, (left, right, plus)), strict=True)
        for of_left, of_right, total in along:
            total = total if of_left is None else multiply(of_left, right.value, total)
            total = total if of_right is None else multiply(left.value, of_right, total)
            slopes.append(total)
        value = multiply(left.value, right.value, plain(plus))
        return stored(Dual(value, tuple(slopes)), into)

    def note_pattern(self, array: Dual, pattern: np.ndarray) -> None:
        array.mapped(lambda part: self.beneath.note_pattern(part, pattern))

    def mirror(self, matrix: Dual) -> None:
        matrix.mapped(self.beneath.mirror)

    def unit_from(self, row: Dual, column: Index) -> Dual:
        result = row.mapped(lambda array: self.beneath.unit_from(array, column))
        for slope in result.slopes:
            if slope is not None:
                slope[column] = 0.0
        return result
