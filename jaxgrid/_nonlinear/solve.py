"""One device's part of a nonlinear solve: a linear problem's, with the user's functions added."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._grid.halo import Halo
from .._grid.loops import vary
from .._grid.traced import full_precision
from .._linear.curvature import curvature_of
from .._lq.implicit import Forward, local_cost
from .._lq.solve import Options, Report, conclude
from .._problem.lower import Limit, Lowered, lower
from .._problem.plans import Plan
from .._problem.results import RESULTS, Checks
from .._problem.table import Table
from .iteration import solve_nonlinear
from .model import model_at
from .start import Start
from .terms import Functions, Terms


def _with_functions(lowered: Lowered, functions: Functions, data: list[Array]) -> Lowered:
    """Its inputs always have limits, so that one solver takes every step."""
    program, given = lowered.program, lowered.given
    zero = jnp.zeros((1, 1, 1, 1), program.system.B.dtype)
    limits = {"u": Limit(zero - jnp.inf, zero + jnp.inf, zero)} | program.limits
    program = dataclasses.replace(program, limits=limits)
    program, arrays, data = vary((program, given.data, data), like=functions)
    given = given.changed(arrays)
    program = dataclasses.replace(program, nonlinear=Terms.of(functions, data, given))
    return lowered._replace(program=program, given=given)


def _frozen(lowered: Lowered) -> Lowered:
    program, data = lax.stop_gradient((lowered.program, lowered.given.data))
    return lowered._replace(program=program, given=lowered.given.changed(data))


@full_precision()
def solve_nonlinear_tile(
    table: Table,
    functions: Functions,
    data: list[Array],
    guess: Plan | None,
    *,
    halo: Halo,
    T: int,
    options: Options,
    checks: Checks = (),
) -> tuple[Plan, Report]:
    solver, dtype = options.solver, table["A"].dtype
    lowered = _with_functions(lower(table, halo, T, None, checks), functions, data)
    frozen = _frozen(lowered)
    program = frozen.program
    diagnosis = curvature_of(program.system.decoupled()).diagnosis(lowered.diagnosis, False, False)
    start = None if guess is None else Start.of(frozen, lax.stop_gradient(guess))
    max_steps = jnp.where(diagnosis == RESULTS.successful, solver.inner._step_limit, 0)
    progress = solver.inner._start(dtype, options.padding)
    outcome, multipliers, iterations = solve_nonlinear(
        solver, frozen, start, max_steps.astype(jnp.int32), progress, options.depth
    )

    z = outcome.point, multipliers
    cost = local_cost(program, z[0]) + jnp.sum(program.nonlinear.with_costs(z[0])[1])
    # Without a derivative, nothing reads this model and it is not computed.
    model = model_at(frozen, solver.inner, z[0], jnp.array(False))
    system = model.system(program)
    forward = Forward(system, None, model.curvature, outcome.progress.stage, jnp.array(True))
    settings = solver._for_derivatives(dtype), options.throw
    plan, report = conclude(lowered, diagnosis, (outcome, multipliers, cost), forward, *settings)
    return plan, report._replace(iterations=iterations)
