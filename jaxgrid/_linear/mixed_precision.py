"""Conjugate gradients in float32, inside iterative refinement in float64.

A step moves half the bytes and fills twice the lanes. The residual between rounds, and the point
that is returned, are computed in float64, so the answer is as accurate as ever.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._grid.blocks import Field
from .._grid.loops import cond, while_loop
from .._problem.point import Point
from .accuracy import Scalar
from .iterate import Reduction, conjugate_gradient, run
from .progress import Correction, Progress, StoppingRule

# The most that a round in float32 is asked to shrink the residual by, and the factor by which it
# may fall short of what it reports before the rest is done in float64.
_ROUND, _SHORTFALL = 1e-6, 1e3


class _State(NamedTuple):
    v: Field
    target: Scalar  # infinite until the first residual is known
    promised: Scalar  # the residual that the last round should have left
    single: Bool[Array, ""]
    reached: Bool[Array, ""]
    gave_up: Bool[Array, ""]
    progress: Progress


def _narrowed(system: Reduction) -> Reduction:
    return jax.tree.map(lambda a: a.astype(jnp.float32) if a.dtype == jnp.float64 else a, system)


def iterate_mixed(
    system: Reduction,
    rhs: Point,
    stopping: StoppingRule,
    progress: Progress,
    single: Bool[Array, ""],
) -> Correction:
    """As `iterate` with `conjugate_gradient`, starting in float32 if `single`."""

    def one_round(state: _State, residual: Field, size: Scalar) -> _State:
        promised = jnp.maximum(state.target, jnp.where(state.single, _ROUND * size, 0))
        # A stopping rule asks for half of its factor.
        aim = stopping._replace(factor=jnp.minimum(2 * promised / size, 1), rtol=1.0)

        step, reached, sound, progress = cond(
            state.single,
            lambda: run(conjugate_gradient, _narrowed(system), residual, aim, state.progress),
            lambda: run(conjugate_gradient, system, residual, aim, state.progress),
        )
        failed = state.single & ~sound
        return state._replace(
            v=state.v + jnp.where(failed, 0, step),
            promised=jnp.where(failed, 0, promised),
            reached=reached & ~state.single,
            gave_up=~reached & ~failed,
            progress=progress,
        )

    def advance(carry: tuple[Array, _State, Point]) -> tuple[Array, _State, Point]:
        state = carry[1]
        point, residual = system.lift(state.v, rhs)
        size = system.halo.norm(residual)
        first = stopping.reduction(jnp.where(size > 0, size, 1)) * size
        target = jnp.where(jnp.isinf(state.target), first, state.target)
        # A round that aimed at the target and missed it would only miss it again.
        helping = (state.promised > target) & (size <= _SHORTFALL * state.promised)
        state = state._replace(
            target=target,
            single=state.single & helping,
            reached=state.reached | ((size <= 2 * target) & jnp.isfinite(size)),
        )
        going = ~(state.reached | state.gave_up) & jnp.isfinite(size)
        return (
            going,
            cond(going, lambda: one_round(state, residual, size), lambda: state),
            point,
        )

    yes, infinite = jnp.array(True), jnp.full((), jnp.inf, rhs.u.dtype)
    start = _State(system.zero(), infinite, infinite, single, ~yes, ~yes, progress)
    carry = yes, start, jax.tree.map(jnp.zeros_like, rhs)
    _, end, point = while_loop(lambda carry: carry[0], advance, carry)
    return Correction(point, end.reached, end.progress)
