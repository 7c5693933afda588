"""One device's part of a solve: lower, check, solve, attach derivatives, and report."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ._blocks import stored
from ._constrained.newton import solve_bounded
from ._halo import Halo
from ._implicit import Forward, attach, only_if, optimal_cost
from ._linear.driver import Factorisation, solve_linear, start_at
from ._linear.method import Solver
from ._linear.survey import Survey, survey_of
from ._linear.system import Point, System
from ._problem.lower import Program, grid_first, grid_last, lower
from ._problem.table import Table
from ._results import RESULTS
from ._trees import select, when

# A solution's trajectories, by the names of `Solution`'s fields.
Plan = dict[str, Array]


class Report(NamedTuple):
    cost: Array
    result: RESULTS
    steps: Array
    residual: Array
    history: Array | None


def _signature(tree: Any) -> Any:
    return jax.tree.structure(tree), [(a.shape, a.dtype) for a in jax.tree.leaves(tree)]


def _factorise(
    solver: Solver, system: System, survey: Survey, kept: Factorisation | None
) -> tuple[Factorisation, Factorisation | None]:
    """The factors to use, reusing `kept` if it is for the same matrices, and those to keep."""

    def fresh(_: Any = None) -> Factorisation:
        return Factorisation(solver, system, survey)

    if kept is None or _signature(kept.system) != _signature(system):
        return fresh(), kept
    same = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.all(a == b), system, kept.system))
    factors = when(~system.halo.all(jnp.stack(same)), fresh, kept)
    return factors, factors


def set_up(table: Table, halo: Halo, T: int, solver: Solver) -> Factorisation | None:
    """What `solve_tile` can reuse from call to call; with bounds there is nothing."""
    program = lax.stop_gradient(lower(table, halo, T, None)[0])
    return (
        None if program.limits else Factorisation(solver, program.system, survey_of(program.system))
    )


def _cut_off(plan: Plan, T: int, cut: Int[Array, ""] | None) -> Plan:
    """Zero what follows the cut."""
    if cut is None:
        return plan
    return {
        name: jnp.where((jnp.arange(len(a)) < cut + len(a) - T)[:, None, None, None], a, 0)
        for name, a in plan.items()
    }


def _warm_start(guess: Plan, program: Program) -> tuple[Point, dict[str, Array]]:
    inside = program.system.halo.inside()[None, None]
    fields = {name: grid_last(a) for name, a in guess.items()}
    fields = {name: jnp.where(inside & jnp.isfinite(a), a, 0) for name, a in fields.items()}
    multipliers = {
        key: fields.get(f"{key}_multiplier", jnp.zeros_like(fields[key])) for key in program.limits
    }
    return Point(fields["x"], fields["u"], fields["costate"]), multipliers


def solve_tile(
    table: Table,
    guess: Plan | None,
    cut: Int[Array, ""] | None,
    kept: Factorisation | None,
    *,
    halo: Halo,
    T: int,
    solver: Solver,
    throw: bool,
) -> tuple[Plan, Report, Factorisation | None]:
    program, verdict = lower(table, halo, T, cut)
    frozen, guess, kept = lax.stop_gradient((program, guess, kept))
    system, rhs = frozen.system, jax.tree.map(stored, frozen.rhs())
    survey = survey_of(system)
    verdict = survey.verdict(verdict, solver._needs_definite_Q)
    valid = verdict == RESULTS.successful

    start = None if guess is None else _warm_start(_cut_off(guess, T, cut), frozen)
    settings = (
        solver._tolerance(rhs.x.dtype),
        jnp.where(valid, solver.max_steps, 0).astype(jnp.int32),
        solver._start(rhs.x.dtype),
    )
    if frozen.limits:
        factors = None
        outcome, multipliers = solve_bounded(
            solver, system, survey, rhs, frozen.limits, start, *settings
        )
    else:
        factors, kept = _factorise(solver, system, survey, kept)
        multipliers = {}
        outcome = solve_linear(factors, rhs, start and start[0], *settings)

    result = RESULTS.where(valid, outcome.result, verdict)
    if throw:
        # Every output and derivative depends on `result`, so this check cannot be pruned.
        result = result.error_if(result, result != RESULTS.successful)
    solved, meaningful = result == RESULTS.successful, valid & (result != RESULTS.nonfinite)

    z = start_at(outcome.point, rhs), multipliers
    z = select(meaningful, z, jax.tree.map(jnp.zeros_like, z))
    z = attach(solver, throw, program, z, Forward(factors, survey, outcome.progress.stage, solved))
    plan = z[0]._asdict() | {f"{key}_multiplier": y for key, y in z[1].items()}
    cost = halo.sum(optimal_cost(program, z))
    blank = jnp.where(meaningful, 0, jnp.nan).astype(cost.dtype)
    plan, cost, residual = jax.tree.map(lambda a: a + blank, (plan, cost, outcome.residual))
    plan = {name: grid_first(a) for name, a in _cut_off(plan, T, cut).items()}
    if not throw:
        plan, cost = jax.tree.map(lambda a: only_if(solved, a), (plan, cost))
    return (
        plan,
        Report(cost, result, outcome.progress.steps, residual, outcome.progress.history),
        kept,
    )
