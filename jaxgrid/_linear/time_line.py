"""A preconditioner that solves each cell's own block-tridiagonal system in time."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from .._blocks import (
    Blocks,
    Field,
    drop_last,
    invert,
    matmul,
    settle,
)
from .._stencil import CENTRE
from .._sweep import Moment, Time, in_line, on_grid, product, sweep, write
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
        halo = system.halo
        first, Psi, Xi = (in_line(M, halo) for M in (halo.spread(lines[0]), *lines[1:]))

        def step(t: Time, following: Time, inverses: Blocks) -> Blocks:
            link = Moment(Xi, t)
            taken = product(settle(product(link, Moment(inverses, t))), link.T)
            return write(inverses, following, invert(settle(Moment(Psi, t).whole() - taken))[0])

        room = jnp.broadcast_to(first, (system.horizon + 1, *first.shape))
        self.D_inverse, self.Xi = sweep(step, room, system.horizon), Xi

    def __call__(self, schur: Schur, r: Field) -> Field:
        halo = schur.system.halo
        r = in_line(r, halo)

        # What is owed after the last time is unused, so its indices may run off the end.
        def forward(t: Time, following: Time, carry: tuple[Field, Field]) -> tuple[Field, Field]:
            owed, y = carry
            y = write(y, t, product(Moment(self.D_inverse, t), owed))
            return Moment(r, following).whole() + product(Moment(self.Xi, t), Moment(y, t)), y

        def backward(t: Time, following: Time, delta: Field) -> Field:
            owed = settle(product(Moment(self.Xi, t).T, Moment(delta, following)))
            gained = product(Moment(self.D_inverse, t), owed)
            return write(delta, t, Moment(delta, t).whole() + gained)

        y = sweep(forward, (r[0], jnp.zeros_like(r)), len(r))[1]
        return on_grid(sweep(backward, y, len(r) - 1, reverse=True), halo)


class TimeLine(Preconditioner):
    """Precondition Delta by each cell's own system in time. It needs a positive definite Q.

    It does not mind unstable or underactuated dynamics, and is fastest when cells are loosely
    coupled.
    """

    _needs_definite_Q: ClassVar[bool] = True

    def _prepare(self, system: System) -> Reduction:
        schur = Schur.of(system)
        return SchurReduction(schur, Tridiagonal(cell_lines(schur), system))
