"""The inner solve of a Newton step."""

import functools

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

# The relative accuracy of each Newton step.
_FORCING = 1e-2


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
) -> tuple[Correction, Bool[Array, ""]]:
    """From the first of the solver's methods that can find it; also whether that is its last."""

    def attempt(stage: Stage, before: Correction) -> Correction:
        def correct(before: Correction) -> Correction:
            stopping = StoppingRule(_FORCING, _FORCING, 0.0, stage.max_steps)
            found = stage.correct(residual, stopping, before.progress)
            finite = jnp.isfinite(total(map(system.halo.sum, found.point)))
            return select(finite, found, before._replace(progress=found.progress))

        return when(stage.max_steps > 0, correct, before)

    # The shift has made R definite, so the methods need none of their own.
    factors = Factorisation.of(
        solver, system.decoupled(), curvature._replace(least_R=curvature.R), bounded=True
    )
    nothing = Correction(jax.tree.map(jnp.zeros_like, residual), jnp.array(False), progress)
    found, _ = factors.try_in_turn(attempt, lambda found: ~found.reached, nothing, max_steps, depth)
    return found, found.progress.stage >= factors.policy.stages - 1


def uses_tiles(
    solver: Solver, system: System, curvature: Curvature, progress: Progress
) -> Bool[Array, ""]:
    """Whether the method that the solver has come to solves several cells together."""
    candidates = solver._policy(system, curvature, True).candidates
    tiled = jnp.array([isinstance(candidate.method, TileSchwarz) for candidate in candidates])
    return tiled[progress.stage % len(tiled)]
