"""A preconditioner that solves the grid-averaged problem, one sine mode at a time."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._blocks import (
    Blocks,
    Field,
    diagonal,
    drop_first,
    drop_last,
    invert,
    matmul,
    settle,
    total,
    transpose,
)
from .._halo import Offset
from .._stencil import CENTRE
from .iterate import Reduction
from .method import Preconditioner, refuse_sharded
from .schur import Schur, SchurReduction
from .survey import Survey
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


def _transform(field: Field, bases: tuple[Array, Array]) -> Field:
    along_rows = jnp.einsum("takn,nm->takm", field, bases[1], precision="highest")
    return jnp.einsum("lk,takm->talm", bases[0], along_rows, precision="highest")


def _average(M: Blocks, offset: Offset = CENTRE) -> Blocks:
    """The mean over the cells whose neighbour at `offset` is in the grid."""
    counted = np.ones(M.shape[-2:], M.dtype)
    for axis, step in enumerate(offset):
        if step and counted.shape[axis] > 1:
            counted.swapaxes(0, axis)[0 if step < 0 else -1] = 0
    shares = (counted / counted.sum()).ravel()
    return jnp.dot(M.reshape(*M.shape[:-2], -1), shares, precision="highest")[..., None, None]


def misfit(system: System, survey: Survey) -> Float[Array, ""]:
    """What the averaged problem leaves out, over what `TimeLine` leaves out: the coupling.

    Both are mean squares in units where the weights are 1. It is 0 if `Spectral` is exact.
    """
    grid = system.halo.grid
    x, u = jnp.sqrt(survey.Q), jnp.sqrt(survey.R)
    blocks = {
        (i, j): M for (i, j), M in system.A.blocks.items() if abs(i) < grid[0] and abs(j) < grid[1]
    }

    def moments(M: Blocks, at: Offset = CENTRE) -> tuple[Array, Array]:
        return _average(M, at)[..., 0, 0], _average(M * M, at)[..., 0, 0]

    def size(squares: Array, rows: Array, columns: Array) -> Float[Array, ""]:
        return jnp.sum(jnp.mean(squares, 0) * (rows[:, None] / columns[None, :]) ** 2)

    found = {at: moments(M, at) for at, M in blocks.items()}
    coupling = total([0 * found[CENTRE][1], *(found[at][1] for at in found if at != CENTRE)])
    left_out = total(
        square - mean * (mean + found.get((-i, -j), (0,))[0]) / 2
        for (i, j), (mean, square) in found.items()
    )
    mean, square = moments(system.B)
    left_out = size(left_out, x, x) + size(square - mean**2, x, u)
    for weight in (system.Q, system.R):
        # Extremes count here, since one stiff cell is enough to spoil the average.
        entries = diagonal(weight)
        high, low = jnp.max(entries, (-2, -1)), jnp.min(entries, (-2, -1))
        left_out += 0.01 * jnp.max(jnp.where(high > low, (high - low) / low, 0))
    return left_out / size(coupling, x, x)


def mode_lines(schur: Schur) -> Lines:
    """Delta for each mode of the averaged problem, with opposite neighbours averaged too."""
    A, grid, dtype = schur.system.A, schur.system.halo.grid, schur.system.Q.dtype

    def symbol(offset: Offset) -> Array | float:
        if offset == CENTRE:
            return 1.0
        axis = 0 if offset[0] else 1
        angles = jnp.arange(1, grid[axis] + 1, dtype=dtype) * (jnp.pi / (grid[axis] + 1))
        return jnp.expand_dims(jnp.cos(angles), (0, 1, 2, 4 - axis))

    modes = settle(A.gated(total(_average(M, at) * symbol(at) for at, M in A.blocks.items())))
    Q_inverse = _average(schur.Q_inverse)
    Xi = settle(matmul(modes, drop_last(Q_inverse)))
    Psi = drop_first(Q_inverse) + _average(schur.actuation) + matmul(Xi, transpose(modes))
    return invert(Q_inverse[0])[0], Psi, Xi


class InBasis(eqx.Module):
    """Tridiagonal systems in time, applied between two sine transforms if `on`."""

    lines: Tridiagonal
    bases: tuple[Array, Array]
    on: Bool[Array, ""]

    def __call__(self, schur: Schur, r: Field) -> Field:
        def turn(field: Field) -> Field:
            return lax.cond(self.on, lambda: _transform(field, self.bases), lambda: field)

        return turn(self.lines(schur, turn(r)))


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
        return SchurReduction(schur, InBasis(lines, sine_bases(system), jnp.array(True)))
