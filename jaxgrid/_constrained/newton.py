"""Semismooth Newton on an augmented Lagrangian. Each step is a grid LQ problem without bounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._blocks import Field, settle, total
from .._linear.accuracy import Scalar, Tolerance, component_norms, term_sizes, with_floor
from .._linear.driver import GUESS_LIMIT, Factorisation, Outcome, solve_linear, start_at
from .._linear.iterate import Progress
from .._linear.method import Solver
from .._linear.survey import Survey
from .._linear.system import Point, System
from .._problem.lower import Limits, Multipliers
from .._results import RESULTS, first_failure
from .._trees import select
from .infeasibility import proves_infeasible
from .penalty import Penalty, held

# Penalties are multiples of the cost's own weights.
_FIRST_RHO = 10.0
_GROWTH = 10.0
# A warm start's first penalty, over the one at which its multipliers would move it by its size.
_WARM_RHO = 100.0
# A penalty grows unless an update of the multipliers shrinks the violation by this factor.
_CONTRACTION = 0.03
# The relative accuracy of each Newton step.
_FORCING = 1e-2
# The solve is given up after this many Newton steps without halving the residual.
_PATIENCE = 100


class _Assessment(NamedTuple):
    """The answer that would be returned now, with its inputs exactly within their bounds."""

    point: Point
    multipliers: Multipliers
    residual: Scalar
    error: Scalar  # the largest relative residual
    cold_error: Scalar  # that of zero, on the same scale
    converged: Bool[Array, ""]


class _State(NamedTuple):
    point: Point
    penalties: dict[str, Penalty]
    rho: dict[str, Scalar]
    violation: dict[str, Scalar]  # when the multipliers were last updated
    costate: Field  # likewise
    answer: _Assessment
    best: Scalar
    waited: Int[Array, ""]
    infeasible: Bool[Array, ""]
    progress: Progress


def _less_multipliers(residual: Point, multipliers: Multipliers) -> Point:
    return residual._replace(**{k: getattr(residual, k) - y for k, y in multipliers.items()})


def _step_length(system: System, penalties: dict[str, Penalty], step: Point) -> Scalar:
    """The minimum along a Newton step, at most 1, of the piecewise quadratic objective."""
    moves = {key: getattr(step, key) for key in penalties}
    Hx, Hu = system.hessian(step.x, step.u)
    bends = [Hx * step.x, Hu * step.u] + [penalties[k].curvature() * d**2 for k, d in moves.items()]
    curvature = system.halo.sum(jnp.stack([jnp.sum(bend) for bend in bends]))

    def slope(length: Scalar) -> Scalar:
        kinks = [jnp.sum(penalties[k].kinks(length * d) * d) for k, d in moves.items()]
        return (length - 1) * curvature + system.halo.sum(jnp.stack(kinks))

    def unfinished(search: tuple) -> Bool[Array, ""]:
        low, high, _ = search
        return (high - low > 0.01 * high) & (high > 1e-10)

    def bisect(search: tuple) -> tuple:
        low, high, length = search
        descending = slope(length) <= 0
        low, high = jnp.where(descending, length, low), jnp.where(descending, high, length)
        return low, high, jnp.where(low > 0, (low + high) / 2, high / 4)

    one = jnp.ones_like(curvature)
    # The far end of the bracket is past the kink that stops the step, so the active set changes.
    return lax.while_loop(unfinished, bisect, (0 * one, one, 0.99 * one))[1]


def solve_bounded(
    solver: Solver,
    system: System,
    survey: Survey,
    rhs: Point,
    limits: Limits,
    guess: tuple[Point, Multipliers] | None,
    tolerance: Tolerance,
    max_steps: Int[Array, ""],
    progress: Progress,
    first_rho: float = _FIRST_RHO,
) -> tuple[Outcome, Multipliers]:
    """Solve `system(point) + multipliers = rhs` with the multipliers complementary to `limits`."""
    halo, dtype = system.halo, rhs.x.dtype
    eps = float(jnp.finfo(dtype).eps)
    rhs_sizes, n = component_norms(rhs, halo), rhs.x.shape[1]
    unit = {key: w[None, :, None, None] for key, w in [("x", survey.Q), ("u", survey.R)]}
    # A stiffer state penalty would hide the rest of Q in the rounding of the inner solves.
    last_rho = {"x": eps**-0.65, "u": 1 / eps}

    def residual_of(point: Point, multipliers: Multipliers) -> Point:
        return _less_multipliers(jax.tree.map(jnp.subtract, rhs, system(point)), multipliers)

    def assess(point: Point, multipliers: Multipliers) -> _Assessment:
        point = start_at(point, rhs)
        if "u" in limits:
            point = point._replace(u=settle(held(limits["u"], point.u, multipliers["u"])))
        sizes = component_norms(residual_of(point, multipliers), halo)
        scale = with_floor(rhs_sizes + term_sizes(system, point), survey)
        if "x" in limits:
            off = component_norms((point.x - held(limits["x"], point.x, multipliers["x"]),), halo)
            sizes = sizes.at[-n:].max(off)
        converged = jnp.all((sizes <= tolerance.allowed(scale)) & jnp.isfinite(scale))
        errors = jnp.max(sizes / scale), jnp.max(rhs_sizes / scale)
        return _Assessment(point, multipliers, jnp.max(sizes), *errors, converged)

    def unfinished(state: _State) -> Bool[Array, ""]:
        going = ~state.answer.converged & ~state.infeasible & (state.progress.steps < max_steps)
        return going & (state.waited < _PATIENCE)

    def recentre(state: _State, residual: Point) -> _State:
        """Once the penalised problem is solved well enough, move on to the next multipliers."""
        penalties, rho, violation = {}, {}, {}
        for key, limit in limits.items():
            w, y = getattr(state.point, key), state.penalties[key].multiplier()
            violation[key] = halo.norm((w - held(limit, w, y)) * jnp.sqrt(unit[key]))
            slow = violation[key] > _CONTRACTION * state.violation[key]
            rho[key] = jnp.minimum(state.rho[key] * jnp.where(slow, _GROWTH, 1), last_rho[key])
            penalties[key] = Penalty.around(limit, w, y, rho[key] * unit[key])
        Q, R = jnp.sqrt(unit["x"]), jnp.sqrt(unit["u"])
        left = jnp.max(
            component_norms((residual.x / Q, residual.u / R, residual.costate * Q), halo)
        )
        solved = left <= total(violation[k] * jnp.sqrt(state.rho[k]) for k in limits)
        moved = state._replace(
            penalties=penalties, rho=rho, violation=violation, costate=state.point.costate
        )
        return select(solved, moved, state)

    def multipliers_of(penalties: dict[str, Penalty]) -> Multipliers:
        return {key: settle(penalty.multiplier()) for key, penalty in penalties.items()}

    def advance(state: _State) -> _State:
        budget = jnp.where(unfinished(state), max_steps, 0)
        smooth = jax.tree.map(settle, residual_of(state.point, {}))
        state = recentre(state, _less_multipliers(smooth, multipliers_of(state.penalties)))
        residual = jax.tree.map(settle, _less_multipliers(smooth, multipliers_of(state.penalties)))
        added = {key: penalty.curvature() for key, penalty in state.penalties.items()}
        factors = Factorisation(solver, system.stiffened(added.get("x"), added.get("u")), survey)
        inner = solve_linear(
            factors, residual, None, Tolerance(_FORCING, 0.0), budget, state.progress
        )
        length = _step_length(system, state.penalties, inner.point)
        point = jax.tree.map(lambda a, b: settle(a + length * b), state.point, inner.point)
        penalties = {
            k: p.moved(length * getattr(inner.point, k)) for k, p in state.penalties.items()
        }
        answer = assess(point, multipliers_of(penalties))
        infeasible = state.infeasible
        if "x" in limits:
            direction = point.costate - state.costate
            infeasible = (
                proves_infeasible(system, rhs, limits, point, direction) & ~answer.converged
            )
        improved = answer.error < 0.5 * state.best
        # Near rounding, or when the inner solver is stuck, more Newton steps will not help.
        hopeless = (answer.error < 10 * eps) | (inner.result != RESULTS.successful)
        return state._replace(
            point=point,
            penalties=penalties,
            answer=answer,
            best=jnp.where(improved, answer.error, state.best),
            waited=jnp.where(improved, 0, state.waited + jnp.where(hopeless, _PATIENCE // 4, 1)),
            infeasible=infeasible,
            progress=inner.progress,
        )

    point = jax.tree.map(jnp.zeros_like, rhs)
    multipliers = {key: jnp.zeros_like(getattr(rhs, key)) for key in limits}
    infinite = jnp.full((), jnp.inf, dtype)
    answer = _Assessment(point, multipliers, infinite, infinite, infinite, jnp.array(False))
    if guess is not None:
        # A multiplier may not name a bound that is no longer there.
        signed = {
            key: jnp.where(jnp.isfinite(held(limits[key], getattr(point, key), y)), y, 0)
            for key, y in guess[1].items()
        }
        warm = assess(guess[0], signed)
        zero_fits = [jnp.all((limit.lower <= 0) & (limit.upper >= 0)) for limit in limits.values()]
        worse = (warm.error > GUESS_LIMIT * warm.cold_error) & halo.all(jnp.stack(zero_fits))
        answer = select(jnp.isfinite(warm.error) & ~worse, warm, answer)
        point, multipliers = answer.point, answer.multipliers
    rho, penalties = {}, {}
    for key, y in multipliers.items():
        w, root = getattr(point, key), jnp.sqrt(unit[key])
        # A penalty too soft for the guess's multipliers would let go of its active set.
        stiff = _WARM_RHO * halo.norm(y / root) / halo.norm(w * root)
        rho[key] = jnp.minimum(jnp.where(stiff > first_rho, stiff, first_rho), last_rho[key])
        penalties[key] = Penalty.around(limits[key], w, y, rho[key] * unit[key])
    start = _State(
        point=point,
        penalties=penalties,
        rho=rho,
        violation=dict.fromkeys(limits, jnp.zeros((), dtype)),
        costate=point.costate,
        answer=answer,
        best=infinite,
        waited=jnp.int32(0),
        infeasible=jnp.array(False),
        progress=progress,
    )
    end = lax.while_loop(unfinished, advance, start)

    answer = end.answer
    result = first_failure(
        (~end.infeasible, RESULTS.infeasible),
        (answer.converged | (end.progress.steps < max_steps), RESULTS.max_steps_reached),
        (jnp.isfinite(answer.residual), RESULTS.nonfinite),
        (answer.converged, RESULTS.stagnated),
    )
    return Outcome(answer.point, result, answer.residual, end.progress), answer.multipliers
