"""The part of a closed loop that leads from the plant's state to an estimate of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._estimation.estimator import (
    Estimator,
    as_reading,
    check_fits,
    checked_reading,
    next_estimate,
)
from .._estimation.motion import Motion
from .._estimation.setting import exact_reading, snapshot
from .._estimation.state import EstimatorState, first_state
from .._grid.programs import compiled
from .._grid.traced import Traced, trace
from .._grid.trees import is_traced, select
from .._lq.problem import check_same, layout
from .._lq.solve import Status
from .._nonlinear.grid_nlp import AnyProblem
from .._problem.shapes import check_type

Time = Int[Array, ""]
Sensor = Callable[[Float[Array, "K N n"], Time], Float[Array, "K N p"]]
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
    own: AnyProblem, problem: AnyProblem, last: Motion, t: Time, schedule: Traced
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
        check_fits(estimator, x0)
        now = Observer(snapshot(estimator, x0), None, prior.astype(x0.dtype))
        if sensor is None:
            return now

        def read(x: Array, t: Time) -> Array:
            y = as_reading(name := "sensor's result", sensor(x, t))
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
        t: Time,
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
        return found[0], found[3], (found[1], present), status
