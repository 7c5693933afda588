"""What the solvers need to know about a cost before they start."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._blocks import add_diagonal, diagonal, invert
from .._results import RESULTS, first_failure
from .._stencil import CENTRE
from .system import System


class Survey(NamedTuple):
    convex: Bool[Array, ""]
    definite: Bool[Array, ""]  # Q - S R^-1 S' is, beyond rounding
    invertible: Bool[Array, ""]  # and comfortably so
    # A positive cost per squared unit of each component of x and u.
    Q: Float[Array, " n"]
    R: Float[Array, " m"]

    def verdict(self, so_far: RESULTS, needs_definite: bool) -> RESULTS:
        """`so_far` if it is a failure, or else what is wrong with the cost."""
        return first_failure(
            (so_far == RESULTS.successful, so_far),
            (self.convex, RESULTS.nonconvex),
            (self.definite | (not needs_definite), RESULTS.semidefinite),
        )


def _weights(system: System) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
    """A state that Q ignores takes the weight of what it drives, or else the largest weight."""

    def peak(data: Array) -> Array:
        return system.halo.max(jnp.max(jnp.abs(data), axis=(0, -2, -1)))

    A, B = peak(system.A.blocks[CENTRE]), peak(system.B)
    Q, R = peak(diagonal(system.Q)), peak(diagonal(system.R))
    for _ in range(2):
        Q = jnp.where(Q > 0, Q, jnp.max(A**2 * Q[:, None], axis=0))
    reach = jnp.max(B**2 / R[None, :])
    otherwise = jnp.where(jnp.max(Q) > 0, jnp.max(Q), jnp.where(reach > 0, 1 / reach, R[0]))
    return jnp.where(Q > 0, Q, otherwise), R


def survey_of(system: System) -> Survey:
    limits = jnp.finfo(system.Q.dtype)
    rounding = 4 * limits.eps * (system.Q.shape[1] + system.R.shape[1])
    size = jnp.abs(diagonal(system.Q))
    slack = (
        rounding * size + limits.eps * jnp.max(size, 1, keepdims=True) + limits.tiny / limits.eps
    )
    Q = system.decoupled()[0].Q
    raised, lowered = invert(
        jnp.stack([add_diagonal(Q, slack), add_diagonal(Q, -rounding * size)])
    )[1]

    def positive(margin: Array) -> Bool[Array, ""]:
        return system.halo.all(margin > 0)

    return Survey(
        positive(raised) & positive(invert(system.R)[1] - limits.eps * jnp.abs(diagonal(system.R))),
        positive(lowered),
        positive(lowered - limits.eps**0.5 * size),
        *_weights(system),
    )
