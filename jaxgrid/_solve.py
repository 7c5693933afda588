"""One device's part of a solve: lower, check, solve, attach derivatives, and report."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ._blocks import stored
from ._constrained.newton import solve_bounded
from ._constrained.optimality import Bounded
from ._halo import Halo
from ._implicit import Forward, attach, local_cost, only_if, optimal_cost
from ._linear.accuracy import Tolerance
from ._linear.curvature import Curvature, curvature_of
from ._linear.driver import Outcome, solve_linear, start_at
from ._linear.factorisation import Factorisation
from ._linear.method import Solver
from ._linear.progress import Progress
from ._linear.system import Point, System
from ._problem.lower import Program, grid_first, grid_last, lower
from ._problem.table import Table
from ._results import RESULTS
from ._solution import Solution
from ._trees import select, when

# A solution's trajectories, by the names of `Solution`'s fields.
Plan = dict[str, Array]


class Options(eqx.Module):
    solver: Solver
    throw: bool = eqx.field(static=True)
    # If given, only this many of the solver's methods are compiled, and nothing for a singular R.
    depth: int | None = eqx.field(static=True, default=None)


class Report(NamedTuple):
    cost: Array
    result: RESULTS
    steps: Array
    residual: Array
    history: Array | None
    stage: Array  # the solve counts only in a program whose depth is greater

    def solution(self, plan: Plan) -> Solution:
        fields = self._asdict()
        del fields["stage"]
        return Solution(**plan, **fields)


def _signature(tree: Any) -> Any:
    return jax.tree.structure(tree), [(a.shape, a.dtype) for a in jax.tree.leaves(tree)]


def _solve_without_bounds(
    options: Options,
    system: System,
    curvature: Curvature,
    kept: Factorisation | None,
    task: tuple[Point, Point | None, Tolerance, Array],
    progress: Progress,
) -> tuple[Outcome, Factorisation, Factorisation | None]:
    """Solve, with `kept` if it is for these matrices. Returns the factors, and those to keep."""
    fresh = functools.partial(Factorisation.of, options.solver, system, curvature)
    if kept is None or _signature(kept.system) != _signature(system):
        return *solve_linear(fresh(), *task, progress, options.depth), kept
    same = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.all(a == b), system, kept.system))
    factors = when(~system.halo.all(jnp.stack(same)), lambda _: fresh().with_room(), kept)
    progress = progress._replace(stage=factors.stage)
    outcome, factors = solve_linear(factors, *task, progress, options.depth)
    return outcome, factors, factors.resuming(outcome.progress.stage, outcome.result)


def set_up(table: Table, halo: Halo, T: int, solver: Solver) -> Factorisation | None:
    """What `solve_tile` can reuse from call to call; with bounds there is nothing."""
    program = lax.stop_gradient(lower(table, halo, T, None)[0])
    if program.limits:
        return None
    return Factorisation.of(solver, program.system, curvature_of(program.system)).with_room()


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
    options: Options,
) -> tuple[Plan, Report, Factorisation | None]:
    solver, throw = options.solver, options.throw
    program, verdict = lower(table, halo, T, cut)
    frozen, guess, kept = lax.stop_gradient((program, guess, kept))
    system, rhs = frozen.system, jax.tree.map(stored, frozen.rhs())
    curvature = curvature_of(system)
    verdict = curvature.verdict(verdict, *solver._needs_definite)
    valid = verdict == RESULTS.successful

    start = None if guess is None else _warm_start(_cut_off(guess, T, cut), frozen)
    tolerance, progress = solver._tolerance(rhs.x.dtype), solver._start(rhs.x.dtype)
    beyond = valid & ~curvature.definite_R & (options.depth is not None)
    max_steps = jnp.where(valid & ~beyond, solver.max_steps, 0).astype(jnp.int32)
    if frozen.limits:
        factors, problem = None, Bounded(system, curvature, rhs, frozen.limits)
        outcome, multipliers = solve_bounded(
            solver, problem, start, tolerance, max_steps, progress, depth=options.depth
        )
    else:
        multipliers, task = {}, (rhs, start and start[0], tolerance, max_steps)
        outcome, factors, kept = _solve_without_bounds(
            options, system, curvature, kept, task, progress
        )

    z = start_at(outcome.point, rhs), multipliers
    cost = local_cost(frozen, z[0])
    # Every entry of x and u is a factor in the cost, and NaN survives a sum.
    overflowed = (outcome.result == RESULTS.successful) & ~jnp.isfinite(halo.sum(cost))
    result = RESULTS.where(overflowed, RESULTS.nonfinite, outcome.result)
    result = RESULTS.where(valid, result, verdict)
    if throw:
        # Every output and derivative depends on `result`, so this check cannot be pruned.
        result = result.error_if(result, result != RESULTS.successful)
    solved, meaningful = result == RESULTS.successful, valid & (result != RESULTS.nonfinite)

    z = select(meaningful, z, jax.tree.map(jnp.zeros_like, z))
    z = attach(
        solver, throw, program, z, Forward(factors, curvature, outcome.progress.stage, solved)
    )
    plan = z[0]._asdict() | {f"{key}_multiplier": y for key, y in z[1].items()}
    cost = halo.sum(optimal_cost(program, z, cost))
    blank = jnp.where(meaningful, 0, jnp.nan).astype(cost.dtype)
    plan, cost, residual = jax.tree.map(lambda a: a + blank, (plan, cost, outcome.residual))
    plan = {name: grid_first(a) for name, a in _cut_off(plan, T, cut).items()}
    if not throw:
        plan, cost = jax.tree.map(lambda a: only_if(solved, a), (plan, cost))
    steps, stage, history = outcome.progress
    if factors is not None:
        stage = jnp.where(stage < factors.ladder.least_depth, 0, stage)
    stage = jnp.where(beyond, jnp.iinfo(stage.dtype).max, stage)
    return plan, Report(cost, result, steps, residual, history, stage), kept
