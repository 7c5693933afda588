"""The state estimator, as users see it."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._grid.loops import vary
from .._grid.programs import compiled
from .._grid.sharding import on_tiles
from .._grid.trees import traceable, with_fields
from .._linear.method import Solver
from .._lq.arguments import check_throw, halo_of, initial_state, layout_of
from .._lq.launch import launch
from .._lq.memory import check_memory
from .._lq.problem import check_problem, check_same, check_same_kind, layout, shapes_of
from .._lq.solve import Options, Report, Status
from .._nonlinear.grid_nlp import AnyProblem
from .._nonlinear.sqp import SQP
from .._problem.parts import Data, rows_of_C
from .._problem.precision import strongly_typed, working_dtype
from .._problem.results import RESULTS
from .._problem.shapes import as_real, check_type, masked_as_nan, optional_real
from .._problem.stages import grid_first, grid_last, grown
from .._problem.table import Table
from .likelihood import most_likely
from .motion import Motion, Prior, check_known_inputs
from .noise import checked, first_covariance
from .window import Window, advance, empty_window


class Estimate(eqx.Module):
    """The most likely trajectory.

    Attributes:
        x: The states, up to the time of the last reading. While `step` has had fewer than T+1
            readings, the times before them repeat the first state.
        result: A `RESULTS` member. Only `successful` vouches for the other fields.
        steps: All the Krylov steps taken.
        disturbance: With `drift_cov`, the offset that each time adds to the next state; or `None`.
    """

    x: Float[Array, "T+1 K N n"]
    result: RESULTS
    steps: Int[Array, ""]
    disturbance: Float[Array, "T+1 K N n"] | None = None


class EstimatorState(eqx.Module):
    """What `Estimator.step` carries from one step to the next. It is not a storage format."""

    _window: Window = eqx.field(repr=False)
    _outline: str = eqx.field(static=True)


class Estimator(eqx.Module):
    """Finds the states of a grid from noisy readings y = C x, of which any may be missing.

    A covariance is that of one cell, and takes the shapes that Q does. The noises of different
    cells and times are independent. In implicit dynamics, the noise and the disturbance of a step
    are added to its right side, as the offset is.

    Attributes:
        problem: Its dynamics and boundary are the model, and its horizon is the length T of a
            record or a window. Its cost, bounds and outputs play no part.
        C: What each cell's sensors read, `(p, n)` or `(K, N, p, n)`.
        process_cov: Of the noise that each step adds to the state, `(n, n)`.
        sensor_cov: Of the noise in a reading, `(p, p)`.
        prior_cov: Of the first state about `prior`.
        drift_cov: If given, each step also adds an unknown disturbance to the state, and this is
            the covariance of that disturbance's change from one step to the next.
        disturbance_cov: Of the first disturbance about zero. By default it is `prior_cov`.
        solver: By default `Auto()`, or `SQP()` for a `GridNLP`.
        throw: Whether any result but `successful` raises.
    """

    problem: AnyProblem
    C: Float[Array, "... p n"]
    process_cov: Float[Array, "..."]
    sensor_cov: Float[Array, "..."]
    prior_cov: Float[Array, "..."]
    drift_cov: Float[Array, "..."] | None
    disturbance_cov: Float[Array, "..."] | None
    solver: Solver | SQP
    throw: bool = eqx.field(static=True)

    def __init__(
        self,
        problem: AnyProblem,
        C: Data,
        *,
        process_cov: Data,
        sensor_cov: Data,
        prior_cov: Data = 1.0,
        drift_cov: Data | None = None,
        disturbance_cov: Data | None = None,
        solver: Solver | SQP | None = None,
        throw: bool = True,
    ):
        check_problem(problem)
        self.problem = problem
        self.C = as_real("C", C)
        self.process_cov = as_real("process_cov", process_cov)
        self.sensor_cov = as_real("sensor_cov", sensor_cov)
        self.prior_cov = as_real("prior_cov", prior_cov)
        self.drift_cov = optional_real("drift_cov", drift_cov)
        self.disturbance_cov = optional_real("disturbance_cov", disturbance_cov)
        self.solver = problem._default_solver if solver is None else solver
        self.throw = throw

    def __check_init__(self) -> None:
        self.problem._check_solver(self.solver)
        check_throw(self.throw)
        check_known_inputs(self.problem)
        if self.drift_cov is None and self.disturbance_cov is not None:
            raise ValueError(
                "disturbance_cov: expected a drift_cov too, without which there is no "
                "disturbance; got none. Make it small if the disturbance is constant."
            )
        jax.eval_shape(lambda: noise_of(self))

    def smooth(self, y: Data, u: Data, prior: Data = 0.0) -> Estimate:
        """The most likely trajectory, given a whole record.

        For a linear model it is the mean of the Kalman (Rauch-Tung-Striebel) smoother.

        Args:
            y: The readings, `(T+1, K, N, p)`. One that is NaN or masked is missing.
            u: The inputs between them, `(T, K, N, m)`, or one that is held.
            prior: The mean of the first state, `(K, N, n)`; or `(n,)` or a scalar for every cell.
        """
        y = as_reading("y", y, self, self.problem.horizon + 1)
        given = strongly_typed(self, y, as_real("u", u), as_real("prior", prior))
        check_fits(self, y)
        return launch(_smooth, self.throw, snapshot(self, *given), *vary(given))[0]

    def init(self, prior: Data = 0.0) -> EstimatorState:
        """The state before the first step, given the mean of the state that it will read."""
        (mean,) = strongly_typed(self, as_real("prior", prior))
        check_fits(self, mean)
        return first_state(snapshot(self, mean), mean)

    def step(
        self, y: Data, u: Data, state: EstimatorState, problem: AnyProblem | None = None
    ) -> tuple[Float[Array, "K N n"], EstimatorState, Estimate]:
        """Smooth the last T steps; returns the present state, the next `state` and the estimate.

        If the data is unusable (an infinite reading, say) and `throw` is false, the estimate is NaN
        and says why. The present state is then the model's prediction, and later steps go on.

        Args:
            y: The present reading, `(K, N, p)`. One that is NaN or masked is missing.
            u: The input that was applied since the last reading. The first step has no use for it.
            state: From `init` or the last step.
            problem: Its first time is the model of the step since the last reading, in place of
                that of the estimator's own. Use it for a moving offset, boundary or forecast.
        """
        check_type("state", state, EstimatorState)
        if state._outline != (outline := _outline(self)):
            raise ValueError(f"state: expected one for {outline}, got one for {state._outline}.")
        if problem is not None:
            check_same_kind("problem", problem, self.problem)
            check_same("problem", layout(problem), "estimator", layout(self.problem))
        source = self if problem is None else with_fields(self, problem=problem)
        # In its full shape, a first input of 0 compiles no program of its own.
        u = as_real("u", u)
        m = self.problem._sizes[1]
        if u.shape != (full := (*self.problem.grid, m)):
            u = jnp.broadcast_to(shapes_of(self.problem).vector("u", u, m, None)[0], full)
        y, u, mean = strongly_typed(source, as_reading("y", y, self), u, state._window.x)
        return launch(_step, self.throw, snapshot(source, y, u, mean), y, u, state)[0]


def snapshot(estimator: Estimator, *states: Array) -> Estimator:
    """With arrays for all its leaves, for work on these states."""
    noise = with_fields(estimator, problem=None)
    problem = estimator.problem._snapshot(*states, more_data=noise)
    return traceable(with_fields(estimator, problem=problem))


def as_reading(name: str, y: Any, estimator: Estimator, *times: int) -> Array:
    y, shape = (
        as_real(name, masked_as_nan(y)),
        (*times, *estimator.problem.grid, rows_of_C(estimator.C)),
    )
    if y.shape != shape:
        axes = "(T+1, K, N, p)" if times else "(K, N, p)"
        hint = " T is the problem's horizon." if times and y.shape[1:] == shape[1:] else ""
        raise ValueError(f"{name}: expected shape {axes} = {shape}, got {y.shape}.{hint}")
    return y


def check_fits(estimator: Estimator, data: Array) -> None:
    problem = estimator.problem
    size = problem._sizes[0] * (1 if estimator.drift_cov is None else 2)
    check_memory(problem.grid, problem.horizon + 1, (size, size), estimator, data, problem.mesh)


def _outline(estimator: Estimator) -> str:
    problem, (n, m) = estimator.problem, estimator.problem._sizes
    text = "a {} of {}x{} cells".format(type(problem).__name__, *problem.grid)
    text += f", T={problem.horizon}, n={n}, m={m}, p={rows_of_C(estimator.C)}{layout_of(problem)}"
    return text if estimator.drift_cov is None else f"{text}, with drift"


def noise_of(estimator: Estimator) -> Table:
    """C and the covariances, checked, with the axes (time, K, N, ...)."""
    n, p = estimator.problem._sizes[0], rows_of_C(estimator.C)
    origin = f"The size p is taken from C (p, n), and this problem has n = {n}."
    shapes = dataclasses.replace(shapes_of(estimator.problem), origin=origin)
    table = {"C": shapes.matrix("C", estimator.C, p, n, "T+1")}
    for name, size, time in [
        ("process_cov", n, "T"),
        ("sensor_cov", p, "T+1"),
        ("prior_cov", n, None),
        ("drift_cov", n, "T"),
        ("disturbance_cov", n, None),
    ]:
        if (value := getattr(estimator, name)) is not None:
            table[name] = shapes.weight(name, value, size, time)
    return table


def _constant_noise(estimator: Estimator) -> Table:
    for name, array in (noise := noise_of(estimator)).items():
        if len(array) > 1:
            raise ValueError(
                f"{name}: expected no time axis, since a window moves and only `smooth` can use "
                f"one; got shape {array.shape}."
            )
    return noise


def _on_tiles(
    function: Any, estimator: Estimator, model: Motion, given: Table, window: Window | None = None
) -> tuple[Any, Any, Any]:
    """`function(model, given, window)` on each device, with the grid last, in one precision."""
    states = [given[name] for name in given.keys() & {"y", "u", "prior"}]
    dtype = working_dtype(estimator, *states, *([] if window is None else [window.x]))
    dtype = model.precision(dtype)

    def local(gridded: tuple[Motion, Table], dynamics: Any, window: Window | None) -> tuple:
        model, given = gridded
        table, given = jax.tree.map(lambda a: grid_last(a.astype(dtype)), (model.table, given))
        model = with_fields(model, table=table | {"u": given["u"]}, dynamics=dynamics)
        return function(*vary((model, given, window)))

    problem, gridded = estimator.problem, (with_fields(model, dynamics=None), given)
    return on_tiles(local, halo_of(problem), problem.mesh, gridded, model.dynamics, window)


def _first_mean(given: Table) -> Array:
    """The disturbance starts from zero."""
    return grown(given["prior"], given["prior"].shape[1] * ("drift_cov" in given))


def _estimate(estimator: Estimator, x: Array, report: Report) -> tuple[Estimate, Status]:
    n = estimator.problem._sizes[0]
    disturbance = None if estimator.drift_cov is None else x[..., n:]
    estimate = Estimate(x[..., :n], report.status.result, report.steps, disturbance)
    return estimate, report.status


def _smooth(
    estimator: Estimator, y: Array, u: Array, prior: Array, options: Options
) -> tuple[Estimate, Status]:
    problem = estimator.problem
    halo, u = halo_of(problem), shapes_of(problem).vector("u", u, problem._sizes[1], "T")

    def smooth(model: Motion, given: Table, _: None) -> tuple:
        noise, checks = checked(given, halo)
        first = Prior(_first_mean(given), first_covariance(noise), 0)
        record = model, noise, halo.spread(given["y"])
        plan, report = most_likely(
            *record, first, None, checks, halo=halo, solver=estimator.solver, options=options
        )
        return plan["x"][1:], report, None

    given = noise_of(estimator) | {"y": y, "u": u, "prior": initial_state(problem, "prior", prior)}
    x, report, _ = _on_tiles(smooth, estimator, Motion.of(problem, problem.horizon), given)
    return _estimate(estimator, x, report)


@compiled
def first_state(
    estimator: Estimator, prior: Array, changing: tuple[Motion, Any] | None = None
) -> EstimatorState:
    """`changing` is what `Motion.following` will be given, if anything."""
    problem = estimator.problem
    halo, T = halo_of(problem), problem.horizon
    own = Motion.of(problem, T)
    model = own if changing is None else own.following(*changing)
    timed = [k for k, a in model.table.items() if len(a) > 1 or a is not own.table.get(k)]

    def start(model: Motion, given: Table, _: None) -> tuple:
        noise = checked(given, halo)[0]
        return None, None, empty_window(model, timed, noise, _first_mean(given), T, halo)

    given = {"u": shapes_of(problem).vector("u", 0, problem._sizes[1], None)}
    given |= _constant_noise(estimator) | {"prior": initial_state(problem, "prior", prior)}
    return EstimatorState(_on_tiles(start, estimator, model, given)[2], _outline(estimator))


def _step(
    estimator: Estimator, y: Array, u: Array, state: EstimatorState, options: Options
) -> tuple[tuple[Array, EstimatorState, Estimate], Status]:
    return estimation_step(estimator, Motion.of(estimator.problem, 1), y, u, state, options)[:2]


def estimation_step(
    estimator: Estimator, model: Motion, y: Array, u: Array, state: EstimatorState, options: Options
) -> tuple[tuple[Array, EstimatorState, Estimate], Status, Array | None]:
    """`model` is that of one step. The last result is the present disturbance."""
    halo, n = halo_of(estimator.problem), estimator.problem._sizes[0]

    def step(model: Motion, given: Table, old: Window) -> tuple:
        found, kept = ([a.shape[3:] for a in part.forecast] for part in (model, old))
        if found != kept:
            raise ValueError(
                f"forecast: expected the shapes {kept} for each cell and time, as in the "
                f"estimator's own problem; got {found}."
            )
        noise, checks = checked(given, halo)
        y = halo.spread(given["y"])
        window = jax.tree.map(lambda a: a.astype(y.dtype) if eqx.is_inexact_array(a) else a, old)
        window = window._replace(forecast=old.forecast)
        window, x, report = advance(
            window, model, noise, y, checks, halo=halo, solver=estimator.solver, options=options
        )
        following = jax.tree.map(lambda a, b: a.astype(b.dtype), window, old)
        return (grid_first(window.x), x), report, following

    given = _constant_noise(estimator) | {"y": y[None], "u": u[None]}
    (now, x), report, window = _on_tiles(step, estimator, model, given, state._window)
    estimate, status = _estimate(estimator, x, report)
    disturbance = None if estimator.drift_cov is None else now[0, ..., n:]
    return (now[0, ..., :n], EstimatorState(window, state._outline), estimate), status, disturbance
