"""Points that obey their hard bounds, and the one that a cold solve starts from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._constrained import constants
from .._constrained.complementarity import projection
from .._grid.blocks import Field
from .._grid.loops import when
from .._grid.trees import select
from .._problem.lower import Lowered, Multipliers
from .._problem.plans import Plan, lacks, optimum_near, with_further_states, with_outputs
from .._problem.point import BORDER, Point
from .._problem.stages import grid_first, masked
from .._problem.totals import slots_of
from .idle import first_input, inside, range_of
from .rollout import clipped, hard_box, rolled_out


def _nudged(idle: Field, sizes: tuple[int, ...], low: Field | float, high: Field | float) -> Field:
    """An input, moved unlike at each time: the multiples of the golden ratio never repeat."""
    places = np.arange(sizes[0] * sizes[1]).reshape(*sizes, 1, 1)
    shares = jnp.asarray(constants.NUDGE * (1 + places * 0.618034 % 1) / 2, idle.dtype)
    span = jnp.asarray(high - low, idle.dtype)
    return inside(idle + shares * jnp.where(span < jnp.inf, span, 1), low, high)


def _cold_plan(lowered: Lowered) -> Plan:
    """Near x0 and the idle input. At them, the linearised dynamics may be unable to move."""
    data, halo, T, _ = lowered.given
    (n, m), real = lowered.given.sizes, halo.inside()[None]
    x0, (low, high) = masked(real, data["x0"], 0), range_of(data, "u")
    size = halo.max(jnp.abs(x0), (0, 2, 3))[None, :, None, None]
    # Unlike in each component, so that it breaks symmetries between them too.
    shares = jnp.asarray(constants.NUDGE / np.arange(1, n + 1), x0.dtype)[None, :, None, None]
    x = inside(x0 + shares * jnp.where(size > 0, size, 1), *range_of(data, "x"))
    x = jnp.broadcast_to(x, (T + 1, n, *halo.tile))
    u = jnp.broadcast_to(_nudged(first_input(data), (T, m), low, high), (T, m, *halo.tile))
    plan = {"x": masked(real, x, 0), "u": u, "costate": jnp.zeros_like(x)}
    if (slot := slots_of(lowered.given).get("v")) is not None:
        ends = range_of(data, "v")
        plan["v"] = _nudged(inside(jnp.zeros(slot.shape, x.dtype), *ends), slot.shape[:2], *ends)
    return plan


def cold_start(lowered: Lowered) -> Point:
    program, point = lowered.program, with_further_states(lowered, _cold_plan(lowered))
    if program.border is None and not program.nonlinear.outputs:
        return point
    residual = jax.tree.map(jnp.subtract, program.rhs_at(point), program.system(point))
    return with_outputs(program, point, residual)


def admissible(lowered: Lowered, point: Point) -> Point:
    """Within the hard bounds and the rate limits, from x0. The first costate is no unknown."""
    point = clipped(point, hard_box(lowered.program.limits))
    x = point.x.at[0].set(lowered.program.start_and_offsets[0])
    if lowered.rates is not None:
        x = lowered.rates.enforce_on_copies(x)
    return point._replace(x=x, costate=point.costate.at[0].set(0))


def _on_their_limits(lowered: Lowered, point: Point, multipliers: Multipliers) -> Point:
    """A total or a function's output that has a multiplier misses its limit only by rounding."""
    limits = lowered.program.limits
    keys = limits.keys() & ({BORDER, "x"} if lowered.program.nonlinear.outputs else {BORDER})

    def placed(w: Field, y: Field, key: str) -> Field:
        at_limit = projection(limits[key], w, y)
        return jnp.where((y != 0) & jnp.isfinite(at_limit), at_limit, w)

    return point._replace(**{k: placed(getattr(point, k), multipliers[k], k) for k in sorted(keys)})


class Start(NamedTuple):
    """A guess. If it lacks its states, they are simulated; the cold start supplies the rest."""

    point: Point
    given: Bool[Array, ""]  # whether it has anything at all

    @staticmethod
    def of(lowered: Lowered, guess: Plan) -> "Start":
        (no_x, no_u), cold = lacks(guess, lowered.given.halo), _cold_plan(lowered)
        pairs = [("x", no_x), ("u", no_u), *[("v", no_u)] * ("v" in cold)]
        guess = guess | {k: jnp.where(no, grid_first(cold[k]), guess[k]) for k, no in pairs}

        def simulated(point: Point) -> Point:
            box, none = hard_box(lowered.program.limits), list(map(jnp.zeros_like, point.dual))
            found = rolled_out(lowered, point, none, box, None)
            return select(jnp.isfinite(lowered.given.halo.sum(found.x)), found, point)

        point = admissible(lowered, _on_their_limits(lowered, *optimum_near(lowered, guess)))
        return Start(when(no_x & ~no_u, simulated, point), ~(no_x & no_u))
