"""Make each cell's Hessian positive semidefinite.

Q and R gain on their diagonals, and S shrinks. To keep S whole, R would have to gain S' Q^-1 S,
which stops any input that multiplies a state whose weight is small.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._grid.blocks import Blocks, add_diagonal, diagonal, invert, largest, matmul, transpose
from .._problem.system import rounding_slack

# A negative pivot becomes this share of its size.
_MIRRORED = 0.1
# What is left of Q, at least, beside an S that has had to shrink.
_SPARE = 0.1


def semidefinite(M: Blocks, weights: Float[Array, " a"], least: float) -> Blocks:
    """Gill, Murray and Wright's modified Cholesky. It adds nothing where nothing is needed."""
    weight = weights[None, :, None, None]
    unit = lax.rsqrt(weight)
    scaled = M * unit[:, None] * unit[:, :, None]
    size = jnp.maximum(largest(jnp.abs(scaled), (1, 2)), jnp.finfo(M.dtype).tiny)

    def eliminate(M: Blocks, k: Int[Array, ""]) -> tuple[Blocks, Array]:
        row = lax.dynamic_index_in_dim(M, k, 1, keepdims=False)
        found = lax.dynamic_index_in_dim(row, k, 1, keepdims=False)
        row = jnp.where(lax.broadcasted_iota(jnp.int32, row.shape, 1) > k, row, 0)
        # A smaller pivot would make the rest of the matrix grow.
        stable = jnp.maximum(largest(row**2, 1) / size, least)
        pivot = jnp.maximum(jnp.maximum(found, -_MIRRORED * found), stable)
        multipliers = row / jnp.where(pivot > 0, pivot, 1)[:, None]
        return M - row[:, :, None] * multipliers[:, None], pivot - found

    added = lax.scan(eliminate, scaled, jnp.arange(M.shape[1], dtype=jnp.int32))[1]
    return add_diagonal(M, weight * jnp.moveaxis(added, 0, 1))


def convexified(
    Q: Blocks, S: Blocks, R: Blocks, weights: tuple[Array, Array], least: float
) -> tuple[Blocks, Blocks, Blocks]:
    """No pivot of Q or R is then below `least` times its weight."""
    Q, R = semidefinite(Q, weights[0], least), semidefinite(R, weights[1], least)
    eps = jnp.finfo(Q.dtype).eps

    def regular(M: Blocks, weight: Array) -> Blocks:
        return add_diagonal(M, rounding_slack(M) + eps * weight[None, :, None, None])

    before, R_regular = regular(Q[:-1], weights[0]), regular(R, weights[1])
    needed = matmul(transpose(S), matmul(invert(before)[0], S))
    convex = jnp.all(invert(R_regular - needed)[1] > 0, 1)
    # The trace bounds the largest eigenvalue.
    excess = jnp.sum(diagonal(matmul(invert(R_regular)[0], needed)), 1)
    share = jnp.where(convex, 1, lax.rsqrt(jnp.maximum(excess, 1) / (1 - _SPARE)))
    return Q, jnp.where(share > 0, share, 0)[:, None, None] * S, R
