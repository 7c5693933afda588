"""The driver of every linear solve: correct, recompute the true residual, and repeat."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._blocks import Blocks, matvec, pad_time, settle, transpose
from .._results import RESULTS, first_failure
from .._trees import select
from .accuracy import Scalar, Sizes, Tolerance, component_norms, term_sizes, with_floor
from .iterate import Correction, Goal, Progress
from .method import Method, Solver
from .survey import Survey
from .system import Point, System

# The solve is given up after this many rounds in a row that do not beat the best residual.
_STRIKES = 6
# A guess is dropped if its residual is this many times that of zero. A shifted plan is worth
# keeping although its last step is far off.
GUESS_LIMIT = 1e3


class Factorisation(eqx.Module):
    """All that a solve needs besides a right-hand side."""

    system: System
    survey: Survey
    cross: Blocks | None
    method: Method

    def __init__(self, solver: Solver, system: System, survey: Survey):
        self.system, self.survey = system, survey
        decoupled, self.cross = system.decoupled()
        self.method = solver._prepare(decoupled, survey)

    def correct(self, residual: Point, goal: Goal, progress: Progress) -> Correction:
        if self.cross is None:
            return self.method.correct(residual, goal, progress)
        on_x = residual.x - pad_time(matvec(transpose(self.cross), residual.u), 0, 1)
        found = self.method.correct(residual._replace(x=settle(on_x)), goal, progress)
        u = found.point.u - matvec(self.cross, found.point.x[:-1])
        return found._replace(point=found.point._replace(u=u))


class Outcome(NamedTuple):
    point: Point
    result: RESULTS
    residual: Scalar
    progress: Progress


class _Iterate(NamedTuple):
    point: Point
    residual: Point
    sizes: Sizes
    scale: Sizes


class _State(NamedTuple):
    iterate: _Iterate
    best: Sizes
    strikes: Int[Array, ""]
    finite: Bool[Array, ""]
    progress: Progress


def start_at(point: Point, rhs: Point) -> Point:
    """Make x[0] the initial state exactly."""
    return point._replace(x=point.x.at[0].set(-rhs.costate[0]))


def solve_linear(
    factors: Factorisation,
    rhs: Point,
    guess: Point | None,
    tolerance: Tolerance,
    max_steps: Int[Array, ""],
    progress: Progress,
) -> Outcome:
    """Solve `factors.system(point) = rhs`; success rests on the recomputed residual alone."""
    system, halo = factors.system, factors.system.halo
    rhs_sizes = component_norms(rhs, halo)
    eps = jnp.finfo(rhs_sizes.dtype).eps

    def assess(point: Point) -> _Iterate:
        point = start_at(point, rhs)
        residual = jax.tree.map(lambda a, b: settle(a - b), rhs, system(point))
        scale = with_floor(rhs_sizes + term_sizes(system, point), factors.survey)
        return _Iterate(point, residual, component_norms(residual, halo), scale)

    def error(sizes: Sizes, judge: _Iterate) -> Scalar:
        return jnp.max(sizes / judge.scale)

    def excess(iterate: _Iterate) -> Scalar:
        return jnp.max(iterate.sizes / tolerance.allowed(iterate.scale))

    def unfinished(state: _State) -> Bool[Array, ""]:
        going = (excess(state.iterate) > 1) & (state.progress.steps < max_steps)
        return going & (state.strikes < _STRIKES)

    def advance(state: _State) -> _State:
        old = state.iterate
        goal = Goal(
            factor=jnp.minimum(1 / excess(old), 0.5),
            rtol=tolerance.rtol,
            atol=jnp.max(tolerance.allowed(old.scale)),
            # Under vmap, finished members pass through here too, and must not hold up the rest.
            max_steps=jnp.where(unfinished(state), max_steps, 0),
        )
        step, reached, progress = factors.correct(old.residual, goal, state.progress)
        new = assess(jax.tree.map(jnp.add, old.point, step))
        now, before = error(new.sizes, new), error(old.sizes, new)
        finite = jnp.isfinite(now) & jnp.all(jnp.isfinite(new.scale))
        # CG lowers the error even when the max-norm residual rises a little.
        gave_up = ~reached & (progress.steps < max_steps)
        keep = finite & (now <= jnp.where(gave_up, 1, 1e3) * before)
        improved = keep & (now < 0.99 * error(state.best, new))
        # Once the residual is down to rounding, one more failure settles it.
        strikes = jnp.where(improved, 0, state.strikes + jnp.where(now < eps, _STRIKES, 1))
        switch = gave_up | ~keep | (strikes == _STRIKES // 2)
        return _State(
            iterate=select(keep, new, old),
            best=jnp.where(improved, new.sizes, state.best),
            strikes=strikes.astype(jnp.int32),
            finite=finite | state.finite,
            progress=progress._replace(stage=progress.stage + switch.astype(jnp.int32)),
        )

    zero = jax.tree.map(jnp.zeros_like, rhs)
    start = _Iterate(zero, rhs, rhs_sizes, with_floor(rhs_sizes, factors.survey))
    if guess is not None:
        warm = assess(guess)
        useful = error(warm.sizes, warm) < GUESS_LIMIT * error(rhs_sizes, warm)
        start = select(useful & jnp.all(jnp.isfinite(warm.scale)), warm, start)
    state = _State(start, start.sizes, jnp.int32(0), jnp.array(False), progress)
    end = lax.while_loop(unfinished, advance, state)

    converged = excess(end.iterate) <= 1
    result = first_failure(
        (converged | (end.progress.steps < max_steps), RESULTS.max_steps_reached),
        (converged | end.finite, RESULTS.nonfinite),
        (converged, RESULTS.stagnated),
    )
    return Outcome(end.iterate.point, result, jnp.max(end.iterate.sizes), end.progress)
