"""The closed loop."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._estimation.estimator import Estimator
from .._grid.loops import vary, varying_axes
from .._grid.sharding import place, refuse_explicit_batch
from .._grid.traced import Traced, trace
from .._grid.trees import is_traced, with_fields
from .._lq.arguments import check_fits, halo_of, initial_state
from .._lq.launch import Status, launch
from .._lq.solve import Options
from .._nonlinear.either import AnyProblem
from .._problem.parts import Data
from .._problem.precision import strongly_typed, working_dtype
from .._problem.results import RESULTS, first_failure
from .._problem.shapes import as_count, as_real, check_type
from .mpc import MPC, MPCState, check_replacement, control_step, ready
from .observer import Observer, Sensor, Time, check_estimator

Plant = Callable[[Float[Array, "K N n"], Float[Array, "K N m"], Time], Float[Array, "K N n"]]
Schedule = Callable[[Time], AnyProblem]


class Rollout(eqx.Module):
    """A closed-loop run.

    Attributes:
        x: The states, starting with x0.
        u: The inputs applied.
        result: How each step ended: the estimator's result if that failed, or the controller's.
        steps: The Krylov steps of each of the controller's solves.
        x_estimate: With an estimator, the state from which each input was planned; or `None`.
        disturbance: With its `drift_cov`, the disturbance that each plan allowed for; or `None`.
    """

    x: Float[Array, "steps+1 K N n"]
    u: Float[Array, "steps K N m"]
    result: RESULTS
    steps: Int[Array, " steps"]
    x_estimate: Float[Array, "steps K N n"] | None = None
    disturbance: Float[Array, "steps K N n"] | None = None


class _Surroundings(NamedTuple):
    """The user's functions, with the present values of whatever they close over."""

    plant: Traced | None
    schedule: Traced | None
    observer: Observer | None

    @property
    def has_effects(self) -> bool:
        functions = self.plant, self.schedule, self.observer and self.observer.sensor
        return any(function is not None and function.has_effects for function in functions)


def simulate(
    mpc: MPC,
    x0: Data,
    steps: int,
    *,
    plant: Plant | None = None,
    schedule: Schedule | None = None,
    u_previous: Data = 0,
    estimator: Estimator | None = None,
    sensor: Sensor | None = None,
    prior: Data | None = None,
) -> Rollout:
    """Run a controller in closed loop, in `lax.scan`. It can be vmapped and differentiated.

    `plant`, `schedule` and `sensor` are traced at each call, so they see the present values of what
    they close over. Other values in those arrays do not compile the loop again.

    Args:
        mpc: The controller.
        x0: The initial state.
        steps: The number of inputs to apply.
        plant: `plant(x, u, t)` returns the next state. The default is the first time step of the
            problem that the controller has just solved.
        schedule: `schedule(t)` returns the problem for step `t`, which is traced. Use it for a
            moving reference or forecast.
        u_previous: The input before the first, for a rate penalty or rate limits.
        estimator: If given, the controller gets its estimates of the state and the disturbance, and
            never the state itself. Its model follows whatever `schedule` moves with `t`.
        sensor: `sensor(x, t)` returns the estimator's reading, `(K, N, p)`. The default is C x.
        prior: The estimator's first guess at `x0`; by default 0.
    """
    check_type("mpc", mpc, MPC)
    for name, function in [("plant", plant), ("schedule", schedule), ("sensor", sensor)]:
        if function is not None and not callable(function):
            raise TypeError(f"{name}: expected a function, got {type(function).__name__}.")
    check_estimator(estimator, mpc.problem, sensor=sensor, prior=prior)
    steps, mean = as_count("steps", steps), as_real("prior", 0 if prior is None else prior)
    x0, previous = as_real("x0", x0), as_real("u_previous", u_previous)
    if estimator is not None:
        x0 = x0.astype(working_dtype((mpc, estimator), x0, previous, mean))
    x0, previous = strongly_typed(mpc, x0, previous)
    check_fits(mpc.problem, x0)
    refuse_explicit_batch((mpc, x0, previous))

    def as_they_are_now(x0: Array, previous: Array) -> tuple[MPC, _Surroundings]:
        now, around = _as_they_are_now(mpc, x0, previous, plant, schedule)
        if estimator is None:
            return now, around
        x = jax.eval_shape(lambda: vary(_start(now, x0, previous)))[0]
        differentiable = is_traced((now, x0, previous, around))
        observer = Observer.of(estimator, sensor, mean, x0, x, differentiable)
        return now, around._replace(observer=observer)

    now, around = as_they_are_now(x0, previous)
    # Under `shard_map`, a function that differs between devices makes every state differ.
    if varying_axes((now, around)) - varying_axes((x0, previous)):
        x0, previous = vary((x0, previous), like=(now, around))
        now, around = as_they_are_now(x0, previous)
    data, throw = (
        (now, x0, previous, steps, around),
        mpc.throw or bool(estimator and estimator.throw),
    )
    if around.has_effects:
        # Side effects must happen once, and never after a failure.
        return _simulate(*data, Options(mpc.solver, throw))[0]
    return launch(_simulate, mpc.solver, throw, *data)


def _as_they_are_now(
    mpc: MPC, x0: Array, u_previous: Array, plant: Plant | None, schedule: Schedule | None
) -> tuple[MPC, _Surroundings]:
    mpc, t = ready(mpc, x0, u_previous), jax.ShapeDtypeStruct((), jnp.result_type(int))
    differentiable = is_traced((mpc, x0, u_previous))

    def problem_at(t: Time) -> AnyProblem:
        assert schedule is not None
        check_replacement("schedule's result", problem := schedule(t), mpc)
        return ready(with_fields(mpc, problem=problem), x0, u_previous).problem

    problems = None if schedule is None else trace(problem_at, (t,), differentiable)
    if plant is None:
        return mpc, _Surroundings(None, problems, None)

    def next_state(x: Array, u: Array, t: Time) -> Array:
        moved = as_real("plant's result", plant(x, u, t))
        if moved.shape != x.shape:
            raise ValueError(f"plant: expected it to return shape {x.shape}, got {moved.shape}.")
        return moved

    x, state = jax.eval_shape(lambda: vary(_start(mpc, x0, u_previous)))
    types = x, state.u_previous, t
    moved = trace(next_state, types, differentiable or is_traced(problems))
    return mpc, _Surroundings(moved, problems, None)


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
    mpc: MPC, x0: Array, u_previous: Array, steps: int, around: _Surroundings, options: Options
) -> tuple[Rollout, Status]:
    plant, schedule, observer = around

    def options_for(part: MPC | Estimator) -> Options:
        return dataclasses.replace(options, solver=part.solver, throw=options.throw and part.throw)

    def advance(carry: tuple, t: Time) -> tuple[tuple, tuple]:
        x, state, memory = carry
        problem = mpc.problem if schedule is None else schedule(t)
        estimate = disturbance = None
        found: list[tuple[Status, bool]] = []
        if observer is not None:
            known = x, state.u_previous, t, problem, schedule, options_for(observer.estimator)
            estimate, disturbance, memory, status = observer.step(memory, *known)
            found.append((status, observer.estimator.throw))
        now, seen = with_fields(mpc, problem=problem), x if estimate is None else estimate
        (u, state, plan), status = control_step(now, seen, state, disturbance, options_for(mpc))
        found.append((status, mpc.throw))
        x = problem.step(x, u) if plant is None else plant(x, state.u_previous, t)
        carry = vary((_carried(x, mpc.problem, state), state, memory), like=carry)
        result = first_failure(*((~each.failed, each.result) for each, _ in found))
        raised = first_failure(*((~each.failed | (not on), each.result) for each, on in found))
        stage = jnp.stack([each.stage for each, _ in found])
        return carry, (
            Rollout(carry[0], u, result, plan.steps, estimate, disturbance),
            raised,
            stage,
        )

    start = *_start(mpc, x0, u_previous), observer and observer.start(schedule)
    start = vary(start, like=(mpc, around))
    run, raised, stages = lax.scan(advance, start, jnp.arange(steps))[1]
    return with_fields(run, x=jnp.concatenate([start[0][None], run.x])), Status.of(raised, stages)
