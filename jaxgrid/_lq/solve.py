"""One device's part of a solve: lower, check, solve, attach derivatives, and report."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._constrained.linear import solve_bounded
from .._constrained.optimality import Bounded
from .._constrained.presolve import Found, Prices, presolved
from .._grid.blocks import contiguous, total
from .._grid.halo import Halo
from .._grid.loops import vary, when
from .._grid.trees import select
from .._linear.accuracy import Tolerance
from .._linear.curvature import Curvature, curvature_of
from .._linear.driver import Outcome, solve_linear, start_at
from .._linear.factorisation import Factorisation
from .._linear.method import Solver
from .._linear.progress import Progress
from .._problem.lower import Lowered, Multipliers, Program, lower
from .._problem.plans import Optimum, Plan, optimum_near, plan_of
from .._problem.point import Point
from .._problem.results import MESSAGES, RESULTS, Checks, code_of
from .._problem.system import Decoupled, System
from .._problem.table import AnyOutputs, Table, each_output, output_name, shaped_like
from .errors import after, errors_raise, raise_unless_zero
from .implicit import Forward, attach, local_cost, only_if, optimal_cost
from .solution import Solution


class Options(eqx.Module):
    throw: bool = eqx.field(static=True)
    # As a field, this setting is part of the key under which a program is cached.
    debug_nans: bool = eqx.field(static=True, default_factory=lambda: bool(jax.debug_nans.value))

    @property
    def padding(self) -> float:
        """What fills the rest of a history."""
        return 0.0 if self.debug_nans else math.nan


class Status(NamedTuple):
    result: RESULTS
    method: Int[Array, ""]  # the place of the last one among the solver's
    stranded: Bool[Array, ""]  # whether that is one which the program does not hold

    @property
    def failed(self) -> Bool[Array, ""]:
        return self.result != RESULTS.successful

    def excused(self, excuse: bool) -> "Status":
        return self._replace(result=RESULTS.where(excuse, RESULTS.successful, self.result))

    def overall(self) -> "Status":
        """Of a run of solves: the first failure, and the furthest method that was lacking."""
        first = jnp.argmax(self.failed.ravel())
        result = jax.tree.map(lambda code: code.ravel()[first], self.result)
        return Status(result, jnp.where(self.stranded, self.method, 0).max(), self.stranded.any())


class Task(NamedTuple):
    """Its arrays have the grid first."""

    table: Table
    halo: Halo
    T: int
    solver: Any  # a `Solver`, or with functions an `SQP`
    guess: Plan | None = None
    cut: Int[Array, ""] | None = None
    kept: Factorisation | None = None  # from the last solve, or from `set_up`
    functions: Any = None  # a `GridNLP`'s
    data: Sequence[Array] = ()  # what those get for each cell and time
    checks: Checks = ()  # on what the table was made from
    known: Status | None = None  # if the guess is the answer, and needs only its derivatives


class Report(NamedTuple):
    cost: Array
    steps: Array
    residual: Array
    history: Array | None
    status: Status
    iterations: Array | None = None

    def solution(self, plan: Plan, outputs: AnyOutputs) -> Solution:
        fields: dict[str, Any] = self._asdict() | plan
        fields["result"], indices = fields.pop("status").result, range(len(each_output(outputs)))
        for name in ("y", "y_multiplier"):
            fields[name] = shaped_like(outputs, [fields.pop(output_name(k, name)) for k in indices])
        fields |= {name: plan[name][:, 0, 0] for name in plan.keys() & {"v", "v_multiplier"}}
        return Solution(**fields)


Answer = tuple[Plan, Report, Factorisation | None]


def _signature(tree: Any) -> Any:
    return jax.tree.structure(tree), [(a.shape, a.dtype) for a in jax.tree.leaves(tree)]


def _solve_without_bounds(
    task: Task,
    forms: Decoupled,
    curvature: Curvature,
    work: tuple[Point, Point | None, Tolerance, Array],
    progress: Progress,
) -> tuple[Outcome, Factorisation, Factorisation | None]:
    """Solve, with what is kept if it is for these matrices. Also returns the factors, and those to
    keep."""
    system, kept, certify = forms.original, task.kept, task.solver._takes_singular_R
    fresh = functools.partial(Factorisation.of, task.solver, forms, curvature)
    if kept is None or _signature(kept.system) != _signature(system):
        return *solve_linear(fresh(), *work, progress, certify), kept
    same = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.all(a == b), system, kept.system))
    factors = when(~system.halo.all(jnp.stack(same)), lambda _: fresh().with_room(), kept)
    outcome, factors = solve_linear(factors, *work, progress.at(factors.method), certify)
    return outcome, factors, factors.resuming(outcome.progress.method, outcome.result)


def set_up(task: Task) -> Factorisation | None:
    """What a solve can reuse from call to call; with bounds or functions there is nothing."""
    if task.functions is not None:
        return None
    program = lax.stop_gradient(lower(task.table, task.halo, task.T, None).program)
    if program.limits:
        return None
    forms = vary(program.system).decoupled()
    return Factorisation.of(task.solver, forms, curvature_of(forms)).with_room()


def recalled(optimum: Optimum, known: Status, progress: Progress) -> tuple[Outcome, Multipliers]:
    """What the solve that found this optimum ended with."""
    point, multipliers = optimum
    residual = jnp.zeros((), point.x.dtype)
    return Outcome(point, known.result, residual, progress.at(known.method)), multipliers


def linear_system(task: Task) -> tuple[System, Curvature, bool]:
    """What a solver chooses its methods by; the last is whether there are bounds."""
    program = lower(task.table, task.halo, task.T, None).program
    return program.system, curvature_of(program.system.decoupled()), bool(program.limits)


def solve_tile(task: Task, options: Options) -> Answer:
    solver, lowered = task.solver, lower(task.table, task.halo, task.T, task.cut, task.checks)
    program, guess, kept = vary((lowered.program, *lax.stop_gradient((task.guess, task.kept))))
    frozen = lax.stop_gradient(program)
    system, rhs = frozen.system, jax.tree.map(contiguous, frozen.rhs())
    forms = system.decoupled()
    curvature = curvature_of(forms)
    diagnosis = curvature.diagnosis(lowered.diagnosis, *solver._needs_definite)
    valid = diagnosis == RESULTS.successful

    tolerance, progress = (
        solver._tolerance(rhs.x.dtype),
        solver._start(rhs.x.dtype, options.padding),
    )
    # An abridged program has nothing for a singular R.
    progress = progress.stranded_if(valid & ~curvature.definite_R)
    max_steps = jnp.where(valid & ~progress.stranded, solver._step_limit, 0).astype(jnp.int32)
    start = None if guess is None else optimum_near(lowered, guess)
    if task.known is not None:
        assert start is not None
        factors = None if frozen.limits else Factorisation.of(solver, forms, curvature)
        outcome, multipliers = recalled(start, task.known, progress)
    elif frozen.limits:
        blank = guess is not None and total(map(system.halo.norm, guess.values())) == 0

        def bounded(program: Program, caps: Prices, max_steps: Array, progress: Progress) -> Found:
            right = jax.tree.map(contiguous, program.rhs()) if caps else rhs
            problem = Bounded(system, curvature, right, program.limits, lowered.rates)
            warm = start and (
                start[0],
                start[1] | {k: jnp.where(c != 0, -c, start[1][k]) for k, c in caps.items()},
            )
            settings = tolerance, max_steps, progress
            return *solve_bounded(solver, problem, warm, *settings, blank=blank), jnp.int32(0)

        given = lowered._replace(program=frozen), curvature, max_steps, progress
        factors, (outcome, multipliers, _) = None, presolved(bounded, *given)
    else:
        multipliers, work = {}, (rhs, start and start[0], tolerance, max_steps)
        outcome, factors, kept = _solve_without_bounds(
            task._replace(kept=kept), forms, curvature, work, progress
        )

    outcome = outcome._replace(point=start_at(outcome.point, rhs))
    forward = Forward(system, factors, curvature, outcome.progress.method, valid)
    found = outcome, multipliers, local_cost(frozen, outcome.point)
    lowered = lowered._replace(program=program)
    return *conclude(lowered, diagnosis, found, forward, solver, options.throw), kept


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
    status = Status(result, progress.method, progress.stranded)
    return plan, Report(cost, progress.steps, residual, progress.history, status)
