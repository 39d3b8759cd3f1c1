"""Algorithms: the moments of f and h, which are all that a form sees of a model."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from kfgen.algorithms.spaces import Space
from kfgen.machines.protocols import Stored


class Moments(NamedTuple):
    """y = retract(mean, jacobian e + v), for a state's error e and a noise v.

    So y has the covariance `jacobian P jacobian' + noise`. For a motion these are f, F
    and Q, and `cross` is G. For a sensor they are h, H and R, and `cross` is S. Only
    correlated noise has a `cross`. An R that is diagonal may be given as a vector.
    """

    mean: Stored
    jacobian: Stored
    noise: Stored
    cross: Stored | None = None


class Prior(Protocol):
    """The distribution that is passed through a function."""

    @property
    def space(self) -> Space: ...
    def covariance(self) -> Stored: ...


Function = Callable[[Stored], Moments]  # its value, Jacobian and noise at a point
Method = Callable[[Function, Stored, Prior, Space], Moments]


def linearised(function: Function, x: Stored, prior: Prior, image: Space) -> Moments:
    """The extended filter's moments: the function's first-order expansion about x.

    Another method would sample the function over the prior, and regress its values,
    which lie in `image`, on the errors. What that fit leaves over joins the noise.
    """
    return function(x)
