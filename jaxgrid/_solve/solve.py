"""One device's part of a solve: lower, check, solve, attach derivatives, and report."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._jax.control import after, errors_raise, raise_unless_zero, vary, when
from .._jax.traced import full_precision
from .._jax.trees import select
from .._kkt.options import Solver
from .._kkt.refinement import Budget, Outcome, factors_of, solve_kkt, start_at
from .._kkt.scaling import scaling_of
from .._kkt.solver import GAVE_UP, KKT, TOO_LARGE, Progress
from .._linalg.blocks import Count, Flag, contiguous, total
from .._nlp.functions import Functions, Terms
from .._nlp.implicit_step import follows_steps, mass_at
from .._nlp.loop import solve_nlp
from .._nlp.model import model_at
from .._nlp.rollout import Start
from .._ocp.data import StageData
from .._ocp.limits import Limit, Multipliers
from .._ocp.lower import OCP, Lowered, local_cost, lower
from .._ocp.plans import Optimum, Plan, optimum_near, plan_of
from .._ocp.results import MESSAGES, RESULTS, Checks, code_of, first_failure
from .._ocp.system import System
from .._qp.loop import solve_qp
from .._qp.optimality import BoxQP
from .._qp.presolve import Found, Prices, presolved
from .._topology.mass import conditioning_of
from .derivative import Derivatives, Forward, attach, locally_plain, only_if, optimal_cost


class Options(eqx.Module):
    throw: bool = eqx.field(static=True)
    kind: str = eqx.field(static=True, default="linear")  # of problem, for `MESSAGES`
    deferred: bool = eqx.field(static=True, default=False)  # the caller raises, if it should
    # As a field, this setting is part of the key under which a program is cached.
    debug_nans: bool = eqx.field(static=True, default_factory=lambda: bool(jax.debug_nans.value))

    @property
    def messages(self) -> tuple[str, ...]:
        return MESSAGES[self.kind]

    @property
    def padding(self) -> float:
        """What fills the rest of a history."""
        return 0.0 if self.debug_nans else math.nan


class Status(NamedTuple):
    result: RESULTS
    method: Count  # how many times it has fallen back
    gave_up: Flag  # for want of a method that the program does not hold

    @staticmethod
    def of(result: RESULTS) -> "Status":
        """For work that takes no solve."""
        return jax.tree.map(jnp.asarray, Status(result, jnp.int32(0), jnp.array(False)))

    @property
    def failed(self) -> Flag:
        return self.result != RESULTS.successful

    def excused(self, excuse: bool) -> "Status":
        return self._replace(result=RESULTS.where(excuse, RESULTS.successful, self.result))

    def overall(self) -> "Status":
        """Of a run of solves, with its first failure."""
        first = jnp.argmax(self.failed.ravel())
        result = jax.tree.map(lambda code: code.ravel()[first], self.result)
        return Status(result, self.method.max(), self.gave_up.any())


class Factorisation(NamedTuple):
    """What a solve without bounds keeps for the next one."""

    system: System  # by which that tells whether they are stale
    factors: Any
    method: Count  # at which that starts


class Task(NamedTuple):
    """Its arrays have the grid first."""

    stages: StageData
    solver: Any  # a `Solver`, or with functions an `SQP`
    guess: Plan | None = None
    cut: Int[Array, ""] | None = None
    kept: Factorisation | None = None  # from the last solve, or from `set_up`
    functions: Any = None  # a `GridNLP`'s
    data: Sequence[Array] = ()  # what those get for each cell and time
    checks: Checks = ()  # on what the stages were made from
    roomy: bool = False  # as for `solve_kkt`
    known: Status | None = None  # if the guess is the answer, and needs only its derivatives


class Report(NamedTuple):
    cost: Array
    steps: Array
    residual: Array
    history: Array | None
    status: Status
    iterations: Array | None = None


Answer = tuple[Plan, Report, Factorisation | None]


def _signature(tree: Any) -> Any:
    return jax.tree.structure(tree), [(a.shape, a.dtype) for a in jax.tree.leaves(tree)]


def _factorised(solver: Solver, kkt: KKT, kept: Factorisation | None) -> Factorisation:
    def fresh(_: Any = None) -> Factorisation:
        return Factorisation(kkt.system, factors_of(solver, kkt), jnp.int32(0))

    if kept is None:
        return fresh()
    same = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.all(a == b), kkt.system, kept.system))
    return when(~kkt.system.topology.all(jnp.stack(same)), fresh, kept)


def set_up(task: Task) -> Factorisation | None:
    """What a solve can reuse from call to call; with bounds or functions there is nothing."""
    if task.functions is not None:
        return None
    ocp = lax.stop_gradient(lower(task.stages).ocp)
    if ocp.limits:
        return None
    system = vary(ocp.system)
    return _factorised(task.solver, KKT(system, scaling_of(system.decoupled())), None)


def recalled(optimum: Optimum, known: Status, progress: Progress) -> tuple[Outcome, Multipliers]:
    """What the solve that found this optimum ended with."""
    point, multipliers = optimum
    residual = jnp.zeros((), point.x.dtype)
    return Outcome(
        point, known.result, residual, progress._replace(method=known.method)
    ), multipliers


def solve_stages(task: Task, options: Options) -> Answer:
    """The one way into a solve."""
    return (_solve_linear if task.functions is None else _solve_nonlinear)(task, options)


def _solve_linear(task: Task, options: Options) -> Answer:
    solver, lowered = task.solver, lower(task.stages, task.cut, task.checks)
    ocp, guess, kept = vary((lowered.ocp, *lax.stop_gradient((task.guess, task.kept))))
    frozen = lax.stop_gradient(ocp)
    system, rhs = frozen.system, jax.tree.map(contiguous, frozen.rhs())
    kkt = KKT(system, scaling := scaling_of(system.decoupled()))
    diagnosis = scaling.diagnosis(lowered.diagnosis, *solver._needs_definite)
    budget = _budget(solver, diagnosis, rhs.x.dtype, options)
    start, factors = None if guess is None else optimum_near(lowered, guess), None
    if task.known is not None:
        assert start is not None
        factors = None if frozen.limits else factors_of(solver, kkt)
        outcome, multipliers = recalled(start, task.known, budget.progress)
    elif frozen.limits:
        blank = guess is not None and total(map(system.topology.norm, guess.values())) == 0

        def bounded(ocp: OCP, caps: Prices, budget: Budget) -> Found:
            right = jax.tree.map(contiguous, ocp.rhs()) if caps else rhs
            qp, warm = BoxQP(*kkt, right, ocp.limits, lowered.rates), start
            if start is not None:
                capped = {k: jnp.where(cap != 0, -cap, start[1][k]) for k, cap in caps.items()}
                warm = start[0], start[1] | capped
            return *solve_qp(solver, qp, warm, budget, blank), jnp.int32(0)

        given = lowered._replace(ocp=frozen), scaling, budget
        outcome, multipliers, _ = presolved(bounded, *given)
    else:
        fits = kept is not None and _signature(kept.system) == _signature(system)
        used = _factorised(solver, kkt, kept if fits else None)
        budget = budget._replace(progress=budget.progress._replace(method=used.method))
        work = kkt, rhs, start and start[0], budget
        factors, multipliers, certify = used.factors, {}, not solver._needs_definite[1]
        outcome = solve_kkt(solver, factors, *work, certify=certify, roomy=task.roomy)
        # A method that is factorised each time has to show again that it is needed.
        method = jnp.where(outcome.result == RESULTS.max_steps_reached, outcome.progress.method, 0)
        kept = used._replace(method=method) if fits else kept
    outcome = outcome._replace(point=start_at(outcome.point, rhs))
    # An elastic bound that holds does so to the tolerance, which its price would magnify.
    priced = {
        key: limit
        if limit.l1 is None
        else limit.only((limit.l1 == 0) | limit.gives_way(multipliers[key]))
        for key, limit in frozen.limits.items()
    }
    found = (
        outcome,
        multipliers,
        local_cost(dataclasses.replace(frozen, limits=priced), outcome.point),
    )
    forward = (lambda: kkt), factors, Derivatives.of(solver, options.throw, task.roomy)
    return *conclude(lowered._replace(ocp=ocp), diagnosis, found, *forward, options), kept


def _budget(solver: Solver, diagnosis: RESULTS, dtype: Any, options: Options) -> Budget:
    max_steps = jnp.where(diagnosis == RESULTS.successful, solver._step_limit, 0).astype(jnp.int32)
    return Budget(solver._tolerance(dtype), max_steps, solver._start(dtype, options.padding))


def conclude(
    lowered: Lowered,
    diagnosis: RESULTS,
    found: tuple[Outcome, Multipliers, Array],
    kkt: Callable[[], KKT],
    factors: Any,
    derivatives: Derivatives,
    options: Options,
) -> tuple[Plan, Report]:
    """Raise or attach derivatives. `found` ends with this device's share of the cost."""
    (outcome, multipliers, cost), ocp = found, lowered.ocp
    topology, valid = ocp.system.topology, diagnosis == RESULTS.successful
    # Every entry of x and u is a factor in the cost, and NaN survives a sum.
    overflowed = (outcome.result == RESULTS.successful) & ~jnp.isfinite(topology.sum(cost))
    result = RESULTS.where(overflowed, RESULTS.nonfinite, outcome.result)
    progress, mark, throw = outcome.progress, 0, options.throw and not options.deferred
    result = RESULTS.where(gave_up := progress.steps == GAVE_UP, RESULTS.max_steps_reached, result)
    result = RESULTS.where(no_room := progress.steps == TOO_LARGE, RESULTS.out_of_memory, result)
    result = RESULTS.where(valid, result, diagnosis)
    progress = progress._replace(steps=jnp.where(no_room, 0, progress.steps))
    if throw:
        mark = raise_unless_zero(code_of(result), options.messages)
        # Every other output and every derivative depends on `result`.
        result, progress = after(mark, (result, progress))
    solved, meaningful = result == RESULTS.successful, valid & (result != RESULTS.nonfinite)

    z = outcome.point, multipliers
    z = select(meaningful, z, jax.tree.map(jnp.zeros_like, z))

    # A loop of solves then stores only their answers for its reverse pass.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def attached(ocp: OCP, z: Optimum) -> Optimum:
        return attach(derivatives, ocp, z, Forward(kkt(), factors, progress.method, solved))

    ocp, z, prices = locally_plain(
        ocp, z, lowered.rates is not None and lowered.given.u_box.bounded
    )
    z = attached(ocp, z)
    cost = topology.sum(optimal_cost(ocp, z, cost))
    z = z[0], z[1] | {key: z[1][key] + price for key, price in prices.items()}
    blank = jnp.where(meaningful, mark, jnp.nan).astype(cost.dtype)
    plan, cost, residual = plan_of(lowered, z, blank), cost + blank, outcome.residual + blank
    if not (options.throw and errors_raise()):
        plan, cost = jax.tree.map(lambda a: only_if(solved, a), (plan, cost))
    status = Status(result, progress.method, gave_up)
    return plan, Report(cost, progress.steps, residual, progress.history, status)


def _with_functions(lowered: Lowered, functions: Functions, data: list[Array]) -> Lowered:
    """Its inputs always have limits, so that one solver takes every step."""
    ocp, given = lowered.ocp, lowered.given
    zero = jnp.zeros((1, 1, 1, 1), ocp.system.B.dtype)
    limits = {"u": Limit(zero - jnp.inf, zero + jnp.inf, zero)} | ocp.limits
    ocp = dataclasses.replace(ocp, limits=limits)
    ocp, given, data = vary((ocp, given, data), like=functions)
    ocp = dataclasses.replace(ocp, nonlinear=Terms.of(functions, data, given, ocp.system.border))
    return lowered._replace(ocp=ocp, given=given)


def _frozen(lowered: Lowered) -> Lowered:
    ocp, given = lax.stop_gradient((lowered.ocp, lowered.given))
    return lowered._replace(ocp=ocp, given=given)


def lowered_with_functions(task: Task) -> Lowered:
    lowered = lower(task.stages, task.cut, task.checks)
    return _with_functions(lowered, task.functions, list(task.data))


@full_precision()
def _solve_nonlinear(task: Task, options: Options) -> Answer:
    solver, dtype, lowered = task.solver, task.stages.dtype, lowered_with_functions(task)
    frozen, guess = _frozen(lowered), lax.stop_gradient(task.guess)
    ocp = frozen.ocp
    scaling = scaling_of(ocp.system.decoupled())
    diagnosis = scaling.diagnosis(lowered.diagnosis, False, False)
    inner = dataclasses.replace(solver.inner, verbose=solver.verbose or solver.inner.verbose)
    budget = _budget(inner, diagnosis, dtype, options)
    if task.known is None:
        start = None if guess is None else Start.of(frozen, guess)

        def solve(ocp: OCP, _: Prices, budget: Budget) -> Found:
            return solve_nlp(solver, frozen._replace(ocp=ocp), start, *budget[1:])

        outcome, multipliers, iterations = presolved(solve, frozen, scaling, budget)
    else:
        assert guess is not None
        outcome, multipliers = recalled(optimum_near(frozen, guess), task.known, budget.progress)
        iterations = budget.progress.steps
    if (terms := ocp.nonlinear).arriving is not None and task.known is None:
        variables, solved = terms.variables(outcome.point), outcome.result == RESULTS.successful
        mass = mass_at(terms.arriving, terms.arguments(variables)[-1])
        followed = when(solved, lambda _: follows_steps(terms.arriving, variables), jnp.array(True))
        result = first_failure(
            (~conditioning_of(mass).singular, RESULTS.singular_dynamics),
            (solved, outcome.result),
            (followed, RESULTS.failed_step),
        )
        outcome = outcome._replace(result=result)

    z = outcome.point, multipliers
    cost = local_cost(ocp, z[0]) + jnp.sum(ocp.nonlinear.with_costs(z[0])[1])

    def kkt() -> KKT:
        """Without a derivative, nothing reads it and it is not computed."""
        model = model_at(frozen, solver.inner, z[0], jnp.array(False))
        return KKT(model.system(ocp), model.scaling)

    derivatives = Derivatives.of(solver._for_derivatives(dtype), options.throw, True)
    found = outcome, multipliers, cost
    plan, report = conclude(lowered, diagnosis, found, kkt, None, derivatives, options)
    return plan, report._replace(iterations=iterations), None


def system_of(task: Task) -> System:
    """That of a Newton step at zero, by whose shapes a solver chooses its methods."""
    if task.functions is None:
        return lower(task.stages).ocp.system
    lowered = lowered_with_functions(task)
    zero = lowered.ocp.system.zero()
    return model_at(lowered, task.solver.inner, zero, jnp.array(True)).convex
