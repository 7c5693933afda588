"""The Riccati recursion: for each cell on its own, or for a whole grid as one dense system.

With z = A x, the optimal input is G z plus a term that does not depend on the state. Both
recursions update the cost-to-go in Joseph's form, P = Q + F'PF + K'RK with K = G A and F = A + B K.
That is a sum of semidefinite terms, in which rounding errors, asymmetry too, decay as the closed
loop F does. In the shorter form, with a subtraction, they grow as the open loop does.
"""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._blocks import (
    Blocks,
    Field,
    at_time,
    invert,
    matmul,
    matvec,
    settle,
    total,
    transpose,
)
from .._halo import Offset
from .._stencil import CENTRE
from .system import System

Matrix = Float[Array, "rows columns"]

# The highest precision keeps accelerators from rounding float32 operands further.
_einsum = functools.partial(jnp.einsum, precision="highest")


class CellGains(eqx.Module):
    G: Blocks
    curvature_inverse: Blocks  # (R + B'PB)^-1

    def feedback(self, z: Field) -> Field:
        return matvec(self.G, z)

    def feedback_transposed(self, gradient: Field) -> Field:
        return matvec(transpose(self.G), gradient)

    def newton_step(self, gradient: Field) -> Field:
        return matvec(self.curvature_inverse, gradient)


class DenseGains(eqx.Module):
    """The same for a field that is flattened to one vector."""

    G: Float[Array, "*time inputs states"]
    root: Float[Array, "*time inputs inputs"]  # root' root = (R + B'PB)^-1

    def feedback(self, z: Field) -> Field:
        return _einsum("ab,b->a", self.G, z.ravel()).reshape(-1, *z.shape[1:])

    def feedback_transposed(self, gradient: Field) -> Field:
        return _einsum("ab,a->b", self.G, gradient.ravel()).reshape(-1, *gradient.shape[1:])

    def newton_step(self, gradient: Field) -> Field:
        def at_one_time(pair: tuple[Matrix, Field]) -> Field:
            root, field = pair
            half = _einsum("ab,b->a", root, field.ravel())
            return _einsum("ab,a->b", root, half).reshape(field.shape)

        # One product over all times would, under vmap, copy the roots to put the tiles first.
        return lax.map(at_one_time, (self.root, gradient))


Gains = CellGains | DenseGains


def cell_gains(system: System) -> CellGains:
    """Each cell's optimal gains if it had no neighbours."""
    own = system.A.blocks[CENTRE]

    def step(P: Blocks, t: Int[Array, ""]) -> tuple[Blocks, CellGains]:
        stencil, B, R = system.A.at_time(t), at_time(system.B, t), at_time(system.R, t)
        A = stencil.gated(stencil.blocks[CENTRE])
        BP = settle(matmul(transpose(B), P))
        inverse = invert(R + matmul(BP, B))[0]
        G = settle(-matmul(inverse, BP))
        K = settle(matmul(G, A))
        F = settle(A + matmul(B, K))
        running = at_time(system.Q, t) + matmul(transpose(K), settle(matmul(R, K)))
        return running + matmul(transpose(F), settle(matmul(P, F))), CellGains(G, inverse)

    cells = jnp.broadcast_shapes(*(M.shape[-2:] for M in (own, system.B, system.Q, system.R)))
    final = jnp.broadcast_to(system.Q[-1], system.Q.shape[1:3] + cells)
    return lax.scan(step, final, jnp.arange(system.horizon), reverse=True)[1]


def inverse_root(H: Matrix) -> Matrix:
    """The inverse of the Cholesky factor of H, with pivots that rounding has spoilt replaced.

    Applied twice, it loses half as many digits as an explicit inverse of H would.
    """
    rows, columns = (lax.broadcasted_iota(jnp.int32, H.shape, axis) for axis in (0, 1))
    limits = jnp.finfo(H.dtype)
    least = 4 * limits.eps * jnp.abs(jnp.diagonal(H)) + limits.tiny

    def eliminate(k: Int[Array, ""], M: Matrix) -> Matrix:
        # Left of column k, M holds the inverse of L in H = L D L'; the rest is still H's.
        row = lax.dynamic_index_in_dim(M, k, keepdims=False)
        multipliers = (row / jnp.maximum(jnp.abs(row[k]), least[k]))[:, None]
        eliminated = jnp.where(columns == k, -multipliers, M - multipliers * row[None, :])
        return jnp.where(rows > k, eliminated, M)

    M = lax.fori_loop(0, len(H) - 1, eliminate, H)
    pivots = jnp.maximum(jnp.abs(jnp.diagonal(M)), least)
    return (
        jnp.where(rows > columns, M, (rows == columns).astype(M.dtype)) * lax.rsqrt(pivots)[:, None]
    )


def dense_gains(system: System) -> DenseGains:
    """The optimal gains of the whole grid, which must be on one device."""
    halo, (K, N) = system.halo, system.halo.grid

    def by_cell(M: Blocks) -> Float[Array, "a b cells 1"]:
        return halo.spread(M).reshape(*M.shape[:2], K * N, 1)

    def dense(M: Blocks, offset: Offset = CENTRE) -> Matrix:
        links = np.kron(np.eye(K, k=offset[0]), np.eye(N, k=offset[1])) > 0
        entries = jnp.where(links[None, :, None, :], by_cell(M).transpose(0, 2, 1, 3), 0)
        return entries.reshape(M.shape[0] * K * N, -1)

    def times(M: Blocks, X: Matrix) -> Matrix:
        """`dense(M) @ X`, without the zeros."""
        return matvec(by_cell(M), X.reshape(-1, K * N, X.shape[1])).reshape(-1, X.shape[1])

    def dense_A(t: Int[Array, ""] | int) -> Matrix:
        return total(dense(at_time(M, t), at) for at, M in system.A.blocks.items())

    constant = dense_A(0) if all(len(M) == 1 for M in system.A.blocks.values()) else None

    def step(P: Matrix, t: Int[Array, ""]) -> tuple[Matrix, DenseGains]:
        A, B, R = (
            dense_A(t) if constant is None else constant,
            *(at_time(M, t) for M in (system.B, system.R)),
        )
        if system.A.gate is not None:
            A = jnp.where(at_time(system.A.gate, t)[0], A, 0)
        BP = settle(times(transpose(B), P))
        root = inverse_root(dense(R) + times(transpose(B), BP.T))
        G = -_einsum("ba,bc->ac", root, _einsum("ab,bc->ac", root, BP))
        gain = _einsum("ab,bc->ac", G, A)
        F = A + times(B, gain)
        P = _einsum("ba,bc->ac", F, _einsum("ab,bc->ac", P, F))
        P += _einsum("ba,bc->ac", gain, times(R, gain))
        return dense(at_time(system.Q, t)) + (P + P.T) / 2, DenseGains(G, root)

    return lax.scan(step, dense(system.Q[-1]), jnp.arange(system.horizon), reverse=True)[1]
