"""LLVM machine: numbers whose arithmetic emits instructions.

numba's front end is slow on long functions. Calling them on these objects skips it, and
one function then serves a scalar, a row, or a SIMD lane for each of several series.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, cast

import llvmlite
from llvmlite import ir

from kfgen.machines.contract import machine
from kfgen.machines.protocols import Index, Scalar


def opaque_pointer() -> ir.Type:
    if [int(n) for n in re.findall(r"\d+", llvmlite.__version__)[:2]] < [0, 45]:
        raise ImportError(
            "this module needs numba 0.62 or later, with its llvmlite, but llvmlite is "
            f"{llvmlite.__version__}; run: pip install --upgrade numba"
        )
    return ir.PointerType()


POINTER, BYTE, INDEX = opaque_pointer(), ir.IntType(8), ir.IntType(64)
LANE = ir.IntType(32)
DOUBLE = ir.DoubleType()


def tracer() -> Any:
    """The running `Tracer`, which is built on this file and so cannot be named."""
    return machine().beneath


def element_of(kind: ir.Type) -> ir.Type:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def shaped_like(element: ir.Type, kind: ir.Type) -> ir.Type:
    is_vector = isinstance(kind, ir.VectorType)
    return ir.VectorType(element, kind.count) if is_vector else element


def shuffled(first: ir.Value, second: ir.Value, picks: Sequence[int]) -> ir.Value:
    mask = ir.Constant(ir.VectorType(LANE, len(picks)), list(picks))
    return tracer().builder.shuffle_vector(first, second, mask)


class VolatileLoad(ir.LoadInstr):
    """A load that the optimiser leaves as it is. llvmlite has no flag for that."""

    def descr(self, text: list[str]) -> None:
        super().descr(text)
        text[-1] = text[-1].replace("load ", "load volatile ", 1)


def shifted(pointer: ir.Value, count: Index, kind: ir.Type) -> ir.Value:
    """The place so many items of this type further on."""
    offset = [converted(count, INDEX)]
    return tracer().builder.gep(pointer, offset, inbounds=True, source_etype=kind)


def load(pointer: ir.Value, kind: ir.Type, volatile: bool = False) -> ir.Value:
    instruction = tracer().builder.load(pointer, align=4, typ=kind)
    if volatile:
        instruction.__class__ = VolatileLoad
    return instruction


def converted(number: Scalar, kind: ir.Type) -> ir.Value:
    """A Python number or a `Value` as an instruction of this type."""
    builder, element = tracer().builder, element_of(kind)
    if not isinstance(number, Value):
        known = cast("float", number)
        plain = int(known) if isinstance(element, ir.IntType) else float(known)
        if type(plain) is float and 0 < abs(plain) < math.inf and abs(plain) != 1:
            return converted(tracer().constant(plain, element), kind)
        return ir.Constant(kind, plain if element is kind else [plain] * kind.count)
    value = number.llvm
    if element_of(value.type) != element:
        wanted = shaped_like(element, value.type)
        if isinstance(element_of(value.type), ir.IntType):
            value = builder.sitofp(value, wanted)
        elif element == DOUBLE:
            value = builder.fpext(value, wanted)
        else:
            value = builder.fptrunc(value, wanted)
    if value.type != kind:
        value = builder.insert_element(ir.Constant(kind, None), value, LANE(0))
        value = shuffled(value, value, [0] * kind.count)
    return value


def common_type(*numbers: Scalar) -> ir.Type:
    """A vector over a scalar, and then the wider float."""

    def rank(kind: ir.Type) -> tuple[bool, bool, bool]:
        element = element_of(kind)
        is_float = not isinstance(element, ir.IntType)
        return element is not kind, element == DOUBLE, is_float

    kinds = [number.llvm.type for number in numbers if isinstance(number, Value)]
    return max(kinds, key=rank, default=tracer().real)


def arithmetic(name: str, reflected: bool = False) -> Callable[..., "Value"]:
    def apply(self: "Value", other: Scalar) -> "Value":
        if getattr(other, "shape", ()):
            return NotImplemented
        kind, builder = common_type(self, other), tracer().builder
        operands = [converted(number, kind) for number in (self, other)]
        operands = operands[::-1] if reflected else operands
        if isinstance(element_of(kind), ir.IntType):
            return Value(getattr(builder, name)(*operands))
        # Any other fast-math flag would drop NaN tests or reorder Joseph's form away.
        return Value(getattr(builder, "f" + name)(*operands, flags=("contract",)))

    return apply


def comparison(symbol: str) -> Callable[..., "Value"]:
    def apply(self: "Value", other: Scalar) -> "Value":
        kind, builder = common_type(self, other), tracer().builder
        compare = builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered
        if isinstance(element_of(kind), ir.IntType):
            compare = builder.icmp_signed
        return Value(compare(symbol, converted(self, kind), converted(other, kind)))

    return apply


class Value:
    """An LLVM float, index or truth value, or a vector of them."""

    __array_ufunc__ = None

    def __init__(self, llvm: ir.Value) -> None:
        self.llvm = llvm

    __add__, __radd__ = arithmetic("add"), arithmetic("add", True)
    __sub__, __rsub__ = arithmetic("sub"), arithmetic("sub", True)
    __mul__, __rmul__ = arithmetic("mul"), arithmetic("mul", True)
    __truediv__, __rtruediv__ = arithmetic("div"), arithmetic("div", True)
    __floordiv__, __mod__ = arithmetic("sdiv"), arithmetic("srem")  # of indexes
    __and__ = __rand__ = arithmetic("and_")
    __or__ = __ror__ = arithmetic("or_")
    __lt__, __le__ = comparison("<"), comparison("<=")
    __gt__, __ge__ = comparison(">"), comparison(">=")
    __eq__, __ne__ = comparison("=="), comparison("!=")  # type: ignore[assignment]

    def __neg__(self) -> "Value":
        return Value(tracer().builder.fneg(self.llvm, flags=("contract",)))

    def __invert__(self) -> "Value":
        return Value(tracer().builder.xor(self.llvm, converted(1, self.llvm.type)))

    def __abs__(self) -> "Value":
        return library_call("fabs", self)

    def __bool__(self) -> bool:
        raise TypeError("a traced value is not known yet; use where() or only_if()")


def selected(condition: Value, yes: Scalar, no: Scalar) -> Value:
    kind = common_type(yes, no)
    if isinstance(condition.llvm.type, ir.VectorType):
        kind = shaped_like(element_of(kind), condition.llvm.type)
    operands = converted(yes, kind), converted(no, kind)
    return Value(tracer().builder.select(condition.llvm, *operands))


def lanes_of(value: ir.Value) -> list[Value]:
    if not isinstance(value.type, ir.VectorType):
        return [Value(value)]
    extract = tracer().builder.extract_element
    return [Value(extract(value, LANE(i))) for i in range(value.type.count)]


def from_lanes(lanes: list[Value]) -> Value:
    if len(lanes) == 1:
        return lanes[0]
    result = ir.Constant(ir.VectorType(lanes[0].llvm.type, len(lanes)), None)
    for i, lane in enumerate(lanes):
        result = tracer().builder.insert_element(result, lane.llvm, LANE(i))
    return Value(result)


def external_call(name: str, returns: ir.Type, *arguments: ir.Value) -> ir.Value:
    builder = tracer().builder
    function = builder.module.globals.get(name)
    if function is None:
        kind = ir.FunctionType(returns, [argument.type for argument in arguments])
        function = ir.Function(builder.module, kind, name)
    return builder.call(function, arguments)


def library_call(name: str, *numbers: Scalar) -> Value:
    kind = common_type(*numbers)
    if name in ("fabs", "sqrt", "floor"):
        count = f"v{kind.count}" if isinstance(kind, ir.VectorType) else ""
        full_name = f"llvm.{name}.{count}{element_of(kind).intrinsic_name}"
        return Value(external_call(full_name, kind, converted(numbers[0], kind)))
    wide = shaped_like(DOUBLE, kind)
    if name in ("sin", "cos", "exp", "log", "pow"):
        name = f"llvm.{name}.f64"
    calls = [
        external_call(name, DOUBLE, *(number.llvm for number in lane))
        for lane in zip(*(lanes_of(converted(n, wide)) for n in numbers), strict=True)
    ]
    calls[0].callee.attributes.add("readnone")  # so that it can be shared or dropped
    calls[0].callee.attributes.add("nounwind")
    return Value(converted(from_lanes([Value(call) for call in calls]), kind))
