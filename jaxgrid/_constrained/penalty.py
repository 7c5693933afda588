"""The augmented Lagrangian of one set of bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._grid.blocks import Field
from .._problem.lower import Limit


class Penalty(NamedTuple):
    """1/2 stiffness (max(above, 0)^2 + min(below, 0)^2).

    `above` and `below` are the distances past bounds that the last multiplier has shifted. They
    are updated by increments: recomputed from w, their rounding would be magnified by the
    stiffness.
    """

    above: Field
    below: Field
    stiffness: Field

    @staticmethod
    def around(
        limit: Limit, w: Field, multiplier: Field, rho: Field, noise: Field | float
    ) -> "Penalty":
        """Distances below `noise` count as zero, since the stiffness would magnify them."""
        shift = multiplier / rho
        stiffness = 1 / (1 / rho + limit.softness)
        above, below = (
            jnp.where(jnp.abs(w - bound) > noise, w - bound, 0) + shift
            for bound in (limit.upper, limit.lower)
        )
        return Penalty(above, below, stiffness)

    def moved(self, step: Field) -> "Penalty":
        return Penalty(self.above + step, self.below + step, self.stiffness)

    def active(self) -> Bool[Array, "time a K N"]:
        return (self.above >= 0) | (self.below <= 0)

    def keeps_active_set(self, step: Field) -> Bool[Array, "time a K N"]:
        return self.moved(step).active() == self.active()

    def curvature(self, force: Field) -> Field:
        """The second derivative; and short of a bound, enough to keep `force` from reaching it.

        That is Coleman and Li's affine scaling. Without it, the first few bounds that a step meets
        cut it short, and a linear program takes hundreds of steps.
        """
        barrier = jnp.minimum(force / jnp.minimum(-self.above, self.below), self.stiffness)
        return jnp.where(self.active(), self.stiffness, barrier)

    def multiplier(self) -> Field:
        return self.stiffness * (jnp.maximum(self.above, 0) + jnp.minimum(self.below, 0))

    def kinks(self, step: Field) -> Field:
        """How far the multiplier after `step` is from its linear prediction."""
        above, below = self.above + step, self.below + step
        reached = jnp.maximum(above, 0) + jnp.minimum(below, 0)
        predicted = jnp.where(self.above >= 0, above, jnp.where(self.below <= 0, below, 0))
        return self.stiffness * (reached - predicted)


def projection(limit: Limit, w: Field, multiplier: Field) -> Field:
    """Where w belongs: on the bound that its multiplier names, or else between the bounds."""
    free = jnp.clip(w, limit.lower, limit.upper)
    bound = jnp.where(multiplier > 0, limit.upper, jnp.where(multiplier < 0, limit.lower, free))
    return bound + limit.softness * multiplier
