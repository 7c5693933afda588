"""Which inputs obey both their bounds and their rate limits, to the last digit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._grid.blocks import Field
from .._grid.loops import vary
from .results import RESULTS, Checks
from .stages import Stages, during, is_proper, masked
from .table import absent_value

Range = tuple[Field, Field]


def within_rates(u: Array, previous: Array, least: Array | float, most: Array | float) -> Array:
    """`u`, clipped so that even the rounded `u - previous` is within limits. NaN limits nothing."""
    low, high = previous + least, previous + most
    low = jnp.where(low - previous < least, jnp.nextafter(low, jnp.inf), low)
    high = jnp.where(high - previous > most, jnp.nextafter(high, -jnp.inf), high)
    return jnp.fmin(jnp.fmax(u, low), high)


class RateLimits(NamedTuple):
    previous: Float[Array, "m K N"]
    changes: Range
    viable: Range  # within the bounds, and such that the later ones can still be met

    def enforce_on_copies(self, x: Field) -> Field:
        """The same states, with what the inputs' copies miss their limits by taken off."""
        copies = slice(1, 1 + len(self.changes[0])), slice(-len(self.previous), None)

        def forward(previous: Array, now: tuple) -> tuple[Array, Array]:
            u = within_rates(now[0], previous, *now[1])
            return u, u

        steps = jnp.clip(x[copies], *self.viable), self.changes
        return x.at[copies].set(lax.scan(forward, vary(self.previous, like=x), steps)[1])


def _viable(bounds: Range, changes: Range, slack: float) -> tuple[Range, Range]:
    """For u[-1], and for each later input. Each step back widens them by `slack` roundings."""
    share = slack * float(jnp.finfo(bounds[0].dtype).eps)

    def moved(bound: Array, change: Array, sign: int) -> Array:
        size = jnp.abs(bound) + jnp.abs(change)
        return bound - change + sign * share * jnp.where(jnp.isfinite(size), size, 0)

    def back(later: Range, now: tuple[Range, Range]) -> tuple[Range, Range]:
        (low, high), (least, most) = now
        low, high = jnp.maximum(later[0], low), jnp.minimum(later[1], high)
        return (moved(low, most, -1), moved(high, least, 1)), (low, high)

    free = vary(jnp.full(bounds[0].shape[1:], jnp.inf, bounds[0].dtype), like=(bounds, changes))
    return lax.scan(back, (-free, free), (bounds, changes), reverse=True)


def rate_limits_of(stages: Stages) -> tuple[RateLimits, Checks]:
    halo, m = stages.halo, stages.sizes[1]

    def limit(name: str) -> Field:
        given, fill = lax.stop_gradient(stages.vector(name, m)), absent_value(name)
        return masked(halo.inside()[None], during(given, stages.T, 0, stages.end, fill), fill)

    def checked(key: str) -> tuple[Range, Bool[Array, ""]]:
        proper = is_proper(low := limit(f"{key}_min"), high := limit(f"{key}_max"))
        return (jnp.where(proper, low, -jnp.inf), jnp.where(proper, high, jnp.inf)), halo.all(
            proper
        )

    (bounds, bounds_in_order), (changes, changes_in_order) = checked("u"), checked("du")
    previous = halo.spread(lax.stop_gradient(stages.data["u_previous"][0]))
    (least, most), (low, high) = _viable(bounds, changes, 2)
    reachable = (least <= previous) & (previous <= most) & jnp.all(low <= high, 0)
    low, high = (jnp.clip(end, *bounds) for end in _viable(bounds, changes, -2)[1])
    return RateLimits(*vary((previous, changes, (low, high)))), [
        (bounds_in_order, RESULTS.crossed_u_bounds),
        (changes_in_order, RESULTS.crossed_du_bounds),
        (halo.all(reachable), RESULTS.unreachable_u_bounds),
    ]
