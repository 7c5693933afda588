"""From an `Estimator` and its data to the `Setting` of each device."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, Float

from .._api.arguments import initial_state
from .._api.functions import one_cell, traced_cell, varying_like
from .._api.grid_nlp import AnyProblem
from .._api.parts import Bounds, rows_of_C
from .._api.problem import shapes_of, topology_of
from .._jax.control import vary, varying_axes
from .._jax.programs import compiled
from .._jax.traced import Traced
from .._jax.trees import traceable, with_fields, working_dtype
from .._kkt.options import Solver
from .._linalg.fields import grid_first, grid_last, moved_last
from .._nlp.loop import SQP
from .._ocp.limits import Box
from .._ocp.plans import Plan
from .._solve.solve import Options, Status
from .._topology.grid import Grid
from .._topology.sharding import on_devices
from .likelihood import BOUNDS, Setting, checked
from .motion import Motion, Named
from .sensors import LinearSensors, SensorFunction, Sensors

# An earlier run's plan, with the grid first, and how it ended.
Known = tuple[Plan, Status] | None
_RECORD = ("y", "u", "prior")


class AbstractEstimator(eqx.Module):
    """The fields of an `Estimator`."""

    problem: eqx.AbstractVar[AnyProblem]
    C: eqx.AbstractVar[Any]
    process_cov: eqx.AbstractVar[Array]
    sensor_cov: eqx.AbstractVar[Array]
    prior_cov: eqx.AbstractVar[Array]
    drift_cov: eqx.AbstractVar[Array | None]
    disturbance_cov: eqx.AbstractVar[Array | None]
    solver: eqx.AbstractVar[Solver | SQP]
    bounds: eqx.AbstractVar[Bounds | None]


_Estimator = TypeVar("_Estimator", bound=AbstractEstimator)


def _traced_sensor(estimator: AbstractEstimator, states: tuple[Array, ...]) -> Traced:
    problem, C = estimator.problem, estimator.C
    types: dict[str, Any] = {
        "x": jax.ShapeDtypeStruct(problem._sizes[:1], working_dtype(estimator, *states))
    }
    if (cell_data := getattr(problem, "cell_data", None)) is not None:
        types["cell_data"] = one_cell(
            "cell_data", cell_data, dict(zip("KN", problem.grid, strict=True))
        )
    assert callable(C)
    traced = traced_cell("C", C, varying_like(types, known := (estimator, states)), None)
    if varying_axes(traced) - varying_axes(known):
        traced = traced_cell("C", C, varying_like(types, (known, traced)), None)
    return traced


def snapshot(estimator: _Estimator, *states: Array) -> _Estimator:
    """With arrays for all its leaves, for work on these states."""
    C = _traced_sensor(estimator, states) if callable(estimator.C) else estimator.C
    problem = estimator.problem._snapshot(*states, more_data=with_fields(estimator, problem=None))
    return traceable(with_fields(estimator, problem=problem, C=C))


def sensor_count(now: AbstractEstimator) -> int:
    """p, of a snapshot."""
    return now.C.result_shape[0] if isinstance(now.C, Traced) else rows_of_C(now.C)


def noise_of(now: AbstractEstimator) -> Named:
    """Any matrix C, the covariances and the bounds, checked, with the axes (time, K, N, ...)."""
    n, p = now.problem._sizes[0], sensor_count(now)
    origin = f"The size p is taken from C (p, n), and this problem has n = {n}."
    shapes = dataclasses.replace(shapes_of(now.problem), origin=origin)
    table = {} if callable(now.C) else {"C": shapes.matrix("C", now.C, p, n, "T+1")}
    for name, size, time in [
        ("process_cov", n, "T"),
        ("sensor_cov", p, "T+1"),
        ("prior_cov", n, None),
        ("drift_cov", n, "T"),
        ("disturbance_cov", n, None),
    ]:
        if (value := getattr(now, name)) is not None:
            table[name] = shapes.weight(name, value, size, time)
    for name in BOUNDS:
        if (value := getattr(now.bounds, name, None)) is not None:
            table[name] = shapes_of(now.problem).vector(name, value, n, "T+1")
    return table


def record_of(now: AbstractEstimator, y: Array, u: Array, prior: Array) -> Named:
    """What `with_setting` is given for a whole record."""
    problem = now.problem
    u = shapes_of(problem).vector("u", u, problem._sizes[1], "T")
    return noise_of(now) | {"y": y, "u": u, "prior": initial_state(problem, "prior", prior)}


def precision_of(now: AbstractEstimator, model: Motion, given: Named) -> Any:
    if isinstance(now.C, Traced):
        return now.C.argument_types[0].dtype
    states = [given[name] for name in _RECORD if name in given]
    return model.precision(working_dtype(now, *states))


class Inputs(NamedTuple):
    """What a `Setting` is made from, over the whole grid and with the grid first."""

    model: Motion
    sensors: Sensors
    given: Named  # the covariances, the bounds and the record

    @staticmethod
    def of(now: AbstractEstimator, model: Motion, given: Named) -> "Inputs":
        """In one precision. `given` holds any matrix C too."""
        dtype = precision_of(now, model, given)
        table, given = jax.tree.map(lambda a: a.astype(dtype), (model.table, given))
        if callable(now.C):
            cell_data = jax.tree.leaves(getattr(now.problem, "cell_data", None))
            sensors: Sensors = SensorFunction([leaf[None] for leaf in cell_data], now.C)
        else:
            sensors = LinearSensors([given.pop("C")])
        return Inputs(with_fields(model, table=table), sensors, given)

    def apart(self) -> tuple["Inputs", tuple]:
        """Its arrays over the grid, and its functions."""
        functions = self.model.dynamics, self.sensors.function
        model = with_fields(self.model, dynamics=None)
        sensors = with_fields(self.sensors, function=None)
        return Inputs(model, sensors, self.given), functions

    def setting(self, functions: tuple, topology: Grid, solver: Any, options: Options) -> Setting:
        """Of one device's part."""
        table, given = jax.tree.map(grid_last, (self.model.table, self.given))
        bounds = Box.given(*(given.pop(name, None) for name in BOUNDS))
        record = {name: given.pop(name) for name in _RECORD if name in given}
        table |= {"u": record["u"]} if "u" in record else {}
        model = with_fields(self.model, table=table, dynamics=functions[0])
        sensors = with_fields(self.sensors, function=functions[1])
        noise, checks = checked(given, topology)
        return Setting(
            model, sensors, noise, bounds, record, checks, topology, solver, options, None
        )


def with_setting(
    function: Callable[[Setting, Any, Any], tuple[Any, Any]],
    now: AbstractEstimator,
    inputs: Inputs,
    options: Options,
    gridded: Any = None,
    shared: Any = None,
    known: Known = None,
) -> tuple[Any, Any]:
    """`function(setting, gridded, shared)` on each device; it returns two more of those kinds.

    Gridded arrays have the grid first.
    """
    topology, (inputs, functions) = topology_of(now.problem), inputs.apart()

    def local(on_cells: tuple, everywhere: tuple, _: None) -> tuple:
        (inputs, gridded, plan), (functions, shared, status) = vary((on_cells, everywhere))
        setting = inputs.setting(functions, topology, now.solver, options)
        answer = plan and (jax.tree.map(moved_last, plan), status)
        return *function(setting._replace(known=answer), gridded, shared), None

    plan, status = jax.lax.stop_gradient(known) or (None, None)
    on_cells, everywhere = (inputs, gridded, plan), (functions, shared, status)
    return on_devices(local, topology, now.problem.mesh, on_cells, everywhere)[:2]


@compiled
def exact_reading(now: AbstractEstimator, x: Float[Array, "K N n"]) -> Float[Array, "K N p"]:
    """What the sensors would read if they had no noise."""

    def read(setting: Setting, *_: None) -> tuple:
        return grid_first(setting.sensors.read(setting.record["prior"])), None

    inputs = Inputs.of(now, Motion.of(now.problem, 1), noise_of(now) | {"prior": x[None]})
    return with_setting(read, now, inputs, Options(False))[0][0].astype(x.dtype)
