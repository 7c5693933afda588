"""A preconditioner that solves each cell's own block-tridiagonal system in time."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from .._grid.blocks import (
    Blocks,
    Field,
    drop_last,
    invert,
    materialise,
    matmul,
)
from .._grid.stencil import CENTRE
from .._grid.sweep import Time, TimeSlice, flat_grid, product, sweep, unflat_grid, write
from .._linear.iterate import Reduction
from .._linear.method import Preconditioner
from .._problem.system import System
from .schur import Schur, SchurReduction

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
        halo = system.halo
        first, Psi, Xi = (flat_grid(M, halo) for M in (halo.spread(lines[0]), *lines[1:]))

        def step(t: Time, following: Time, inverses: Blocks) -> Blocks:
            link = TimeSlice(Xi, t)
            taken = product(materialise(product(link, TimeSlice(inverses, t))), link.T)
            return write(
                inverses, following, invert(materialise(TimeSlice(Psi, t).whole() - taken))[0]
            )

        room = jnp.broadcast_to(first, (system.horizon + 1, *first.shape))
        self.D_inverse, self.Xi = sweep(step, room, system.horizon), Xi

    def __call__(self, schur: Schur, r: Field) -> Field:
        halo = schur.system.halo
        r = flat_grid(r, halo)

        # What is owed after the last time is unused, so its indices may run off the end.
        def forward(t: Time, following: Time, carry: tuple[Field, Field]) -> tuple[Field, Field]:
            owed, y = carry
            y = write(y, t, product(TimeSlice(self.D_inverse, t), owed))
            return TimeSlice(r, following).whole() + product(
                TimeSlice(self.Xi, t), TimeSlice(y, t)
            ), y

        def backward(t: Time, following: Time, delta: Field) -> Field:
            owed = materialise(product(TimeSlice(self.Xi, t).T, TimeSlice(delta, following)))
            gained = product(TimeSlice(self.D_inverse, t), owed)
            return write(delta, t, TimeSlice(delta, t).whole() + gained)

        y = sweep(forward, (r[0], jnp.zeros_like(r)), len(r))[1]
        return unflat_grid(sweep(backward, y, len(r) - 1, reverse=True), halo)


class TimeLine(Preconditioner):
    """Precondition Delta by each cell's own system in time. It needs a positive definite Q.

    It does not mind unstable or underactuated dynamics, and is fastest when cells are loosely
    coupled.
    """

    _needs_definite_Q: ClassVar[bool] = True

    def _prepare(self, system: System) -> Reduction:
        schur = Schur.of(system)
        return SchurReduction(schur, Tridiagonal(cell_lines(schur), system))
