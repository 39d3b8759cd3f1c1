"""Algorithms: the update with all components at once, for results and fixed gains."""

from kfgen.algorithms.factors import rows_seen, weigh
from kfgen.machines.ops import identity, sandwich
from kfgen.machines.protocols import Array


def innovation_covariance(P: Array, H: Array, R: Array) -> Array:
    """H P H' + R."""
    return sandwich(H, P, R)


def gain_for(cross: Array, covariance: Array, z: Array) -> Array:
    """cross inv(covariance) over the components present in z; zero for the others."""
    return weigh(covariance, z, cross.T, identity(len(z)))[0]


def covariance_under_gain(P: Array, K: Array, H: Array, R: Array, z: Array) -> Array:
    """(I - K H) P (I - K H)' + K R K', which holds for any gain."""
    noise = sandwich(K, rows_seen(rows_seen(R, z).T, z))
    return sandwich(identity(len(P)) - K @ rows_seen(H, z), P, noise)
