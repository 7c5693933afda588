"""The inner solve of a Newton step."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._grid.blocks import total
from .._grid.loops import when
from .._grid.trees import select
from .._linear.curvature import Curvature
from .._linear.factorisation import Factorisation, Stage
from .._linear.method import Solver
from .._linear.progress import Correction, Progress, StoppingRule
from .._linear.schwarz import TileSchwarz
from .._problem.system import Point, System
from .conjugate import conjugate_gradients

# The relative accuracy of each Newton step.
_FORCING = 1e-2


class Direction(NamedTuple):
    found: Correction
    last_method: Bool[Array, ""]
    convex: Bool[Array, ""] | None  # as far as was seen, if the blocks do not vouch for it


# A solve and its derivative share one trace of this, which is most of either.
@functools.partial(jax.jit, static_argnums=1)
def newton_direction(
    solver: Solver,
    depth: int | None,
    system: System,
    curvature: Curvature,
    residual: Point,
    progress: Progress,
    max_steps: Int[Array, ""],
) -> Direction:
    """From the first of the solver's methods that can find it."""
    # The shift has made R definite, so the methods need none of their own.
    forms, shifted = system.blocks_alone().decoupled(), curvature._replace(least_R=curvature.R)
    factors = Factorisation.of(solver, forms, shifted, bounded=True)

    def solve(residual: Point, progress: Progress) -> Correction:
        def attempt(stage: Stage, before: Correction) -> Correction:
            def correct(before: Correction) -> Correction:
                stopping = StoppingRule(_FORCING, _FORCING, 0.0, stage.max_steps)
                found = stage.correct(residual, stopping, before.progress)
                finite = jnp.isfinite(total(map(system.halo.sum, found.point)))
                return select(finite, found, before._replace(progress=found.progress))

            return when(stage.max_steps > 0, correct, before)

        start = Correction(jax.tree.map(jnp.zeros_like, residual), jnp.array(False), progress)
        return factors.try_in_turn(attempt, lambda found: ~found.reached, start, max_steps, depth)[
            0
        ]

    if system.remainder is None:
        found, convex = solve(residual, progress), None
    else:
        found, convex = conjugate_gradients(system, solve, curvature.units(), residual, progress)
    return Direction(found, found.progress.stage >= factors.policy.stages - 1, convex)


def uses_tiles(
    solver: Solver, system: System, curvature: Curvature, progress: Progress
) -> Bool[Array, ""]:
    """Whether the method that the solver has come to solves several cells together."""
    candidates = solver._policy(system, curvature, True).candidates
    tiled = jnp.array([isinstance(candidate.method, TileSchwarz) for candidate in candidates])
    return tiled[progress.stage % len(tiled)]
