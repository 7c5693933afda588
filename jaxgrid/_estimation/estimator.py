"""The state estimator, as users see it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._api.arguments import check_memory, check_throw
from .._api.functions import check_differentiable
from .._api.grid_nlp import AnyProblem, GridNLP
from .._api.parts import Bounds, Data
from .._api.problem import check_problem, check_same, check_same_kind, layout, shapes_of
from .._api.shapes import as_count, as_key, as_real, check_type, masked_as_nan, optional_real
from .._jax.control import vary
from .._jax.traced import Traced
from .._jax.trees import strongly_typed, with_fields
from .._kkt.options import Solver
from .._linalg.fields import grid_first
from .._nlp.loop import SQP
from .._ocp.plans import Plan
from .._ocp.results import RESULTS
from .._solve.launch import launch
from .._solve.solve import Options, Report, Status
from .fitting import fitted
from .likelihood import BOUNDS, Setting, most_likely, sampled
from .motion import Motion, check_known_inputs
from .setting import (
    AbstractEstimator,
    Inputs,
    Known,
    noise_of,
    record_of,
    sensor_count,
    snapshot,
    with_setting,
)
from .state import (
    EstimatorState,
    described,
    estimation_step,
    first_state,
    outline_of,
    with_room_for,
)


class Estimate(eqx.Module):
    """The most likely trajectory.

    Attributes:
        x: The states, up to the time of the last reading. While `step` has had fewer than T+1
            readings, the times before them repeat the first state.
        result: A `RESULTS` member. Only `successful` vouches for the other fields.
        steps: The iterations of the linear solver, in all.
        disturbance: With `drift_cov`, the offset that each time adds to the next state; or `None`.
    """

    x: Float[Array, "T+1 K N n"]
    result: RESULTS
    steps: Int[Array, ""]
    disturbance: Float[Array, "T+1 K N n"] | None = None


class Estimator(AbstractEstimator):
    """Finds the states of a grid from noisy readings, of which any may be missing.

    A covariance is that of one cell, and takes the shapes that Q does. The noises of different
    cells and times are independent. In implicit dynamics, the noise and the disturbance of a step
    are added to its right side, as the offset is.

    Attributes:
        problem: Its dynamics and boundary are the model, and its horizon is the length T of a
            record or a window. Its cost, bounds and outputs play no part.
        C: What each cell's sensors read: a matrix, `(p, n)` or `(K, N, p, n)`. Or it is a function
            `C(x)` of one cell's state that returns `(p,)`, which also gets any `cell_data`.
        process_cov: Of the noise that each step adds to the state, `(n, n)`. It may be singular.
        sensor_cov: Of the noise in a reading, `(p, p)`.
        prior_cov: Of the first state about `prior`.
        drift_cov: If given, each step also adds an unknown disturbance to the state, and this is
            the covariance of that disturbance's change from one step to the next. It may be zero.
        disturbance_cov: Of the first disturbance about zero. By default it is `prior_cov`.
        solver: By default `Auto()`, or `SQP()` if the model or the sensors are nonlinear.
        throw: Whether any result but `successful` raises.
        bounds: Limits on the estimate at every time: `x_min`, `x_max` and their penalties; or
            `None`.
    """

    problem: AnyProblem
    C: Float[Array, "... p n"] | Callable[..., Any]
    process_cov: Float[Array, "..."]
    sensor_cov: Float[Array, "..."]
    prior_cov: Float[Array, "..."]
    drift_cov: Float[Array, "..."] | None
    disturbance_cov: Float[Array, "..."] | None
    solver: Solver | SQP
    throw: bool = eqx.field(static=True)
    bounds: Bounds | None = None

    def __init__(
        self,
        problem: AnyProblem,
        C: Data | Callable[..., Any],
        *,
        process_cov: Data,
        sensor_cov: Data,
        prior_cov: Data = 1.0,
        drift_cov: Data | None = None,
        disturbance_cov: Data | None = None,
        solver: Solver | SQP | None = None,
        throw: bool = True,
        bounds: Bounds | None = None,
    ):
        check_problem(problem)
        self.problem = problem
        self.C = C if callable(C) else as_real("C", C)
        self.process_cov = as_real("process_cov", process_cov)
        self.sensor_cov = as_real("sensor_cov", sensor_cov)
        self.prior_cov = as_real("prior_cov", prior_cov)
        self.drift_cov = optional_real("drift_cov", drift_cov)
        self.disturbance_cov = optional_real("disturbance_cov", disturbance_cov)
        default = SQP() if callable(C) else problem._default_solver
        self.solver = default if solver is None else solver
        self.throw, self.bounds = throw, bounds

    def __check_init__(self) -> None:
        if not callable(self.C):
            self.problem._check_solver(self.solver)
        elif not isinstance(self.solver, SQP):
            raise TypeError(
                f"solver: expected jg.SQP() since C is a function, got {self.solver!r}."
            )
        check_throw(self.throw)
        check_known_inputs(self.problem)
        if self.drift_cov is None and self.disturbance_cov is not None:
            raise ValueError(
                "disturbance_cov: expected a drift_cov too, without which there is no "
                "disturbance; got none. Make it 0 if the disturbance is constant."
            )
        if self.bounds is not None:
            check_type("bounds", self.bounds, Bounds)
            for name, value in vars(self.bounds).items():
                if value is not None and name not in BOUNDS:
                    raise ValueError(
                        f"bounds: expected only limits on the states, since an estimator is told "
                        f"the inputs; got {name}."
                    )
        now = snapshot(self) if callable(self.C) else self
        if isinstance(now.C, Traced):
            check_differentiable("C", now.C, len(now.C.argument_types) - 1)
        jax.eval_shape(lambda: noise_of(now))

    def smooth(self, y: Data, u: Data, prior: Data = 0.0) -> Estimate:
        """The most likely trajectory, given a whole record.

        For a linear model it is the mean of the Kalman (Rauch-Tung-Striebel) smoother.

        Args:
            y: The readings, `(T+1, K, N, p)`. One that is NaN or masked is missing.
            u: The inputs between them, `(T, K, N, m)`, or one that is held.
            prior: The mean of the first state, `(K, N, n)`; or `(n,)` or a scalar for every cell.
        """
        return launch(
            _smooth, options_of(self, self.throw), *self._record(y, u, prior), recall=_smooth
        )[0].estimate

    def sample(
        self, y: Data, u: Data, *, key: PRNGKeyArray, count: int, prior: Data = 0.0
    ) -> Float[Array, "count T+1 K N n"]:
        """Independent draws of the states, given a record. Their spread is the error bar.

        They are exact for a linear model without bounds. Otherwise each is the estimate from the
        record with fresh noise added to it. If `throw` is false, a draw that fails is NaN.

        Args:
            y: The readings, as for `smooth`.
            u: The inputs between them.
            key: A JAX random key.
            count: The number of draws. A larger one only adds to those of a smaller.
            prior: The mean of the first state.
        """
        given = *self._record(y, u, prior), as_key(key), as_count("count", count)
        return launch(_sample, options_of(self, self.throw), *given)[0]

    def fit_noise(
        self,
        y: Data,
        u: Data,
        *,
        key: PRNGKeyArray,
        prior: Data = 0.0,
        iterations: int | None = None,
    ) -> "Estimator":
        """This estimator, with the `process_cov` and `sensor_cov` that make a record most likely.

        The search starts from its own, whose shapes they keep. A variance that is zero stays zero.
        If `throw` is false and the fit fails, both are NaN.

        Args:
            y: The readings, as for `smooth`.
            u: The inputs between them.
            key: A JAX random key, for the draws that estimate the likelihood's gradient.
            prior: The mean of the first state.
            iterations: If given, the fit stops after so many even if it has not converged.
        """
        limit = None if iterations is None else as_count("iterations", iterations)
        given = *self._record(y, u, prior), as_key(key), limit
        return with_fields(self, **launch(fitted, options_of(self, self.throw), *given)[0])

    def _record(self, y: Data, u: Data, prior: Data) -> tuple:
        given = as_reading("y", y), as_real("u", u), as_real("prior", prior)
        now = snapshot(self, *(given := strongly_typed(self, *given)))
        check_window_fits(self, checked_reading("y", given[0], now, self.problem.horizon + 1))
        return now, *vary(given)

    def init(self, prior: Data = 0.0) -> EstimatorState:
        """The state before the first step, given the mean of the state that it will read."""
        (mean,) = strongly_typed(self, as_real("prior", prior))
        check_window_fits(self, mean)
        return first_state(snapshot(self, mean), mean)

    def step(
        self, y: Data, u: Data, state: EstimatorState, problem: AnyProblem | None = None
    ) -> tuple[Float[Array, "K N n"], EstimatorState, Estimate]:
        """Smooth the last T steps; returns the present state, the next `state` and the estimate.

        If the data is unusable (an infinite reading, say) and `throw` is false, the estimate is NaN
        and says why. The present state is then the model's prediction, and later steps go on.

        The first call compiles all of the solver's methods, so that no later one has to wait.

        Args:
            y: The present reading, `(K, N, p)`. One that is NaN or masked is missing.
            u: The input that was applied since the last reading. The first step has no use for it.
            state: From `init` or the last step.
            problem: Its first time is the model of the step since the last reading, in place of
                that of the estimator's own. The window remembers each step's arrays.
        """
        check_type("state", state, EstimatorState)
        if problem is not None:
            check_same_kind("problem", problem, self.problem)
            check_same("problem", layout(problem), "estimator", layout(self.problem))
        source = self if problem is None else with_fields(self, problem=problem)
        # In its full shape, a first input of 0 compiles no program of its own.
        u = as_real("u", u)
        m = self.problem._sizes[1]
        if u.shape != (full := (*self.problem.grid, m)):
            u = jnp.broadcast_to(shapes_of(self.problem).vector("u", u, m, None)[0], full)
        y, u, mean = strongly_typed(source, as_reading("y", y), u, state._window["x"])
        now = snapshot(source, y, u, mean)
        if state._outline != (outline := outline_of(now)):
            raise ValueError(
                f"state: expected one for {described(outline)}; got one for "
                f"{described(state._outline)}."
            )
        if problem is not None:
            _check_same_function(problem, now, self, (y, u, mean))
        y, state = checked_reading("y", y, now), with_room_for(now, state)
        found = next_estimate(now, None, y, u, state, self.throw, complete=True)[0]
        return found.x, found.state, found.estimate


def _check_same_function(
    problem: AnyProblem, now: Estimator, own: Estimator, states: tuple
) -> None:
    """The window can remember each step's arrays, but it has only one function for all steps."""
    if isinstance(problem, GridNLP) and problem.dynamics is not own.problem.dynamics:
        found, expected = (each.problem.dynamics for each in (now, snapshot(own, *states)))
        if jax.tree.structure(found) != jax.tree.structure(expected):
            raise ValueError(
                "problem: expected dynamics that do the same operations as the estimator's own, "
                "got others. Put a number that changes in cell_data, the forecast or an array."
            )


def as_reading(name: str, y: Any) -> Array:
    """A masked entry becomes NaN, which means that it is missing."""
    return as_real(name, masked_as_nan(y))


def checked_reading(name: str, y: Array, now: Estimator, *times: int) -> Array:
    if y.shape != (shape := (*times, *now.problem.grid, sensor_count(now))):
        axes = "(T+1, K, N, p)" if times else "(K, N, p)"
        hint = " T is the problem's horizon." if times and y.shape[1:] == shape[1:] else ""
        raise ValueError(f"{name}: expected shape {axes} = {shape}, got {y.shape}.{hint}")
    return y


def check_window_fits(estimator: Estimator, data: Array) -> None:
    problem = estimator.problem
    size = problem._sizes[0] * (1 if estimator.drift_cov is None else 2)
    check_memory(problem.grid, problem.horizon + 1, (size, size), estimator, data, problem.mesh)


def _estimate(now: Estimator, x: Array, report: Report) -> Estimate:
    states, disturbance = _apart(now, x)
    return Estimate(states, report.status.result, report.steps, disturbance)


def _apart(now: Estimator, x: Array) -> tuple[Array, Array | None]:
    n = now.problem._sizes[0]
    return x[..., :n], None if now.drift_cov is None else x[..., n:]


class _Smoothed(NamedTuple):
    estimate: Estimate
    plan: Plan


class Stepped(NamedTuple):
    x: Float[Array, "K N n"]  # the present state
    disturbance: Float[Array, "K N n"] | None
    state: EstimatorState
    estimate: Estimate
    plan: Plan


def _known(earlier: tuple[_Smoothed | Stepped, Status] | None) -> Known:
    return None if earlier is None else (earlier[0].plan, earlier[1])


def _inputs(now: Estimator, y: Array, u: Array, prior: Array) -> Inputs:
    return Inputs.of(now, Motion.of(now.problem, now.problem.horizon), record_of(now, y, u, prior))


def _smooth(
    now: Estimator, y: Array, u: Array, prior: Array, options: Options, earlier: Any = None
) -> tuple[_Smoothed, Status]:
    def smooth(setting: Setting, *_: None) -> tuple:
        y = setting.topology.spread(setting.record["y"])
        plan, report = most_likely(setting, y, setting.first_prior())[:2]
        return jax.tree.map(grid_first, plan), report

    plan, report = with_setting(
        smooth, now, _inputs(now, y, u, prior), options, known=_known(earlier)
    )
    return _Smoothed(_estimate(now, plan["x"][1:], report), plan), report.status


def _sample(
    now: Estimator, y: Array, u: Array, prior: Array, key: Array, count: int, options: Options
) -> tuple[Array, Status]:
    def sample(setting: Setting, _: None, key: Array) -> tuple:
        return sampled(setting, key, count)

    x, status = with_setting(sample, now, _inputs(now, y, u, prior), options, shared=key)
    return jnp.moveaxis(x, 3, 0), status


def _step(
    now: Estimator,
    model: Motion | None,
    y: Array,
    u: Array,
    state: EstimatorState,
    options: Options,
    earlier: Any = None,
) -> tuple[Stepped, Status]:
    given = Motion.of(now.problem, 1) if model is None else model, y, u, state, options
    present, state, x, plan, report = estimation_step(now, *given, _known(earlier))
    return Stepped(*_apart(now, present), state, _estimate(now, x, report), plan), report.status


def options_of(estimator: Estimator, throw: bool) -> Options:
    kind = "nonlinear" if callable(estimator.C) else estimator.problem._kind
    return Options(throw, f"{kind} estimate")


def next_estimate(
    now: Estimator,
    model: Motion | None,
    y: Array,
    u: Array,
    state: EstimatorState,
    throw: bool,
    complete: bool = False,
) -> tuple[Stepped, Status]:
    """`model` replaces the estimator's."""
    return launch(
        _step, options_of(now, throw), now, model, y, u, state, recall=_step, complete=complete
    )
