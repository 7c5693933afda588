"""The loop for a convex QP.

Each turn updates the residuals, checks for termination, and takes one Newton step. That is a step
of a primal-dual active set method, or of Mehrotra's interior point method; see `phases.py`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._jax.control import cond, when, while_loop
from .._jax.platforms import per_member
from .._kkt.accuracy import Tolerance
from .._kkt.options import Solver
from .._kkt.refinement import Budget, Outcome, curved_inputs, proves_unbounded
from .._kkt.solver import KKT, Progress
from .._linalg.blocks import Field, Flag, Scalar, eps_of, largest, materialise, total
from .._ocp.limits import Limit, Multipliers
from .._ocp.plans import Optimum
from .._ocp.results import RESULTS, Checks, first_failure
from .._ocp.system import BORDER, Point
from . import settings
from .complementarity import (
    ActiveSet,
    AnyBarrier,
    Pair,
    Penalty,
    SlackDual,
    activated,
    barrier_at,
    for_key,
    gaps,
    inequalities,
    inequality_count,
    mean_product,
    step_length,
)
from .multipliers import with_least_multipliers
from .newton import (
    PredictorCorrector,
    distance,
    newton_direction,
    newton_system,
    penalties,
    shuns_penalties,
    with_barrier,
)
from .optimality import (
    BoxQP,
    Iterate,
    Linearisation,
    less_multipliers,
    proves_infeasible,
    scaled_norm,
)
from .phases import Interior, Monitor, Phase, Stalls, logged, mu_shares, positive, restarted


class _State(NamedTuple):
    iterate: Iterate
    step: Point  # the last one
    rho: Scalar
    interior: Interior
    monitor: Monitor
    pivots: Scalar  # the fewest bounds that have entered or left the active set in a step
    active_inputs: Scalar  # their number, when it last grew
    progress: Progress
    residual: Scalar
    result: RESULTS
    ended: Flag
    lowered: Flag  # whether the multipliers have been made the least


def solve_qp(
    solver: Solver, qp: BoxQP, guess: Optimum | None, budget: Budget, blank: Flag | bool = False
) -> tuple[Outcome, Multipliers]:
    """Success rests on the residual of the answer alone. A `blank` guess stands for none."""
    tolerance, max_steps, progress = budget

    def turn(state: _State) -> _State:
        # Where a Newton step ends does not depend on where it starts, so the point may be moved.
        iterate = state.iterate._replace(point=qp.admissible(*state.iterate))
        here = qp.linearised(iterate, tolerance)
        monitor = state.monitor.after(iterate, here, state.interior.mu, state.progress.method)

        solved = here.accuracy.excess(tolerance) <= 1
        restart = monitor.active_set_failed(here, _count(qp))
        if any(limit.l1 is not None for limit in qp.limits.values()):
            restart |= _outgrown(qp, state.interior, monitor, iterate.point)
        # While the error keeps halving, there is no need to look for a certificate.
        stalling = ~solved & (monitor.stalls.steps > 0)
        result = first_failure(
            *_certificates(solver, qp, iterate, state.step, here, tolerance, stalling),
            (solved | (state.progress.steps < max_steps), RESULTS.max_steps_reached),
            (here.accuracy.finite | restart, RESULTS.nonfinite),
            (solved | (monitor.stalls.steps < settings.MAX_STALLS), RESULTS.stagnated),
        )
        ended = solved | (result != RESULTS.successful)
        state = state._replace(
            progress=logged(
                state, here, tolerance, ended | ~(restart | monitor.is_in(Phase.CENTRING))
            ),
            iterate=iterate,
            monitor=monitor,
            residual=here.accuracy.residual,
            result=result,
            ended=ended,
        )

        centring = monitor.is_in(Phase.CENTRING)
        stepping = ~ended & ~restart & ~centring
        state = when(~ended & centring, lambda state: _centred(qp, state, here), state)
        state = when(~ended & restart, restarted, state)
        # Under vmap, finished members pass through here too, and must not hold up the rest.
        allowed = budget._replace(max_steps=jnp.where(stepping, max_steps, 0))
        state = when(stepping, lambda state: _newton_step(solver, qp, state, here, allowed), state)
        return with_least_multipliers(state, qp.system, qp.limits, qp.rates is not None)

    def solve() -> tuple[Outcome, Multipliers]:
        iterate, warm = qp.first_iterate(guess, blank)
        interior = ~warm & ~_is_strictly_convex(qp) & (_count(qp) > 0)
        zero = jnp.zeros((), qp.rhs.x.dtype)
        start = _State(
            iterate=iterate,
            step=iterate.point,
            rho=zero + settings.RHO_INIT,
            interior=Interior.blank(qp.limits, iterate),
            monitor=Monitor.start(iterate, interior, progress),
            pivots=zero + jnp.inf,
            active_inputs=zero,
            progress=progress,
            residual=zero,
            result=RESULTS.successful,
            ended=jnp.array(False),
            lowered=jnp.array(False),
        )
        end = while_loop(lambda state: ~state.ended, turn, start)
        point, multipliers = end.iterate
        return Outcome(point, end.result, end.residual, end.progress), multipliers

    return per_member(solve, qp)


def _count(qp: BoxQP, shares: Field | None = None) -> Scalar:
    return inequality_count(qp.limits, qp.rhs, qp.system.topology, shares)


def _is_strictly_convex(qp: BoxQP) -> Flag:
    """In all that has hard bounds. Only then does an active set settle quickly from cold."""
    curved = curved_inputs(qp.system, qp.scaling)
    if "x" not in qp.limits:
        return curved
    limit = qp.limits["x"]
    soft = ~inequalities(limit) | ((limit.softness > 0) | (limit.lower == limit.upper))[None]
    return curved & (qp.system.topology.all(soft) | qp.scaling.definite_Q)


def _certificates(
    solver: Solver,
    qp: BoxQP,
    iterate: Iterate,
    step: Point,
    here: Linearisation,
    tolerance: Tolerance,
    wanted: Flag,
) -> Checks:
    """The steps tend to a proof that there is no optimum, if there is none."""

    def infeasible(_: Flag) -> Flag:
        allowed = here.accuracy.allowed(tolerance, step)
        return proves_infeasible(qp, iterate.point, step, iterate.multipliers, allowed)

    def unbounded(_: Flag) -> Flag:
        ends = {k: (a.lower > -jnp.inf, a.upper < jnp.inf) for k, a in qp.limits.items()}
        return proves_unbounded(qp.system, qp.scaling, qp.rhs, step, ends)

    checks, no = [], jnp.array(False)
    if qp.limits.keys() - {"u"}:
        checks.append((~when(wanted, infeasible, no), RESULTS.infeasible))
    if not solver._needs_definite[1] or (qp.system.border and qp.system.border.shared):
        flat = ~curved_inputs(qp.system, qp.scaling)
        checks.append((~when(wanted & flat, unbounded, no), RESULTS.unbounded))
    return checks


def _outgrown(qp: BoxQP, interior: Interior, monitor: Monitor, point: Point) -> Flag:
    """Whether the barrier has stalled at a mu far below what its elastic bounds' violations cost.

    If those bounds were hard, it would be on its way to a certificate.
    """
    count, elastic = (
        _count(qp, interior.shares),
        (k for k, a in qp.limits.items() if a.l1 is not None),
    )
    cost = total(qp.system.topology.sum(qp.limits[k].cost(getattr(point, k))) for k in elastic)
    stalled = monitor.is_in(Phase.INTERIOR) & (monitor.stalls.steps >= settings.ELASTIC_STALLS)
    return stalled & (cost > count * interior.mu) & monitor.may_restart(count)


def _centred(qp: BoxQP, state: _State, here: Linearisation) -> _State:
    """Slacks start in proportion to the primal error, and duals to the dual one."""
    (point, y), scaling, topology = state.iterate, here.scaling, here.system.topology
    apart = {key: gaps(limit, getattr(point, key)) for key, limit in qp.limits.items()}
    scaled = [
        jnp.where(inequalities(qp.limits[key]), gap * scaling.weight(key)[None] ** 0.5, 0)
        for key, gap in apart.items()
    ]
    beyond, room = (largest(jnp.stack([topology.max(s * a) for a in scaled])) for s in (-1, 1))
    dual = scaled_norm(less_multipliers(here.residual, y).primal, scaling, topology)
    defects = map(topology.norm, map(jnp.multiply, here.residual.dual, scaling.scales().dual))
    primal = jnp.maximum(functools.reduce(jnp.maximum, defects, beyond), jnp.minimum(dual, room))
    primal = jnp.where(primal > 0, primal, dual)
    for key, limit in qp.limits.items():
        if limit.l1 is not None:
            # A first start takes them for hard bounds, as they may well turn out to be.
            prices = jnp.where(state.interior.mu > 0, limit.gradient(getattr(point, key)), 0)
            dual = jnp.maximum(dual, topology.norm(prices / scaling.weight(key) ** 0.5))
    dual = jnp.maximum(dual, primal)
    mu = positive(primal * dual * eps_of(dual) ** settings.MU_INIT_EXP)
    shares = mu_shares(qp.limits, y, here)

    def pair(key: str) -> SlackDual:
        limit, delta = qp.limits[key], primal / (dual * scaling.weight(key))
        gap = apart[key] - jnp.maximum(jnp.stack([-y[key], y[key]]), 0) * delta[None]
        own = mu * for_key(key, shares)
        return SlackDual.centred(limit, gap, limit.softness + delta, own).with_violations(
            limit, own
        )

    interior = Interior({key: pair(key) for key in apart}, mu, shares, positive(eps_of(mu) * mu))
    return state._replace(interior=interior, monitor=state.monitor.entering(Phase.INTERIOR))


def _rounding(here: Linearisation) -> dict[str, Any]:
    """To which each kind of variable is known."""
    noise = here.accuracy.noise(here.residual)
    return {"x": noise.costate, "u": 0.0, BORDER: noise.nu}


def _active_set(
    qp: BoxQP, iterate: Iterate, here: Linearisation, interior: Flag | bool
) -> dict[str, ActiveSet]:
    noise = _rounding(here)
    return {
        key: ActiveSet.at(qp.limits[key], getattr(iterate.point, key), y, noise[key], interior)
        for key, y in iterate.multipliers.items()
    }


def _penalised(
    here: Linearisation, terms: dict[str, Penalty], tolerance: Tolerance
) -> tuple[KKT, Point]:
    """(K + weights) step = residual - multipliers."""
    system = newton_system(here, {key: each.weight for key, each in terms.items()})
    rhs = less_multipliers(here.residual, {key: each.multiplier for key, each in terms.items()})
    quiet = here.accuracy.less_noise(rhs, tolerance, whole_cells=True)
    return KKT(system, here.scaling), jax.tree.map(materialise, Point.of(quiet.primal, rhs.dual))


def _newton_step(
    solver: Solver, qp: BoxQP, state: _State, here: Linearisation, budget: Budget
) -> _State:
    """Solve (K + penalty weights) step = residual, and then move as the phase says."""
    tolerance, max_steps, _ = budget
    (point, y), monitor, interior = state.iterate, state.monitor, state.interior
    inside, stalls = monitor.interior, monitor.stalls.steps
    active = _active_set(qp, state.iterate, here, inside)
    barriers = {
        key: barrier_at(qp.limits[key], getattr(point, key), pair, here.delta(key))
        for key, pair in interior.pairs.items()
    }
    terms = penalties(qp.limits, here, active, jnp.where(inside, jnp.inf, state.rho))
    terms = with_barrier(terms, barriers, dict.fromkeys(barriers, 0.0), inside)
    kkt, rhs = _penalised(here, terms, tolerance)

    # Bounds on inputs settle early, so their steps can converge as Newton's do. Those on states
    # gain only a fixed factor in each step, however well it is solved.
    needed = settings.FORCING_FINAL / here.accuracy.excess(tolerance)
    share = 1 if "x" in active else jnp.minimum(jnp.maximum(here.error, needed), 1)
    allowed = share * distance(here, y, active)
    allowed = jnp.where(inside, settings.INTERIOR_RESIDUAL * interior.mu**0.5, allowed)
    count, topology = _count(qp, interior.shares), here.system.topology
    direction = PredictorCorrector(
        barriers, interior, count, allowed, jnp.where(inside, stalls, 0), here.scaling, topology
    )
    solves, progress = newton_direction(
        solver, kkt, direction, direction.start(rhs, inside), stalls, max_steps, state.progress
    )

    y = {key: each.after(getattr(solves.point, key)) for key, each in terms.items()}
    state = state._replace(step=solves.point, progress=progress)
    return cond(
        inside,
        lambda: _interior_step(qp, state, here, barriers, solves.memory.products, count, y),
        lambda: _active_set_step(solver, qp, state, here, active, y),
    )


def _interior_step(
    qp: BoxQP,
    state: _State,
    here: Linearisation,
    barriers: dict[str, AnyBarrier],
    targets: dict[str, Pair],
    count: Scalar,
    y: Multipliers,
) -> _State:
    """Go as far as the slacks and duals allow. y are the multipliers after a whole step."""
    old, monitor, topology = state.interior, state.monitor, here.system.topology
    changes = {
        key: jax.tree.map(materialise, barrier.change(getattr(state.step, key), targets[key]))
        for key, barrier in barriers.items()
    }
    alpha = step_length(old.pairs, changes, settings.TAU, topology)
    point = jax.tree.map(lambda a, b: a + alpha * b, state.iterate.point, state.step)
    pairs = {key: each.moved(alpha, changes[key]) for key, each in old.pairs.items()}
    multipliers = {
        key: jnp.where(
            qp.limits[key].fixed,
            before + alpha * (y[key] - before),
            pairs[key].indicated(qp.limits[key], old.pairs[key]),
        )
        for key, before in state.iterate.multipliers.items()
    }
    iterate, mu = Iterate(point, multipliers), positive(mean_product(pairs, count, topology))

    tries = (monitor.barrier_starts - 1).astype(mu.dtype)
    small = eps_of(mu) ** settings.CROSSOVER_EXP * settings.CROSSOVER_DECREASE**tries
    crossover = (here.error < small) | (mu < old.crossover_mu)
    return state._replace(
        iterate=iterate,
        rho=jnp.full_like(state.rho, settings.RHO_CROSSOVER),
        interior=old._replace(pairs=pairs, mu=mu).after_crossover(crossover),
        monitor=monitor._replace(checkpoint=iterate).entering(Phase.CROSSOVER, crossover),
    )


def _active_set_step(
    solver: Solver,
    qp: BoxQP,
    state: _State,
    here: Linearisation,
    active: dict[str, ActiveSet],
    y: Multipliers,
) -> _State:
    """Take the whole step. Bounds leave the set by their sign, and enter it if violated."""
    monitor, topology, noise = state.monitor, here.system.topology, _rounding(here)
    point = jax.tree.map(jnp.add, state.iterate.point, state.step)

    def updated(key: str, limit: Limit) -> Field:
        w = getattr(point, key)
        return activated(limit, w, active[key].kept(limit, w, y[key], noise[key]), noise[key])

    kept = {key: updated(key, limit) for key, limit in qp.limits.items()}
    changed = [each.changed(qp.limits[key], kept[key]) for key, each in active.items()]
    pivots = total(topology.sum(each.astype(point.x.dtype)) for each in changed)
    settling = pivots < settings.PIVOT_DECREASE * state.pivots
    if BORDER in kept and "u" in kept:
        # Each rise in a total's multiplier puts more inputs on their bounds, so at first the pivots
        # grow. That is progress too, as long as the number of such inputs grows by a fixed factor.
        inputs = topology.sum((kept["u"] != 0).astype(pivots.dtype))
        settling |= (grown := settings.PIVOT_DECREASE * inputs > state.active_inputs)
        state = state._replace(active_inputs=jnp.where(grown, inputs, state.active_inputs))
    settling &= monitor.is_in(Phase.ACTIVE_SET)
    return state._replace(
        iterate=Iterate(point, kept),
        rho=_next_rho(solver, state.rho, here, active, y, monitor.stalls),
        pivots=jnp.where(settling, pivots, state.pivots),
        monitor=monitor._replace(stalls=monitor.stalls.cleared(settling)),
    )


def _next_rho(
    solver: Solver,
    rho: Scalar,
    here: Linearisation,
    active: dict[str, ActiveSet],
    y: Multipliers,
    stalls: Stalls,
) -> Scalar:
    """A step to the multipliers y leaves about 1 / (1 + c rho) of the violation, for some c."""
    if "x" not in active:
        return rho
    (side, before, violation), topology = active["x"], here.system.topology
    left = jnp.where(side != 0, here.delta("x", rho) * (y["x"] - before), 0)
    left, violation = (
        topology.norm(here.scaling.weight("x") ** 0.5 * a) for a in (left, violation)
    )
    # While the set is still wrong, heavy penalties that couple cells mislead any method.
    wary = (here.error > settings.LOCAL_TOL) | shuns_penalties(solver, here.system)
    shares, eps = (settings.COUPLED_VIOLATION_DECREASE, settings.VIOLATION_DECREASE), eps_of(rho)
    wanted = jnp.where(wary & here.system.augmented.coupled, *shares)
    growth = jnp.fmax(left / (wanted * jnp.maximum(violation - left, 0)), 1)
    # Where only rounding is left, a heavy penalty magnifies it.
    rounding = (stalls.steps >= settings.VERIFY_AFTER_STALLS) & (here.error < eps)
    growth = jnp.where(
        rounding, 1 / settings.RHO_INCREASE, jnp.minimum(growth, settings.RHO_INCREASE)
    )
    return jnp.clip(rho * growth, settings.RHO_INIT, eps ** settings.RHO_MAX_EXP["x"])
