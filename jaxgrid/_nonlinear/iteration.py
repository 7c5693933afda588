"""The primal-dual iteration for a nonlinear problem: it linearises anew, and searches each step."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._constrained import constants
from .._constrained.complementarity import Barrier, Held, for_key
from .._constrained.conjugate import conjugate_gradients
from .._constrained.linear import solve_bounded
from .._constrained.optimality import Bounded, less_multipliers, scaled_norm
from .._constrained.primal_dual import Count, Flag, Here, State, eps_of, positive
from .._grid.blocks import Field, contiguous
from .._grid.loops import cond, when
from .._grid.trees import select
from .._linear.accuracy import Scalar, Tolerance
from .._linear.batching import per_member
from .._linear.driver import Outcome
from .._linear.progress import Progress
from .._linear.sizes import DataSize, component_norms
from .._problem.lower import Limit, Lowered, Multipliers
from .._problem.point import BORDER, Point
from .._problem.system import System
from .barrier import Walls, error_in_cost, lowered_mu, unsettled
from .conditions import More, NonlinearConditions
from .idle import inside
from .merit import Evaluation, Found, Line
from .rollout import hard_box
from .saddle import along_negative_curvature, scattered_force
from .sqp import SQP
from .start import Start, cold_start


@dataclasses.dataclass(frozen=True, eq=False)
class _Nonlinear(NonlinearConditions):
    guess: Start | None

    @property
    def real_time(self) -> bool:
        """Its one step solves the linearised problem, limits and all."""
        return self.sqp.max_iterations == 1

    def begin(self, point: Point, warm: Flag, data: DataSize, progress: Progress) -> State:
        zero, no = jnp.zeros((), point.x.dtype), jnp.array(False)
        y = {key: jnp.zeros_like(getattr(point, key)) for key in self.limits}
        cold = ~warm & (not self.real_time)
        state = self.start(point, y, cold, progress, None)
        damping = jnp.where(
            state.control.interior, constants.WALLED_DAMPING, constants.COLD_DAMPING
        )
        damping = zero + jnp.where(cold, damping, constants.DAMPING)
        figures = zero - jnp.inf, zero, damping, zero + jnp.inf
        more = More(data, *figures, warm, no, no, state.sides, point.x[0], jnp.int32(0))
        return state._replace(more=more)

    def respond(self, state: State, here: Here) -> State:
        """A solve looks at the cold start first, so that no guess can loosen the success test."""
        warm, respond = state.more.warm, super().respond
        state = state._replace(more=state.more._replace(warm=jnp.array(False)))
        if (guess := self.guess) is None:
            return respond(state, here)
        to_guess = here.more.first & guess.given
        # A guess at which the functions have no value is dropped.
        anew = to_guess | (warm & ~(here.more.evaluation.finite & here.accuracy.finite))

        def again(state: State) -> State:
            point = select(to_guess, guess.point, cold_start(self.lowered))
            return self.begin(point, to_guess, state.more.data, state.progress)

        return when(anew, again, when(~anew, lambda state: respond(state, here), state))

    def centred(self, state: State, here: Here) -> State:
        point, box = state.point, hard_box(self.limits)
        cells = unsettled(here)
        shares = jnp.where(cells, self.shares(state, here), 0)
        error, count = error_in_cost(self.limits, state, here, cells), self.count(point, shares)
        mu = positive(constants.NONLINEAR_MU * error / jnp.where(count > 0, count, 1))
        for key, ends in box.items():
            w = getattr(point, key)
            point = point._replace(**{key: jnp.where(for_key(key, cells), inside(w, *ends), w)})
        sides = Walls.of(self.limits, here, mu, shares).first(point, self.halo)
        control = state.control._replace(mu=mu, handover=-jnp.ones_like(mu))
        more = state.more._replace(centre=sides)
        return state._replace(point=point, sides=sides, shares=shares, control=control, more=more)

    def step(self, state: State, here: Here, max_steps: Count) -> State:
        """At a point that passes the test, the solves look for negative curvature instead."""
        point, control, accuracy = state.point, state.control, here.accuracy
        probing = self.converged(state, here)
        error = jnp.minimum(accuracy.error(self.tolerance, accuracy.sizes.at[-1].set(0)), 1)
        worst = self.halo.max(accuracy.sizes / accuracy.scale)
        control = control._replace(rho=jnp.maximum(constants.NONLINEAR_RHO, 1 / worst))
        walled = {key: control.interior & (for_key(key, state.shares) > 0) for key in self.limits}
        held = {
            key: Held.at(self.limits[key], getattr(point, key), y, 0.0, walled[key])
            for key, y in state.multipliers.items()
        }
        walls = Walls.of(self.limits, here, control.mu, state.shares)
        barriers = walls.linearised(state)
        springs = self.springs(control, here, held, barriers, walls.targets)
        damping = state.more.damping * jnp.minimum(error / constants.NEAR, 1)
        # States that have defects to mend must move. To damp that inflates the costates, which
        # then press the states against their limits.
        must_move = self.has_barrier(state) & (here.more.defects >= constants.NEAR)
        shares = {"x": jnp.where(must_move, 0, damping), "u": damping}
        if (border := here.system.border) is not None:
            shares[BORDER] = jnp.where(border.is_total, 0, damping)
        added = {key: share * here.curvature.weight(key) for key, share in shares.items()}
        system = self.stiffened(here, added | {k: added[k] + springs[k].stiffness for k in springs})

        forces = {key: spring.force for key, spring in springs.items()}
        sides = {key: each.side for key, each in held.items()}
        rhs = cond(
            probing,
            lambda: scattered_force(system, here.curvature, sides),
            lambda: accuracy.less_noise(
                less_multipliers(here.residual, forces), self.tolerance, whole_cells=True
            ),
        )
        rtol = self.solver.rtol or 1
        forcing = jnp.minimum(jnp.clip(error**0.5, constants.LEAST_GAIN, constants.FORCING), rtol)
        # Limits magnify the right-hand side. In a barrier on inputs, rollouts make up for that.
        share = self.distance(state, here, held) / scaled_norm(rhs, here.curvature, self.halo)
        forcing *= jnp.where(
            control.interior & (self.limits.keys() == {"u"}), 1, jnp.fmin(share, 1)
        )
        forcing = jnp.where(probing, constants.PROBED, forcing)
        # Along a step that has defects to mend, the curvature means little.
        hasty = ~probing & (here.more.defects < constants.NEAR)
        gain = min(constants.LEAST_GAIN, rtol)
        work = conjugate_gradients(system, here.curvature, rhs, forcing, gain, hasty)
        budget = jnp.where(probing, max_steps, 0) if self.real_time else max_steps
        solves, progress = self.direction(state, here, system, work, budget)
        plan = solves.point, sides, progress
        if self.real_time:
            plan = when(~probing, lambda _: self.linearised_optimum(state, here, max_steps), plan)
        (move, sides, progress), saddle = plan, probing & ~solves.more.convex
        escape = solves.more.direction, point, self.limits, system, here.more.evaluation.size
        move = when(saddle, lambda _: along_negative_curvature(*escape), move)

        def rough(point: Point, there: Evaluation) -> Flag:
            left = less_multipliers(there.residual, self.reactions(point, there.residual))
            enough = 10 * error if self.real_time else jnp.minimum(control.best[0], error) / 2
            near = ~control.interior & (error < constants.NEAR)
            return near & (accuracy.relative(component_norms(left, self.halo)) < enough)

        def searched(state: State) -> State:
            in_force = walls._replace(mu=jnp.where(control.interior, walls.mu, 0))
            line = Line.of(self.lowered, point, here.more.evaluation, system, move, sides, in_force)
            room = jnp.where(control.interior, walls.room(barriers, line.step, self.halo), 1)
            found = line.search(rough, probing, room)
            return when(
                control.interior & found.good,
                lambda state: self.followed(state, here, line, barriers, system, added),
                self.taken(state, here, found, room),
            )

        more = state.more._replace(probed=probing)
        state = state._replace(progress=progress, control=control, more=more)
        state = when(saddle | ~probing, searched, state)
        return state._replace(ended=state.more.probed)

    def linearised_optimum(
        self, state: State, here: Here, max_steps: Count
    ) -> tuple[Point, Multipliers, Progress]:
        """The step to the optimum of the convex model, and the sides of the limits active there."""
        limits = {
            key: Limit(lower - (w := getattr(state.point, key)), upper - w, softness)
            for key, (lower, upper, softness) in self.limits.items()
        }
        system, y = here.system.blocks_alone(), state.multipliers
        # XLA would spend seconds on folding the sums over a constant.
        guess = jax.tree.map(contiguous, system.zero()), y
        problem = Bounded(system, here.curvature, here.residual, limits, in_force=y)
        rtol = min(0.2 * self.tolerance.rtol, self.solver.rtol or 1) + eps_of(here.error)
        tolerance = Tolerance(rtol, rtol * here.accuracy.scale + 0.2 * self.tolerance.atol)
        outcome, y = solve_bounded(
            self.solver, problem, guess, tolerance, max_steps, state.progress
        )
        return outcome.point, jax.tree.map(jnp.sign, y), outcome.progress

    def taken(self, state: State, here: Here, found: Found, room: Scalar) -> State:
        """Move to what the search has found, and judge the model by the length of that step."""
        control, more, defects = state.control, state.more, here.more.defects
        mending = (defects < constants.MENDING * more.defects) | (defects < constants.NEAR)
        # While the defects fall, a step that the limits cut to `room` is no sign of a poor model.
        length = jnp.where(found.good, found.length / jnp.where(mending, room, 1), 0)
        factor, short = constants.DAMPING_FACTOR, length < constants.SHORT
        damping = jnp.where(length >= 1, more.damping / factor, more.damping)
        damping = jnp.where(short, jnp.maximum(factor * damping, constants.DAMPING), damping)

        # An active set that the barrier could replace has to halve the error. Otherwise it is
        # enough that the merit falls, and that the defects do.
        on_trial = ~control.interior & self.has_barrier(state)
        setback = jnp.where(on_trial & short, jnp.where(control.mu > 0, constants.PATIENCE, 1), 0)
        stalls = jnp.where(found.good & found.felt & mending & ~on_trial, 0, control.stalls)
        control = control._replace(stalls=stalls + setback.astype(stalls.dtype))
        # Beyond a saddle, the barrier would have to begin anew.
        control = select(more.probed & found.good, control.afresh(mu=0 * control.mu), control)
        point = select(found.good, found.point, state.point)
        return state._replace(
            point=point,
            refuge=select(control.mu == 0, (point, state.multipliers), state.refuge),
            control=control,
            more=more._replace(
                damping=jnp.where(more.probed, more.damping, damping),
                defects=jnp.where(mending, defects, more.defects),
                probed=more.probed & ~found.good,
                estimated=control.interior,
                iterations=more.iterations + found.good.astype(jnp.int32),
            ),
        )

    def followed(
        self,
        state: State,
        here: Here,
        line: Line,
        barriers: dict[str, Barrier],
        system: System,
        damping: dict[str, Field],
    ) -> State:
        """The barrier's forces after a step, and a lower mu if the step was short beside it."""
        move, more, halo, evaluation = line.step, state.more, self.halo, here.more.evaluation
        sides = line.walls.followed(state.point, barriers, move)
        count = self.count(move, state.shares)
        curved = halo.dot(move.primal, system.blocks_alone().hessian(*move.primal))
        mended = halo.dot(list(map(jnp.add, line.start.dual, move.dual)), evaluation.defects)
        decrement = (curved + jnp.abs(mended)) / count
        # A step that is short only because it is damped says nothing.
        damped = halo.dot(move.primal, [damping[key] * getattr(move, key) for key in move.keys])
        centred = decrement < constants.CENTRED * line.walls.mu
        centred &= damped <= constants.DAMPED * curved
        y = {key: each.holding(more.centre[key]) for key, each in sides.items()}
        return state._replace(
            multipliers=y,
            sides=sides,
            refuge=(state.point, y),
            control=lowered_mu(state.control, centred, decrement, here, count),
            more=more._replace(centre=select(centred, sides, more.centre)),
        )


def solve_nonlinear(
    solver: SQP,
    lowered: Lowered,
    guess: Start | None,
    max_steps: Int[Array, ""],
    progress: Progress,
) -> tuple[Outcome, Multipliers, Int[Array, ""]]:
    """Success rests on the residual at the answer alone. Also returns the iterations taken."""
    program, no = lowered.program, jnp.array(False)
    system, dtype = program.system, program.system.B.dtype
    settings = solver.inner, solver._tolerance(dtype), max_steps
    iteration = _Nonlinear(program.limits, system.halo, *settings, lowered, solver, guess)

    def solve() -> tuple[Outcome, Multipliers, Int[Array, ""]]:
        blank = jnp.full(sum(field.shape[1] for field in system.zero().grid), -1, dtype)
        border = system.border and jnp.zeros((2, 2, system.border.diagonal.size), dtype)
        unknown = DataSize(blank, blank, blank, blank[0], blank[: system.Q.shape[1]], border)
        end = iteration.run(iteration.begin(cold_start(lowered), no, unknown, progress))
        first = jnp.where(jnp.isnan(end.more.first_costate), 0, end.more.first_costate)
        point = end.point._replace(costate=end.point.costate.at[0].set(first))
        outcome = Outcome(point, end.result, end.residual, end.progress)
        return outcome, end.multipliers, end.more.iterations

    return per_member(system, solve, rhs=(program, guess), uneven=True)
