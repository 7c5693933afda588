"""From covariances to the weights of a cost. Every array has the grid last."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._grid.blocks import (
    Blocks,
    Field,
    diagonal,
    identity,
    invert,
    matmul,
    symmetric,
    transpose,
    whitened,
)
from .._grid.halo import Halo
from .._problem.results import RESULTS, Checks
from .._problem.stages import joined
from .._problem.table import Table
from .motion import block_diagonal

_FAULTS = {
    "process_cov": RESULTS.invalid_process_cov,
    "sensor_cov": RESULTS.invalid_sensor_cov,
    "prior_cov": RESULTS.invalid_prior_cov,
    "drift_cov": RESULTS.invalid_drift_cov,
    "disturbance_cov": RESULTS.invalid_disturbance_cov,
}


def _is_definite(M: Blocks, halo: Halo) -> Bool[Array, ""]:
    """Beyond rounding. Every entry enters a pivot, so NaN and infinity fail too."""
    rounding = 4 * jnp.finfo(M.dtype).eps * M.shape[1]
    return halo.all(invert(M)[1] > rounding * jnp.abs(diagonal(M)))


def checked(noise: Table, halo: Halo) -> tuple[Table, Checks]:
    """With symmetric covariances, and the identity for any that is not positive definite."""
    noise, checks = dict(noise), []
    for name, fault in _FAULTS.items():
        if name in noise:
            M = symmetric(noise[name])
            checks.append((definite := _is_definite(M, halo), fault))
            noise[name] = jnp.where(definite, M, identity(M))
    return noise, checks


def step_covariance(noise: Table) -> Blocks:
    """Of what each step adds to the state, and to its offset if that drifts."""
    W = noise["process_cov"]
    return block_diagonal(W, noise["drift_cov"]) if "drift_cov" in noise else W


def first_covariance(noise: Table) -> Blocks:
    P = noise["prior_cov"]
    return block_diagonal(P, noise.get("disturbance_cov", P)) if "drift_cov" in noise else P


def reading_costs(noise: Table, y: Field) -> tuple[Blocks, Field]:
    """Q and q of the cost that the finite readings put on the state."""
    seen, V = jnp.isfinite(y)[:, :, None], noise["sensor_cov"]
    # A missing reading becomes one of nothing, whose noise is independent of the others'.
    V = jnp.where(seen & transpose(seen), V, identity(V))
    rows = whitened(V, jnp.where(seen, joined([noise["C"], y[:, :, None]], 2), 0))
    both = matmul(transpose(rows[:, :, :-1]), rows)
    return both[:, :, :-1], -both[:, :, -1]
