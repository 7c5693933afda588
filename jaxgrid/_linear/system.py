"""The optimality (KKT) conditions of a grid LQ problem, as a symmetric linear system."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._blocks import (
    Blocks,
    Field,
    add_diagonal,
    diagonal,
    drop_last,
    invert,
    matmul,
    matvec,
    pad_time,
    symmetric,
    transpose,
)
from .._halo import Halo
from .._stencil import CENTRE, Stencil


class Point(NamedTuple):
    """The unknowns, or the conditions paired with them: stationarity in x and u, and dynamics."""

    x: Float[Array, "T+1 n K N"]
    u: Float[Array, "T m K N"]
    costate: Float[Array, "T+1 n K N"]


class System(eqx.Module):
    """The matrix [[H, C'], [C, 0]] with H = [[Q, S], [S', R]].

    C maps (x, u) to -x[0] and A x[t] + B u[t] - x[t+1]; it is the paper's [A~, B~].
    """

    A: Stencil
    A_transposed: Stencil
    B: Blocks
    Q: Blocks
    R: Blocks
    S: Blocks | None
    horizon: int = eqx.field(static=True)

    @property
    def halo(self) -> Halo:
        return self.A.halo

    def hessian(self, x: Field, u: Field) -> tuple[Field, Field]:
        Hx, Hu = matvec(self.Q, x), matvec(self.R, u)
        if self.S is None:
            return Hx, Hu
        return Hx + pad_time(matvec(self.S, u), 0, 1), Hu + matvec(transpose(self.S), x[:-1])

    def constraint(self, x: Field, u: Field) -> Field:
        return pad_time(self.A(x[:-1]) + matvec(self.B, u), 1, 0) - x

    def constraint_transposed(self, costate: Field) -> tuple[Field, Field]:
        later = costate[1:]
        return pad_time(self.A_transposed(later), 0, 1) - costate, matvec(transpose(self.B), later)

    def __call__(self, point: Point) -> Point:
        Hx, Hu = self.hessian(point.x, point.u)
        Cx, Cu = self.constraint_transposed(point.costate)
        return Point(Hx + Cx, Hu + Cu, self.constraint(point.x, point.u))

    def stiffened(self, on_x: Field | None, on_u: Field | None) -> "System":
        """The system with these added to the diagonals of Q and R."""
        Q = self.Q if on_x is None else add_diagonal(self.Q, on_x)
        R = self.R if on_u is None else add_diagonal(self.R, on_u)
        return System(self.A, self.A_transposed, self.B, Q, R, self.S, self.horizon)

    def decoupled(self) -> tuple["System", Blocks | None]:
        """The same system in the input u + F x, which has no cross term, and F = R^-1 S'."""
        if self.S is None:
            return self, None
        F = matmul(invert(self.R)[0], transpose(self.S))
        taken = symmetric(matmul(self.S, F))
        Q = self.Q - pad_time(jnp.broadcast_to(taken, (self.horizon, *taken.shape[1:])), 0, 1)
        own = self.A.blocks[CENTRE] - matmul(self.B, F)
        A, A_transposed = (
            Stencil(stencil.blocks | {CENTRE: M}, stencil.gate, self.halo)
            for stencil, M in [(self.A, own), (self.A_transposed, transpose(own))]
        )
        return System(A, A_transposed, self.B, Q, self.R, None, self.horizon), F

    def convexity(self) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
        """Whether the cost is convex, and whether strictly so, to within rounding."""
        limits = jnp.finfo(self.Q.dtype)
        rounding = 4 * limits.eps * (self.Q.shape[1] + self.R.shape[1])
        size = jnp.abs(diagonal(self.Q))
        largest = jnp.max(size, axis=1, keepdims=True)
        slack = rounding * size + limits.eps * largest + limits.tiny / limits.eps
        Q = self.decoupled()[0].Q
        pivots = invert(jnp.stack([add_diagonal(Q, slack), add_diagonal(Q, -rounding * size)]))[1]
        R_definite = self.halo.all(invert(self.R)[1] > limits.eps * jnp.abs(diagonal(self.R)))
        return R_definite & self.halo.all(pivots[0] > 0), self.halo.all(pivots[1] > 0)

    def weights(self) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
        """A positive cost per squared unit of each state and input component.

        A state that Q ignores takes the weight of what it drives, or else of what drives it.
        """

        def peak(M: Blocks) -> Float[Array, "a b"]:
            return self.halo.max(jnp.max(jnp.abs(M), axis=(0, -2, -1)))

        A = peak(self.A.blocks[CENTRE])
        B, Q, R = peak(self.B), jnp.diag(peak(drop_last(self.Q))), jnp.diag(peak(self.R))
        for _ in range(2):
            Q = jnp.where(Q > 0, Q, jnp.max(A**2 * Q[:, None], axis=0))
        reach = jnp.max(B**2 / R[None, :], axis=1)
        otherwise = jnp.where(
            jnp.max(Q) > 0, jnp.max(Q), jnp.where(jnp.max(reach) > 0, 1 / jnp.max(reach), R[0])
        )
        return jnp.where(Q > 0, Q, otherwise), R
