"""The SQP iteration: linearise, test, solve a grid LQ problem for a step, and search along it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._constrained.infeasibility import proves_infeasible
from .._constrained.newton import solve_bounded
from .._constrained.optimality import Bounded, force_ratio, less_multipliers, reactions_at
from .._constrained.penalty import projection
from .._grid.blocks import largest, materialise
from .._grid.halo import Halo
from .._grid.loops import when, while_loop
from .._grid.trees import select
from .._linear.accuracy import Accuracy, Scalar, Tolerance, accuracy_of
from .._linear.batching import per_member
from .._linear.driver import Outcome
from .._linear.progress import Progress
from .._linear.sizes import DataSize, component_norms
from .._problem.lower import Lowered, Multipliers
from .._problem.plans import Optimum
from .._problem.results import RESULTS, first_failure
from .._problem.system import Point
from .merit import Evaluation, Line, evaluate
from .model import Model, model_at
from .policy import Attempt, Policy
from .sqp import SQP
from .start import Start, admissible, cold_start, simulated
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
# A solve ends after this many of its policy's `stalls`. Then, or after this many of its `stuck`
# steps, it looks for evidence that the limits are at fault.
_STALLS, _STUCK = 12, 7


class _State(NamedTuple):
    z: Optimum
    warm: Bool[Array, ""]  # it is still the guess
    data: DataSize  # of the linear problem at the cold start; negative until that is known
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
    rhs: Point  # of the linear problem
    accuracy: Accuracy
    data: DataSize
    weights: Float[Array, " n"]  # what a squared unit of each state is worth


@dataclasses.dataclass(frozen=True, eq=False)
class _Iteration:
    lowered: Lowered
    solver: SQP
    guess: Start | None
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

    def start(
        self, z: Optimum, warm: Bool[Array, ""], data: DataSize, progress: Progress
    ) -> _State:
        (zero, infinite), no = jnp.array([0, jnp.inf], z[0].x.dtype), jnp.array(False)
        return _State(
            z=z,
            warm=warm,
            data=data,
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
        """A guess keeps its multipliers, and any states unless the simulation stays near them."""
        point, zero = state.z[0], jax.tree.map(jnp.zeros_like, state.z)
        z = select(state.warm, state.z, (point._replace(costate=zero[0].costate), zero[1]))
        z = simulated(self.lowered, z[0], zero[0].costate), z[1]
        # A shifted plan's last state is only a copy of the one before.
        apart, sizes = (component_norms((x[:-1],), self.halo) for x in (z[0].x - point.x, point.x))
        good = evaluate(self.lowered.program, z[0]).finite
        if self.guess is not None:
            good &= ~(state.warm & self.guess.has_states) | jnp.all(apart <= _NEAR * sizes)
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

    def examine(self, z: Optimum, data: DataSize) -> _Here:
        program, (point, multipliers) = self.lowered.program, z
        evaluation = evaluate(program, point)
        system, curvature, _ = model = model_at(self.lowered, self.solver.inner, point)
        # This linear problem has the same residual here, and terms of the same sizes.
        rhs = jax.tree.map(lambda a, b: materialise(a + b), evaluation.residual, system(point))
        data = when(
            data.disturbance < 0,
            lambda _: DataSize.of(rhs, program.limits, curvature, self.halo),
            data,
        )
        residual = less_multipliers(evaluation.residual, multipliers)
        reactions = reactions_at(program.limits, *z)
        accuracy = accuracy_of(system, rhs, data, point, residual, reactions, linearised=True)
        weights = curvature.Q * force_ratio(curvature, accuracy, "x")
        return _Here(evaluation, model, rhs, accuracy, data, weights)

    def advance(self, state: _State) -> _State:
        state, first = self.prepared(state), state.data.disturbance < 0
        here, policy = self.examine(state.z, state.data), state.policy
        evaluation, accuracy = here.evaluation, here.accuracy
        finite = evaluation.finite & accuracy.finite
        converged = finite & (accuracy.excess(self.tolerance) <= 1)
        affordable = state.iterations < min(self.solver.max_iterations, 2**31 - 1)
        affordable &= state.progress.steps < self.max_steps
        halted = (policy.stuck >= _STUCK) | (policy.stalls >= _STALLS)
        infeasible = self.is_infeasible(halted & ~converged, state.z, here)
        plunged = evaluation.cost < state.floor
        result = first_failure(
            (finite, RESULTS.nonfinite),
            (~(plunged & policy.shooting), RESULTS.unbounded),
            (~infeasible, RESULTS.infeasible),
            (converged | affordable, RESULTS.max_steps_reached),
            (converged | (policy.stalls < _STALLS), RESULTS.stagnated),
        )
        ended = (converged & ~plunged) | (result != RESULTS.successful)
        if self.depth is not None:
            ended |= state.progress.stage >= self.depth
        policy = policy.with_weights(
            here.weights, largest(accuracy.norms / accuracy.peaks), state.warm, self.real_time
        )
        floor = -(1 + evaluation.size) / self.eps
        following = state._replace(
            warm=jnp.array(False),
            data=here.data,
            residual=accuracy.residual,
            floor=jnp.where(jnp.isinf(state.floor), floor, state.floor),
            result=result,
            ended=ended,
            policy=policy._replace(slow=jnp.where(plunged, policy.patience, policy.slow)),
        )
        # Every solve looks at the cold start first, so that no guess can loosen the success test.
        to_guess = jnp.array(False) if self.guess is None else self.guess.given & first
        going = ~ended & ~plunged & ~to_guess
        following = when(going, lambda state: self.step(state, here, going), following)
        if self.guess is None:
            return following
        # A guess at which the functions have no value is dropped.
        z = select(to_guess, self.guess.z, cold_start(self.lowered))
        afresh = self.start(z, to_guess, here.data, state.progress)
        return select(to_guess | (state.warm & ~finite), afresh, following)

    def is_infeasible(self, suspected: Array, z: Optimum, here: _Here) -> Bool[Array, ""]:
        """Whether the dynamics, linearised here, cannot keep to the hard limits either."""
        if "x" not in self.lowered.program.limits:
            return jnp.array(False)
        (point, multipliers), (system, curvature, _) = z, here.model
        problem = Bounded(system, curvature, here.rhs, self.lowered.program.limits)
        # Not the input that would mend the defects: a slope near zero makes that huge.
        n, m = system.B.shape[1:3]
        reach = jnp.maximum(component_norms((point.u,), self.halo), here.data.largest[n : n + m])

        def proof(_: Array) -> Bool[Array, ""]:
            size = reach[None, :, None, None]
            return proves_infeasible(problem, point, point.costate, multipliers["x"], size)

        return when(suspected, proof, jnp.array(False))

    def inner_tolerance(self, policy: Policy, accuracy: Accuracy, elastic: int) -> Tolerance:
        (rtol, atol), error = self.tolerance, jnp.minimum(self.error(accuracy), 1)
        share = jnp.minimum(_FORCING, error**0.5) * error * jnp.where(policy.stalls > 1, 0.01, 1)
        least = jnp.minimum(0.2 * rtol, 0.1 * error) + self.eps
        most = 1 if self.solver.inner.rtol is None else self.solver.inner.rtol
        share, least = jnp.minimum(0 if self.real_time else share, most), jnp.minimum(least, most)
        n, m = self.lowered.program.system.B.shape[1:3]
        # The conditions on the elastic inputs are in the units of those on the states.
        rows = np.r_[: n + m, :elastic, n + m : 2 * n + m + 1]
        dynamics = ((rows >= n + m) & (rows < 2 * n + m))[:, None]
        # What a step misses the dynamics by has to cost less, in the merit, than the step gains.
        strict = dynamics & ~policy.shooting
        relative = jnp.where(
            strict & (not self.real_time), policy.tolerated_defects, jnp.maximum(share, least)
        )
        # Small cells get their own digits only once the share of the large ones has fallen to them.
        rough = jnp.where(strict, 0, share) * accuracy.peaks[rows, None]
        return Tolerance(relative, jnp.maximum(rough, least * accuracy.scale[rows]) + 0.2 * atol)

    def error(self, accuracy: Accuracy) -> Scalar:
        """Without the duality gap."""
        return accuracy.error(self.tolerance, accuracy.sizes.at[-1].set(0))

    def target(self, z: Optimum, change: Point, multipliers: Multipliers) -> Optimum:
        m, limits = z[0].u.shape[1], self.lowered.program.limits
        point = jax.tree.map(jnp.add, z[0], change._replace(u=change.u[:, :m]))
        multipliers = multipliers | {"u": multipliers["u"][:, :m]}
        point = point._replace(u=projection(limits["u"], point.u, multipliers["u"]))
        return admissible(self.lowered, (point, multipliers))

    def step(self, state: _State, here: _Here, going: Bool[Array, ""]) -> _State:
        z, policy, (evaluation, model, _, accuracy, *_) = state.z, state.policy, here
        error = self.error(accuracy)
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
    guess: Start | None,
    max_steps: Int[Array, ""],
    progress: Progress,
    depth: int | None,
) -> tuple[Outcome, Multipliers, Int[Array, ""]]:
    """Success rests on the residual at the answer alone. Also returns the iterations taken."""
    system, no = lowered.program.system, jnp.array(False)
    iteration = _Iteration(lowered, solver, guess, max_steps, depth)

    def solve() -> tuple[Outcome, Multipliers, Int[Array, ""]]:
        blank = jnp.full(sum(field.shape[1] for field in system.zero()), -1, system.B.dtype)
        unknown = DataSize(blank, blank, blank[0])
        start = iteration.start(cold_start(lowered), no, unknown, progress)
        end = while_loop(lambda state: ~state.ended, iteration.advance, start)
        return Outcome(end.z[0], end.result, end.residual, end.progress), end.z[1], end.iterations

    return per_member(lowered.program.system, solve, rhs=(lowered.program, guess), uneven=True)
