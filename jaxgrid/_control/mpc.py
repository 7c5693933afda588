"""The receding-horizon controller."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._grid.sharding import on_tiles, refuse_explicit_batch
from .._grid.trees import traceable, with_fields
from .._linear.factorisation import Factorisation
from .._linear.method import Solver
from .._lq.arguments import as_guess, check_fits, halo_of, initial_state, previous_input, shapes_of
from .._lq.grid_lq import table_of
from .._lq.guess import Guess
from .._lq.launch import Status, launch
from .._lq.solution import Solution
from .._lq.solve import Options, set_up, solve_tile
from .._nonlinear.either import (
    AnyProblem,
    check_problem,
    check_same,
    check_same_kind,
    default_solver,
    outline,
    prepared,
)
from .._nonlinear.grid_nlp import GridNLP, data_of, functions_of, linear_part
from .._nonlinear.solve import solve_nonlinear_tile
from .._nonlinear.sqp import SQP
from .._nonlinear.terms import Functions
from .._problem.input_copy import needs_previous
from .._problem.parts import Data
from .._problem.plans import MISSING, Plan, guess_shapes, lacks
from .._problem.precision import strongly_typed
from .._problem.rate_limits import within_rates
from .._problem.results import RESULTS
from .._problem.shapes import as_real, check_type, optional_real
from .._problem.table import Table, absent_value, has_bounds


class MPCState(eqx.Module):
    """What `MPC.step` carries from one step to the next. It is a cache, not a storage format.

    Attributes:
        u_previous: The last input returned, from which the first change counts.
    """

    u_previous: Float[Array, "K N m"]
    _guess: Plan = eqx.field(repr=False)
    # Each step compares the matrices in here with its own, so it cannot go stale.
    _factors: Factorisation | None = eqx.field(repr=False)


class MPC(eqx.Module):
    """A controller that solves `problem` from each measured state and applies the first input.

    Attributes:
        problem: The model, cost and bounds.
        solver: By default `Auto()`, or `SQP()` for a `GridNLP`. For a fixed budget, give it
            `max_steps` or `max_iterations`, and set `throw=False`.
        throw: Whether a failed step raises. If not, the input still obeys its bounds and its
            rate limits.
        rate_penalty: W in a further cost 1/2 (u[t] - u[t-1])' W (u[t] - u[t-1]). It is a scalar,
            a diagonal, `(m, m)` or `(K, N, m, m)`.
    """

    problem: AnyProblem
    rate_penalty: Float[Array, "..."] | None
    solver: Solver | SQP
    throw: bool = eqx.field(static=True)

    def __init__(
        self,
        problem: AnyProblem,
        *,
        solver: Solver | SQP | None = None,
        throw: bool = True,
        rate_penalty: Data | None = None,
    ):
        self.problem = problem
        self.rate_penalty = optional_real("rate_penalty", rate_penalty)
        self.solver = default_solver(problem) if solver is None else solver
        self.throw = throw

    def __check_init__(self) -> None:
        check_problem(self.problem, self.solver, self.throw)
        mpc = ready(self)
        jax.eval_shape(lambda: _table(mpc, 0, 0))

    def init(self, u_previous: Data = 0, *, guess: Solution | Guess | None = None) -> MPCState:
        """The state before the first step.

        Args:
            u_previous: The input that was last applied.
            guess: What the first step starts from, as for `solve`.
        """
        previous = as_real("u_previous", u_previous)
        check_fits(self.problem, previous)
        refuse_explicit_batch((self, previous))
        return _init(ready(self, previous), previous, as_guess(self.problem, guess))

    def step(
        self,
        x: Data,
        state: MPCState,
        problem: AnyProblem | None = None,
        *,
        disturbance: Data | None = None,
    ) -> tuple[Float[Array, "K N m"], MPCState, Solution]:
        """Plan from `x`; returns the first input, the next state and the whole plan.

        If the data is unusable (a NaN measurement, say) and `throw` is false, the plan is NaN and
        says why, and the input is the one that the last good plan had for this time.

        Args:
            x: The measured state.
            state: From `init` or the last step.
            problem: Replaces the data for this step: a new reference, forecast or linearisation.
            disturbance: Added to every next state of the plan, `(K, N, n)`: an `Estimate`'s last.
        """
        check_type("state", state, MPCState)
        if problem is not None:
            check_replacement("problem", problem, self)
        mpc = self if problem is None else with_fields(self, problem=problem)
        more = [] if disturbance is None else [as_real("disturbance", disturbance)]
        x, _, *more = states = strongly_typed(mpc, as_real("x", x), state.u_previous, *more)
        offset = more[0] if more else None
        return launch(control_step, self.solver, self.throw, ready(mpc, *states), x, state, offset)


def ready(mpc: MPC, *states: Array) -> MPC:
    """With arrays for all its leaves, for work on these states."""
    return traceable(with_fields(mpc, problem=prepared(mpc.problem, states, mpc.rate_penalty)))


def check_replacement(name: str, problem: Any, mpc: MPC) -> None:
    check_same_kind(name, problem, mpc.problem)
    check_same("problem", outline(problem), "controller", outline(mpc.problem))


def _table(mpc: MPC, x: Data, u_previous: Data, disturbance: Array | None = None) -> Table:
    problem = linear_part(mpc.problem) if isinstance(mpc.problem, GridNLP) else mpc.problem
    shapes, m = shapes_of(problem), problem._sizes[1]
    x0, previous = initial_state(problem, "x", x), previous_input(problem, u_previous)
    more = (
        {} if disturbance is None else {"load": initial_state(problem, "disturbance", disturbance)}
    )
    table = table_of(problem, mpc.rate_penalty, x0=x0, u_previous=previous, **more)
    if more:
        table["offset"] = table.get("offset", 0) + table.pop("load")
    if mpc.rate_penalty is not None:
        W = shapes.weight("rate_penalty", mpc.rate_penalty, m, None)
        table["W"] = W.astype(table["A"].dtype)
    return table


def _to_solve(table: Table) -> Table:
    return {k: v for k, v in table.items() if k != "u_previous" or needs_previous(table)}


def _admissible(u: Array, table: Table) -> Array:
    """A first input, clipped. If its bounds are out of reach, it heads for them at full rate."""
    for name, clip in [("u_min", jnp.fmax), ("u_max", jnp.fmin)]:
        if name in table:
            u = clip(u, table[name][:1])
    if not has_bounds(table, "du"):
        return u
    rates = (table[k][:1] if k in table else absent_value(k) for k in ("du_min", "du_max"))
    return within_rates(*lax.stop_gradient((u, table["u_previous"], *rates)))


@eqx.filter_jit
def _init(mpc: MPC, u_previous: Data, given: Plan | None) -> MPCState:
    halo, T, solver = halo_of(mpc.problem), mpc.problem.horizon, mpc.solver

    def start(data: tuple[Table, Plan | None], *_: Any) -> tuple:
        table, given = data[0], data[1] or {}
        dtype, missing = table["A"].dtype, lacks(given, halo) if given else jnp.ones(2, bool)
        guess = {
            name: jnp.zeros((times, *halo.tile, size), dtype)
            for name, (times, size) in guess_shapes(table, T).items()
        }
        held = guess["u"] + table["u_previous"]
        guess |= {name: given[name].astype(dtype) for name in guess.keys() & given.keys()}
        # Should the first step fail, it returns the first of these inputs.
        guess["u"] = jnp.where(missing[1] | ~jnp.isfinite(guess["u"]), held, guess["u"])
        if MISSING in given or isinstance(solver, SQP):
            guess[MISSING] = jnp.tile(missing.astype(dtype), (1, *halo.tile, 1))
        factors = None if isinstance(solver, SQP) else set_up(_to_solve(table), halo, T, solver)
        return (held[:1], lax.stop_gradient(guess)), None, factors

    data = _table(mpc, 0, u_previous), given
    (previous, guess), _, factors = on_tiles(start, halo, mpc.problem.mesh, data)
    return MPCState(previous[0], guess, factors)


@eqx.filter_jit
def control_step(
    mpc: MPC, x: Array, state: MPCState, disturbance: Array | None, options: Options
) -> tuple[tuple[Array, MPCState, Solution], Status]:
    problem = mpc.problem
    halo, T = halo_of(problem), problem.horizon
    nonlinear = isinstance(problem, GridNLP)
    functions, cells = (functions_of(problem), data_of(problem)) if nonlinear else (None, [])

    def control(data: tuple, functions: Functions | None, kept: Factorisation | None) -> tuple:
        table, old = _to_solve(data[0]), data[1]
        shapes = {k: (t, *halo.tile, size) for k, (t, size) in guess_shapes(table, T).items()}
        if any(old[name].shape != shapes[name] for name in old.keys() & shapes.keys()):
            raise ValueError(
                "state: expected one from this controller's init or step, got another's."
            )
        guess = jax.tree.map(lambda a: a.astype(table["A"].dtype), old)
        settings: dict[str, Any] = {"halo": halo, "T": T, "options": options}
        if functions is None:
            plan, report, kept = solve_tile(table, guess, None, kept, **settings)
        else:
            plan, report = solve_nonlinear_tile(table, functions, data[2], guess, **settings)

        held = _admissible(guess["u"][:1], table)
        u = jnp.where(jnp.isfinite(report.residual), plan["u"][:1], held)
        # An infeasible plan's multipliers are on their way to infinity.
        usable = jnp.isfinite(report.residual) & (report.result != RESULTS.infeasible)
        shifted, found = {}, plan | {MISSING: lacks(plan, halo)[None, None, None].astype(u.dtype)}
        for name, before in old.items():
            best = jnp.where(usable, found.get(name, 0), before).astype(before.dtype)
            shifted[name] = lax.stop_gradient(jnp.concatenate([best[1:], best[-1:]]))
        return (u, shifted, plan), report, kept

    data = _table(mpc, x, state.u_previous, disturbance), state._guess, cells
    (u, guess, plan), report, kept = on_tiles(
        control, halo, problem.mesh, data, functions, state._factors
    )
    state = MPCState(u[0].astype(state.u_previous.dtype), guess, kept)
    solution = report.solution(plan, problem.outputs)
    return (u[0], state, solution), Status.of(report.result, report.stage)
