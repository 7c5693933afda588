"""The linear system of a derivative: a QP whose bounds are equalities or absent.

Each round solves a regularised system for the residual, as the proximal method of multipliers does.
It has the penalty rho on the equalities, and sigma on the inputs' step. Each is moved only as far
as the rounds need, since an extreme one costs the solves their digits.

If the optimum or its multipliers are not unique, the system is singular. Rounds then tend to the
part of the right-hand side that no solution can meet. That is dropped, which leaves the derivative
of whatever is the same at every optimum as it is.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._jax.control import vary, when, while_loop
from .._jax.platforms import per_member
from .._jax.trees import select, with_fields
from .._kkt.accuracy import Accuracy
from .._kkt.options import Solver
from .._kkt.refinement import Budget, proves_unbounded
from .._kkt.solver import KKT, Progress
from .._linalg.blocks import (
    Blocks,
    Count,
    Field,
    Flag,
    Scalar,
    diagonal,
    eps_of,
    materialise,
    total,
)
from .._ocp.limits import Limit, Multipliers
from .._ocp.system import BORDER, Point
from . import settings
from .complementarity import ActiveSet
from .newton import (
    Direction,
    ProjectedCG,
    Solves,
    forcing_term,
    newton_direction,
    regularised,
    shuns_penalties,
)
from .optimality import BoxQP, Iterate, Linearisation, less_multipliers, scaled_norm
from .phases import Stalls


class _State(NamedTuple):
    iterate: Iterate
    rhs: Point  # less what has been dropped
    bound: Field | None  # of x, likewise
    rho: Scalar
    sigma: Scalar
    stalls: Stalls
    drops: Count
    progress: Progress
    solved: Flag
    going: Flag


class _Round(NamedTuple):
    """A step, and the residual that its regularisation leaves."""

    step: Point
    multipliers: Multipliers
    gradients: Point  # left by sigma
    violations: dict[str, Field]  # left by rho, on x and in the border's equations
    distance: Scalar  # the scaled residual before it
    sound: Flag  # unless rounding has spoilt the solve
    progress: Progress


def _as_posed(qp: BoxQP, state: _State) -> BoxQP:
    if state.bound is None:
        return with_fields(qp, rhs=state.rhs)
    limit = Limit(state.bound, state.bound, qp.limits["x"].softness).only(qp.limits["x"].fixed)
    return with_fields(qp, rhs=state.rhs, limits=qp.limits | {"x": limit})


def _size(qp: BoxQP, fields: dict[str, Field]) -> Scalar:
    """The max-norm of some variables, in scaled units."""
    sizes = (qp.system.topology.norm(a * qp.scaling.weight(k) ** 0.5) for k, a in fields.items())
    return functools.reduce(jnp.maximum, sizes, jnp.zeros((), qp.rhs.x.dtype))


def _round(
    solver: Solver, qp: BoxQP, state: _State, residual: Point, accuracy: Accuracy, budget: Budget
) -> _Round:
    (point, y), scaling, topology = state.iterate, qp.scaling, qp.system.topology
    tolerance, eps = budget.tolerance, eps_of(state.rho)
    rhos = {key: state.rho if key == "x" else eps ** settings.RHO_MAX_EXP[key] for key in y}
    deltas = {key: 1 / (rho * scaling.weight(key)) for key, rho in rhos.items()}
    active = {k: ActiveSet.at(qp.limits[k], getattr(point, k), 0 * y[k], 0.0, False) for k in y}
    weights = {
        key: each.penalty(qp.limits[key], deltas[key]).weight for key, each in active.items()
    }
    # All but x are on their bounds already. A violation of x's may be far below the rounding of its
    # multiplier, so the two are kept apart.
    quiet, violation = accuracy.less_noise(less_multipliers(residual, y), tolerance), {}
    if "x" in y:
        missed = active["x"].violation - qp.limits["x"].softness * y["x"]
        violation["x"] = accuracy.less_noise(quiet._replace(costate=missed), tolerance).costate
    pull = {key: weights[key] * each for key, each in violation.items()}
    rhs = jax.tree.map(materialise, less_multipliers(quiet, pull))
    distance = jnp.maximum(scaled_norm(quiet, scaling, topology), _size(qp, violation))

    kkt = KKT(regularised(qp.system, scaling, weights, state.sigma, 1 / state.rho), scaling)
    if kkt.system.remainder is not None:
        work = ProjectedCG.start(kkt, rhs, settings.FORCING_MAX, settings.FORCING_MAX)
    else:
        share = 1 if "x" in y else settings.FORCING_FINAL / accuracy.excess(tolerance)
        forcing = forcing_term(share * distance, rhs, scaling, topology)
        work = Direction(), Solves.first(rhs, forcing)
    limit, stalls = jnp.where(state.going, budget.max_steps, 0), state.stalls.steps
    solves, progress = newton_direction(solver, kkt, *work, stalls, limit, state.progress)

    step, border = solves.point, kkt.system.border
    changes = {key: pull.get(key, 0) + weights[key] * getattr(step, key) for key in y}
    gradients = qp.system.zero()._replace(u=scaling.shift(state.sigma) * step.u)
    violations = {key: deltas[key] * changes[key] for key in violation}
    if border is not None and border.delta is not None:
        shift = jnp.where(border.is_total, 0, state.sigma * scaling.weight(BORDER))
        gradients = gradients._replace(border=shift * step.border)
        violations[BORDER] = border.delta * step.nu
    multipliers = jax.tree.map(jnp.add, y, changes)
    missed = scaled_norm(jax.tree.map(jnp.subtract, rhs, kkt.system(step)), scaling, topology)
    sound = missed < scaled_norm(rhs, scaling, topology) / 2
    return _Round(step, multipliers, gradients, violations, distance, sound, progress)


def _is_flat(qp: BoxQP, found: _Round) -> Flag:
    """Whether the step has no curvature: to within rounding, and beside the lightest weight."""
    system, step, topology = qp.system, found.step, qp.system.topology
    blocked = {key: (limit.fixed, limit.fixed) for key, limit in qp.limits.items()}

    def lightest(M: Blocks) -> Scalar:
        return -topology.max(jnp.where(diagonal(M) > 0, -diagonal(M), -jnp.inf))

    least = jnp.minimum(lightest(system.Q), lightest(system.R))
    curvature = jnp.abs(topology.dot(step.primal, system.hessian(*step.primal)))
    light = curvature <= settings.FLAT_SHARE * least * topology.dot(step.primal, step.primal)
    return light & proves_unbounded(system, qp.scaling, found.gradients, step, blocked)


def _is_dependent(qp: BoxQP, state: _State, found: _Round) -> Flag:
    """Whether the multipliers have changed, and to within rounding that has moved nothing."""
    step, topology, eps = found.step, qp.system.topology, eps_of(state.rho)
    moved = _size(qp, {key: getattr(step, key) for key in step.keys})
    moved = jnp.maximum(moved, scaled_norm(qp.system.hessian(*step.primal), qp.scaling, topology))
    # Equations whose right-hand side is zero can always be met.
    sides = [*qp.rhs.dual, *(jnp.where(a.fixed, a.upper, 0) for a in qp.limits.values())]
    posed = total(map(topology.norm, sides)) > 0
    return posed & (moved < 16 * eps * state.rho * _size(qp, found.violations))


def _taken(
    solver: Solver, qp: BoxQP, state: _State, found: _Round, primal: Scalar, dual: Scalar
) -> _State:
    """The shares of the residual that the round has left say whether to move sigma and rho."""
    eps, first, wanted = eps_of(state.rho), _start(qp, found.progress), settings.ROUND_DECREASE
    sigma = jnp.where(primal > wanted, state.sigma / settings.SIGMA_DECREASE, state.sigma)
    wanted = settings.COUPLED_VIOLATION_DECREASE if shuns_penalties(solver, qp.system) else wanted
    rho = jnp.where(dual > wanted, state.rho * settings.RHO_INCREASE, state.rho)
    taken = state._replace(
        iterate=Iterate(jax.tree.map(jnp.add, state.iterate.point, found.step), found.multipliers),
        rho=jnp.minimum(rho, 1 / eps),
        sigma=jnp.maximum(sigma, eps**settings.SIGMA_MIN_EXP),
    )
    milder = state._replace(
        rho=jnp.maximum(state.rho / settings.RHO_INCREASE, first.rho),
        sigma=jnp.minimum(state.sigma * settings.SIGMA_DECREASE, first.sigma),
    )
    mildest = (milder.rho == state.rho) & (milder.sigma == state.sigma)
    return select(found.sound | mildest, taken, milder)._replace(progress=found.progress)


def _after(solver: Solver, qp: BoxQP, state: _State, found: _Round) -> _State:
    """Take the step; or if it shows what no solution can meet, start again without that."""
    primal = scaled_norm(found.gradients.primal, qp.scaling, qp.system.topology) / found.distance
    dual, border = _size(qp, found.violations) / found.distance, qp.system.border
    taken, flat = _taken(solver, qp, state, found, primal, dual), (dependent := jnp.array(False))
    may_be_flat = not solver._needs_definite[1] or bool(border and border.shared)
    if not (may_be_flat or found.violations):
        return taken

    if found.violations:
        dependent = when(dual > 0.5, lambda _: _is_dependent(qp, state, found), dependent)
    if may_be_flat:
        flat = when(primal > 0.5, lambda _: _is_flat(qp, found), flat)

    def without(_: _State) -> _State:
        rhs = jax.tree.map(lambda a, b: a - jnp.where(flat, b, 0), state.rhs, found.gradients)
        unmet = jax.tree.map(lambda a: jnp.where(dependent, a, 0), found.violations)
        rhs = rhs._replace(nu=rhs.nu + unmet[BORDER]) if BORDER in unmet else rhs
        bound = None if state.bound is None else state.bound + unmet["x"]
        return _start(qp, found.progress)._replace(rhs=rhs, bound=bound, drops=state.drops + 1)

    return when((flat | dependent) & (state.drops < settings.MAX_DROPS), without, taken)


def _start(qp: BoxQP, progress: Progress) -> _State:
    limit, yes, zero = qp.limits.get("x"), jnp.array(True), jnp.zeros((), qp.rhs.x.dtype)
    return _State(
        iterate=qp.zero(),
        rhs=qp.rhs,
        bound=limit and jnp.where(limit.fixed, limit.upper, jnp.zeros_like(qp.rhs.x)),
        rho=zero + settings.RHO_CROSSOVER,
        sigma=zero + eps_of(zero) ** settings.SIGMA_INIT_EXP,
        stalls=Stalls.none(zero.dtype),
        drops=jnp.int32(0),
        progress=progress,
        solved=~yes,
        going=yes,
    )


def solve_equality_qp(solver: Solver, qp: BoxQP, budget: Budget) -> tuple[Iterate, Flag, Count]:
    """Also says whether it did, and in how many steps. The Hessian may have a remainder."""
    tolerance = budget.tolerance

    def refine(state: _State) -> _State:
        posed = _as_posed(qp, state)
        iterate = state.iterate._replace(point=posed.admissible(*state.iterate))
        accuracy = posed.accuracy(*iterate, residual := posed.residual(iterate.point))
        here = Linearisation(qp.system, qp.scaling, residual, accuracy, accuracy.error(tolerance))
        solved, stalls = accuracy.excess(tolerance) <= 1, state.stalls.after(here)
        going = ~solved & accuracy.finite & (stalls.steps < settings.MAX_STALLS)
        going &= state.progress.steps < budget.max_steps

        def corrected(state: _State) -> _State:
            return _after(
                solver, posed, state, _round(solver, posed, state, residual, accuracy, budget)
            )

        state = state._replace(iterate=iterate, stalls=stalls, solved=solved, going=going)
        return when(going, corrected, state)

    def solve() -> tuple[Iterate, Flag, Count]:
        start = vary(_start(qp, budget.progress), like=qp)
        end = while_loop(lambda state: state.going, refine, start)
        return end.iterate, end.solved, end.progress.steps

    return per_member(solve, qp)
