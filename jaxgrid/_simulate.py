"""The closed loop."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ._grid_lq import GridLQ, check_fits, halo_of, initial_state
from ._launch import Status, launch
from ._mpc import MPC, MPCState, control_step
from ._problem.parts import Data
from ._problem.shapes import as_count, as_real, check_type
from ._results import RESULTS
from ._sharding import place
from ._solve import Options
from ._trees import traceable

Time = Int[Array, ""]
Plant = Callable[[Float[Array, "K N n"], Float[Array, "K N m"], Time], Float[Array, "K N n"]]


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
    schedule: Callable[[Time], GridLQ] | None = None,
    u_previous: Data = 0,
) -> Rollout:
    """Run a controller in closed loop, in `lax.scan`. It can be vmapped and differentiated.

    Args:
        mpc: The controller.
        x0: The initial state.
        steps: The number of inputs to apply.
        plant: `plant(x, u, t)` returns the next state. The default is the first time step of the
            problem that the controller has just solved.
        schedule: `schedule(t)` returns the problem for step `t`, which is traced. Use it for a
            moving reference or forecast.
        u_previous: The input before the first, for a rate penalty.
    """
    check_type("mpc", mpc, MPC)
    for name, function in [("plant", plant), ("schedule", schedule)]:
        if function is not None and not callable(function):
            raise TypeError(f"{name}: expected a function, got {type(function).__name__}.")
    x0, steps = as_real("x0", x0), as_count("steps", steps)
    check_fits(mpc.problem, x0)
    data = traceable(mpc), x0, steps, plant, schedule, as_real("u_previous", u_previous)
    if plant is None and schedule is None:
        return launch(_simulate, mpc.solver, mpc.throw, *data)
    # The user's functions may have side effects, so they run once, and never after a failure.
    return _simulate(*data, Options(mpc.solver, mpc.throw))[0]


@eqx.filter_jit
def _simulate(
    mpc: MPC,
    x0: Array,
    steps: int,
    plant: Plant | None,
    schedule: Callable[[Time], GridLQ] | None,
    u_previous: Array,
    options: Options,
) -> tuple[Rollout, Status]:
    x0 = initial_state(mpc.problem, "x0", x0)[0]
    grid, mesh = mpc.problem.grid, mpc.problem.mesh
    shape = (*grid, x0.shape[-1])
    # This makes the carry as precise as x0, where that is more precise than the problem.
    state = mpc.init(u_previous + lax.full_like(x0, 0, shape=()))

    def carried(x: Array) -> Array:
        x = x.astype(state.u_previous.dtype)
        return x if mesh is None else place(x, (0, 1), halo_of(mpc.problem), mesh)

    def advance(carry: tuple[Array, MPCState], t: Time) -> tuple[tuple[Array, MPCState], tuple]:
        x, state = carry
        problem = mpc.problem if schedule is None else schedule(t)
        check_type("schedule's result", problem, GridLQ)
        (u, state, plan), status = control_step(mpc, traceable(problem), x, state, options)
        x = problem.step(x, u) if plant is None else as_real("plant's result", plant(x, u, t))
        if x.shape != shape:
            raise ValueError(f"plant: expected it to return shape {shape}, got {x.shape}.")
        return (carried(x), state), (carried(x), u, plan.result, plan.steps, status.stage)

    x0 = carried(jnp.broadcast_to(x0, shape))
    x, u, result, counts, stages = lax.scan(advance, (x0, state), jnp.arange(steps))[1]
    return Rollout(jnp.concatenate([x0[None], x]), u, result, counts), Status.of(result, stages)
