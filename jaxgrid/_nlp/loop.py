"""The loop for a nonlinear program: it linearises anew at each point, and searches along each step.

It has the phases of the QP's loop. Its barrier is Fiacco and McCormick's, whose mu falls in stages.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.control import cond, when, while_loop
from .._jax.platforms import per_member
from .._jax.trees import select
from .._kkt.accuracy import DataSize, Tolerance, accuracy_of, component_norms
from .._kkt.methods.auto import Auto
from .._kkt.options import Solver, check_count, check_tolerances
from .._kkt.refinement import Budget, Outcome
from .._kkt.solver import KKT, Progress
from .._linalg.blocks import Count, Field, Flag, Scalar, diagonal, eps_of, materialise
from .._ocp.limits import Limit, Limits, Multipliers
from .._ocp.lower import Lowered
from .._ocp.results import RESULTS, first_failure
from .._ocp.system import BORDER, Point, System
from .._qp import settings
from .._qp.complementarity import (
    ActiveSet,
    AnyBarrier,
    SlackDual,
    for_key,
    inequality_count,
    side_of,
)
from .._qp.loop import solve_qp
from .._qp.multipliers import with_least_multipliers
from .._qp.newton import (
    ProjectedCG,
    distance,
    newton_direction,
    newton_system,
    penalties,
    with_barrier,
)
from .._qp.optimality import (
    BoxQP,
    Iterate,
    Linearisation,
    bound_terms,
    less_multipliers,
    proves_infeasible,
    scaled_norm,
)
from .._qp.phases import Interior, Monitor, Phase, logged, positive, restarted
from .._topology.grid import Grid
from .line_search import (
    BarrierTerms,
    Evaluation,
    Line,
    Trial,
    along_negative_curvature,
    evaluate,
    first_interior,
    scattered_rhs,
)
from .model import model_at
from .restoration import Restoration, is_inflated
from .rollout import Start, admissible, cold_start


class SQP(eqx.Module):
    """Sequential quadratic programming, for a `GridNLP`. Each iteration is a grid LQ solve.

    Attributes:
        inner: The solver of those. Its `max_steps` limits their steps in all. They are only as
            accurate as is useful, unless it has a positive `rtol`, which each of them then meets.
        rtol: The residual allowed in each component of the nonlinear optimality conditions, as for
            `Solver`. The default is 1e-10 in float64 and 2e-6 in float32.
        atol: An absolute residual allowed on top. Derivative solves do not use it.
        max_iterations: The limit on the iterations. With 1 and `throw=False`, an `MPC` is the
            real-time iteration.
        verbose: Whether to print a line for each iteration as it is taken. A verbose `inner` does
            the same.
    """

    inner: Solver = Auto()
    _: dataclasses.KW_ONLY
    rtol: float | None = eqx.field(static=True, default=None)
    atol: float = eqx.field(static=True, default=0.0)
    max_iterations: int = eqx.field(static=True, default=500)
    verbose: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        if not isinstance(self.inner, Solver):
            raise TypeError(f"inner: expected a solver such as jg.Auto(), got {self.inner!r}.")
        check_tolerances(self.rtol, self.atol)
        check_count("max_iterations", self.max_iterations)

    def _tolerance(self, dtype: Any) -> Tolerance:
        default = 1e-10 if dtype == jnp.float64 else 2e-6
        return Tolerance(default if self.rtol is None else float(self.rtol), float(self.atol))

    def _for_derivatives(self, dtype: Any) -> Solver:
        rtol = self.inner.rtol or self._tolerance(dtype).rtol
        return dataclasses.replace(self.inner, rtol=rtol)


class _State(NamedTuple):
    iterate: Iterate
    estimated: Flag  # whether the multipliers are the barrier's estimates
    damping: Scalar
    interior: Interior
    centre: dict[str, SlackDual]  # the barrier's, when mu last fell
    on_path: Flag  # whether mu has fallen yet, which is when its crossover is set
    monitor: Monitor
    least_defect: Scalar
    largest: Float[Array, " 2"]  # state and input, so far
    first_costate: Field
    iterations: Count
    progress: Progress
    residual: Scalar
    result: RESULTS
    ended: Flag
    lowered: Flag  # whether the multipliers have been made the least
    restoration: Restoration


class _Start(NamedTuple):
    """What the first turns find out."""

    turns: Count
    data: DataSize  # of the linear problem at the cold start, so that no guess loosens the test
    cost_size: Scalar  # there too
    least_cost: Scalar  # only an unbounded problem goes below it
    guessed: Flag  # whether the solve starts from a guess


class _Here(NamedTuple):
    linear: Linearisation
    evaluation: Evaluation
    rhs: Point  # of the linear problem with the same residual here, and terms of the same sizes
    defect: Scalar  # the largest, relative to the terms of its condition
    inflated: Flag  # see `is_inflated`
    converged: Flag


class _Problem(NamedTuple):
    lowered: Lowered
    sqp: SQP
    tolerance: Tolerance

    @property
    def limits(self) -> Limits:
        return self.lowered.ocp.limits

    @property
    def topology(self) -> Grid:
        return self.lowered.ocp.system.topology

    @property
    def real_time(self) -> bool:
        """Its one step solves the linearised problem, bounds and all."""
        return self.sqp.max_iterations == 1

    def inequalities(self, shares: Field | None = None) -> Scalar:
        return inequality_count(self.limits, self.lowered.ocp.system.zero(), self.topology, shares)


def solve_nlp(
    sqp: SQP, lowered: Lowered, guess: Start | None, max_steps: Count, progress: Progress
) -> tuple[Outcome, Multipliers, Count]:
    """Success rests on the residual at the answer alone. Also returns the iterations taken."""
    system = lowered.ocp.system
    nlp = _Problem(lowered, sqp, sqp._tolerance(system.B.dtype))

    def turn(carry: tuple[_State, _Start]) -> tuple[_State, _Start]:
        state, start, here = _linearised(nlp, *carry)
        # The first turn looks at the cold start, and the second at the guess. That is dropped if
        # the functions have no value there.
        to_guess = start.guessed & (start.turns == 1)
        sound = here.evaluation.finite & here.linear.accuracy.finite
        dropped = start.guessed & (start.turns == 2) & ~sound
        guessed = start.guessed & ~dropped

        # The restoration phase begins when the solve has gone astray, and ends at a feasible point.
        restoration, feasible = state.restoration, here.defect < settings.LOCAL_TOL
        stuck = state.monitor.stalls.steps >= settings.CERTIFY_AFTER_STALLS
        restored = restoration.ongoing & (feasible | stuck)
        # A crossover that fails has the barrier's point to return to.
        inflated = here.inflated & ~state.monitor.is_in(Phase.CROSSOVER)
        may_restore = ~restoration.begun & ~to_guess & ~dropped & (not nlp.real_time)
        anew = to_guess | dropped | restored | (may_restore & inflated)
        state = when(~anew, lambda state: _advance(nlp, state, start, here, max_steps), state)
        stalled = (state.result == RESULTS.stagnated) & ~feasible
        astray = may_restore & (inflated | stalled | (state.result == RESULTS.infeasible))

        def again(state: _State) -> _State:
            point = cold_start(lowered)
            point = point if guess is None else select(guessed, guess.point, point)
            point = select(restored, state.iterate.point, point)
            following = restoration.following(
                jnp.where(restored, here.evaluation.cost_size, start.cost_size)
            )
            return _first_state(nlp, point, to_guess, state.progress)._replace(
                iterations=state.iterations,
                restoration=select(astray | restored, following, restoration),
            )

        least_cost = jnp.where(to_guess | dropped, -jnp.inf, start.least_cost)
        state = when(anew | astray, again, state)
        return state, start._replace(least_cost=least_cost, guessed=guessed)

    def solve() -> tuple[Outcome, Multipliers, Count]:
        state = _first_state(nlp, cold_start(lowered), jnp.array(False), progress)
        guessed = jnp.array(False) if guess is None else guess.given
        zero = state.residual
        start = _Start(jnp.int32(0), DataSize.blank(system), zero, zero - jnp.inf, guessed)
        end, _ = while_loop(lambda carry: ~carry[0].ended, turn, (state, start))
        point, y = end.iterate
        first = jnp.where(jnp.isnan(end.first_costate), 0, end.first_costate)
        point = point._replace(costate=point.costate.at[0].set(first))
        return Outcome(point, end.result, end.residual, end.progress), y, end.iterations

    return per_member(solve, (lowered.ocp, guess))


def _first_state(nlp: _Problem, point: Point, warm: Flag, progress: Progress) -> _State:
    iterate = Iterate(point, {key: jnp.zeros_like(getattr(point, key)) for key in nlp.limits})
    zero, no, cold = jnp.zeros((), point.x.dtype), jnp.array(False), ~warm & (not nlp.real_time)
    interior, blank = cold & (nlp.inequalities() > 0), Interior.blank(nlp.limits, iterate)
    damping = jnp.where(interior, settings.INTERIOR_DAMPING_INIT, settings.DAMPING_INIT)
    return _State(
        iterate=iterate,
        estimated=no,
        damping=zero + jnp.where(cold, damping, settings.DAMPING_MIN),
        interior=blank,
        centre=blank.pairs,
        on_path=no,
        monitor=Monitor.start(iterate, interior, progress),
        least_defect=zero + jnp.inf,
        largest=jnp.stack([zero, zero]),
        first_costate=point.x[0],
        iterations=jnp.int32(0),
        progress=progress,
        residual=zero,
        result=RESULTS.successful,
        ended=no,
        lowered=no,
        restoration=Restoration.none(zero),
    )


def _multipliers_at(limits: Limits, point: Point, residual: Point) -> Multipliers:
    """Those that the point itself shows: of the bounds that its gradient presses it against."""

    def of(limit: Limit, w: Field, y: Field) -> Field:
        up, down = (w == limit.upper) & (y > 0), (w == limit.lower) & (y < 0)
        # Beyond a soft bound, `beyond / softness` would magnify the rounding of w.
        beyond = w - jnp.clip(w, limit.lower, limit.upper)
        found = jnp.where(up | down | (y * beyond > 0) | (limit.lower == limit.upper), y, 0)
        if limit.l1 is None:
            return found
        # Beyond an elastic bound it is the cost's gradient, as far as w's rounding shows that.
        slope, spread = limit.gradient(w), 8 * eps_of(w) * limit.l2 * jnp.abs(w)
        spread = jnp.minimum(spread, jnp.abs(slope) - limit.l1)
        held, given = (
            jnp.clip(found, -limit.l1, limit.l1),
            jnp.clip(y, slope - spread, slope + spread),
        )
        return jnp.where(limit.l1 > 0, jnp.where(beyond == 0, held, given), found)

    return {key: of(a, getattr(point, key), getattr(residual, key)) for key, a in limits.items()}


def _linearised(nlp: _Problem, state: _State, start: _Start) -> tuple[_State, _Start, _Here]:
    point, old = state.iterate
    lowered, topology, interior = nlp.lowered, nlp.topology, state.monitor.interior
    # No iterate has a small relative residual on its way to an optimum of exactly zero.
    sizes, eps = jnp.stack([topology.norm(point.x), topology.norm(point.u)]), eps_of(point.x)
    vanishing = (sizes <= eps**0.5 * state.largest) & (topology.norm(point.x[0]) == 0) & ~interior
    vanishing &= vanishing[0] & (state.largest[0] > 0)
    zero = jax.tree.map(jnp.zeros_like, point)
    point = select(vanishing[0], point._replace(x=zero.x, costate=zero.costate), point)
    point = select(vanishing[1], zero, point)
    point = jax.tree.map(materialise, admissible(lowered, state.restoration.point(point)))
    evaluation = evaluate(lowered.ocp, point)
    model = model_at(lowered, nlp.sqp.inner, point, jnp.array(True))
    system, residual = model.convex, evaluation.residual
    scaling = state.restoration.scaling(model.scaling, system, point, evaluation.cost_size)
    y = _multipliers_at(nlp.limits, point, residual)
    for key, limit in nlp.limits.items():
        # The barrier leaves a variable a little beyond an elastic bound that holds it.
        unsure = y[key] == 0 if limit.l1 is None else (y[key] == 0) | (limit.l1 * old[key] != 0)
        y[key] = jnp.where(state.estimated & unsure, old[key], y[key])
    if lowered.rates is not None and "x" in y:
        # Rate limits can draw the copy of an input off a bound that stays active.
        active = (jnp.sign(old["x"]) * residual.x > 0) & ~interior & ~state.estimated
        active &= True if (l1 := nlp.limits["x"].l1) is None else l1 == 0
        y["x"] = jnp.where(active, residual.x, y["x"])
    rhs = jax.tree.map(lambda a, b: materialise(a + b), residual, system(point))
    turns, data, cost_size, least_cost, guessed = start
    cost_size = jnp.where((turns == 0) & evaluation.finite, evaluation.cost_size, cost_size)
    inflated = is_inflated(system, point, cost_size + evaluation.cost_size)
    data = when(turns == 0, lambda _: DataSize.of(rhs, nlp.limits, scaling, topology), data)
    least_cost = jnp.where(least_cost > -jnp.inf, least_cost, -(1 + evaluation.size) / eps)
    unmet, bounds = less_multipliers(residual, y), bound_terms(nlp.limits, point, y)
    accuracy = accuracy_of(system, rhs, data, point, unmet, bounds, linearised=True)
    error, exact = accuracy.error(nlp.tolerance), ~interior & ~state.estimated
    here = _Here(
        Linearisation(model.system(lowered.ocp), scaling, residual, accuracy, error),
        evaluation,
        rhs,
        accuracy.defects(residual),
        inflated,
        exact & evaluation.finite & ~inflated & (accuracy.excess(nlp.tolerance) <= 1),
    )
    state = state._replace(
        iterate=Iterate(point, y),
        largest=jnp.where(vanishing, 0, jnp.maximum(state.largest, sizes)),
        first_costate=evaluation.first_costate,
    )
    return state, _Start(turns + 1, data, cost_size, least_cost, guessed), here


def _advance(nlp: _Problem, state: _State, start: _Start, here: _Here, max_steps: Count) -> _State:
    """End, change the phase, or take a step. Only a step can end in success; see `_newton_step`."""
    linear, evaluation = here.linear, here.evaluation
    monitor = state.monitor.after(state.iterate, linear, state.interior.mu, state.progress.method)
    plunged = (evaluation.cost < start.least_cost) & (here.defect < eps_of(here.defect) ** 0.5)
    stuck = (monitor.stalls.steps >= settings.CERTIFY_AFTER_STALLS) & ~here.converged
    affordable = here.converged | (state.iterations < min(nlp.sqp.max_iterations, 2**31 - 1))
    result = first_failure(
        (evaluation.finite & linear.accuracy.finite, RESULTS.nonfinite),
        (~plunged, RESULTS.unbounded),
        (~_is_infeasible(nlp, state.iterate.point, start.data, here, stuck), RESULTS.infeasible),
        (affordable & (state.progress.steps < max_steps), RESULTS.max_steps_reached),
        (monitor.stalls.steps < settings.MAX_STALLS, RESULTS.stagnated),
    )
    ended, residual = result != RESULTS.successful, linear.accuracy.residual
    restart = monitor.active_set_failed(linear, nlp.inequalities())
    centring = monitor.is_in(Phase.CENTRING)
    state = state._replace(
        progress=logged(
            state, linear, nlp.tolerance, ended | ~(restart | centring), cost=evaluation.cost
        ),
        monitor=monitor,
        residual=residual,
        result=result,
        ended=ended,
    )

    def centred(state: _State) -> _State:
        point, interior = first_interior(nlp.limits, state.iterate, linear)
        return state._replace(
            iterate=state.iterate._replace(point=point),
            interior=interior,
            centre=interior.pairs,
            on_path=jnp.array(False),
            monitor=monitor.entering(Phase.INTERIOR)._replace(stalls=monitor.stalls),
        )

    state = when(~ended & restart, restarted, when(~ended & centring, centred, state))
    # Under vmap, finished members pass through here too, and must not hold up the rest.
    max_steps = jnp.where(stepping := ~ended & ~restart & ~centring, max_steps, 0)
    state = when(stepping, lambda state: _newton_step(nlp, state, here, max_steps), state)
    return with_least_multipliers(state, linear.system, nlp.limits, nlp.lowered.rates is not None)


def _is_infeasible(nlp: _Problem, point: Point, data: DataSize, here: _Here, wanted: Flag) -> Flag:
    """Whether the dynamics, linearised here, cannot keep to the hard bounds either."""
    if nlp.limits.keys() == {"u"}:
        return jnp.array(False)
    linear, system = here.linear, here.linear.system.blocks_alone()
    qp, (n, m) = BoxQP(system, linear.scaling, here.rhs, nlp.limits), system.B.shape[1:3]

    def proof(_: Flag) -> Flag:
        # Once the defects outweigh the cost, R is their own curvature. An input then stops helping
        # where its gradient turns, however far the linearisation would take it.
        work = nlp.topology.dot(point.dual, here.evaluation.defects)
        outweighed = eps_of(work) ** 0.5 * work > jnp.abs(here.evaluation.cost)
        turning = jnp.abs(system.transposed(*point.dual)[1]) / diagonal(system.R)
        # Not the input that would remove the defects: a Jacobian near zero makes that huge.
        size = jnp.maximum(component_norms((point.u,), nlp.topology), data.largest[n : n + m])
        radius = eps_of(work) ** settings.RADIUS_EXP * size[None, :, None, None]
        radius = jnp.fmin(radius, 2 * jnp.where(outweighed, turning, jnp.inf))
        y = {key: getattr(linear.residual, key) for key in nlp.limits}
        allowed = linear.accuracy.allowed(nlp.tolerance, point)
        return proves_infeasible(qp, point, point, y, allowed, radius)

    return when(wanted, proof, jnp.array(False))


def _newton_step(nlp: _Problem, state: _State, here: _Here, max_steps: Count) -> _State:
    """At a point that passes the test, the solves look for negative curvature instead.

    If they find none that leads down, the point is the answer.
    """
    (point, y), limits, topology, linear = state.iterate, nlp.limits, nlp.topology, here.linear
    monitor, accuracy, scaling = state.monitor, linear.accuracy, linear.scaling
    probing = here.converged
    inside, (_, mu, shares, _) = monitor.interior, state.interior
    error = jnp.minimum(accuracy.error(nlp.tolerance, accuracy.sizes.at[-1].set(0)), 1)
    near = error < settings.LOCAL_TOL

    # The bounds, as penalty terms.
    active = {
        key: ActiveSet.at(a, getattr(point, key), y[key], 0.0, inside & (for_key(key, shares) > 0))
        for key, a in limits.items()
    }
    sides = {key: each.side for key, each in active.items()}
    barrier = BarrierTerms.of(limits, linear, mu, shares)
    barriers = barrier.linearised(point, state.interior.pairs)
    rho = jnp.maximum(settings.NLP_RHO_MIN, 1 / topology.max(accuracy.sizes / accuracy.scale))
    terms = with_barrier(penalties(limits, linear, active, rho), barriers, barrier.targets, inside)

    # The Newton system.
    damping = _damping(nlp, state, here, error)
    system = newton_system(linear, damping | {k: damping[k] + a.weight for k, a in terms.items()})
    residual = less_multipliers(linear.residual, {k: a.multiplier for k, a in terms.items()})
    rhs = cond(
        probing,
        lambda: scattered_rhs(system, scaling, sides),
        lambda: accuracy.less_noise(residual, nlp.tolerance, whole_cells=True),
    )

    # Its inexact solution.
    rtol = nlp.sqp.inner.rtol or 1
    forcing = jnp.minimum(jnp.clip(error**0.5, settings.FORCING_MAX, settings.FORCING_FINAL), rtol)
    # Penalties magnify the right-hand side. In a barrier on inputs, rollouts make up for that.
    allowed = jnp.where(inside, mu**0.5, distance(linear, y, active))
    share = allowed / scaled_norm(rhs, scaling, topology)
    forcing *= jnp.where(inside & (limits.keys() == {"u"}), 1, jnp.fmin(share, 1))
    forcing = jnp.where(probing, settings.CURVATURE_SEARCH_TOL, forcing)
    # Along a step that has defects to remove, the curvature means little.
    kkt, hasty = KKT(system, scaling), ~probing & (here.defect < settings.LOCAL_TOL)
    work = ProjectedCG.start(kkt, rhs, forcing, min(settings.FORCING_MAX, rtol), hasty)
    budget = jnp.where(probing, max_steps, 0) if nlp.real_time else max_steps
    stalls = monitor.stalls.steps
    solves, progress = newton_direction(nlp.sqp.inner, kkt, *work, stalls, budget, state.progress)
    found = solves.point, sides, progress
    if nlp.real_time:
        found = when(~probing, lambda _: _qp_step(nlp, state, linear, max_steps), found)
    (step, sides, progress), saddle = found, probing & ~solves.memory.convex
    escape = solves.memory.direction, point, limits, system, here.evaluation.size
    step = when(saddle, lambda _: along_negative_curvature(*escape), step)

    def halves_error(point: Point, there: Evaluation) -> Flag:
        left = less_multipliers(there.residual, _multipliers_at(limits, point, there.residual))
        enough = 10 * error if nlp.real_time else jnp.minimum(monitor.stalls.best[0], error) / 2
        return ~inside & near & (accuracy.relative(component_norms(left, topology)) < enough)

    def searched(state: _State) -> _State:
        in_force = barrier._replace(mu=jnp.where(inside, mu, 0))
        line = Line.of(nlp.lowered, point, here.evaluation, system, step, sides, in_force)
        alpha_max = jnp.where(inside, barrier.alpha_max(barriers, line.step, topology), 1)
        trial = line.search(halves_error, probing, alpha_max, near & (not nlp.real_time))
        return when(
            inside & trial.good,
            lambda state: _barrier_update(nlp, state, here, line, barriers, system, damping),
            _accepted(nlp, state, here, trial, alpha_max),
        )

    return when(saddle | ~probing, searched, state._replace(progress=progress, ended=probing))


def _damping(nlp: _Problem, state: _State, here: _Here, error: Scalar) -> dict[str, Field]:
    """What Levenberg and Marquardt's method adds to the diagonal of the Hessian."""
    damping = state.damping * jnp.minimum(error / settings.LOCAL_TOL, 1)
    # States that have defects must move. To damp that inflates the costates, which then press the
    # states against their bounds.
    must_move = state.monitor.may_restart(nlp.inequalities()) & (here.defect >= settings.LOCAL_TOL)
    shares = {"x": jnp.where(must_move, 0, damping), "u": damping}
    if (border := here.linear.system.border) is not None:
        shares[BORDER] = jnp.where(border.is_total, 0, damping)
    return {key: share * here.linear.scaling.weight(key) for key, share in shares.items()}


def _qp_step(
    nlp: _Problem, state: _State, here: Linearisation, max_steps: Count
) -> tuple[Point, Multipliers, Progress]:
    """The step to the optimum of the convex model, and the sides of the bounds active there."""
    (point, y), system, solver = state.iterate, here.system.blocks_alone(), nlp.sqp.inner
    limits = {
        key: Limit(lower - (w := getattr(point, key)), upper - w, *softness)
        for key, (lower, upper, *softness) in nlp.limits.items()
    }
    qp = BoxQP(system, here.scaling, here.residual, limits, active=y)
    rtol = min(0.2 * nlp.tolerance.rtol, solver.rtol or 1) + eps_of(here.error)
    tolerance = Tolerance(rtol, rtol * here.accuracy.scale + 0.2 * nlp.tolerance.atol)
    budget = Budget(tolerance, max_steps, state.progress._replace(printed=None))
    outcome, y = solve_qp(solver, qp, (qp.zero().point, y), budget)
    return (
        outcome.point,
        {key: side_of(limits[key], y[key]) for key in y},
        outcome.progress._replace(printed=state.progress.printed),
    )


def _accepted(nlp: _Problem, state: _State, here: _Here, trial: Trial, alpha_max: Scalar) -> _State:
    """Move to what the search has found, and judge the model by the length of that step."""
    monitor, defect, probing = state.monitor, here.defect, here.converged
    falling = defect < settings.DEFECT_DECREASE * state.least_defect
    falling |= defect < settings.LOCAL_TOL
    # While the defects fall, a step that the bounds cut short is no sign of a poor model.
    alpha = jnp.where(trial.good, trial.length / jnp.where(falling, alpha_max, 1), 0)
    factor, short = settings.DAMPING_FACTOR, alpha < settings.ALPHA_SHORT
    damping = jnp.where(alpha >= 1, state.damping / factor, state.damping)
    damping = jnp.where(short, jnp.maximum(factor * damping, settings.DAMPING_MIN), damping)
    # An active set that the barrier could replace has to halve the error. Otherwise it is enough
    # that the merit falls, and that the defects do.
    replaceable = ~monitor.interior & monitor.may_restart(nlp.inequalities())
    stalls = monitor.stalls.cleared(trial.good & trial.decreased & falling & ~replaceable)
    more = jnp.where(monitor.is_in(Phase.CROSSOVER), settings.ACTIVE_SET_STALLS, 1)
    stalls = stalls._replace(
        steps=stalls.steps + jnp.where(replaceable & short, more, 0).astype(jnp.int32)
    )
    # Beyond a saddle, the barrier would have to start afresh.
    monitor = monitor._replace(stalls=stalls).entering(Phase.ACTIVE_SET, probing & trial.good)
    iterate = state.iterate._replace(point=select(trial.good, trial.point, state.iterate.point))
    checkpoint = select(monitor.is_in(Phase.ACTIVE_SET), iterate, monitor.checkpoint)
    return state._replace(
        iterate=iterate,
        estimated=monitor.interior,
        damping=jnp.where(probing, state.damping, damping),
        monitor=monitor._replace(checkpoint=checkpoint),
        least_defect=jnp.where(falling, defect, state.least_defect),
        iterations=state.iterations + trial.good.astype(jnp.int32),
        ended=probing & ~trial.good,
    )


def _barrier_update(
    nlp: _Problem,
    state: _State,
    here: _Here,
    line: Line,
    barriers: dict[str, AnyBarrier],
    system: System,
    damping: dict[str, Field],
) -> _State:
    """The duals after a step, and a lower mu if the Newton decrement was small beside it."""
    step, topology, monitor = line.step, nlp.topology, state.monitor
    _, mu, shares, crossover_mu = state.interior
    pairs, count = line.barrier.after(state.iterate.point, barriers, step), nlp.inequalities(shares)
    curved = topology.dot(step.primal, system.blocks_alone().hessian(*step.primal))
    duals = list(map(jnp.add, line.start.dual, step.dual))
    decrement = (curved + jnp.abs(topology.dot(duals, here.evaluation.defects))) / count
    # A step that is short only because it is damped says nothing.
    damped = topology.dot(step.primal, [damping[key] * getattr(step, key) for key in step.keys])
    centred = decrement < settings.KAPPA_EPSILON * mu
    centred &= damped <= settings.DAMPING_SHARE_MAX * curved
    # The decrement counts defects at their costates, which have once proved too small for that.
    centred &= ~state.restoration.finished | (here.defect < settings.LOCAL_TOL)

    first = positive(settings.CROSSOVER_DECREASE * jnp.minimum(mu, here.evaluation.size / count))
    crossover_mu = jnp.where(centred & ~state.on_path, first, crossover_mu)
    # The bounds' regularisation is left as a defect, so mu can fall only so far.
    stalled = monitor.stalls.steps >= settings.ACTIVE_SET_STALLS
    stalled &= here.defect < settings.LOCAL_TOL
    crossover = jnp.where(centred, mu < crossover_mu, stalled) & ~state.restoration.ongoing
    interior = Interior(pairs, mu, shares, crossover_mu).after_crossover(crossover)
    sigma = jnp.clip((decrement / mu) ** 0.5, *settings.SIGMA_RANGE)
    y = {key: each.indicated(nlp.limits[key], state.centre[key]) for key, each in pairs.items()}
    iterate = state.iterate._replace(multipliers=y)
    return state._replace(
        iterate=iterate,
        interior=interior._replace(mu=jnp.where(centred, positive(sigma * mu), mu)),
        centre=select(centred, pairs, state.centre),
        on_path=state.on_path | centred | crossover,
        monitor=monitor._replace(checkpoint=iterate).entering(Phase.CROSSOVER, crossover),
    )
