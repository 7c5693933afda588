"""The receding-horizon controller."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._grid.sharding import on_tiles
from .._grid.trees import traceable
from .._linear.auto import Auto
from .._linear.factorisation import Factorisation
from .._linear.method import Solver
from .._lq.grid_lq import (
    GridLQ,
    check_fits,
    check_options,
    halo_of,
    initial_state,
    previous_input,
    shapes_of,
    table_of,
)
from .._lq.launch import Status, launch
from .._lq.solution import Solution
from .._lq.solve import Options, set_up, solve_tile
from .._problem.input_copy import needs_previous
from .._problem.parts import Data, output_size, state_and_input_sizes
from .._problem.plans import Plan, guess_shapes
from .._problem.precision import strongly_typed
from .._problem.rate_limits import within_rates
from .._problem.results import RESULTS
from .._problem.shapes import as_real, check_type, optional_real
from .._problem.table import Table, absent_value, each_output, has_bounds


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
        solver: For a fixed step budget, give it `max_steps` and set `throw=False`.
        throw: Whether a failed step raises. If not, the input still obeys its bounds and its
            rate limits.
        rate_penalty: W in a further cost 1/2 (u[t] - u[t-1])' W (u[t] - u[t-1]). It is a scalar,
            a diagonal, `(m, m)` or `(K, N, m, m)`.
    """

    problem: GridLQ
    rate_penalty: Float[Array, "..."] | None
    solver: Solver
    throw: bool = eqx.field(static=True)

    def __init__(
        self,
        problem: GridLQ,
        *,
        solver: Solver = Auto(),
        throw: bool = True,
        rate_penalty: Data | None = None,
    ):
        self.problem = problem
        self.rate_penalty = optional_real("rate_penalty", rate_penalty)
        self.solver = solver
        self.throw = throw

    def __check_init__(self) -> None:
        check_type("problem", self.problem, GridLQ)
        check_options(self.solver, self.throw)
        jax.eval_shape(lambda: _table(self, self.problem, 0, 0))

    def init(self, u_previous: Data = 0) -> MPCState:
        """The state before the first step, given the input that was last applied."""
        previous = as_real("u_previous", u_previous)
        check_fits(self.problem, previous)
        return _init(traceable(self), previous)

    def step(
        self, x: Data, state: MPCState, problem: GridLQ | None = None
    ) -> tuple[Float[Array, "K N m"], MPCState, Solution]:
        """Plan from `x`; returns the first input, the next state and the whole plan.

        If the data is unusable (a NaN measurement, say) and `throw` is false, the plan is NaN and
        says why, and the input is the one that the last good plan had for this time.

        Args:
            x: The measured state.
            state: From `init` or the last step.
            problem: Replaces the data for this step: a new reference, forecast or linearisation.
        """
        check_type("state", state, MPCState)
        problem = self.problem if problem is None else problem
        check_type("problem", problem, GridLQ)
        x, _ = strongly_typed((problem, self.rate_penalty), as_real("x", x), state.u_previous)
        data = traceable(self), traceable(problem), x, state
        return launch(control_step, self.solver, self.throw, *data)


def _outline(problem: GridLQ) -> dict[str, Any]:
    n, m = state_and_input_sizes(problem.dynamics)
    outline = {"grid": problem.grid, "horizon": problem.horizon, "n": n, "m": m}
    outputs = [
        (output_size(part), "x" if part.D is None else "u") for part in each_output(problem.outputs)
    ]
    return outline | {"mesh": problem.mesh, "periodic": problem.periodic, "outputs": outputs}


def _table(mpc: MPC, problem: GridLQ, x: Data, u_previous: Data) -> Table:
    shapes, m = shapes_of(problem), state_and_input_sizes(problem.dynamics)[1]
    x0, previous = initial_state(problem, "x", x), previous_input(problem, u_previous)
    table = table_of(problem, mpc.rate_penalty, x0=x0, u_previous=previous)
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
def _init(mpc: MPC, u_previous: Data) -> MPCState:
    halo, T = halo_of(mpc.problem), mpc.problem.horizon

    def start(table: Table, *_: Any) -> tuple:
        guess = {
            name: jnp.zeros((times, *halo.tile, size), table["A"].dtype)
            for name, (times, size) in guess_shapes(table, T).items()
        }
        guess["u"] += table["u_previous"]
        factors = set_up(_to_solve(table), halo, T, mpc.solver)
        return (guess["u"][:1], lax.stop_gradient(guess)), None, factors

    table = _table(mpc, mpc.problem, 0, u_previous)
    (previous, guess), _, factors = on_tiles(start, halo, mpc.problem.mesh, table)
    return MPCState(previous[0], guess, factors)


@eqx.filter_jit
def control_step(
    mpc: MPC, problem: GridLQ, x: Array, state: MPCState, options: Options
) -> tuple[tuple[Array, MPCState, Solution], Status]:
    outline = _outline(mpc.problem)
    if _outline(problem) != outline:
        raise ValueError(f"problem: expected the controller's {outline}, got {_outline(problem)}.")
    halo, T = halo_of(problem), problem.horizon

    def control(data: tuple[Table, Plan], _: None, kept: Factorisation | None) -> tuple:
        table, old = _to_solve(data[0]), data[1]
        shapes = {k: (t, *halo.tile, size) for k, (t, size) in guess_shapes(table, T).items()}
        if any(old[name].shape != shapes[name] for name in old.keys() & shapes.keys()):
            raise ValueError(
                "state: expected one from this controller's init or step, got another's."
            )
        guess = jax.tree.map(lambda a: a.astype(table["A"].dtype), old)
        plan, report, kept = solve_tile(table, guess, None, kept, halo=halo, T=T, options=options)

        held = _admissible(guess["u"][:1], table)
        u = jnp.where(jnp.isfinite(report.residual), plan["u"][:1], held)
        # An infeasible plan's multipliers are on their way to infinity.
        usable = jnp.isfinite(report.residual) & (report.result != RESULTS.infeasible)
        shifted = {}
        for name, before in old.items():
            best = jnp.where(usable, plan.get(name, 0), before).astype(before.dtype)
            shifted[name] = lax.stop_gradient(jnp.concatenate([best[1:], best[-1:]]))
        return (u, shifted, plan), report, kept

    data = _table(mpc, problem, x, state.u_previous), state._guess
    (u, guess, plan), report, kept = on_tiles(
        control, halo, problem.mesh, data, None, state._factors
    )
    state = MPCState(u[0].astype(state.u_previous.dtype), guess, kept)
    solution = report.solution(plan, problem.outputs)
    return (u[0], state, solution), Status.of(report.result, report.stage)
