"""Semismooth Newton on an augmented Lagrangian. Each step is a grid LQ problem without bounds."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._grid.blocks import largest, materialise
from .._grid.loops import when, while_loop
from .._grid.trees import select
from .._linear.accuracy import Accuracy, Scalar, Tolerance
from .._linear.batching import per_member
from .._linear.driver import Outcome
from .._linear.method import Solver
from .._linear.progress import Progress
from .._linear.sizes import Groups
from .._linear.unboundedness import proves_unbounded
from .._problem.lower import Multipliers
from .._problem.results import RESULTS, first_failure
from .._problem.system import Point, System
from .direction import newton_direction, uses_tiles
from .infeasibility import proves_infeasible
from .line_search import step_length
from .optimality import Bounded, Iterate, force_ratio, less_multipliers
from .subproblem import Schedule, Stiffness, Subproblem

# The first penalties, over the weights.
_SOFT = {"x": 10.0, "u": 10.0}
# The share of its weight that every input's curvature starts with. It falls to eps^0.75, and then
# further with the residual.
_SHIFT = 1e-4
# After a step shorter than the first, bounds push back before they are reached, with the second
# times the residual.
_SHORT, _AFFINE_SCALING = 0.2, 2e-3
# A solve is given up after this many of each without halving its residual: steps on one
# subproblem, updates that stiffen no penalty, and failures of the solver's last method.
_STEPS, _UPDATES, _FAILURES = 200, 12, 6


class _Safeguards(NamedTuple):
    """What keeps Newton steps useful where the cost is nearly linear, or rounding is felt."""

    shift: Scalar
    floor: Scalar  # under the shift, once an inner solve has failed
    ceiling: Scalar  # on rho, likewise
    affine_scaled: Bool[Array, ""]
    expected: Scalar  # the scaled residual that the last step should have got below


class _Stalls(NamedTuple):
    best: Scalar  # the error when it last halved
    sizes: Groups  # and the residuals then
    steps: Int[Array, ""]
    updates: Int[Array, ""]
    failures: Int[Array, ""]


class _State(NamedTuple):
    point: Point
    subproblem: Subproblem
    iterate: Iterate
    safeguards: _Safeguards
    stalls: _Stalls
    infeasible: Bool[Array, ""]
    unbounded: Bool[Array, ""]
    convex: Bool[Array, ""] | None
    progress: Progress


class _Task(NamedTuple):
    """What a Newton step is to solve."""

    subproblem: Subproblem
    residual: Point
    size: Scalar
    updated: Bool[Array, ""]  # the subproblem is a new one
    stalled: Bool[Array, ""]  # the last step did not do what its inner solve promised


class _Step(NamedTuple):
    move: Point
    length: Scalar
    exact: Bool[Array, ""]  # it was taken whole, and changed no active set
    solved: Bool[Array, ""]
    last_method: Bool[Array, ""]
    convex: Bool[Array, ""] | None
    progress: Progress


@dataclasses.dataclass(frozen=True, eq=False)
class _Newton:
    problem: Bounded
    solver: Solver
    tolerance: Tolerance
    max_steps: Int[Array, ""]
    depth: int | None
    enough: Int[Array, ""] | None

    def start(self, iterate: Iterate, least_rho: Stiffness, progress: Progress) -> _State:
        shift, zero, infinite = jnp.array([_SHIFT, 0, jnp.inf], iterate.point.x.dtype)
        no = jnp.array(False)
        return _State(
            point=iterate.point,
            subproblem=Subproblem.first(self.problem, iterate, least_rho),
            iterate=iterate,
            safeguards=_Safeguards(shift, zero, infinite, no, infinite),
            stalls=_Stalls(infinite, iterate.accuracy.sizes + infinite, *[jnp.int32(0)] * 3),
            infeasible=no,
            unbounded=no,
            convex=None if self.problem.system.remainder is None else ~no,
            progress=progress,
        )

    def converged(self, iterate: Iterate) -> Bool[Array, ""]:
        return iterate.accuracy.excess(self.tolerance) <= 1

    def unfinished(self, state: _State) -> Bool[Array, ""]:
        *_, steps, updates, failures = state.stalls
        progressing = (steps < _STEPS) & (updates < _UPDATES) & (failures < _FAILURES)
        decided = self.converged(state.iterate) | state.infeasible | state.unbounded
        if state.convex is not None:
            progressing &= state.convex
        if self.depth is not None:
            progressing &= state.progress.stage < self.depth
        if self.enough is not None:
            progressing &= state.progress.steps < self.enough
        return progressing & ~decided & (state.progress.steps < self.max_steps)

    def advance(self, state: _State) -> _State:
        task = self.task(state)
        step = self.step(state, task)
        point = jax.tree.map(lambda a, b: materialise(a + b), state.point, step.move)
        subproblem = task.subproblem.moved(step.move)
        iterate = self.problem.assess(point, subproblem.multipliers())
        stalls, progress = self.count_stalls(state, task, step, iterate.accuracy)
        # While the error keeps halving, there is no need to look for a certificate.
        stalling = (stalls.best == state.stalls.best) & ~self.converged(iterate)
        return _State(
            point=point,
            subproblem=subproblem,
            iterate=iterate,
            safeguards=self.adapt(state.safeguards, task, step, iterate),
            stalls=stalls,
            infeasible=self.is_infeasible(stalling, point, subproblem),
            unbounded=self.is_unbounded(stalling, step.move),
            convex=step.convex,
            progress=progress,
        )

    def schedule(self, state: _State) -> Schedule:
        if not self.problem.system.added.joint:
            return Schedule()
        tiled = uses_tiles(self.solver, self.problem.system, self.problem.curvature, state.progress)
        return select(tiled, Schedule(), state.subproblem.gentle_schedule())

    def task(self, state: _State) -> _Task:
        """Go on with the subproblem, or with the next if this one is solved as far as it pays."""
        problem, old = self.problem, state.subproblem
        smooth = problem.residual(state.point, {})
        # Stiff penalties would turn the rounding of the dynamics into noise in the multipliers.
        noise = jnp.abs(smooth.costate) <= state.iterate.noise()
        smooth = smooth._replace(costate=jnp.where(noise, 0, smooth.costate))

        def residual_of(subproblem: Subproblem) -> Point:
            whole = less_multipliers(smooth, subproblem.multipliers())
            quiet = state.iterate.accuracy.less_noise(whole, self.tolerance, whole_cells=True)
            return jax.tree.map(materialise, quiet._replace(costate=smooth.costate))

        left = problem.scaled_norm(residual_of(old))
        schedule = self.schedule(state)
        new = old.following(problem, state.point, state.iterate, state.safeguards.ceiling, schedule)
        stalled = left > state.safeguards.expected
        updated = stalled | (left <= schedule.looseness * old.accuracy_needed(new))
        subproblem = select(updated, new, old)
        residual = residual_of(subproblem)
        return _Task(subproblem, residual, problem.scaled_norm(residual), updated, stalled)

    def hessian(self, safeguards: _Safeguards, task: _Task) -> System:
        """The subproblem's, with more curvature where a step would otherwise go too far."""
        curvature = self.problem.curvature
        force = jnp.where(safeguards.affine_scaled, _AFFINE_SCALING * task.size, 0)
        added = {
            key: penalty.curvature(force * curvature.weight(key) ** 0.5)
            for key, penalty in task.subproblem.penalties.items()
        }
        on_u = added.get("u", 0) + curvature.shift(safeguards.shift)
        return self.problem.system.stiffened(added.get("x"), on_u)

    def step(self, state: _State, task: _Task) -> _Step:
        system = self.hessian(state.safeguards, task)
        # Under vmap, finished members pass through here too, and must not hold up the rest.
        max_steps = jnp.where(self.unfinished(state), self.max_steps, 0)
        work = system, self.problem.curvature, task.residual, state.progress, max_steps
        (direction, solved, progress), last, convex = newton_direction(
            self.solver, self.depth, *work
        )
        penalties = task.subproblem.penalties
        # From a cold start, a whole step meets the dynamics, and all later ones then keep to them.
        cold = ~state.iterate.accuracy.finite
        length = jnp.where(cold, 1, step_length(system, penalties, direction))
        same = [jnp.all(p.keeps_active_set(getattr(direction, k))) for k, p in penalties.items()]
        exact = (length == 1) & system.halo.all(jnp.stack(same))
        move = jax.tree.map(lambda a: length * a, direction)
        return _Step(move, length, exact, solved, last, convex, progress)

    def adapt(self, old: _Safeguards, task: _Task, step: _Step, iterate: Iterate) -> _Safeguards:
        curvature, rho = self.problem.curvature, task.subproblem.rho
        # An inner solve fails if the curvatures span too wide a range. Narrow it from below if the
        # shift is the least of them, and otherwise from above.
        shifted = largest(curvature.shift(old.shift)) > 0
        floor = jnp.where(~step.solved & shifted, 10 * old.shift, old.floor)
        stiffest = rho["x" if "x" in rho else "u"]
        ceiling = jnp.where(step.solved, old.ceiling, jnp.where(shifted, stiffest, stiffest / 10))
        ratio = jnp.minimum(force_ratio(curvature, iterate.accuracy, "u"), stiffest)
        # The shift keeps a step short, which a small residual does too. If it stayed, inputs whose
        # own weight is less would hardly move.
        eps, error = float(jnp.finfo(floor.dtype).eps), iterate.accuracy.error(self.tolerance)
        least = ratio * eps**0.75 * jnp.clip(error / eps**0.5, eps, 1)
        shift = jnp.where(step.length > 0.5, old.shift / 10, old.shift)
        shift = jnp.maximum(shift, jnp.maximum(floor, least))
        # Only a step that no safeguard has held back is bound to shrink the residual.
        free = step.exact & ~old.affine_scaled & ~(shifted & (shift < old.shift / 2))
        return _Safeguards(
            shift=shift,
            floor=floor,
            ceiling=ceiling,
            affine_scaled=(old.affine_scaled | (step.length < _SHORT)) & ~step.exact,
            expected=jnp.where(free, 0.9 * task.size, jnp.inf),
        )

    def count_stalls(
        self, state: _State, task: _Task, step: _Step, accuracy: Accuracy
    ) -> tuple[_Stalls, Progress]:
        """Also leaves a method whose steps are spoilt by rounding, unless the answer is too."""
        old, error = state.stalls, accuracy.error(self.tolerance)
        # On the way to a plan of zero, the terms shrink as fast as the residuals do.
        improved = error < 0.5 * jnp.maximum(old.best, accuracy.error(self.tolerance, old.sizes))
        inaccurate = task.stalled & ~improved
        at_rounding = error == 0
        idle = task.updated & ~task.subproblem.stiffer_than(state.subproblem)
        failed = at_rounding | ~step.solved | (inaccurate & step.last_method)
        stalls = _Stalls(
            best=old.best,
            sizes=old.sizes,
            steps=jnp.where(task.updated, 0, old.steps + 1),
            updates=old.updates + idle.astype(jnp.int32),
            failures=old.failures + failed.astype(jnp.int32),
        )
        stage = step.progress.stage + (inaccurate & ~at_rounding & ~step.last_method).astype(
            jnp.int32
        )
        afresh = _Stalls(error, accuracy.sizes, *[jnp.int32(0)] * 3)
        return select(improved, afresh, stalls), step.progress._replace(stage=stage)

    def is_infeasible(self, stalling: Array, point: Point, subproblem: Subproblem) -> Array:
        if "x" not in self.problem.limits:
            return jnp.array(False)
        growth, forces = point.costate - subproblem.costate, subproblem.multipliers()["x"]
        return when(
            stalling,
            lambda _: proves_infeasible(self.problem, point, growth, forces),
            jnp.array(False),
        )

    def is_unbounded(self, stalling: Array, move: Point) -> Array:
        if self.depth is not None or self.problem.system.remainder is not None:
            return jnp.array(False)
        system, curvature, rhs = self.problem.system, self.problem.curvature, self.problem.rhs
        limits = self.problem.limits.items()
        blocked = {key: (limit.lower > -jnp.inf, limit.upper < jnp.inf) for key, limit in limits}
        return when(
            stalling & ~curvature.definite_R,
            lambda _: proves_unbounded(system, curvature, rhs, move, blocked),
            jnp.array(False),
        )

    def outcome(self, end: _State) -> tuple[Outcome, Multipliers]:
        (point, multipliers, accuracy), converged = end.iterate, self.converged(end.iterate)
        result = first_failure(
            (~end.infeasible, RESULTS.infeasible),
            (~end.unbounded, RESULTS.unbounded),
            *([] if end.convex is None else [(converged | end.convex, RESULTS.nonconvex)]),
            (converged | (end.progress.steps < self.max_steps), RESULTS.max_steps_reached),
            (jnp.isfinite(accuracy.residual), RESULTS.nonfinite),
            (converged, RESULTS.stagnated),
        )
        return Outcome(point, result, accuracy.residual, end.progress), multipliers


def solve_bounded(
    solver: Solver,
    problem: Bounded,
    guess: tuple[Point, Multipliers] | None,
    tolerance: Tolerance,
    max_steps: Int[Array, ""],
    progress: Progress,
    *,
    least_rho: Stiffness | None = None,
    depth: int | None = None,
    enough: Int[Array, ""] | None = None,
) -> tuple[Outcome, Multipliers]:
    """Success rests on the residual recomputed from the answer alone.

    After `enough` steps, no further Newton step is begun.
    """
    newton = _Newton(problem, solver, tolerance, max_steps, depth, enough)

    def solve() -> tuple[Outcome, Multipliers]:
        start = newton.start(problem.first_iterate(guess), least_rho or _SOFT, progress)
        return newton.outcome(while_loop(newton.unfinished, newton.advance, start))

    return per_member(problem.system, solve, rhs=problem, uneven=True)
