"""The active set of a derivative, where a ramp at the rate limit fits exactly between two bounds.

The ramp's limits and the bounds at its ends are then dependent, and one amount can be added to all
of their multipliers. If the rate were a little lower, that amount would be the most that their
signs allow, and the limit that stops it would let go. This ratio test finds that one. All inputs
and all steps of a closed loop then differentiate the same side of the kink. The test is greedy, so
where a zigzag touches several bounds, it may find the active set of another nearby problem.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.control import vary
from .._linalg.blocks import Field, eps_of
from .._ocp.limits import ROUNDINGS, Limits, Multipliers
from .._ocp.plans import Optimum

_Inputs = Float[Array, "m K N"]
# A change is at its limit if it is within eps to this power, as a share of the input's size.
_TIGHT_EXP = 0.6


class _Room(NamedTuple):
    """How far some multipliers may all rise, and fall, before one changes its sign."""

    up: _Inputs
    down: _Inputs

    @staticmethod
    def of(y: Array, side: Array) -> "_Room":
        """`side` is 1 at an upper limit, -1 at a lower one, and 0 where they are equal."""
        return _Room(jnp.where(side < 0, -y, jnp.inf), jnp.where(side > 0, y, jnp.inf))

    def within(self, other: "_Room") -> "_Room":
        return _Room(*map(jnp.minimum, self, other))


class _Ramp(NamedTuple):
    anchored: Bool[Array, "m K N"]  # it has begun at the previous input or on an active bound
    height: _Inputs
    room: _Room


def _extended(ramp: _Ramp, now: tuple) -> tuple[_Ramp, tuple]:
    """By one step. Also gives what is added to a ramp that ends here, and whether one begins."""
    change, tight, room, y, fixed = now
    anchored, height, room = ramp.anchored & tight, ramp.height + change, ramp.room.within(room)
    side, held = jnp.where(fixed, 0, jnp.sign(y)), fixed | (y != 0)
    up, down = room.within(_Room.of(-y, -side))
    # Where a lower rate would be infeasible, only the other side has a derivative.
    added = jnp.where(jnp.where(height > 0, up < jnp.inf, down == jnp.inf), up, -down)
    added = jnp.where(anchored & held & jnp.isfinite(added), added, 0)
    begins = fixed | (y != added)
    rooms = zip(_Room.of(y - added, side), (room.up - added, room.down + added), strict=True)
    room = _Room(*(jnp.where(begins, *pair) for pair in rooms))
    return _Ramp(anchored | begins, jnp.where(begins, 0, height), room), (added, begins)


def _spread_back(later: _Inputs, now: tuple) -> tuple[_Inputs, tuple]:
    """What is added to the multiplier of this step's rate limit, and to that of the next."""
    added, begins = now
    own = added + jnp.where(begins, 0, later)
    return own, (own, later)


def on_the_slower_side(limits: Limits, z: Optimum, m: int) -> Multipliers:
    """Those of z, but zero where a limit lets go, and tiny where one that had none takes hold.

    The inputs of z are changes, and its last m states are their sums.
    """
    (point, y), rates, eps = z, limits["u"], eps_of(z[0].x)
    sums = slice(1, None), slice(-m, None)
    near = eps**_TIGHT_EXP * (jnp.abs(point.u) + jnp.abs(point.x[sums]))
    touching = point.u + near >= rates.upper, point.u - near <= rates.lower
    side = jnp.select([y["u"] != 0, *touching], [jnp.sign(y["u"]), 1.0, -1.0], 0.0)
    fixed = jnp.broadcast_to(limits["x"].fixed, point.x.shape)[sums]
    room = _Room.of(y["u"], jnp.where(rates.fixed, 0, side))
    steps, zero = (point.u, side != 0, room, y["x"][sums], fixed), jnp.zeros_like(point.u[0])
    first, zero = vary((_Ramp(zero == 0, zero, _Room.of(zero, zero)), zero), like=steps)
    ends = lax.scan(_extended, first, steps)[1]
    own, later = lax.scan(_spread_back, zero, ends, reverse=True)[1]

    def unless_cancelled(y: Field, more: Field, less: Field | float) -> Field:
        size = jnp.abs(y) + jnp.abs(less)
        return jnp.where(jnp.abs(y - less + more) <= ROUNDINGS * eps * size, 0, y)

    token = jnp.where(own == 0, 0, side * jnp.finfo(side.dtype).tiny)
    return {
        "u": jnp.where(y["u"] == 0, token, unless_cancelled(y["u"], own, 0.0)),
        "x": y["x"].at[sums].set(unless_cancelled(y["x"][sums], later, own)),
    }
