"""How far to go along a Newton step."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._grid.blocks import materialise, total
from .._grid.loops import while_loop
from .._linear.accuracy import Scalar
from .._problem.system import Point, System
from .penalty import Penalty


def step_length(stiffened: System, penalties: dict[str, Penalty], step: Point) -> Scalar:
    """The minimum along the step, at most 1, of the piecewise quadratic objective.

    `stiffened` is the system that the step solves.
    """
    halo, moves = stiffened.halo, {key: getattr(step, key) for key in penalties}
    Hx, Hu = map(materialise, stiffened.hessian(step.x, step.u))
    # With a remainder, it can be negative along a step that mends the dynamics.
    curvature = jnp.abs(halo.sum(jnp.sum(Hx * step.x) + jnp.sum(Hu * step.u)))

    def slope(length: Scalar) -> Scalar:
        kinks = total(
            jnp.sum(materialise(penalties[k].kinks(length * d) * d)) for k, d in moves.items()
        )
        return (length - 1) * curvature + halo.sum(kinks)

    def unfinished(search: tuple) -> Bool[Array, ""]:
        low, high, _ = search
        return (high - low > 0.01 * high) & (high > 1e-20)

    def bisect(search: tuple) -> tuple:
        low, high, length = search
        descending = slope(length) <= 0
        low, high = jnp.where(descending, length, low), jnp.where(descending, high, length)
        return low, high, jnp.where(low > 0, (low + high) / 2, high / 4)

    one = jnp.ones_like(curvature)
    # The far end of the bracket is past the kink that stops the step, so the active set changes.
    return while_loop(unfinished, bisect, (0 * one, one, 0.995 * one))[1]
