"""Run the nonlinear dynamics near a plan, with each cell's own feedback to keep them there."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._grid.blocks import Blocks, Field, at_time, materialise, matvec
from .._grid.loops import vary
from .._grid.stencil import Stencil
from .._grid.sweep import flat_grid
from .._linear.slowest_mode import as_explicit
from .._methods.gains import CellGains, lumped_gains
from .._problem.lower import Limits, Lowered
from .._problem.point import BORDER, Point
from .._problem.system import System
from .cells import Arguments
from .implicit_step import next_root

# The least and the greatest values, with the keys of `Limits`.
Box = dict[str, tuple[Field, Field]]


def hard_box(limits: Limits) -> Box:
    return {
        key: (jnp.where(softness > 0, -jnp.inf, lower), jnp.where(softness > 0, jnp.inf, upper))
        for key, (lower, upper, softness) in limits.items()
    }


def clipped(point: Point, box: Box) -> Point:
    return point._replace(**{key: jnp.clip(getattr(point, key), *box[key]) for key in box})


class Feedback(NamedTuple):
    A: Stencil
    gains: CellGains
    cross: Blocks | None

    @staticmethod
    def of(system: System) -> "Feedback":
        _, decoupled, cross = as_explicit(system.blocks_alone()).decoupled()
        return Feedback(decoupled.A, lumped_gains(decoupled), cross)

    def __call__(self, t: Int[Array, ""], deviation: Field) -> Field:
        z = materialise(self.A.at_time(t)(deviation))
        u = self.gains.feedback(t, flat_grid(z, self.A.halo)).reshape(-1, *z.shape[1:])
        return u if self.cross is None else u - matvec(at_time(self.cross, t), deviation)


def rolled_out(
    lowered: Lowered, plan: Point, defects: Sequence[Field], box: Box, feedback: Feedback | None
) -> Point:
    """The states and inputs that leave only these defects, and what the box takes off."""
    program, system, terms = lowered.program, lowered.program.system, lowered.program.nonlinear
    (T, n, m), known = terms.sizes, program.start_and_offsets - defects[0]
    B, v = Stencil(system.input_blocks, None, system.halo), None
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

    first = vary(plan.x[0], like=(plan, program, box, feedback, defects))
    x, u = lax.scan(advance, first, jnp.arange(system.horizon, dtype=jnp.int32))[1]
    point = plan._replace(x=jnp.concatenate([first[None], x]), u=u)
    if system.border is None:
        return point
    missed = system.equations(*point.primal)[1] - program.rhs_at(point).price - defects[1]
    point = point._replace(border=point.border + system.border.of_totals(missed))
    return clipped(point, {BORDER: box[BORDER]})
