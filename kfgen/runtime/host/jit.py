"""Host: compiling a traced function through numba, which caches it and calls it."""

import functools
import hashlib
import math
import types
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import llvmlite
import numba
import numpy as np
from llvmlite import binding, ir
from numba.core.base import BaseContext
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature
from numba.extending import intrinsic

from kfgen.machines.contract import running_on
from kfgen.machines.eager import NumpyMachine
from kfgen.machines.llvm.blocks import Block
from kfgen.machines.llvm.tracer import Tracer, new_function
from kfgen.machines.llvm.values import DOUBLE, INDEX, Value
from kfgen.runtime.spec import Spec

Kernel = Callable[[tuple], int]  # of its arguments; it returns a status


@functools.cache
def cpu_features() -> str:
    if numba.config.CPU_FEATURES is not None:
        return numba.config.CPU_FEATURES
    try:
        return binding.get_host_cpu_features().flatten()
    except RuntimeError:
        return ""


@functools.cache
def simd_width(dtype: str) -> int:
    """How many of the model's numbers one register of the target CPU holds."""
    if numba.config.DISABLE_JIT:  # numpy takes one series at a time
        return 1
    features = cpu_features().split(",") if numba.config.ENABLE_AVX else []
    size = 64 if "+avx512f" in features else 32 if "+avx" in features else 16
    return size // np.dtype(dtype).itemsize


def interpreted(body: Callable, dtype: str, arguments: tuple) -> int:
    with running_on(NumpyMachine(dtype)):
        return int(body(*arguments) or 0)


def flattened(
    context: BaseContext, builder: ir.IRBuilder, kind: numba.types.Type, value: ir.Value
) -> list[ir.Value]:
    """A numba value as plain arguments: a number, or a pointer, shape and strides."""
    if isinstance(kind, numba.types.Array):
        array = context.make_array(kind)(context, builder, value)
        sizes = [
            builder.sext(builder.extract_value(part, axis), INDEX)
            for part in (array.shape, array.strides)
            for axis in range(kind.ndim)
        ]
        return [array.data, *sizes]
    if isinstance(kind, numba.types.Number):
        wanted = numba.int64 if isinstance(kind, numba.types.Integer) else numba.float64
        return [context.cast(builder, value, kind, wanted)]
    return []


def rebuilt(
    kind: numba.types.Type,
    parts: list[ir.Value],
    trailing: tuple[int, ...],
    builder: ir.IRBuilder,
) -> Value | Block | None:
    """The argument as the tracer sees it; `trailing` are sizes known beforehand."""
    if not isinstance(kind, numba.types.Array):
        return Value(parts[0]) if parts else None
    shape: list = [Value(size) for size in parts[1 : kind.ndim + 1]]
    shape[kind.ndim - len(trailing) :] = trailing
    if kind.layout == "C":
        strides = [math.prod(shape[axis + 1 :]) for axis in range(kind.ndim)]
    else:
        itemsize = INDEX(kind.dtype.bitwidth // 8)
        strides = [Value(builder.sdiv(s, itemsize)) for s in parts[kind.ndim + 1 :]]
    bits, is_float = kind.dtype.bitwidth, isinstance(kind.dtype, numba.types.Float)
    element = {32: ir.FloatType(), 64: DOUBLE}[bits] if is_float else ir.IntType(bits)
    return Block(parts[0], element, shape, strides)


def traced(
    body: Callable,
    dtype: str,
    lanes: int = 1,
    trailing: Sequence[tuple[int, ...]] = (),
    written: int = 0,
    elementary: Mapping[str, Callable] | None = None,
) -> Kernel:
    """A function of one tuple, for use in njit code, that runs `body` on its items.

    `trailing` gives each array's last sizes, if known. The first `written` are changed.
    """
    if numba.config.DISABLE_JIT:
        return functools.partial(interpreted, body, dtype)

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value:
        kinds = list(signature.args[0])
        groups = [
            flattened(context, builder, kind, builder.extract_value(values[0], i))
            for i, kind in enumerate(kinds)
        ]
        flat = [part for group in groups for part in group]
        function = new_function(builder.module, flat)
        tracer = Tracer(function, dtype, simd_width(dtype), lanes)
        tracer.checks_bounds = bool(numba.config.BOUNDSCHECK)
        tracer.elementary, parts = elementary or {}, iter(function.args)
        with running_on(tracer):
            arguments = [
                rebuilt(kind, [next(parts) for _ in group], sizes, tracer.builder)
                for kind, group, sizes in zip(
                    kinds, groups, trailing or [()] * len(kinds), strict=True
                )
            ]
            tracer.finish(body(*arguments))
        return builder.call(function, flat)

    def typed(
        _: object, arguments: numba.types.BaseTuple
    ) -> tuple[Signature, Callable]:
        for i, kind in enumerate(arguments if written else ()):
            if not is_fit(kind, i < written):
                raise TypeError(
                    f"a kernel cannot take {kind}: x and P must be writable arrays of "
                    "floats, z, u and params arrays of floats, and dt and t numbers; "
                    "turn a tuple into an array, and test for None before the call"
                )
        return numba.int64(arguments), generate

    return intrinsic(typed)


def is_fit(kind: numba.types.Type, written: bool) -> bool:
    if not isinstance(kind, numba.types.Array):
        return isinstance(
            kind, numba.types.Float | numba.types.Integer | type(numba.none)
        )
    is_float = kind.dtype in (numba.float32, numba.float64)
    return is_float and kind.aligned and kind.ndim > 0 and (kind.mutable or not written)


def jitted(
    spec: Spec,
    function: Callable,
    label: str,
    names: Mapping[str, object],
    cache: bool = True,
    **options: bool,
) -> Dispatcher:
    """`numba.njit` with these globals, cached if there is anywhere to write."""
    # numba's cache imports a function's module by name, and this module may go by
    # several. The digest keeps builds and CPUs in files of their own, for processes
    # that fill one file at once can be given each other's machine code.
    name = function.__name__.removeprefix("base_")
    scope = {"__name__": "numba", **names}
    twin = types.FunctionType(function.__code__, scope, name, function.__defaults__)
    config, versions = numba.config, (numba.__version__, llvmlite.__version__)
    cpu = (
        config.CPU_NAME or binding.get_host_cpu_name(),
        cpu_features(),
        config.ENABLE_AVX,
    )
    identity = spec.fingerprint, label, cpu, versions, config.BOUNDSCHECK
    digest = hashlib.sha256(repr(identity).encode()).hexdigest()[:16]
    twin.__qualname__ = f"{name}_{digest}"
    twin.__doc__ = function.__doc__
    cache = cache and bool(spec.fingerprint)
    try:
        return numba.njit(cache=cache, fastmath=False, **options)(twin)
    except (RuntimeError, OSError):
        return numba.njit(fastmath=False, **options)(twin)


def run_body(arguments: tuple) -> int:
    return BODY(arguments)


BODY = cast("Kernel", None)  # `jitted` gives each function its own
DISPATCHERS: list[Dispatcher] = []  # they own the machine code


def compiled(
    spec: Spec,
    body: Callable,
    label: str,
    example: tuple,
    *,
    lanes: int = 1,
    nogil: bool = True,
) -> Kernel:
    """Machine code for tuples like the example. It checks nothing.

    Arrays must be C-contiguous, and may differ from the example in two leading sizes.
    """
    if numba.config.DISABLE_JIT:
        return traced(body, spec.dtype)
    kinds = [
        numba.types.Array(numba.from_dtype(item.dtype), item.ndim, "C")
        if isinstance(item, np.ndarray)
        else numba.typeof(item)
        for item in example
    ]
    trailing = [np.shape(item)[2:] for item in example]
    names = {"BODY": traced(body, spec.dtype, lanes, trailing, 0, spec.elementary)}
    signature = (numba.types.Tuple(kinds),)
    options = {"nogil": nogil, "no_cfunc_wrapper": True, "_nrt": False}
    label = f"{label} {kinds} {trailing}"
    for attempt in ("as cached", "with the cache emptied", "with no cache"):
        cache = attempt != "with no cache"
        DISPATCHERS.append(
            own := jitted(spec, run_body, label, names, cache, **options)
        )
        try:
            if attempt == "with the cache emptied":  # of a file that was cut short
                own.recompile()
            return own.compile(signature)
        except Exception as error:  # noqa: BLE001 (a damaged file can raise any)
            if signature in own.overloads:  # but the cache could not take it
                return own.overloads[signature].entry_point
            if "no compiled object yet" in str(error):  # LLVM's callback lost a Ctrl-C
                raise KeyboardInterrupt from None
            failure = error
    if isinstance(failure, ValueError | MemoryError):
        raise failure
    raise RuntimeError(
        f"numba {numba.__version__} with llvmlite {llvmlite.__version__} cannot "
        f"compile {spec.name}, which was made for numba 0.62 to 0.68; install one of "
        "those, or rebuild the module with a newer kfgen"
    ) from failure
