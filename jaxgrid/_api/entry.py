"""From the arguments of `solve` and `step` to each device's task.

Whatever a user passes is first brought to one form. So a solve, a warm start and the steps of a
controller are all one program.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._jax.control import after, raise_unless_zero, vary
from .._jax.programs import compiled
from .._jax.trees import is_staged, is_traced, strongly_typed
from .._kkt.methods.auto import Auto, named_solvers
from .._kkt.options import Solver
from .._linalg.fields import at_time, grid_first, grid_last
from .._nlp.functions import Arguments
from .._nlp.implicit_step import nonlinear_step
from .._ocp.data import StageData
from .._ocp.plans import MISSING, Plan, guess_shapes, lacks, plan_shapes
from .._ocp.results import RESULTS, code_of
from .._ocp.rewrite import linear_step
from .._solve.launch import launch
from .._solve.solve import Factorisation, Options, Report, Status, Task, solve_stages, system_of
from .._topology.grid import Grid
from .._topology.sharding import narrowed, on_devices
from .arguments import (
    as_cut,
    as_guess,
    check_fits,
    check_throw,
    checked_given,
    given_start,
    initial_state,
)
from .explain import explanation
from .problem import Given, Problem, shapes_of, stages_of
from .shapes import check_type
from .solution import Guess, Solution, solution_of

Cut = Int[Array, ""] | None
Solved = tuple[tuple[Solution, Factorisation | None], Status]


class Request(NamedTuple):
    """All of it is in the precision of the solve."""

    problem: Problem  # a snapshot
    solver: Any
    given: Given  # from `checked_given`
    guess: Plan | None
    cut: Cut = None
    kept: Factorisation | None = None


def whole_guess(problem: Problem, data: StageData, given: Plan | None) -> Plan:
    """With every field that the solve can use. A blank one asks for a cold start."""
    given, dtype = given or {}, data.dtype
    guess = {
        name: given[name].astype(dtype)
        if name in given and given[name].shape == shape
        else jnp.zeros(shape, dtype)
        for name, shape in guess_shapes(data).items()
    }
    if MISSING in given or problem._functions is not None:
        missing = lacks(guess | given, Grid(problem.grid)).astype(dtype)
        guess[MISSING] = jnp.tile(missing, (1, *problem.grid, 1))
    return guess


@compiled
def _posed(
    problem: Problem, given: Given, guess: Plan | None, shared: bool
) -> tuple[Given, Plan | None]:
    data = stages_of(problem, given := checked_given(problem, given))
    # Without limits, a controller keeps its factors, and so has a program of its own anyway.
    more = guess_shapes(data).keys() - {"x", "u", "costate"}
    iterates = problem._functions is not None or more or any(y.is_summed for y in data.constraints)
    if guess is not None or (shared and iterates):
        guess = whole_guess(problem, data, guess)
    return given, guess


def _on_devices(function: Any, request: Request, known: Status | None = None) -> tuple:
    """`function(task)` on every device."""
    problem, solver, given, guess, cut, kept = request
    stages = stages_of(problem, given)

    def local(gridded: tuple, shared: tuple, kept: Factorisation | None) -> tuple:
        (stages, guess, data), (cut, functions, known) = gridded, shared
        return function(Task(stages, solver, guess, cut, kept, functions, data, known=known))

    gridded, shared = (stages, guess, problem._data), (cut, problem._functions, known)
    plan, *rest = on_devices(local, stages.topology, problem.mesh, gridded, shared, kept)
    shapes = plan_shapes(stages)
    return plan and {name: narrowed(a, shapes[name][1:3]) for name, a in plan.items()}, *rest


def _solve(request: Request, options: Options, known: Status | None = None) -> Solved:
    problem = request.problem
    plan, report, kept = _on_devices(lambda task: solve_stages(task, options), request, known)
    return (solution_of(plan, report, problem.outputs), kept), report.status


def blank_solution(problem: Problem, solver: Any, dtype: Any) -> Solution:
    """Zeros, in the types of a snapshot's solution."""
    shapes, zero, count = plan_shapes(stages_of(problem)), jnp.zeros((), dtype), jnp.int32(0)
    linear = problem._functions is None
    history = (solver if linear else solver.inner)._start(dtype, 0.0).history
    report = Report(
        zero, count, zero, history, Status.of(RESULTS.successful), None if linear else count
    )
    return solution_of({k: jnp.zeros(a, dtype) for k, a in shapes.items()}, report, problem.outputs)


def _recall(request: Request, options: Options, solved: Solved) -> Solved:
    (old, kept), status = jax.lax.stop_gradient(solved)
    answer = request._replace(guess=as_guess(request.problem, old), kept=None)
    return (_solve(answer, options, status)[0][0], kept), status


def _explained(found: tuple[Solution, Any], request: Request) -> str:
    return explanation(request.problem, request.given, found[0], request.cut)


def solve(request: Request, throw: bool, complete: bool = False, deferred: bool = False) -> Solved:
    """If it is `deferred`, a traced solve leaves its own failure for the caller to raise."""
    check_throw(throw)
    options = Options(throw, request.problem._kind, deferred)
    (solution, kept), status = launch(
        _solve, options, request, recall=_recall, complete=complete, explain=_explained
    )
    if kept is not None and is_traced(kept):
        # With a tangent, even of zero, the factors would give the next step a program of its own.
        kept = jax.lax.stop_gradient(kept)
    return (solution, kept), status


def request_of(
    problem: Problem,
    solver: Any,
    x0: Any,
    u_previous: Any,
    guess: Solution | Guess | None = None,
    horizon: Any = None,
) -> Request:
    """For the arguments of a problem's `solve`."""
    problem._check_solver(solver)
    given, cut = given_start(problem, x0, u_previous), as_cut(horizon, problem.horizon)
    states = strongly_typed(problem, *jax.tree.leaves(given))
    check_fits(problem, states[0])
    plan = as_guess(problem, guess)
    problem = problem._snapshot(*(states := vary(states, like=plan)))
    return Request(problem, solver, *_posed(problem, Given(*states), plan, not is_staged()), cut)


def explain(
    problem: Problem,
    x0: Any,
    solution: Any,
    *,
    horizon: Any = None,
    u_previous: Any = None,
    solver: Any = None,
    guess: Any = None,
    throw: bool = True,
) -> str:
    """For the arguments of a problem's `explain`. The last three make no difference."""
    check_type("sol", solution, Solution)
    if is_traced((problem, x0, solution)) or solution.cost.ndim:
        raise ValueError(
            "explain: expected one solution, outside jit, grad and vmap; got a traced one or a "
            "batch. For member k of a batch, give jax.tree.map(lambda a: a[k], sol)."
        )
    if solution.u.shape != (shape := (problem.horizon, *problem.grid, problem._sizes[1])):
        raise ValueError(f"sol: expected this problem's, with u {shape}; got {solution.u.shape}.")
    request = request_of(problem, problem._default_solver, x0, u_previous, None, horizon)
    return _explained((solution, None), request)


def best_solver(request: Request, wrapped: Callable[[Solver], Any] = lambda solver: solver) -> Any:
    """The named solver that takes the least work, or else `Auto`; each as it is `wrapped`."""
    if is_traced(request):
        raise ValueError(
            "choose_solver: expected a call outside jit, grad and vmap, since it looks at the "
            "answer; got a traced one. Call it first, and pass on its result as solver=."
        )
    default = solve(request, True)[0][0]
    # A solver that does not suit the problem would otherwise go on for minutes.
    max_steps, factorisations = 1000 + 10 * int(default.steps), int(default.iterations or 1)
    best, least = Auto(), math.inf
    shapes = eqx.filter_eval_shape(_on_devices, lambda task: (None, system_of(task), None), request)
    for solver, factorisation, step in named_solvers(shapes[1]):
        if factorisations * factorisation < least:
            tried = wrapped(dataclasses.replace(solver, max_steps=max_steps))
            (solution, _), status = solve(request._replace(solver=tried), False)
            work = factorisations * factorisation + step * int(solution.steps)
            best, least = (solver, work) if work < least and not status.failed else (best, least)
    return wrapped(best)


def next_state_of(
    problem: Problem, x: Array, u: Array, t: Array | int, v: Array | None, options: Options
) -> tuple[Float[Array, "K N n"], Status]:
    """For a snapshot. Only a step of implicit dynamics can fail."""
    x = initial_state(problem, "x", x)
    u = shapes_of(problem).vector("u", u, problem._sizes[1], None)
    stages = stages_of(problem, Given(x, u), *jax.tree.leaves(v))
    timed = stages, problem._data, None if v is None else v.astype(stages.dtype)
    timed = jax.tree.map(lambda a: at_time(a[: problem.horizon], t)[None], timed)
    topology = stages.topology

    def advance(timed: tuple[StageData, list[Array], Any], functions: Any, _: None) -> tuple:
        stages, v = jax.tree.map(grid_last, (timed[0].replace(T=1), timed[2]))
        x, u = vary(
            (topology.spread(stages.x0), topology.spread(stages.u_previous)), like=functions
        )
        if functions is None:
            x, result = linear_step(stages, x, u, v)
        else:
            x, result = nonlinear_step(stages, functions, timed[1], Arguments(x, u, v))
        if options.throw and problem._is_implicit:
            mark = raise_unless_zero(code_of(result), options.messages)
            x, result = x + mark.astype(x.dtype), after(mark, result)
        return grid_first(x), result, None

    x, result, _ = on_devices(advance, topology, problem.mesh, timed, problem._functions)
    return x[0], Status.of(result)


@compiled
def _explicit(problem: Problem, x: Array, u: Array, t: Array, v: Array | None) -> Array:
    return next_state_of(problem, x, u, t, v, Options(False))[0]


def model_step(
    problem: Problem, x: Array, u: Array, t: Array, v: Array | None
) -> Float[Array, "K N n"]:
    """The same as users call it: it raises if it fails."""
    if problem._is_implicit:
        return launch(next_state_of, Options(True, problem._kind), problem, x, u, t, v)[0]
    return _explicit(problem, x, u, t, v)
