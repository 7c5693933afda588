"""The closed loop."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from tqdm import tqdm

from .._api.arguments import as_previous, check_fits, given_shared, initial_state, zero
from .._api.entry import blank_solution, next_state_of
from .._api.functions import called
from .._api.grid_nlp import AnyProblem
from .._api.parts import Data
from .._api.problem import check_same, layout, timed_signals, topology_of
from .._api.shapes import as_count, as_real, check_type
from .._api.solution import Solution
from .._estimation.estimator import (
    Estimator,
    as_reading,
    check_window_fits,
    checked_reading,
    next_estimate,
)
from .._estimation.motion import Motion
from .._estimation.setting import exact_reading, snapshot
from .._estimation.state import EstimatorState, first_state
from .._jax.control import Numbered, after, errors_raise, raise_unless_zero, vary, varying_axes
from .._jax.programs import compiled
from .._jax.traced import Traced, trace
from .._jax.trees import (
    is_staged,
    is_traced,
    select,
    strongly_typed,
    tied,
    with_fields,
    working_dtype,
)
from .._linalg.blocks import Count
from .._ocp.results import MESSAGES, RESULTS, code_of
from .._solve.launch import launch, loops_from_python
from .._solve.solve import Options, Status
from .._topology.sharding import place, refuse_explicit_batch
from .mpc import MPC, MPCState, check_replacement, control_step, mpc_snapshot

Sensor = Callable[[Float[Array, "K N n"], Count], Float[Array, "K N p"]]
# With a schedule, the second part is the model that the controller had at the last step.
Memory = tuple[EstimatorState, Motion | None]


def check_estimator(estimator: Any, problem: AnyProblem, **its_own: Any) -> None:
    if estimator is not None:
        check_type("estimator", estimator, Estimator)
        check_same("estimator", layout(estimator.problem), "controller", layout(problem))
    elif given := [name for name, value in its_own.items() if value is not None]:
        raise ValueError(f"{given[0]}: expected an estimator to give it to, but got none.")


def _time() -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((), jnp.result_type(int))


def _models(schedule: Traced) -> Traced:
    return trace(lambda t: Motion.of(schedule(t), 1), (_time(),))


@compiled
def _blank(models: Traced) -> Motion:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda t: models(t), _time()))


@compiled
def evaluated(function: Traced, *arguments: Array) -> Any:
    """In one program, where a plain call outside `jit` would run its operations one by one."""
    return function(*arguments)


@compiled
def _scheduled_model(
    own: AnyProblem, problem: AnyProblem, last: Motion, t: Count, schedule: Traced
) -> tuple[Motion, Motion]:
    """The estimator's for the step before `t`, and the controller's for the one after it."""
    present = jax.tree.map(lambda a, b: a.astype(b.dtype), Motion.of(problem, 1), last)
    moves = _models(schedule).moves()
    return Motion.of(own, 1).following(select(t > 0, last, present), moves), present


class Observer(NamedTuple):
    estimator: Estimator
    sensor: Traced | None
    prior: Array

    @staticmethod
    def of(
        estimator: Estimator,
        sensor: Sensor | None,
        prior: Array,
        x0: Array,
        x: jax.ShapeDtypeStruct,
        differentiable: bool,
    ) -> "Observer":
        """`x` is the type of the plant's state, and the rest is as for `trace`."""
        check_window_fits(estimator, x0)
        now = Observer(snapshot(estimator, x0), None, prior.astype(x0.dtype))
        if sensor is None:
            return now

        def read(x: Array, t: Count) -> Array:
            y = as_reading(name := "sensor's result", called("sensor", sensor, {"x": x, "t": t}))
            return checked_reading(name, y, now.estimator).astype(x.dtype)

        return now._replace(sensor=trace(read, (x, _time()), differentiable or is_traced(now)))

    def start(self, schedule: Traced | None) -> Memory:
        if schedule is None:
            return first_state(self.estimator, self.prior, ()), None
        models = _models(schedule)
        blank = _blank(models)
        return first_state(self.estimator, self.prior, (blank, models.moves())), blank

    def step(
        self,
        memory: Memory,
        x: Array,
        u_last: Array,
        t: Count,
        problem: AnyProblem,
        schedule: Traced | None,
        throw: bool,
    ) -> tuple[Array, Array | None, Memory, Status]:
        """The estimates of `x` and of the disturbance. `problem` is the controller's, for `t`."""
        estimator, (state, last) = self.estimator, memory
        y = exact_reading(estimator, x) if self.sensor is None else evaluated(self.sensor, x, t)
        model = present = None
        if schedule is not None and last is not None:
            model, present = _scheduled_model(estimator.problem, problem, last, t, schedule)
        found, status = next_estimate(estimator, model, y, u_last, state, throw)
        return found.x, found.disturbance, (found.state, present), status


Plant = Callable[..., Float[Array, "K N n"]]
Schedule = Callable[[Count], AnyProblem]
_AT_STEP = "At step {} of the closed loop, counting from 0: "
# The progress bars of the compiled loops that are running, by their lengths.
_bars: dict[int, Any] = {}


def show_progress(steps: int, t: Any) -> None:
    if t == 0:
        _bars[steps] = tqdm(total=steps)
    if (bar := _bars.get(steps)) is not None:
        bar.update(int(t) + 1 - bar.n)
        if t == steps - 1:
            _bars.pop(steps).close()


class Rollout(eqx.Module):
    """A closed-loop run.

    Attributes:
        x: The states, starting with x0.
        u: The inputs applied.
        result: How each step ended: the estimator's result if that failed, or the controller's; or
            else that of the plant's implicit step.
        steps: The iterations of each of the controller's solves.
        x_estimate: With an estimator, the state from which each input was planned; or `None`.
        disturbance: With its `drift_cov`, the disturbance that each plan allowed for; or `None`.
        v: The shared inputs applied, or `None`.
        recorded: What `record` returned for each step's plan, stacked; or `None`.
    """

    x: Float[Array, "steps+1 K N n"]
    u: Float[Array, "steps K N m"]
    result: RESULTS
    steps: Int[Array, " steps"]
    x_estimate: Float[Array, "steps K N n"] | None = None
    disturbance: Float[Array, "steps K N n"] | None = None
    v: Float[Array, "steps k"] | None = None
    recorded: Any = None


class _Surroundings(NamedTuple):
    """The user's functions, with the present values of whatever they close over."""

    plant: Traced | None
    schedule: Traced | None
    observer: Observer | None = None
    record: Traced | None = None
    progress: bool = False

    @property
    def has_effects(self) -> bool:
        functions = self.plant, self.schedule, self.observer and self.observer.sensor, self.record
        return any(function is not None and function.has_effects for function in functions)


def simulate(
    mpc: MPC,
    x0: Data,
    steps: int,
    *,
    plant: Plant | None = None,
    schedule: Schedule | None = None,
    u_previous: Data | None = None,
    estimator: Estimator | None = None,
    sensor: Sensor | None = None,
    prior: Data | None = None,
    record: Callable[[Solution], Any] | None = None,
    progress: bool = False,
) -> Rollout:
    """Run a controller in closed loop. It can be jitted, vmapped and differentiated.

    The functions are traced at each call, so they see the present values of whatever arrays they
    close over. Other values in those arrays do not compile the loop again.

    Args:
        mpc: The controller.
        x0: The initial state.
        steps: The number of inputs to apply.
        plant: `plant(x, u, t)` returns the next state; with shared inputs it gets `v=` too. The
            default is the first time step of the problem that the controller has just solved.
        schedule: `schedule(t)` returns the problem for step `t`, which is traced. A reference,
            a price or a forecast that has a time axis needs one, such as `problem.window`.
        u_previous: The input before the first, as for `MPC.init`.
        estimator: If given, the controller gets its estimates of the state and the disturbance, and
            never the state itself. Its model follows whatever `schedule` moves with `t`.
        sensor: `sensor(x, t)` returns the estimator's reading, `(K, N, p)`. By default it is exact.
        prior: The estimator's first guess at `x0`; by default 0.
        record: `record(plan)` returns what to keep of each step's `Solution`, in `recorded`.
        progress: Whether to show a progress bar.
    """
    check_type("mpc", mpc, MPC)
    if not isinstance(progress, bool):
        raise TypeError(f"progress: expected True or False, got {progress!r}.")
    functions = {"plant": plant, "schedule": schedule, "sensor": sensor, "record": record}
    for name, function in functions.items():
        if function is not None and not callable(function):
            raise TypeError(f"{name}: expected a function, got {type(function).__name__}.")
    check_estimator(estimator, mpc.problem, sensor=sensor, prior=prior)
    steps, mean = as_count("steps", steps), zero() if prior is None else as_real("prior", prior)
    x0, previous = as_real("x0", x0), as_previous(mpc.problem, u_previous)
    if schedule is None:
        _refuse_frozen(mpc, estimator)
    if estimator is not None:
        x0 = x0.astype(working_dtype((mpc, estimator), x0, previous, mean))
    x0, previous = strongly_typed(mpc, x0, previous)
    check_fits(mpc.problem, x0)
    refuse_explicit_batch((mpc, x0, previous))

    def scheduled(t: Count) -> AnyProblem:
        assert schedule is not None
        check_replacement(
            "schedule's result", problem := called("schedule", schedule, {"t": t}), mpc
        )
        if u_previous is None:
            as_previous(problem, None)
        return problem

    def snapshots(x0: Array, previous: Array) -> tuple[MPC, _Surroundings]:
        now, around = _snapshot_with(mpc, x0, previous, plant, schedule and scheduled)
        around = around._replace(progress=progress)
        if record is not None:
            around = around._replace(record=_traced_record(record, now, around, x0, previous))
        if estimator is None:
            return now, around
        x = jax.eval_shape(lambda: vary(_start(now, x0, previous)))[0]
        differentiable = is_traced((now, x0, previous, around))
        observer = Observer.of(estimator, sensor, mean, x0, x, differentiable)
        return now, around._replace(observer=observer)

    now, around = snapshots(x0, previous)
    # Under `shard_map`, a function that differs between devices makes every state differ.
    if varying_axes((now, around)) - varying_axes((x0, previous)):
        x0, previous = vary((x0, previous), like=(now, around))
        now, around = snapshots(x0, previous)
    data = now, x0, previous, steps, around
    options = Options(mpc.throw or bool(estimator and estimator.throw), mpc.problem._kind)
    if around.has_effects:
        # Side effects must happen once, and never after a failure.
        return eqx.filter_jit(_scanned)(*data, options)[0]
    if loops_from_python(steps, now, x0, previous, around):
        return _step_by_step(*data)
    return launch(_scanned, options, *data, explain=_explained)[0]


def _refuse_frozen(mpc: MPC, estimator: Estimator | None) -> None:
    """Without a schedule, every step would see the first time of a signal."""
    names = timed_signals(mpc.problem)
    if estimator is not None:
        names += [f"the estimator's {k}" for k in timed_signals(estimator.problem, of_cost=False)]
    if names:
        raise ValueError(
            f"schedule: expected one, since there is a time axis in {', '.join(names)}; got none. "
            f"To move through those times, give schedule=lambda t: problem.window(t, "
            f"{mpc.problem.horizon}). To start from the first at every step, give "
            "schedule=lambda t: problem."
        )


def _snapshot_with(
    mpc: MPC, x0: Array, u_previous: Array, plant: Plant | None, schedule: Schedule | None
) -> tuple[MPC, _Surroundings]:
    mpc, t = mpc_snapshot(mpc, x0, u_previous), jax.ShapeDtypeStruct((), jnp.result_type(int))
    differentiable = is_traced((mpc, x0, u_previous))

    def problem_at(t: Count) -> AnyProblem:
        assert schedule is not None
        return mpc_snapshot(with_fields(mpc, problem=schedule(t)), x0, u_previous).problem

    problems = None if schedule is None else trace(problem_at, (t,), differentiable)
    if plant is None:
        return mpc, _Surroundings(None, problems)

    def next_state(x: Array, u: Array, t: Count, v: Array | None) -> Array:
        shared = {} if v is None else {"v": v}
        moved = as_real(
            "plant's result", called("plant", plant, {"x": x, "u": u, "t": t}, **shared)
        )
        if moved.shape != x.shape:
            raise ValueError(f"plant: expected it to return shape {x.shape}, got {moved.shape}.")
        return moved

    x, state = jax.eval_shape(lambda: vary(_start(mpc, x0, u_previous)))
    types = x, state.u_previous, t, state.v_previous
    moved = trace(next_state, types, differentiable or is_traced(problems))
    return mpc, _Surroundings(moved, problems)


def _traced_record(
    record: Callable, mpc: MPC, around: _Surroundings, x0: Array, u_previous: Array
) -> Traced:
    def plan(t: Count) -> Solution:
        problem = mpc.problem if around.schedule is None else around.schedule(t)
        state = _start(mpc, x0, u_previous)[1]
        blank = blank_solution(problem, mpc.solver, state.u_previous.dtype)
        return vary(blank, like=(mpc, x0, around))

    def recorded(plan: Solution) -> Any:
        return jax.tree.map(jnp.asarray, called("record", record, {"plan": plan}))

    return trace(
        recorded, (jax.eval_shape(plan, _time()),), is_traced((mpc, x0, u_previous, around))
    )


def _carried(x: Array, problem: AnyProblem, like: Array) -> Array:
    x, mesh = x.astype(like.dtype), problem.mesh
    return x if mesh is None else place(x, (0, 1), topology_of(problem), mesh)


@compiled
def _start(mpc: MPC, x0: Array, u_previous: Array) -> tuple[Array, MPCState]:
    x0 = initial_state(mpc.problem, "x0", x0)[0]
    # This makes the state as precise as x0, where that is more precise than the problem.
    state = mpc.init(u_previous + lax.full_like(x0, 0, shape=()))
    x0 = jnp.broadcast_to(x0, (*mpc.problem.grid, x0.shape[-1]))
    return _carried(x0, mpc.problem, state.u_previous), state


@compiled
def _moved(
    problem: AnyProblem,
    plant: Traced | None,
    x: Array,
    u: Array,
    applied: tuple,
    t: Count,
    options: Options,
) -> tuple[Array, RESULTS]:
    """`applied` is `u` in the precision of the loop, and the shared inputs or `None`."""
    previous, v = applied
    if plant is not None:
        moved = plant(x, previous, t, *jax.tree.leaves(v))
        return _carried(moved, problem, previous), RESULTS.successful
    moved, status = next_state_of(problem, x, u, 0, given_shared(problem, v, False), options)
    return _carried(moved, problem, previous), status.result


def _advance(
    mpc: MPC, around: _Surroundings, throw: bool, steps: int, carry: tuple, t: Count
) -> tuple[tuple, tuple[Rollout, Status]]:
    """One step. Its status is a failure only if that is one to raise."""
    (plant, schedule, observer, record, _), (x, state, memory) = around, carry
    problem = mpc.problem if schedule is None else evaluated(schedule, t)
    estimate = disturbance = seen = None
    if observer is not None:
        known = x, state.u_previous, t, problem, schedule, throw and observer.estimator.throw
        estimate, disturbance, memory, seen = observer.step(memory, *known)
    given = with_fields(mpc, problem=problem), x if estimate is None else estimate, state
    options = Options(throw and mpc.throw, problem._kind)
    deferred = options.throw and errors_raise() and is_staged()
    (u, state, plan), status = control_step(*given, disturbance, options.throw, deferred=deferred)
    applied = state.u_previous, state.v_previous
    if deferred:
        messages = Numbered(options.messages, _AT_STEP, steps)
        mark = raise_unless_zero(messages.index_of(code_of(status.result), t), messages)
        u, applied, plan, status = after(mark, (u, applied, plan, status))
    x, result = _moved(problem, plant, x, u, applied, t, options)
    recorded = record and evaluated(record, *jax.tree.leaves(plan))
    if plant is None and problem._is_implicit:
        status = status._replace(result=RESULTS.where(status.failed, status.result, result))
    result = status.result
    if observer is not None and seen is not None:
        result = RESULTS.where(seen.failed, seen.result, result)
        both = seen.excused(not observer.estimator.throw), status.excused(not mpc.throw)
        status = jax.tree.map(lambda *parts: jnp.stack(parts), *both)
    run = Rollout(x, u, result, plan.steps, estimate, disturbance, applied[1], recorded)
    return vary((x, state, memory), like=carry), (run, status)


def _scanned(
    mpc: MPC, x0: Array, u_previous: Array, steps: int, around: _Surroundings, options: Options
) -> tuple[Rollout, Status]:
    memory = around.observer and around.observer.start(around.schedule)
    start = vary((*_start(mpc, x0, u_previous), memory), like=(mpc, around))

    def advance(carry: tuple, t: Count) -> tuple:
        found = _advance(mpc, around, options.throw, steps, carry, t)
        if around.progress:
            jax.debug.callback(functools.partial(show_progress, steps), t)
        return found

    run, status = lax.scan(advance, start, jnp.arange(steps))[1]
    return with_fields(run, x=jnp.concatenate([start[0][None], run.x])), status.overall()


def _explained(run: Rollout, *data: Any) -> str:
    """The steps up to a failure are taken again one by one, for its full error."""
    mpc, x0, u_previous, _, around = data
    codes = np.asarray(code_of(run.result))
    try:
        _step_by_step(
            mpc, x0, u_previous, np.flatnonzero(codes)[-1] + 1, around._replace(progress=False)
        )
    except eqx.EquinoxRuntimeError as error:
        return str(error)
    step = np.flatnonzero(codes)[0]
    return _AT_STEP.format(step) + MESSAGES[mpc.problem._kind][codes[step]]


@jax.jit
def _after(t: Count | None) -> Count:
    return jnp.zeros((), int) if t is None else t + 1


def _step_by_step(
    mpc: MPC, x0: Array, u_previous: Array, steps: int, around: _Surroundings
) -> Rollout:
    x, state = _start(mpc, x0, u_previous)
    first, memory, runs = x, around.observer and around.observer.start(around.schedule), []
    t = None
    for step in tqdm(range(steps)) if around.progress else range(steps):
        # A derivative is compiled for the arrays that take part in it. Tied to the loop's data and
        # to its result, every step has the same ones, and so one program serves them all.
        x, previous, memory = tied((x, state.u_previous, memory), (mpc, x0, u_previous, around))
        carry = x, with_fields(state, u_previous=previous), memory
        try:
            (x, state, memory), (run, _) = _advance(mpc, around, True, steps, carry, t := _after(t))
        except eqx.EquinoxRuntimeError as error:
            raise eqx.EquinoxRuntimeError(f"{_AT_STEP.format(step)}{error}") from None
        runs.append(run)
    run = jax.tree.map(lambda *parts: jnp.stack(parts), *runs)
    return tied(with_fields(run, x=jnp.concatenate([first[None], run.x])), memory)
