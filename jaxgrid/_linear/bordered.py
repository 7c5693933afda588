"""Solve a system that has a border, with any method for its grid.

It is flexible GMRES on the whole. Each of its steps estimates the prices and the shared inputs
from the border's Schur complement, and has the method solve the grid for those, roughly.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._grid.krylov import Basis, Best
from .._grid.loops import while_loop
from .._problem.point import Point
from .._problem.system import System
from .border_schur import BorderSchur, left_for_grid
from .minimal_residual import Scaling
from .progress import Correction, Progress, Rate, StallLimit, StoppingRule

# The factor by which a solve of the grid shrinks its residual. A step gains a digit or two at best,
# so more would be wasted. While the steps gain nothing, each multiplies it by the second figure.
_GAIN, _TIGHTER = 0.02, 0.7
# GMRES keeps as many directions as fit in this many numbers, within these limits. They are cleared
# for each solve, which on a large grid would soon cost more than the few steps that it takes.
_ROOM, _DIRECTIONS = 400_000, (16, 120)

Corrector = Callable[[Point, StoppingRule, Progress], Correction]


class _State(NamedTuple):
    basis: Basis
    best: Best
    rate: Rate
    able: Bool[Array, ""]  # the method has not failed
    progress: Progress


def _with_totals(system: System, units: Point, residual: Point, step: Point) -> Point:
    """Each total's variable from its own condition if it is stiff, and else from its equation."""
    border = system.border
    assert border is not None and border.give is not None
    stiff = border.diagonal * units.border**2 > 1
    held = (residual.border + step.price) / jnp.where(stiff, border.diagonal, 1)
    free = border.sums(*step.primal) - border.give * step.price - residual.price
    return step._replace(border=step.border + border.of_totals(jnp.where(stiff, held, free)))


def correct_with_border(
    system: System,
    schur: BorderSchur,
    units: Point,
    on_grid: Corrector,
    rhs: Point,
    stopping: StoppingRule,
    progress: Progress,
) -> Correction:
    """Solve `system(point) = rhs` approximately. `units` are the unknowns' natural sizes."""
    border, scaling = system.border, Scaling.of(system, units, rhs)
    assert border is not None
    b, eps = scaling.rhs, float(jnp.finfo(rhs.x.dtype).eps)
    restart = min(max(_ROOM // len(b), _DIRECTIONS[0]), _DIRECTIONS[1])
    outer = stopping._replace(stall_limit=StallLimit(2 * restart, grace=1))
    first, target = scaling.target(stopping)

    def unfinished(state: _State) -> Bool[Array, ""]:
        # The first step cannot know what the grid's residual does to the totals: take a second.
        aim = jnp.where(state.basis.filled == 1, jnp.minimum(target, 100 * eps), target)
        excess = jnp.sqrt(state.best.squared_norm) / aim
        return state.able & outer.pending(excess, state.rate, state.progress)

    def advance(state: _State) -> _State:
        residual = scaling.residual(state.basis.seed)
        v, price = schur.solve(border, residual.border, residual.price)
        gain = jnp.maximum(_GAIN * _TIGHTER ** state.rate.steps.astype(b.dtype), eps**0.5)
        # Under vmap, finished members pass through here too, and must not hold up the rest.
        budget = jnp.where(unfinished(state), stopping.max_steps, 0)
        rough = stopping._replace(factor=gain, rtol=gain, atol=0.0, max_steps=budget)
        on_cells = left_for_grid(border, residual, v, price)
        step, able, progress = on_grid(on_cells, rough, state.progress)
        step = _with_totals(system, units, residual, step._replace(border=v, price=price))
        basis, best = state.basis.extended(scaling.scaled, state.best, scaling.vector(step))
        return _State(basis, best, state.rate.after(best.squared_norm), able, progress)

    best = Best(jnp.zeros_like(b), b, first)
    start = _State(Basis.empty(b, restart), best, Rate.start(first), jnp.array(True), progress)
    end = while_loop(unfinished, advance, start)
    point = scaling.point(scaling.size * end.best.v)
    # No test would take a price for a total that meets no force, unless it is exactly zero.
    idle = border.is_total & (border.diagonal == 0)
    point = point._replace(price=jnp.where(idle, -rhs.border, point.price))
    return Correction(point, jnp.sqrt(end.best.squared_norm) <= target, end.progress)
