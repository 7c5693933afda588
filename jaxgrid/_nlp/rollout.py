"""Run the nonlinear dynamics near a plan, and find the point that a solve starts from."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .._jax.control import vary, when
from .._jax.trees import select
from .._kkt.gains import CellGains, as_explicit, lumped_gains
from .._linalg.blocks import Blocks, Field, materialise, matvec
from .._linalg.fields import at_time, grid_first, masked, pad_time, times
from .._ocp.border import segments_of
from .._ocp.limits import Limits, Multipliers
from .._ocp.lower import Lowered
from .._ocp.plans import Plan, cut_off, lacks, optimum_near, with_further_states, with_outputs
from .._ocp.system import BORDER, Point, System
from .._qp import settings
from .._qp.complementarity import projection, within_price
from .._topology.stencil import Stencil, flat_grid
from .functions import Arguments, first_input, inside
from .implicit_step import next_root

# The least and the greatest values, with the keys of `Limits`.
Ranges = dict[str, tuple[Field, Field]]


def hard_box(limits: Limits) -> Ranges:
    return {key: limit.only(limit.hard)[:2] for key, limit in limits.items()}


def clipped(point: Point, box: Ranges) -> Point:
    return point._replace(**{key: jnp.clip(getattr(point, key), *box[key]) for key in box})


class LocalPolicy(NamedTuple):
    A: Stencil
    gains: CellGains
    cross: Blocks | None

    @staticmethod
    def of(system: System) -> "LocalPolicy":
        _, decoupled, cross = as_explicit(system.blocks_alone()).decoupled()
        return LocalPolicy(decoupled.A, lumped_gains(decoupled), cross)

    def __call__(self, t: Int[Array, ""], deviation: Field) -> Field:
        z = materialise(self.A.at_time(t)(deviation))
        u = self.gains.feedback(t, flat_grid(z, self.A.topology)).reshape(-1, *z.shape[1:])
        return u if self.cross is None else u - matvec(at_time(self.cross, t), deviation)


def rolled_out(
    lowered: Lowered,
    plan: Point,
    defects: Sequence[Field],
    box: Ranges,
    feedback: LocalPolicy | None,
) -> Point:
    """The states and inputs that leave only these defects, and what the box takes off."""
    ocp, system, terms = lowered.ocp, lowered.ocp.system, lowered.ocp.nonlinear
    (T, n, m), known = terms.sizes, ocp.start_and_offsets - defects[0]
    B, v = Stencil(system.input_blocks, None, system.topology), None
    if system.border is not None:
        plan = clipped(plan, {BORDER: box[BORDER]})
        known, v = known + system.border.driven(plan.border), terms.variables(plan).v
    stored = [each for each in terms.outputs if each.place and each.place.totals is None]

    def within(key: str, t: Array, w: Field) -> Field:
        return jnp.clip(w, *(at_time(end, t) for end in box[key])) if key in box else w

    def advance(x: Field, t: Array) -> tuple[Field, tuple[Field, Field]]:
        u = plan.u[t] if feedback is None else plan.u[t] + feedback(t, x - plan.x[t])
        u, following = materialise(within("u", t, u)), known[t + 1]
        # Only the states that lowering has added have linear dynamics.
        if len(x) > n:
            following += system.A.at_time(t)(x) + B.at_time(t)(u)
        applied = within("x", t + 1, following)[-m:] if terms.in_changes else u
        given = x[None, :n], applied[None], None if v is None else at_time(v, t)[None]
        moved = terms.cells.at_time(t).next_state(*given)[0]
        following = following.at[:n].add(jnp.where(t < T, moved, 0))
        if terms.arriving is not None:
            step = terms.arriving.at_time(t), following[None, :n], Arguments(*given)
            found = next_root(*step)[0]
            following = following.at[:n].set(jnp.where(t < T, found, following[:n]))
        for output in stored:
            y = output.cells.at_time(t).next_state(*given[: 3 - output.with_state])[0]
            y = jnp.where(t < T + output.with_state, y, 0)
            following = following.at[slice(*output.place.rows)].add(y)
        following = materialise(within("x", t + 1, following))
        return following, (following, u)

    first = vary(plan.x[0], like=(plan, ocp, box, feedback, defects))
    x, u = lax.scan(advance, first, jnp.arange(system.horizon, dtype=jnp.int32))[1]
    point = plan._replace(x=jnp.concatenate([first[None], x]), u=u)
    if system.border is None:
        return point
    missed = system.equations(*point.primal)[1] - ocp.rhs_at(point).nu - defects[1]
    point = point._replace(border=point.border + system.border.of_totals(missed))
    return clipped(point, {BORDER: box[BORDER]})


def _nudged(idle: Field, sizes: tuple[int, ...], low: Field | float, high: Field | float) -> Field:
    """An input, moved unlike at each time: the multiples of the golden ratio never repeat."""
    places = np.arange(sizes[0] * sizes[1]).reshape(*sizes, 1, 1)
    shares = jnp.asarray(settings.START_PERTURBATION * (1 + places * 0.618034 % 1) / 2, idle.dtype)
    span = jnp.asarray(high - low, idle.dtype)
    return inside(idle + shares * jnp.where(span < jnp.inf, span, 1), low, high)


def _cold_plan(lowered: Lowered) -> Plan:
    """Near x0 and the idle input. At them, the linearised dynamics may be unable to move."""
    data, topology, T = lowered.given, lowered.given.topology, lowered.given.T
    (n, m), real, zero = data.sizes, topology.inside()[None], data.zeros(1)
    x0, (low, high) = masked(real, data.x0, 0), data.u_box.ends(zero)
    size = topology.max(jnp.abs(x0), (0, 2, 3))[None, :, None, None]
    # Unlike in each component, so that it breaks symmetries between them too.
    shares = jnp.asarray(settings.START_PERTURBATION / np.arange(1, n + 1), x0.dtype)[
        None, :, None, None
    ]
    x = inside(x0 + shares * jnp.where(size > 0, size, 1), *data.x_box.ends(zero))
    x = jnp.broadcast_to(x, (T + 1, n, *topology.shape))
    u = jnp.broadcast_to(_nudged(first_input(data), (T, m), low, high), (T, m, *topology.shape))
    plan = {"x": masked(real, x, 0), "u": u, "costate": jnp.zeros_like(x)}
    if (segment := segments_of(lowered.given).get("v")) is not None:
        ends = segment.box.ends(zero)
        plan["v"] = _nudged(
            inside(jnp.zeros(segment.shape, x.dtype), *ends), segment.shape[:2], *ends
        )
    return cut_off(plan, lowered)


def cold_start(lowered: Lowered) -> Point:
    ocp, point = lowered.ocp, with_further_states(lowered, _cold_plan(lowered))
    if ocp.border is None and not ocp.nonlinear.outputs:
        return point
    residual = jax.tree.map(jnp.subtract, ocp.rhs_at(point), ocp.system(point))
    return with_outputs(ocp, point, residual)


def finite_at_start(lowered: Lowered) -> dict[str, Bool[Array, "time K N"]]:
    """Where each function has a value and a derivative; outputs go by their numbers."""
    terms, point = lowered.ocp.nonlinear, admissible(lowered, cold_start(lowered))
    variables, found = terms.variables(point), {}
    names = ["dynamics", *(str(output.index) for output in terms.outputs), "dynamics"]
    for name, cells, given in zip(names, terms.all_cells, terms.arguments(variables), strict=False):
        A, B, _ = cells.jacobians(given)
        # No step moves x0, so a derivative there does not count.
        blocks = [masked(times(len(M)) > 0, M, 0) for M in A.values()] + list(B.values())
        values = cells.next_state(*given).sum(1) + sum(M.sum((1, 2)) for M in blocks)
        found[name] = found.get(name, True) & jnp.isfinite(values)
    costs, pull = jax.vjp(lambda x, u: terms.cells.costs(x, u, variables.v), *variables[:2])
    on_x, on_u = (each.sum(1) for each in pull(jnp.ones_like(costs)))
    finite = jnp.isfinite(costs + on_x.at[0].set(0) + pad_time(on_u, 0, 1))
    return found | {"cost": finite[:-1], "final_cost": finite[-1:]}


def admissible(lowered: Lowered, point: Point) -> Point:
    """Within the hard bounds and the rate limits, from x0. The first costate is no unknown."""
    point = clipped(point, hard_box(lowered.ocp.limits))
    x = point.x.at[0].set(lowered.ocp.start_and_offsets[0])
    if lowered.rates is not None:
        x = lowered.rates.enforce_on_copies(x)
    return point._replace(x=x, costate=point.costate.at[0].set(0))


def _on_their_limits(lowered: Lowered, point: Point, multipliers: Multipliers) -> Point:
    """A total or a function's output that has a multiplier misses its limit only by rounding."""
    limits = lowered.ocp.limits
    keys = limits.keys() & ({BORDER, "x"} if lowered.ocp.nonlinear.outputs else {BORDER})

    def placed(w: Field, y: Field, key: str) -> Field:
        at_limit = projection(limits[key], w, within_price(limits[key], y))
        return jnp.where((y != 0) & jnp.isfinite(at_limit), at_limit, w)

    return point._replace(**{k: placed(getattr(point, k), multipliers[k], k) for k in sorted(keys)})


class Start(NamedTuple):
    """A guess. If it lacks its states, they are simulated; the cold start supplies the rest."""

    point: Point
    given: Bool[Array, ""]  # whether it has anything at all

    @staticmethod
    def of(lowered: Lowered, guess: Plan) -> "Start":
        (no_x, no_u, no_v), cold = lacks(guess, lowered.given.topology), _cold_plan(lowered)
        pairs = [("x", no_x), ("u", no_u), *[("v", no_v)] * ("v" in cold)]
        guess = guess | {k: jnp.where(no, grid_first(cold[k]), guess[k]) for k, no in pairs}

        def simulated(point: Point) -> Point:
            box, none = hard_box(lowered.ocp.limits), list(map(jnp.zeros_like, point.dual))
            found = rolled_out(lowered, point, none, box, None)
            return select(jnp.isfinite(lowered.given.topology.sum(found.x)), found, point)

        point = admissible(lowered, _on_their_limits(lowered, *optimum_near(lowered, guess)))
        return Start(when(no_x & ~no_u, simulated, point), ~(no_x & no_u & no_v))
