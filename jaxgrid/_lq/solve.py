"""One device's part of a solve: lower, check, solve, attach derivatives, and report."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._constrained.linear import solve_bounded
from .._constrained.optimality import Bounded
from .._grid.blocks import contiguous
from .._grid.halo import Halo
from .._grid.loops import vary, when
from .._grid.trees import select
from .._linear.accuracy import Tolerance
from .._linear.curvature import Curvature, curvature_of
from .._linear.driver import Outcome, solve_linear, start_at
from .._linear.factorisation import Factorisation
from .._linear.method import Solver
from .._linear.progress import Progress
from .._problem.lower import Lowered, Multipliers, lower
from .._problem.plans import Plan, optimum_near, plan_of
from .._problem.results import MESSAGES, RESULTS, Checks, code_of
from .._problem.system import Decoupled, Point
from .._problem.table import AnyOutputs, Table, each_output, output_name, shaped_like
from .errors import after, errors_raise, raise_unless_zero
from .implicit import Forward, attach, local_cost, only_if, optimal_cost
from .solution import Solution


class Options(eqx.Module):
    solver: Any  # a `Solver`, or an `SQP`
    throw: bool = eqx.field(static=True)
    # If given, only this many of the solver's methods are compiled, and nothing for a singular R.
    depth: int | None = eqx.field(static=True, default=None)
    # As a field, this setting is part of the key under which a program is cached.
    debug_nans: bool = eqx.field(static=True, default_factory=lambda: bool(jax.debug_nans.value))

    @property
    def padding(self) -> float:
        """What fills the rest of a history."""
        return 0.0 if self.debug_nans else math.nan


class Report(NamedTuple):
    cost: Array
    result: RESULTS
    steps: Array
    residual: Array
    history: Array | None
    stage: Array  # the solve counts only in a program whose depth is greater
    iterations: Array | None = None

    def solution(self, plan: Plan, outputs: AnyOutputs) -> Solution:
        fields: dict[str, Any] = self._asdict() | plan
        indices = range(len(each_output(outputs)))
        del fields["stage"]
        for name in ("y", "y_multiplier"):
            fields[name] = shaped_like(outputs, [fields.pop(output_name(k, name)) for k in indices])
        return Solution(**fields)


def _signature(tree: Any) -> Any:
    return jax.tree.structure(tree), [(a.shape, a.dtype) for a in jax.tree.leaves(tree)]


def _solve_without_bounds(
    options: Options,
    forms: Decoupled,
    curvature: Curvature,
    kept: Factorisation | None,
    task: tuple[Point, Point | None, Tolerance, Array],
    progress: Progress,
) -> tuple[Outcome, Factorisation, Factorisation | None]:
    """Solve, with `kept` if it is for these matrices. Returns the factors, and those to keep."""
    system = forms.original
    fresh = functools.partial(Factorisation.of, options.solver, forms, curvature)
    if kept is None or _signature(kept.system) != _signature(system):
        return *solve_linear(fresh(), *task, progress, options.depth), kept
    same = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.all(a == b), system, kept.system))
    factors = when(~system.halo.all(jnp.stack(same)), lambda _: fresh().with_room(), kept)
    progress = progress._replace(stage=factors.stage)
    outcome, factors = solve_linear(factors, *task, progress, options.depth)
    return outcome, factors, factors.resuming(outcome.progress.stage, outcome.result)


def set_up(table: Table, halo: Halo, T: int, solver: Solver) -> Factorisation | None:
    """What `solve_tile` can reuse from call to call; with bounds there is nothing."""
    program = lax.stop_gradient(lower(table, halo, T, None).program)
    if program.limits:
        return None
    forms = vary(program.system).decoupled()
    return Factorisation.of(solver, forms, curvature_of(forms)).with_room()


def solve_tile(
    table: Table,
    guess: Plan | None,
    cut: Int[Array, ""] | None,
    kept: Factorisation | None,
    *,
    halo: Halo,
    T: int,
    options: Options,
    checks: Checks = (),
) -> tuple[Plan, Report, Factorisation | None]:
    solver, throw = options.solver, options.throw
    lowered = lower(table, halo, T, cut, checks)
    program, guess, kept = vary((lowered.program, *lax.stop_gradient((guess, kept))))
    frozen = lax.stop_gradient(program)
    system, rhs = frozen.system, jax.tree.map(contiguous, frozen.rhs())
    forms = system.decoupled()
    curvature = curvature_of(forms)
    diagnosis = curvature.diagnosis(lowered.diagnosis, *solver._needs_definite)
    valid = diagnosis == RESULTS.successful

    start = None if guess is None else optimum_near(lowered, guess)
    tolerance = solver._tolerance(rhs.x.dtype)
    progress = solver._start(rhs.x.dtype, options.padding)
    beyond = valid & ~curvature.definite_R & (options.depth is not None)
    max_steps = jnp.where(valid & ~beyond, solver._step_limit, 0).astype(jnp.int32)
    if frozen.limits:
        factors, problem = None, Bounded(system, curvature, rhs, frozen.limits, lowered.rates)
        outcome, multipliers = solve_bounded(
            solver, problem, start, tolerance, max_steps, progress, depth=options.depth
        )
    else:
        multipliers, task = {}, (rhs, start and start[0], tolerance, max_steps)
        outcome, factors, kept = _solve_without_bounds(
            options, forms, curvature, kept, task, progress
        )

    outcome = outcome._replace(point=start_at(outcome.point, rhs))
    forward = Forward(system, factors, curvature, outcome.progress.stage, valid)
    found = outcome, multipliers, local_cost(frozen, outcome.point)
    plan, report = conclude(
        lowered._replace(program=program), diagnosis, found, forward, solver, throw
    )
    stage = report.stage
    if factors is not None:
        stage = jnp.where(stage < factors.policy.least_depth, 0, stage)
    stage = jnp.where(beyond, jnp.iinfo(stage.dtype).max, stage)
    return plan, report._replace(stage=stage), kept


def conclude(
    lowered: Lowered,
    diagnosis: RESULTS,
    found: tuple[Outcome, Multipliers, Array],
    forward: Forward,
    solver: Solver,
    throw: bool,
) -> tuple[Plan, Report]:
    """Raise or attach derivatives. `found` ends with this device's share of the cost."""
    (outcome, multipliers, cost), program = found, lowered.program
    halo, valid = program.system.halo, diagnosis == RESULTS.successful
    # Every entry of x and u is a factor in the cost, and NaN survives a sum.
    overflowed = (outcome.result == RESULTS.successful) & ~jnp.isfinite(halo.sum(cost))
    result = RESULTS.where(overflowed, RESULTS.nonfinite, outcome.result)
    result = RESULTS.where(valid, result, diagnosis)
    progress, mark = outcome.progress, 0
    if throw:
        mark = raise_unless_zero(code_of(result), MESSAGES)
        # Every other output and every derivative depends on `result`.
        result, progress = after(mark, (result, progress))
    solved, meaningful = result == RESULTS.successful, valid & (result != RESULTS.nonfinite)

    z = outcome.point, multipliers
    z = select(meaningful, z, jax.tree.map(jnp.zeros_like, z))
    z = attach(solver, throw, program, z, forward._replace(solved=solved))
    cost = halo.sum(optimal_cost(program, z, cost))
    blank = jnp.where(meaningful, mark, jnp.nan).astype(cost.dtype)
    plan, cost, residual = plan_of(lowered, z, blank), cost + blank, outcome.residual + blank
    if not (throw and errors_raise()):
        plan, cost = jax.tree.map(lambda a: only_if(solved, a), (plan, cost))
    return plan, Report(cost, result, progress.steps, residual, progress.history, progress.stage)
