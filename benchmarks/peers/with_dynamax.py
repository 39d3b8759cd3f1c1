"""dynamax under `jax.jit`, in float64, with its readings already on the device."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

from benchmarks.contest import Answer, Entry
from benchmarks.problems import Problem, Skipped
from benchmarks.settings import Size

jax.config.update("jax_enable_x64", True)


def _filter_for(problem: Problem) -> Callable[[jax.Array], Any]:
    if problem.matrices is None:
        raise Skipped("its extended filter takes no noise that depends on the state")
    F, H, Q, R = map(jnp.asarray, problem.linear())
    x, P = map(jnp.asarray, problem.first_prior())

    def run(z: jax.Array) -> Any:
        # It knows no gaps, but a row whose H is zero changes nothing.
        seen = ~jnp.isnan(z)
        params = make_lgssm_params(x, P, F, Q, seen[:, :, None] * H, R)
        return lgssm_filter(params, jnp.where(seen, z, 0.0))

    return run


def filter(problem: Problem, size: Size) -> list[Entry]:
    run, z = jax.jit(_filter_for(problem)), jnp.asarray(problem.z)
    gaps, R = np.isnan(problem.z[:, 0]).sum(), problem.linear()[3]
    from_gaps = -0.5 * gaps * np.linalg.slogdet(math.tau * R)[1]

    def read(result: Any) -> Answer:
        x, P = map(np.asarray, (result.filtered_means, result.filtered_covariances))
        return Answer(x, P, float(result.marginal_loglik) - from_gaps)

    return [Entry(lambda: jax.block_until_ready(run(z)), len(z), read)]


def filter_many(problem: Problem, size: Size) -> list[Entry]:
    one, z = _filter_for(problem), jnp.asarray(problem.z)
    run = jax.jit(jax.vmap(lambda z: one(z).filtered_means))
    return [
        Entry(
            lambda: run(z).block_until_ready(),
            math.prod(z.shape[:2]),
            lambda means: Answer(np.asarray(means)),
            "vmap",
        )
    ]
