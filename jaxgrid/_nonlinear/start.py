"""Points that obey their hard bounds, and the one that a cold solve starts from."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._constrained import constants
from .._grid.blocks import Field
from .._grid.loops import when
from .._grid.trees import select
from .._problem.lower import Lowered
from .._problem.plans import Plan, lacks, optimum_near, with_further_states
from .._problem.stages import grid_first, masked
from .._problem.system import Point
from .._problem.table import Table, absent_value
from .rollout import clipped, hard_box, rolled_out


def inside(value: Field, low: Field | float, high: Field | float) -> Field:
    """A model may have no value or no slope on a bound itself."""

    def room(bound: Field | float) -> Field:
        room = constants.INSIDE * jnp.minimum(high - low, jnp.maximum(jnp.abs(bound), 1))
        return jnp.where(jnp.isfinite(room), room, 0)

    return jnp.clip(value, low + room(low), high - room(high))


def _range(table: Table, key: str) -> list[Field | float]:
    return [table.get(name, absent_value(name)) for name in (f"{key}_min", f"{key}_max")]


def first_input(table: Table) -> Field:
    """For a table with the grid last."""
    held = table.get("u_previous", table.get("u_ref", jnp.zeros_like(table["B"][:, 0])))
    return inside(held, *_range(table, "u"))


def _cold_plan(lowered: Lowered) -> Plan:
    """Near x0 and the idle input. At them, the linearised dynamics may be unable to move."""
    data, halo, T, _ = lowered.given
    (n, m), real = lowered.given.sizes, halo.inside()[None]
    x0, (low, high) = masked(real, data["x0"], 0), _range(data, "u")
    size = halo.max(jnp.abs(x0), (0, 2, 3))[None, :, None, None]
    # Unlike in each component, so that it breaks symmetries between them too.
    shares = jnp.asarray(constants.NUDGE / np.arange(1, n + 1), x0.dtype)[None, :, None, None]
    x = inside(x0 + shares * jnp.where(size > 0, size, 1), *_range(data, "x"))
    # And for inputs, unlike at each time: the multiples of the golden ratio never repeat.
    shares = constants.NUDGE * (1 + np.arange(T * m).reshape(T, m, 1, 1) * 0.618034 % 1) / 2
    span = jnp.asarray(high - low, x0.dtype)
    u = first_input(data) + jnp.asarray(shares, x0.dtype) * jnp.where(span < jnp.inf, span, 1)
    x = jnp.broadcast_to(x, (T + 1, n, *halo.tile))
    u = jnp.broadcast_to(inside(u, low, high), (T, m, *halo.tile))
    return {"x": masked(real, x, 0), "u": u, "costate": jnp.zeros_like(x)}


def cold_start(lowered: Lowered) -> Point:
    return with_further_states(lowered, _cold_plan(lowered))


def admissible(lowered: Lowered, point: Point) -> Point:
    """Within the hard bounds and the rate limits, from x0. The first costate is no unknown."""
    x, u, costate = clipped(point, hard_box(lowered.program.limits))
    x = x.at[0].set(lowered.program.start_and_offsets[0])
    if lowered.rates is not None:
        x = lowered.rates.enforce_on_copies(x)
    return Point(x, u, costate.at[0].set(0))


class Start(NamedTuple):
    """A guess. If it lacks its states, they are simulated; the cold start supplies the rest."""

    point: Point
    given: Bool[Array, ""]  # whether it has anything at all

    @staticmethod
    def of(lowered: Lowered, guess: Plan) -> "Start":
        (no_x, no_u), cold = lacks(guess, lowered.given.halo), _cold_plan(lowered)
        pairs = [("x", no_x), ("u", no_u)]
        guess = guess | {k: jnp.where(no, grid_first(cold[k]), guess[k]) for k, no in pairs}

        def simulated(point: Point) -> Point:
            box, none = hard_box(lowered.program.limits), jnp.zeros_like(point.x)
            found = rolled_out(lowered, point, none, box, None)
            return select(jnp.isfinite(lowered.given.halo.sum(found.x)), found, point)

        point = admissible(lowered, optimum_near(lowered, guess)[0])
        return Start(when(no_x & ~no_u, simulated, point), ~(no_x & no_u))
