"""Step: calling a method of an algorithm, or its unrolled version if there is one."""

import functools
import types
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from kfgen.machines.storage import dense, within_blocks
from kfgen.runtime.spec import Scheme, Spec
from kfgen.runtime.step.twins import run_twins, share_lanes

Owner = TypeVar("Owner")
Result = TypeVar("Result")


def new_owner(spec: Spec, scheme: Scheme, kind: Callable[..., Owner]) -> Owner:
    """A form or a backward pass, stored as the scheme wants it."""
    owner = kind(spec.space, scheme.blocks)
    if spec.twins and scheme.twins:
        share_lanes(scheme, owner)
    return owner


def run_stage(
    spec: Spec,
    scheme: Scheme,
    method: Callable[..., Result],
    *arguments: Any,
    group: int | None = None,
) -> Result:
    """Call a bound method. `update` is unrolled once for each group of sensors."""
    stage = method.__name__ if group is None else f"{method.__name__} {group}"
    if stage in scheme.unrolled:
        owner = cast("types.MethodType", method).__self__
        if spec.twins and scheme.twins:
            return run_twins(scheme, scheme.unrolled[stage], group, owner, *arguments)
        return scheme.unrolled[stage](owner, *arguments)
    if scheme.blocks is None:
        arguments = tuple(dense(a) if hasattr(a, "shape") else a for a in arguments)
    return method(*arguments)


@functools.cache
def outside_blocks(scheme: Scheme, errors: int) -> np.ndarray:
    """The entries of P that the scheme takes to be zero."""
    return ~within_blocks(errors, scheme.blocks)
