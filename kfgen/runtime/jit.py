"""Compiling a traced function through numba, which caches it and calls it."""

import functools
import hashlib
import math
import types
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.extending import intrinsic

from kfgen.runtime.blocks import Block
from kfgen.runtime.slots import MODEL
from kfgen.runtime.tracer import Tracer
from kfgen.runtime.values import INDEX, Value
from kfgen.symbolic.algorithms.ops import Machine, running_on


@functools.cache
def simd_width() -> int:
    """How many of the model's numbers one register of the target CPU holds."""
    if numba.config.DISABLE_JIT:  # numpy takes one series at a time
        return 1
    features = numba.config.CPU_FEATURES
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    features = features.split(",") if numba.config.ENABLE_AVX else []
    size = 64 if "+avx512f" in features else 32 if "+avx" in features else 16
    return size // np.dtype(MODEL.dtype).itemsize


def interpreted(body: Callable[..., Any], arguments: tuple[Any, ...]) -> int:
    with running_on(Machine(MODEL.dtype)):
        return int(body(*arguments) or 0)


def flattened(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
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
    kind: Any, parts: list[Any], trailing: tuple[int, ...], builder: Any
) -> Any:
    """The argument as the tracer sees it; `trailing` are sizes known beforehand."""
    if not isinstance(kind, numba.types.Array):
        return Value(parts[0]) if parts else None
    shape: list[Any] = [Value(size) for size in parts[1 : kind.ndim + 1]]
    shape[kind.ndim - len(trailing) :] = trailing
    if kind.layout == "C":
        strides = [math.prod(shape[axis + 1 :]) for axis in range(kind.ndim)]
    else:
        itemsize = INDEX(kind.dtype.bitwidth // 8)
        strides = [Value(builder.sdiv(s, itemsize)) for s in parts[kind.ndim + 1 :]]
    return Block(parts[0], shape, strides)


def traced(
    body: Callable[..., Any], lanes: int = 1, trailing: Any = None, written: int = 0
) -> Any:
    """A function of one tuple, for use in njit code, that runs `body` on its items.

    `trailing` gives each array's last sizes, if known. The first `written` are changed.
    """
    if numba.config.DISABLE_JIT:
        return functools.partial(interpreted, body)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds = list(signature.args[0])
        groups = [
            flattened(context, builder, kind, builder.extract_value(values[0], i))
            for i, kind in enumerate(kinds)
        ]
        flat = [part for group in groups for part in group]
        function = ir.Function(
            builder.module,
            ir.FunctionType(INDEX, [part.type for part in flat]),
            builder.module.get_unique_name("body"),
        )
        # Otherwise numba's wrapper gets a second copy to optimise.
        function.linkage = "internal"
        function.attributes.add("noinline")
        tracer = Tracer(function, MODEL.dtype, simd_width(), lanes)
        tracer.checks_bounds = bool(numba.config.BOUNDSCHECK)
        parts = iter(function.args)
        with running_on(tracer):
            arguments = [
                rebuilt(kind, [next(parts) for _ in group], sizes, tracer.builder)
                for kind, group, sizes in zip(
                    kinds, groups, trailing or [()] * len(kinds), strict=True
                )
            ]
            tracer.finish(body(*arguments))
        return builder.call(function, flat)

    def typed(_: Any, arguments: Any) -> Any:
        for i, kind in enumerate(arguments):
            is_array = isinstance(kind, numba.types.Array)
            if written and is_array and not is_fit(kind, i < written):
                raise TypeError(f"argument {i + 1} must be a writable array of floats")
        return numba.int64(arguments), generate

    return intrinsic(typed)


def is_fit(kind: Any, written: bool) -> bool:
    is_float = isinstance(kind.dtype, numba.types.Float)
    return is_float and kind.aligned and kind.ndim > 0 and (kind.mutable or not written)


def jitted(
    function: Any, label: str, names: dict[str, Any], cache: bool = True, **options: Any
) -> Any:
    """`numba.njit` with these globals, cached if there is anywhere to write."""
    # numba's cache imports a function's module by name, and this module may go by
    # several. The digest keeps apart the machine code of different builds.
    twin = types.FunctionType(
        function.__code__, {"__name__": "numba", **names}, None, function.__defaults__
    )
    identity = MODEL.fingerprint, label, simd_width(), numba.config.BOUNDSCHECK
    digest = hashlib.sha256(repr(identity).encode()).hexdigest()[:16]
    twin.__qualname__ = f"{function.__name__}_{digest}"
    twin.__doc__ = function.__doc__
    try:
        return numba.njit(cache=cache, fastmath=False, **options)(twin)
    except RuntimeError:
        return numba.njit(fastmath=False, **options)(twin)


def run_body(arguments: Any) -> int:
    return BODY(arguments)


BODY: Any = None  # `jitted` gives each function its own
DISPATCHERS: list[Any] = []  # they own the machine code


def compiled(
    body: Callable[..., Any],
    label: str,
    example: tuple[Any, ...],
    *,
    lanes: int = 1,
    nogil: bool = True,
) -> Callable[[tuple[Any, ...]], int]:
    """Machine code for tuples like the example. It checks nothing.

    Arrays must be C-contiguous, and may differ from the example in two leading sizes.
    """
    if numba.config.DISABLE_JIT:
        return traced(body)
    kinds = [
        numba.types.Array(numba.from_dtype(item.dtype), item.ndim, "C")
        if isinstance(item, np.ndarray)
        else numba.typeof(item)
        for item in example
    ]
    trailing = [np.shape(item)[2:] for item in example]
    dispatcher = jitted(
        run_body,
        f"{label} {kinds} {trailing}",
        {"BODY": traced(body, lanes, trailing)},
        nogil=nogil,
        no_cfunc_wrapper=True,
        _nrt=False,
    )
    DISPATCHERS.append(dispatcher)
    signature = (numba.types.Tuple(kinds),)
    try:
        return dispatcher.compile(signature)
    except OSError:  # the code is there, but the cache could not take it
        if signature not in dispatcher.overloads:
            raise
        return dispatcher.overloads[signature].entry_point
    except RuntimeError as error:
        if "no compiled object yet" in str(error):  # LLVM's callback lost a Ctrl-C
            raise KeyboardInterrupt from None
        raise
