"""Invert blocks that need be neither symmetric nor definite, without a LAPACK call."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .blocks import Blocks, identity, largest, materialise, matmul, transpose

# One number for each block.
Pivot = Float[Array, "*time 1 1 K N"]


def peaks(M: Blocks, axis: int) -> Blocks:
    """The largest magnitude in each row (axis -3) or column (axis -4), or 1 if that is zero."""
    size = largest(jnp.abs(M), axis, keepdims=True)
    return jnp.where(size > 0, size, 1)


def _nonzero(pivot: Pivot) -> Pivot:
    eps = jnp.finfo(pivot.dtype).eps
    return jnp.where(jnp.abs(pivot) < eps, eps, pivot)


def _exchanged(M: Blocks) -> tuple[Blocks, Pivot]:
    """Gauss-Jordan exchanges with partial pivoting. No row moves until the end."""
    rows = lax.broadcasted_iota(jnp.int32, M.shape, M.ndim - 4)
    columns, order = transpose(rows), rows[..., :1, :, :]

    def exchange(carry: tuple[Blocks, Array], k: Int[Array, ""]) -> tuple[tuple, tuple]:
        M, turns = carry  # at which each row was the pivot's, or -1
        column = lax.dynamic_slice_in_dim(M, k, 1, M.ndim - 3)
        best = jnp.argmax(jnp.where(turns < 0, jnp.abs(column), -1), -4, keepdims=True)
        best = best.astype(jnp.int32)
        row = jnp.take_along_axis(M, best, -4, mode="clip")
        pivot = lax.dynamic_slice_in_dim(row, k, 1, M.ndim - 3)
        row = materialise(jnp.where(columns[..., :1, :, :, :] == k, 1, row) / _nonzero(pivot))
        M = jnp.where(rows == best, row, jnp.where(columns == k, 0, M) - materialise(column) * row)
        return (M, jnp.where(order == best, k, turns)), (best, jnp.abs(pivot))

    unused = jnp.zeros_like(M[..., :1, :, :], jnp.int32) - 1
    steps = jnp.arange(M.shape[-3], dtype=jnp.int32)
    (M, turns), (best, pivots) = lax.scan(exchange, (M, unused), steps)
    best = jnp.moveaxis(best[..., 0, :, :, :], 0, -4)
    M = jnp.take_along_axis(M, best, -4, mode="clip")
    return jnp.take_along_axis(M, transpose(turns), -3, mode="clip"), -largest(-pivots, 0)


@jax.jit
def pivoted_inverse(M: Blocks) -> tuple[Blocks, Pivot]:
    """The inverses, and their least pivots once each row and column has been scaled to size 1.

    A pivot below rounding is raised to that, so a singular block gets a huge but finite inverse.
    """
    rows = peaks(M, -3)
    columns = peaks(M / rows, -4)
    M = M / rows / columns
    if M.shape[-3] > 2:
        inverse, pivot = _exchanged(M)
    elif M.shape[-3] == 2:
        flipped = jnp.flip(M, (-4, -3)) * (2 * identity(M) - 1)
        pivot = jnp.sum(M * flipped, -3, keepdims=True)[..., :1, :, :, :]
        inverse = transpose(flipped) / _nonzero(pivot)
    else:
        inverse, pivot = 1 / _nonzero(M), M
    return materialise(inverse / transpose(columns) / transpose(rows)), jnp.abs(pivot)


@jax.custom_jvp
def inverse_of(M: Blocks) -> Blocks:
    return pivoted_inverse(M)[0]


@inverse_of.defjvp
def _inverse_jvp(primals: tuple[Blocks], tangents: tuple[Blocks]) -> tuple[Blocks, Blocks]:
    inverse = inverse_of(*primals)
    return inverse, -matmul(inverse, matmul(tangents[0], inverse))
