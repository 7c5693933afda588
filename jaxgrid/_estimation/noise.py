"""An estimator's covariances: their checks, and those of the state with its disturbance."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._grid.blocks import Blocks, diagonal, identity, invert, root, symmetric
from .._grid.halo import Halo
from .._problem.results import RESULTS, Checks
from .._problem.table import Table
from .motion import block_diagonal


def _is_definite(M: Blocks) -> Bool[Array, "..."]:
    """Beyond rounding. Every entry enters a pivot, so NaN and infinity fail too."""
    rounding = 4 * jnp.finfo(M.dtype).eps * M.shape[1]
    return invert(M)[1] > rounding * jnp.abs(diagonal(M))


def _is_semidefinite(M: Blocks) -> Bool[Array, "..."]:
    return root(M)[1] & jnp.isfinite(M).all((1, 2))


_TESTS = {
    "process_cov": (_is_semidefinite, RESULTS.invalid_process_cov),
    "sensor_cov": (_is_definite, RESULTS.invalid_sensor_cov),
    "prior_cov": (_is_definite, RESULTS.invalid_prior_cov),
    "drift_cov": (_is_semidefinite, RESULTS.invalid_drift_cov),
    "disturbance_cov": (_is_definite, RESULTS.invalid_disturbance_cov),
}


def checked(noise: Table, halo: Halo) -> tuple[Table, Checks]:
    """With symmetric covariances, and the identity for any that fails its test."""
    noise, checks = dict(noise), []
    for name, (test, fault) in _TESTS.items():
        if name in noise:
            M = symmetric(noise[name])
            checks.append((valid := halo.all(test(lax.stop_gradient(M))), fault))
            noise[name] = jnp.where(valid, M, identity(M))
    return noise, checks


def step_covariance(noise: Table) -> Blocks:
    """Of what each step adds to the state, and to its offset if that drifts."""
    W = noise["process_cov"]
    return block_diagonal(W, noise["drift_cov"]) if "drift_cov" in noise else W


def first_covariance(noise: Table) -> Blocks:
    P = noise["prior_cov"]
    return block_diagonal(P, noise.get("disturbance_cov", P)) if "drift_cov" in noise else P
