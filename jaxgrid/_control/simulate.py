"""The closed loop."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._grid.loops import vary, varying_axes
from .._grid.sharding import place
from .._grid.traced import Traced, trace
from .._grid.trees import is_traced, with_fields
from .._lq.arguments import check_fits, halo_of, initial_state
from .._lq.launch import Status, launch
from .._lq.solve import Options
from .._problem.parts import Data
from .._problem.precision import strongly_typed
from .._problem.results import RESULTS
from .._problem.shapes import as_count, as_real, check_type
from .mpc import MPC, AnyProblem, MPCState, check_replacement, control_step, ready

Time = Int[Array, ""]
Plant = Callable[[Float[Array, "K N n"], Float[Array, "K N m"], Time], Float[Array, "K N n"]]
Schedule = Callable[[Time], AnyProblem]


class Rollout(eqx.Module):
    """A closed-loop run.

    Attributes:
        x: The states, starting with x0.
        u: The inputs applied.
        result: How each step's solve ended.
        steps: The Krylov steps of each solve.
    """

    x: Float[Array, "steps+1 K N n"]
    u: Float[Array, "steps K N m"]
    result: RESULTS
    steps: Int[Array, " steps"]


def simulate(
    mpc: MPC,
    x0: Data,
    steps: int,
    *,
    plant: Plant | None = None,
    schedule: Schedule | None = None,
    u_previous: Data = 0,
) -> Rollout:
    """Run a controller in closed loop, in `lax.scan`. It can be vmapped and differentiated.

    `plant` and `schedule` are traced at each call, so they see the present values of what they
    close over. Other values in those arrays do not compile the loop again.

    Args:
        mpc: The controller.
        x0: The initial state.
        steps: The number of inputs to apply.
        plant: `plant(x, u, t)` returns the next state. The default is the first time step of the
            problem that the controller has just solved.
        schedule: `schedule(t)` returns the problem for step `t`, which is traced. Use it for a
            moving reference or forecast.
        u_previous: The input before the first, for a rate penalty or rate limits.
    """
    check_type("mpc", mpc, MPC)
    for name, function in [("plant", plant), ("schedule", schedule)]:
        if function is not None and not callable(function):
            raise TypeError(f"{name}: expected a function, got {type(function).__name__}.")
    steps = as_count("steps", steps)
    x0, previous = strongly_typed(mpc, as_real("x0", x0), as_real("u_previous", u_previous))
    check_fits(mpc.problem, x0)
    now, functions = _as_they_are_now(mpc, x0, previous, plant, schedule)
    # Under `shard_map`, a function that differs between devices makes every state differ.
    if varying_axes((now, functions)) - varying_axes((x0, previous)):
        x0, previous = vary((x0, previous), like=(now, functions))
        now, functions = _as_they_are_now(mpc, x0, previous, plant, schedule)
    data = now, x0, previous, steps, *functions
    if any(function is not None and function.has_effects for function in functions):
        # Side effects must happen once, and never after a failure.
        return _simulate(*data, Options(mpc.solver, mpc.throw))[0]
    return launch(_simulate, mpc.solver, mpc.throw, *data)


def _as_they_are_now(
    mpc: MPC, x0: Array, u_previous: Array, plant: Plant | None, schedule: Schedule | None
) -> tuple[MPC, tuple[Traced | None, Traced | None]]:
    """The user's functions, with the present values of whatever they close over."""
    mpc, t = ready(mpc, x0, u_previous), jax.ShapeDtypeStruct((), jnp.result_type(int))
    differentiable = is_traced((mpc, x0, u_previous))

    def problem_at(t: Time) -> AnyProblem:
        assert schedule is not None
        check_replacement("schedule's result", problem := schedule(t), mpc)
        return ready(with_fields(mpc, problem=problem), x0, u_previous).problem

    problems = None if schedule is None else trace(problem_at, (t,), differentiable)
    if plant is None:
        return mpc, (None, problems)

    def next_state(x: Array, u: Array, t: Time) -> Array:
        moved = as_real("plant's result", plant(x, u, t))
        if moved.shape != x.shape:
            raise ValueError(f"plant: expected it to return shape {x.shape}, got {moved.shape}.")
        return moved

    x, state = jax.eval_shape(lambda: vary(_start(mpc, x0, u_previous)))
    types = x, state.u_previous, t
    return mpc, (trace(next_state, types, differentiable or is_traced(problems)), problems)


def _carried(x: Array, problem: AnyProblem, state: MPCState) -> Array:
    x, mesh = x.astype(state.u_previous.dtype), problem.mesh
    return x if mesh is None else place(x, (0, 1), halo_of(problem), mesh)


@eqx.filter_jit
def _start(mpc: MPC, x0: Array, u_previous: Array) -> tuple[Array, MPCState]:
    x0 = initial_state(mpc.problem, "x0", x0)[0]
    # This makes the state as precise as x0, where that is more precise than the problem.
    state = mpc.init(u_previous + lax.full_like(x0, 0, shape=()))
    x0 = jnp.broadcast_to(x0, (*mpc.problem.grid, x0.shape[-1]))
    return _carried(x0, mpc.problem, state), state


@eqx.filter_jit
def _simulate(
    mpc: MPC,
    x0: Array,
    u_previous: Array,
    steps: int,
    plant: Traced | None,
    schedule: Traced | None,
    options: Options,
) -> tuple[Rollout, Status]:
    def advance(carry: tuple[Array, MPCState], t: Time) -> tuple[tuple[Array, MPCState], tuple]:
        x, state = carry
        problem = mpc.problem if schedule is None else schedule(t)
        (u, state, plan), status = control_step(
            with_fields(mpc, problem=problem), x, state, options
        )
        x = problem.step(x, u) if plant is None else plant(x, state.u_previous, t)
        x, state = vary((_carried(x, mpc.problem, state), state), like=carry)
        return (x, state), (x, u, plan.result, plan.steps, status.stage)

    x0, state = vary(_start(mpc, x0, u_previous), like=(mpc, plant, schedule))
    x, u, result, counts, stages = lax.scan(advance, (x0, state), jnp.arange(steps))[1]
    return Rollout(jnp.concatenate([x0[None], x]), u, result, counts), Status.of(result, stages)
