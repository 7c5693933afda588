"""One device's part of a nonlinear solve: a linear problem's, with the user's functions added."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._constrained.presolve import Found, Prices, presolved
from .._grid.left_side import conditioning_of
from .._grid.loops import vary, when
from .._grid.traced import full_precision
from .._linear.curvature import Curvature, curvature_of
from .._linear.progress import Progress
from .._lq.implicit import Forward, local_cost
from .._lq.solve import Answer, Options, Task, conclude, recalled
from .._problem.lower import Limit, Lowered, Program, lower
from .._problem.plans import optimum_near
from .._problem.results import RESULTS, first_failure
from .._problem.system import System
from .cells import Functions
from .implicit_step import follows_steps, left_at
from .iteration import solve_nonlinear
from .model import model_at
from .start import Start
from .terms import Terms


def _with_functions(lowered: Lowered, functions: Functions, data: list[Array]) -> Lowered:
    """Its inputs always have limits, so that one solver takes every step."""
    program, given = lowered.program, lowered.given
    zero = jnp.zeros((1, 1, 1, 1), program.system.B.dtype)
    limits = {"u": Limit(zero - jnp.inf, zero + jnp.inf, zero)} | program.limits
    program = dataclasses.replace(program, limits=limits)
    program, arrays, data = vary((program, given.data, data), like=functions)
    given = given.changed(arrays)
    program = dataclasses.replace(
        program, nonlinear=Terms.of(functions, data, given, program.system.border)
    )
    return lowered._replace(program=program, given=given)


def _frozen(lowered: Lowered) -> Lowered:
    program, data = lax.stop_gradient((lowered.program, lowered.given.data))
    return lowered._replace(program=program, given=lowered.given.changed(data))


def _lowered(task: Task) -> Lowered:
    lowered = lower(task.table, task.halo, task.T, None, task.checks)
    return _with_functions(lowered, task.functions, list(task.data))


@full_precision()
def nonlinear_system(task: Task) -> tuple[System, Curvature, bool]:
    assert task.guess is not None
    lowered = _lowered(task)
    model = model_at(
        lowered, task.solver.inner, optimum_near(lowered, task.guess)[0], jnp.array(True)
    )
    return model.convex, model.curvature, True


@full_precision()
def solve_nonlinear_tile(task: Task, options: Options) -> Answer:
    solver, dtype, lowered = task.solver, task.table["A"].dtype, _lowered(task)
    frozen, guess = _frozen(lowered), lax.stop_gradient(task.guess)
    program = frozen.program
    curvature = curvature_of(program.system.decoupled())
    diagnosis = curvature.diagnosis(lowered.diagnosis, False, False)
    max_steps = jnp.where(diagnosis == RESULTS.successful, solver.inner._step_limit, 0)
    progress = solver.inner._start(dtype, options.padding)
    if task.known is None:
        start = None if guess is None else Start.of(frozen, guess)

        def solve(program: Program, _: Prices, max_steps: Array, progress: Progress) -> Found:
            return solve_nonlinear(
                solver, frozen._replace(program=program), start, max_steps, progress
            )

        given = frozen, curvature, max_steps.astype(jnp.int32), progress
        outcome, multipliers, iterations = presolved(solve, *given)
    else:
        assert guess is not None
        outcome, multipliers = recalled(optimum_near(frozen, guess), task.known, progress)
        iterations = progress.steps

    if (terms := program.nonlinear).arriving is not None and task.known is None:
        variables, solved = terms.variables(outcome.point), outcome.result == RESULTS.successful
        left = left_at(terms.arriving, terms.arguments(variables)[-1])
        followed = when(solved, lambda _: follows_steps(terms.arriving, variables), jnp.array(True))
        result = first_failure(
            (~conditioning_of(left).singular, RESULTS.singular_dynamics),
            (solved, outcome.result),
            (followed, RESULTS.failed_step),
        )
        outcome = outcome._replace(result=result)

    z = outcome.point, multipliers
    cost = local_cost(program, z[0]) + jnp.sum(program.nonlinear.with_costs(z[0])[1])
    # Without a derivative, nothing reads this model and it is not computed.
    model = model_at(frozen, solver.inner, z[0], jnp.array(False))
    system = model.system(program)
    forward = Forward(system, None, model.curvature, outcome.progress.method, jnp.array(True))
    settings = solver._for_derivatives(dtype), options.throw
    plan, report = conclude(lowered, diagnosis, (outcome, multipliers, cost), forward, *settings)
    return plan, report._replace(iterations=iterations), None
