"""Algorithms: the moments of f and h, which are all that a form sees of a model."""

from typing import NamedTuple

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
