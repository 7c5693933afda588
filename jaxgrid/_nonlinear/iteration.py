"""The SQP iteration: linearise, test, solve a grid LQ problem for a step, and search along it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._constrained.newton import solve_bounded
from .._constrained.optimality import Bounded, Iterate, less_multipliers
from .._constrained.penalty import projection
from .._grid.blocks import materialise
from .._grid.halo import Halo
from .._grid.loops import when, while_loop
from .._grid.trees import select
from .._linear.accuracy import Accuracy, Scalar, Tolerance, component_norms
from .._linear.batching import per_member
from .._linear.driver import Outcome
from .._linear.progress import Progress
from .._problem.lower import Lowered, Multipliers
from .._problem.plans import Optimum
from .._problem.results import RESULTS, first_failure
from .._problem.system import Point
from .merit import Evaluation, Line, evaluate
from .model import Model, model_at
from .policy import Attempt, Policy
from .sqp import SQP
from .start import admissible, cold_start, simulated
from .subproblem import subproblem

# The share of the residual that an inner solve may leave, at most.
_FORCING = 0.03
# The first stiffness of an inner solve's bounds. On inputs it grows as the active set settles, to
# hide any negative curvature across them.
_RHO = 100.0
# The steps after which a rough inner solve leaves its active set as it is. On a large grid some
# cell always cuts its Newton steps short, and a new linearisation is then worth more.
_ROUGH = 40
# A simulation is near a guess if it is within this share of each state's size.
_NEAR = 0.1
# A solve ends after this many of its policy's `stalls`, or of its `stuck` steps.
_STALLS, _STUCK = 12, 7


class _State(NamedTuple):
    z: Optimum
    warm: Bool[Array, ""]  # it is still the guess
    residual: Scalar
    best: Scalar  # the least relative residual so far
    peak: Scalar  # the largest state so far
    floor: Scalar  # a cost that only an unbounded problem goes below
    result: RESULTS  # if it ends here
    ended: Bool[Array, ""]
    policy: Policy
    iterations: Int[Array, ""]
    progress: Progress


class _Here(NamedTuple):
    """What is known at the present point."""

    evaluation: Evaluation
    model: Model
    accuracy: Accuracy
    weights: Float[Array, " n"]  # what a squared unit of each state is worth


@dataclasses.dataclass(frozen=True, eq=False)
class _Iteration:
    lowered: Lowered
    solver: SQP
    max_steps: Int[Array, ""]
    depth: int | None

    @property
    def halo(self) -> Halo:
        return self.lowered.given.halo

    @property
    def tolerance(self) -> Tolerance:
        return self.solver._tolerance(self.lowered.program.system.B.dtype)

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.lowered.program.system.B.dtype).eps)

    @property
    def real_time(self) -> bool:
        """Its one step is accurate, and is taken whole unless that does plain harm."""
        return self.solver.max_iterations == 1

    def start(self, guess: Optimum | None, progress: Progress) -> _State:
        z, no = cold_start(self.lowered), jnp.array(False)
        # A controller's first guess is all zeros.
        warm = (
            no
            if guess is None
            else self.halo.norm(guess[0].x[1:, : self.lowered.given.sizes[0]]) > 0
        )
        z = z if guess is None else select(warm, guess, z)
        zero, infinite = jnp.array([0, jnp.inf], z[0].x.dtype)
        return _State(
            z=z,
            warm=warm,
            residual=infinite,
            best=infinite,
            peak=zero,
            floor=-infinite,
            result=RESULTS.successful,
            ended=no,
            policy=Policy.first(z[0].costate, warm),
            iterations=jnp.int32(0),
            progress=progress,
        )

    def simulate(self, state: _State) -> _State:
        """A guess keeps its multipliers, and is replaced only if the simulation stays near it."""
        point, zero = state.z[0], jax.tree.map(jnp.zeros_like, state.z)
        z = select(state.warm, state.z, (point._replace(costate=zero[0].costate), zero[1]))
        z = simulated(self.lowered, z[0], zero[0].costate), z[1]
        # A shifted plan's last state is only a copy of the one before.
        apart, sizes = (component_norms((x[:-1],), self.halo) for x in (z[0].x - point.x, point.x))
        good = evaluate(self.lowered.program, z[0]).finite
        good &= ~state.warm | jnp.all(apart <= _NEAR * sizes)
        policy = state.policy
        return state._replace(
            z=select(good, z, state.z),
            best=jnp.full_like(state.best, jnp.inf),
            policy=select(state.warm, policy.trying_shooting(good), policy.after_simulation(good)),
        )

    def prepared(self, state: _State) -> _State:
        wanted = (state.warm | state.policy.wants_simulation) & ~state.ended
        state = when(wanted, self.simulate, state)
        # No iterate has a small relative residual on its way to an optimum of exactly zero.
        size = self.halo.norm(state.z[0].x)
        vanishing = (size < self.eps**0.5 * state.peak) & (self.halo.norm(state.z[0].x[0]) == 0)
        z = select(vanishing, jax.tree.map(jnp.zeros_like, state.z), state.z)
        z = jax.tree.map(materialise, admissible(self.lowered, z))
        return state._replace(z=z, peak=jnp.where(vanishing, 0, jnp.maximum(state.peak, size)))

    def examine(self, z: Optimum) -> _Here:
        program, (point, multipliers) = self.lowered.program, z
        evaluation = evaluate(program, point)
        system, curvature, _ = model = model_at(self.lowered, self.solver.inner, point)
        # This linear problem has the same residual here, and terms of the same sizes.
        rhs = jax.tree.map(lambda a, b: materialise(a + b), evaluation.residual, system(point))
        problem = Bounded(system, curvature, rhs, program.limits)
        accuracy = problem.accuracy(*z, less_multipliers(evaluation.residual, multipliers))
        weights = curvature.Q * problem.force_ratio(Iterate(*z, accuracy), "x")
        return _Here(evaluation, model, accuracy, weights)

    def advance(self, state: _State) -> _State:
        state = self.prepared(state)
        here, policy = self.examine(state.z), state.policy
        evaluation, accuracy = here.evaluation, here.accuracy
        finite = evaluation.finite & jnp.isfinite(accuracy.residual)
        converged = finite & (accuracy.excess(self.tolerance) <= 1)
        affordable = state.iterations < min(self.solver.max_iterations, 2**31 - 1)
        affordable &= state.progress.steps < self.max_steps
        stuck = (policy.stuck >= _STUCK) & self.has_hard_limits()
        plunged = evaluation.cost < state.floor
        result = first_failure(
            (finite, RESULTS.nonfinite),
            (~(plunged & policy.shooting), RESULTS.unbounded),
            (converged | ~stuck, RESULTS.infeasible),
            (converged | affordable, RESULTS.max_steps_reached),
            (converged | (policy.stalls < _STALLS), RESULTS.stagnated),
        )
        ended = (converged & ~plunged) | (result != RESULTS.successful)
        if self.depth is not None:
            ended |= state.progress.stage >= self.depth
        policy = policy.with_weights(here.weights, accuracy.error, state.warm, self.real_time)
        floor = -(1 + evaluation.size) / self.eps
        following = state._replace(
            warm=jnp.array(False),
            residual=accuracy.residual,
            floor=jnp.where(jnp.isinf(state.floor), floor, state.floor),
            result=result,
            ended=ended,
            policy=policy._replace(slow=jnp.where(plunged, policy.patience, policy.slow)),
        )
        going = ~ended & ~plunged
        following = when(going, lambda state: self.step(state, here, going), following)
        # A guess at which the functions have no value is dropped.
        return select(state.warm & ~finite, self.start(None, state.progress), following)

    def has_hard_limits(self) -> Bool[Array, ""]:
        if (limit := self.lowered.program.limits.get("x")) is None:
            return jnp.array(False)
        free = (limit.softness > 0) | ((limit.lower == -jnp.inf) & (limit.upper == jnp.inf))
        return ~self.halo.all(free)

    def inner_tolerance(self, policy: Policy, accuracy: Accuracy, elastic: int) -> Tolerance:
        (rtol, atol), error = self.tolerance, jnp.minimum(accuracy.relative(accuracy.sizes), 1)
        share = jnp.minimum(_FORCING, error**0.5) * error * jnp.where(policy.stalls > 1, 0.01, 1)
        least = jnp.minimum(0.2 * rtol, 0.1 * error) + self.eps
        share = least if self.real_time else jnp.maximum(share, least)
        if self.solver.inner.rtol is not None:
            share = jnp.minimum(share, self.solver.inner.rtol)
        n, m = self.lowered.program.system.B.shape[1:3]
        on_x, on_u, dynamics, gap = jnp.split(accuracy.scale, [n, n + m, 2 * n + m])
        # The conditions on the elastic inputs are in the units of those on the states.
        forces = jnp.concatenate([on_x, on_u, on_x[:elastic]])
        # What a step misses the dynamics by has to cost less, in the merit, than the step gains.
        missed = jnp.where(policy.shooting | self.real_time, share, policy.tolerated_defects)
        floor = jnp.where(policy.shooting, share, least)
        relative = jnp.concatenate([share + 0 * forces, missed + 0 * dynamics, share + 0 * gap])
        absolute = jnp.concatenate([share * forces, floor * dynamics, share * gap])
        return Tolerance(relative, absolute + 0.2 * atol)

    def target(self, z: Optimum, change: Point, multipliers: Multipliers) -> Optimum:
        m, limits = z[0].u.shape[1], self.lowered.program.limits
        point = jax.tree.map(jnp.add, z[0], change._replace(u=change.u[:, :m]))
        multipliers = multipliers | {"u": multipliers["u"][:, :m]}
        point = point._replace(u=projection(limits["u"], point.u, multipliers["u"]))
        return admissible(self.lowered, (point, multipliers))

    def step(self, state: _State, here: _Here, going: Bool[Array, ""]) -> _State:
        z, policy, (evaluation, model, accuracy, _) = state.z, state.policy, here
        error = accuracy.relative(accuracy.sizes)
        problem, guess = subproblem(
            self.lowered.program, model, z, evaluation.residual, policy.elasticity, policy.caution
        )
        rough = policy.is_rough & (not self.real_time and self.solver.inner.rtol is None)
        outcome, multipliers = solve_bounded(
            self.solver.inner,
            problem,
            guess,
            self.inner_tolerance(policy, accuracy, guess[0].u.shape[1] - z[0].u.shape[1]),
            # Under vmap, finished members pass through here too, and must not hold up the rest.
            jnp.where(going, self.max_steps, 0),
            state.progress,
            least_rho={"x": _RHO, "u": _RHO / jnp.clip(10 * error, 1e-6, 1)},
            depth=self.depth,
            enough=jnp.where(rough, state.progress.steps + _ROUGH, self.max_steps),
        )
        # An inner solve that ended early may still have found a way down.
        nonconvex = outcome.result == RESULTS.nonconvex
        usable = ~nonconvex & jnp.isfinite(outcome.residual)
        end = select(usable, self.target(z, outcome.point, multipliers), z)
        ends = z, jax.tree.map(materialise, end)
        line = Line(
            self.lowered, policy.shooting, model.convex, policy.elasticity, *ends, evaluation
        )
        best = jnp.minimum(state.best, error)
        found = line.search(usable, accuracy, 10 * error if self.real_time else 0.5 * best)
        sizes = map(line.size, (evaluation.defects, evaluation.defects + line.change, z[0].x))
        attempt = Attempt(found, nonconvex, best < 0.9 * state.best, *sizes)
        taken = policy.takes(attempt)
        return state._replace(
            z=select(taken, found.z, z),
            best=best,
            policy=policy.after(attempt, state.iterations == 0),
            iterations=state.iterations + taken.astype(jnp.int32),
            progress=outcome.progress,
        )


def solve_nonlinear(
    solver: SQP,
    lowered: Lowered,
    guess: Optimum | None,
    max_steps: Int[Array, ""],
    progress: Progress,
    depth: int | None,
) -> tuple[Outcome, Multipliers, Int[Array, ""]]:
    """Success rests on the residual at the answer alone. Also returns the iterations taken."""
    iteration = _Iteration(lowered, solver, max_steps, depth)

    def solve() -> tuple[Outcome, Multipliers, Int[Array, ""]]:
        start = iteration.start(guess, progress)
        end = while_loop(lambda state: ~state.ended, iteration.advance, start)
        return Outcome(end.z[0], end.result, end.residual, end.progress), end.z[1], end.iterations

    return per_member(lowered.program.system, solve, rhs=(lowered.program, guess), uneven=True)
