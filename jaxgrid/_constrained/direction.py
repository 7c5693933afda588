"""The solves of one Newton step, which share one factorisation."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._grid.blocks import total
from .._grid.loops import when, while_loop
from .._linear.accuracy import Scalar
from .._linear.curvature import Curvature
from .._linear.factorisation import Factorisation
from .._linear.fallback import Turn, try_in_turn
from .._linear.method import Solver
from .._linear.progress import Progress, StoppingRule
from .._problem.point import Point
from .._problem.system import System
from .optimality import scaled_norm


class Solves(NamedTuple):
    """How far a `Routine` has come."""

    point: Point
    rhs: Point  # of its next solve
    gain: Scalar  # the factor by which that is to shrink the residual
    pending: Bool[Array, ""]
    turns: Int[Array, ""]
    more: Any


class Routine(eqx.Module):
    """A way to build a Newton step from solves with the blocks of one system."""

    @abc.abstractmethod
    def after(self, solves: Solves, step: Point) -> Solves:
        """Take in the solution for `solves.rhs`."""


class _State(NamedTuple):
    solves: Solves
    able: Bool[Array, ""]  # the present method has not failed
    progress: Progress


_after = jax.jit(lambda routine, solves, step: routine.after(solves, step))


# A solve and its derivative share one trace of this, which is most of either.
@jax.jit
def newton_direction(
    solver: Solver,
    system: System,
    curvature: Curvature,
    work: tuple[Routine, Solves],
    doubt: Bool[Array, ""],
    progress: Progress,
    max_steps: Int[Array, ""],
) -> tuple[Solves, Progress]:
    """With the first of the solver's methods that can do the work.

    If in `doubt`, a method has also failed if rounding has spoilt what it takes for a solution.
    """
    routine, start = work
    # The shift has made R definite, so the methods need none of their own.
    shifted = curvature._replace(least_R=curvature.R)
    factors = Factorisation.of(solver, system.decoupled(), shifted, bounded=True)

    @jax.jit
    def helps(rhs: Point, step: Point) -> Bool[Array, ""]:
        left = jax.tree.map(jnp.subtract, rhs, system(step))
        return scaled_norm(left, curvature, system.halo) <= scaled_norm(rhs, curvature, system.halo)

    def attempt(turn: Turn, state: _State) -> _State:
        def going(state: _State) -> Bool[Array, ""]:
            return state.solves.pending & state.able & (state.progress.steps < turn.max_steps)

        def advance(state: _State) -> _State:
            solves = state.solves
            # Under vmap, finished members pass through here too, and must not hold up the rest.
            budget = jnp.where(going(state), turn.max_steps, 0)
            stopping = StoppingRule(solves.gain, solves.gain, 0.0, budget)
            step, reached, progress = turn.correct(solves.rhs, stopping, state.progress)
            reached = when(reached & doubt, lambda _: helps(solves.rhs, step), reached)
            usable = reached | turn.last | (progress.steps >= turn.max_steps)
            usable &= jnp.isfinite(total(map(system.halo.sum, step)))
            solves = when(usable, lambda solves: _after(routine, solves, step), solves)
            return _State(solves, usable & reached, progress)

        return while_loop(going, advance, state._replace(able=jnp.array(True)))

    state = _State(start, jnp.array(True), progress)
    end = try_in_turn(factors, attempt, lambda state: state.solves.pending, state, max_steps)
    return end[0].solves, end[0].progress
