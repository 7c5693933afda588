"""A Newton step whose Hessian has more than its blocks: conjugate gradients, with those as guide.

Each step is one rough solve with the blocks, which also keeps it on the dynamics. That is the
projected method of Gould, Hribar and Nocedal, with Polak and Ribiere's allowance for roughness.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._grid.blocks import Field, largest, materialise
from .._grid.loops import while_loop
from .._linear.accuracy import Scalar
from .._linear.progress import Correction, Progress
from .._linear.sizes import component_norms
from .._problem.system import Point, System

Pair = tuple[Field, Field]

# The share of the residual that is left, and the most steps that are taken to get there.
_FORCING, _STEPS = 0.03, 100


class _State(NamedTuple):
    found: Correction
    residual: Point
    direction: Pair
    image: Pair  # the Hessian times `direction`, over the curvature along it
    turns: Int[Array, ""]
    convex: Bool[Array, ""]
    left: Scalar


def conjugate_gradients(
    system: System,
    precondition: Callable[[Point, Progress], Correction],
    units: Point,
    rhs: Point,
    progress: Progress,
) -> tuple[Correction, Bool[Array, ""]]:
    """Also says whether the Hessian was positive along every direction that it tried."""
    halo, blocks, beyond = system.halo, system.blocks_alone(), system.remainder
    assert beyond is not None

    def norm(fields: tuple[Field, ...]) -> Scalar:
        return largest(component_norms(tuple(map(jnp.multiply, fields, units)), halo))

    def moved(start: Pair, length: Scalar | float, direction: Pair) -> Pair:
        return jax.tree.map(lambda a, b: materialise(a + length * b), start, direction)

    def advance(state: _State) -> _State:
        step, reached, progress = precondition(state.residual, state.found.progress)
        residual = moved(state.residual[:2], -1.0, system.constraint_transposed(step.costate))
        direction = moved(step[:2], -halo.dot(step[:2], state.image), state.direction)
        remainder = beyond(*direction)
        image = moved(blocks.hessian(*direction), 1.0, remainder)
        # The first step is taken whole, since it has the dynamics to mend.
        first, curvature = state.turns == 0, halo.dot(direction, image)
        positive = ~first & (curvature > 0)
        reciprocal = jnp.where(positive, 1 / jnp.where(positive, curvature, 1), 0)
        length = jnp.where(first, 1, halo.dot(residual, direction) * reciprocal)
        residual, old = moved(residual, -length, image), state.found.point
        point = Point(*moved(old[:2], length, direction), old.costate + step.costate)
        return _State(
            found=Correction(point, reached, progress),
            residual=Point(*residual, jnp.zeros_like(step.costate)),
            direction=direction,
            image=jax.tree.map(lambda a: reciprocal * a, image),
            turns=state.turns + 1,
            convex=jnp.where(first, jnp.isfinite(curvature), positive | (norm(direction) == 0)),
            left=jnp.where(first, norm(remainder), norm(residual)),
        )

    def unfinished(state: _State) -> Bool[Array, ""]:
        able = state.found.reached & state.convex & (state.turns < _STEPS)
        return able & (state.left > _FORCING)

    # At unit size, the dot products can neither underflow nor overflow.
    size, zero, yes = norm(rhs), jax.tree.map(jnp.zeros_like, rhs), jnp.array(True)
    unit = jnp.where(size > 0, size, 1)
    residual = jax.tree.map(lambda a: a / unit, rhs)
    nothing = Correction(zero, yes, progress)
    start = _State(nothing, residual, zero[:2], zero[:2], jnp.int32(0), yes, unit / unit)
    end = while_loop(unfinished, advance, start)
    point = jax.tree.map(lambda a: jnp.where(end.convex, unit * a, 0), end.found.point)
    return end.found._replace(point=point), end.convex
