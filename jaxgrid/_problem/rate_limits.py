"""Which inputs obey both their bounds and their rate limits, to the last digit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._grid.blocks import Field
from .._grid.loops import vary
from .results import RESULTS
from .stages import Stages, corrected, during, is_proper
from .table import absent_value


def within_rates(u: Array, previous: Array, least: Array | float, most: Array | float) -> Array:
    """`u`, clipped so that even the rounded `u - previous` is within limits. NaN limits nothing."""
    low, high = previous + least, previous + most
    low = jnp.where(low - previous < least, jnp.nextafter(low, jnp.inf), low)
    high = jnp.where(high - previous > most, jnp.nextafter(high, -jnp.inf), high)
    return jnp.fmin(jnp.fmax(u, low), high)


class RateLimits(NamedTuple):
    """Each has T times and all cells."""

    u_min: Field
    u_max: Field
    du_min: Field
    du_max: Field
    previous: Array

    @staticmethod
    def of(stages: Stages) -> tuple["RateLimits", list[tuple[Bool[Array, ""], RESULTS]]]:
        """Also returns the checks on their values."""
        T, m, halo, limits, checks = stages.T, stages.sizes[1], stages.halo, [], []
        for key, failure in [("u", RESULTS.crossed_u_bounds), ("du", RESULTS.crossed_du_bounds)]:
            low, high = (
                during(stages.vector(name, m), T, 0, stages.end, absent_value(name))
                for name in (f"{key}_min", f"{key}_max")
            )
            proper = is_proper(low, high)
            limits += [jnp.where(proper, low, -jnp.inf), jnp.where(proper, high, jnp.inf)]
            checks.append((halo.all(proper), failure))
        arrays = map(halo.spread, [*limits, stages.data["u_previous"][0]])
        found = RateLimits(*vary(lax.stop_gradient(tuple(arrays))))
        return found, [*checks, (halo.all(found._are_reachable()), RESULTS.unreachable_u_bounds)]

    def _viable(self, slack: float) -> tuple[tuple[Array, Array], tuple[Field, Field]]:
        """The range of `previous`, and of each input, from which all later bounds can be met.

        Each step back widens it by `slack` roundings.
        """
        share = slack * float(jnp.finfo(self.previous.dtype).eps)

        def moved(bound: Array, limit: Array, sign: int) -> Array:
            size = jnp.abs(bound) + jnp.abs(limit)
            return bound - limit + sign * share * jnp.where(jnp.isfinite(size), size, 0)

        def back(later: tuple[Array, Array], now: tuple) -> tuple[tuple, tuple]:
            low, high = jnp.maximum(later[0], now[0]), jnp.minimum(later[1], now[1])
            return (moved(low, now[3], -1), moved(high, now[2], 1)), (low, high)

        free = jnp.full_like(self.previous, jnp.inf)
        return lax.scan(back, vary((-free, free), like=self), self[:4], reverse=True)

    def _are_reachable(self) -> Bool[Array, "m K N"]:
        (least, most), (low, high) = self._viable(2)
        return (least <= self.previous) & (self.previous <= most) & jnp.all(low <= high, 0)

    def enforce(self, u: Field) -> Field:
        """The same plan, with what it misses them by taken off."""
        viable = jnp.clip(lax.stop_gradient(u), *self._viable(-2)[1])

        def forward(previous: Array, now: tuple) -> tuple[Array, Array]:
            return (within_rates(now[0], previous, *now[1:]),) * 2

        steps = jnp.clip(viable, self.u_min, self.u_max), self.du_min, self.du_max
        return corrected(u, lax.scan(forward, vary(self.previous, like=u), steps)[1])
