"""Points that obey their hard bounds, and the one that a cold solve starts from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._constrained.penalty import projection
from .._grid.blocks import Field, at_time
from .._problem.lower import Limit, Lowered
from .._problem.plans import Optimum, Plan, lacks, optimum_near, with_further_states
from .._problem.stages import grid_first, masked
from .._problem.system import Point
from .._problem.table import Table, absent_value

# How far a start keeps from its bounds, and from x0, over their sizes.
_INSIDE, _NUDGE = 1e-2, 1e-3


def _inside(table: Table, key: str, value: Field) -> Field:
    """A model may have no value or no slope on a bound itself."""
    low, high = (table.get(name, absent_value(name)) for name in (f"{key}_min", f"{key}_max"))

    def room(bound: Field | float) -> Field:
        room = _INSIDE * jnp.minimum(high - low, jnp.maximum(jnp.abs(bound), 1))
        return jnp.where(jnp.isfinite(room), room, 0)

    return jnp.clip(value, low + room(low), high - room(high))


def first_input(table: Table) -> Field:
    """For a table with the grid last."""
    held = table.get("u_previous", table.get("u_ref", jnp.zeros_like(table["B"][:, 0])))
    return _inside(table, "u", held)


def _cold_plan(lowered: Lowered) -> Plan:
    """Every state stays near x0: not at it, which could be an equilibrium at the worst cost."""
    data, halo, T, _ = lowered.given
    (n, m), real = lowered.given.sizes, halo.inside()[None]
    x0 = masked(real, data["x0"], 0)
    size = halo.max(jnp.abs(x0), (0, 2, 3))[None, :, None, None]
    # Unlike in each component, so that it breaks symmetries between them too.
    nudge = (
        _NUDGE
        * jnp.where(size > 0, size, 1)
        / jnp.arange(1, n + 1, dtype=x0.dtype)[None, :, None, None]
    )
    x = jnp.broadcast_to(_inside(data, "x", x0 + nudge), (T + 1, n, *halo.tile))
    u = jnp.broadcast_to(first_input(data), (T, m, *halo.tile))
    return {"x": masked(real, x, 0), "u": u, "costate": jnp.zeros_like(x)}


def cold_start(lowered: Lowered) -> Optimum:
    zero = lowered.program.system.zero()
    multipliers = {key: getattr(zero, key) for key in lowered.program.limits}
    return with_further_states(lowered, _cold_plan(lowered)), multipliers


class Start(NamedTuple):
    """A guess, with the cold start in place of what it lacks."""

    z: Optimum
    given: Bool[Array, ""]  # whether it has anything at all
    has_states: Bool[Array, ""]

    @staticmethod
    def of(lowered: Lowered, guess: Plan) -> "Start":
        (no_x, no_u), cold = lacks(guess, lowered.given.halo), _cold_plan(lowered)
        pairs = [("x", no_x), ("u", no_u)]
        guess = guess | {k: jnp.where(no, grid_first(cold[k]), guess[k]) for k, no in pairs}
        # Its inputs may be simulated next, so they have to be within their limits.
        return Start(admissible(lowered, optimum_near(lowered, guess)), ~(no_x & no_u), ~no_x)


def admissible(lowered: Lowered, z: Optimum) -> Optimum:
    """Clipped to the hard bounds. An input keeps its multiplier only if it is on that bound."""
    point, multipliers = z[0], {}
    for key, limit in lowered.program.limits.items():
        w, y = getattr(point, key), z[1][key]
        w = jnp.where(limit.softness > 0, w, jnp.clip(w, limit.lower, limit.upper))
        named = projection(limit, w, y)
        multipliers[key] = jnp.where(named == w if key == "u" else jnp.isfinite(named), y, 0)
        point = point._replace(**{key: w})
    x = point.x.at[0].set(lowered.program.start_and_offsets[0])
    if lowered.rates is not None:
        x = lowered.rates.enforce_on_copies(x)
    return point._replace(x=x), multipliers


def simulated(lowered: Lowered, point: Point, defects: Field) -> Point:
    """With the states that its inputs lead to, less these defects, within their hard bounds."""
    program, limit = lowered.program, lowered.program.limits.get("x")
    x, u, _ = program.nonlinear.variables(point)
    n = x.shape[1]

    def clipped(states: Field, limit: Limit | None) -> Field:
        if limit is None:
            return states
        low, high, softness = (a[:, : states.shape[1]] for a in limit)
        return jnp.where(softness > 0, states, jnp.clip(states, low, high))

    def advance(state: Field, t: Array) -> tuple[Field, Field]:
        state = program.nonlinear.cells.at_time(t).next_state(state, u[t][None])
        state += program.start_and_offsets[t + 1, :n][None]
        now = jax.tree.map(lambda a: at_time(a, t + 1)[None], limit)
        state = clipped(state - defects[t + 1, :n][None], now)
        return state, state[0]

    x = point.x.at[1 : len(x), :n].set(lax.scan(advance, x[:1], jnp.arange(len(u)))[1])
    if (sinks := program.system.sinks) is not None:
        missed = program.system.constraint(x, point.u) + program.start_and_offsets - defects
        x = clipped(x + jnp.where(sinks, missed, 0), limit)
    return point._replace(x=x)
