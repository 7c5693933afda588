"""A preconditioner that solves each cell's own block-tridiagonal system in time."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._blocks import (
    Blocks,
    Field,
    at_time,
    drop_last,
    invert,
    matmul,
    matvec,
    settle,
    transpose,
)
from .._stencil import CENTRE
from .iterate import Reduction
from .method import Preconditioner
from .schur import Schur, SchurReduction
from .system import System

# The inverse of the diagonal block at time 0, the diagonal at 1..T, and minus the subdiagonal.
Lines = tuple[Blocks, Blocks, Blocks]


def cell_lines(schur: Schur) -> Lines:
    A = schur.system.A
    Xi = A.gated(matmul(A.blocks[CENTRE], drop_last(schur.Q_inverse)))
    return schur.system.Q[0], schur.couplings([CENTRE])[0], Xi


class Tridiagonal(eqx.Module):
    """Block L D L' factors of one tridiagonal system in time for each cell."""

    D_inverse: Blocks
    Xi: Blocks

    def __init__(self, lines: Lines, system: System):
        first, Psi, Xi = lines

        def step(inverse: Blocks, t: Array) -> tuple[Blocks, Blocks]:
            link = at_time(Xi, t)
            D = at_time(Psi, t) - matmul(settle(matmul(link, inverse)), transpose(link))
            return invert(D)[0], inverse

        times = jnp.arange(system.horizon + 1)
        self.D_inverse = lax.scan(step, system.halo.spread(first), times)[1]
        self.Xi = Xi

    def __call__(self, schur: Schur, r: Field) -> Field:
        # Each sweep's last carry is unused, so the index into Xi may run off its end.
        def forward(owed: Field, step: tuple) -> tuple[Field, Field]:
            t, D_inverse, r = step
            y = settle(matvec(D_inverse, r + owed))
            return matvec(at_time(self.Xi, t), y), y

        def backward(owed: Field, step: tuple) -> tuple[Field, Field]:
            t, D_inverse, y = step
            delta = settle(y + matvec(D_inverse, owed))
            return matvec(transpose(at_time(self.Xi, t - 1)), delta), delta

        times, zero = jnp.arange(len(r)), jnp.zeros_like(r[0])
        y = lax.scan(forward, zero, (times, self.D_inverse, r))[1]
        return lax.scan(backward, zero, (times, self.D_inverse, y), reverse=True)[1]


class TimeLine(Preconditioner):
    """Precondition Delta by each cell's own system in time. It needs a positive definite Q.

    It does not mind unstable or underactuated dynamics, and is fastest when cells are loosely
    coupled.
    """

    _needs_definite_Q: ClassVar[bool] = True

    def _prepare(self, system: System) -> Reduction:
        schur = Schur.of(system)
        return SchurReduction(schur, Tridiagonal(cell_lines(schur), system))
