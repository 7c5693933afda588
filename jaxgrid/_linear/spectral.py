"""A preconditioner that solves the grid-averaged problem, one sine mode at a time."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._blocks import Blocks, Field, drop_first, drop_last, invert, matmul, settle, total, transpose
from .._halo import Offset
from .._stencil import CENTRE
from .iterate import Reduction
from .method import Preconditioner, refuse_sharded
from .schur import Schur, SchurReduction
from .system import System
from .time_line import Lines, Tridiagonal


def _sines(size: int, dtype: Any) -> Float[Array, "size size"]:
    """The orthonormal sine transform, which is its own inverse."""
    index = jnp.arange(1, size + 1)
    turns = (index[:, None] * index[None, :]) % (2 * size + 2)
    return (2 / (size + 1)) ** 0.5 * jnp.sin(turns.astype(dtype) * (jnp.pi / (size + 1)))


def sine_bases(system: System) -> tuple[Array, Array]:
    K, N = system.halo.grid
    return _sines(K, system.Q.dtype), _sines(N, system.Q.dtype)


def transform(field: Field, bases: tuple[Array, Array]) -> Field:
    along_rows = jnp.einsum("takn,nm->takm", field, bases[1], precision="highest")
    return jnp.einsum("lk,takm->talm", bases[0], along_rows, precision="highest")


def average(M: Blocks, offset: Offset = CENTRE) -> Blocks:
    """The mean over the cells whose neighbour at `offset` is in the grid."""
    for axis, step in zip((-2, -1), offset, strict=True):
        if step and M.shape[axis] > 1:
            M = jnp.delete(M, 0 if step < 0 else -1, axis)
    return jnp.mean(M, axis=(-2, -1), keepdims=True)


def mode_lines(schur: Schur) -> Lines:
    """Delta for each mode of the averaged problem, with opposite neighbours averaged too."""
    A, grid, dtype = schur.system.A, schur.system.halo.grid, schur.system.Q.dtype

    def symbol(offset: Offset) -> Array | float:
        if offset == CENTRE:
            return 1.0
        axis = 0 if offset[0] else 1
        angles = jnp.arange(1, grid[axis] + 1, dtype=dtype) * (jnp.pi / (grid[axis] + 1))
        return jnp.expand_dims(jnp.cos(angles), (0, 1, 2, 4 - axis))

    modes = settle(A.gated(total(average(M, at) * symbol(at) for at, M in A.blocks.items())))
    Q_inverse = average(schur.Q_inverse)
    Xi = settle(matmul(modes, drop_last(Q_inverse)))
    Psi = drop_first(Q_inverse) + average(schur.actuation) + matmul(Xi, transpose(modes))
    return invert(Q_inverse[0])[0], Psi, Xi


class InBasis(eqx.Module):
    """Tridiagonal systems in time, applied between two sine transforms."""

    lines: Tridiagonal
    bases: tuple[Array, Array]

    def __call__(self, schur: Schur, r: Field) -> Field:
        return transform(self.lines(schur, transform(r, self.bases)), self.bases)


class Spectral(Preconditioner):
    """Precondition Delta by the grid-averaged problem. It needs a positive definite Q.

    It is fastest when cells are alike and strongly, symmetrically coupled. Its sine transforms
    span the grid, so it cannot be sharded.
    """

    _needs_definite_Q: ClassVar[bool] = True

    def _prepare(self, system: System) -> Reduction:
        refuse_sharded("Spectral", system)
        schur = Schur(system)
        lines = Tridiagonal(mode_lines(schur), system)
        return SchurReduction(schur, InBasis(lines, sine_bases(system)))
