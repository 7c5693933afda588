"""From an `Estimator` and its data to the `Setting` of each device."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
from jaxtyping import Array, Float

from .._grid.loops import vary, varying_axes
from .._grid.programs import compiled
from .._grid.sharding import on_tiles
from .._grid.traced import Traced
from .._grid.trees import traceable, with_fields
from .._lq.arguments import halo_of, initial_state
from .._lq.problem import shapes_of
from .._lq.solve import Options, Status
from .._nonlinear.functions import traced_cell
from .._nonlinear.snapshot import one_cell, varying_like
from .._problem.parts import rows_of_C
from .._problem.plans import Plan
from .._problem.precision import working_dtype
from .._problem.stages import grid_first, grid_last, moved_last
from .._problem.table import Table
from .likelihood import BOUNDS, Setting
from .motion import Motion
from .noise import checked
from .sensors import LinearSensors, SensorFunction, Sensors

if TYPE_CHECKING:
    from .estimator import Estimator

# An earlier run's plan, with the grid first, and how it ended.
Known = tuple[Plan, Status] | None
_RECORD = ("y", "u", "prior")


def _traced_sensor(estimator: "Estimator", states: tuple[Array, ...]) -> Traced:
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


def snapshot(estimator: "Estimator", *states: Array) -> "Estimator":
    """With arrays for all its leaves, for work on these states."""
    C = _traced_sensor(estimator, states) if callable(estimator.C) else estimator.C
    problem = estimator.problem._snapshot(*states, more_data=with_fields(estimator, problem=None))
    return traceable(with_fields(estimator, problem=problem, C=C))


def sensor_count(now: "Estimator") -> int:
    """p, of a snapshot."""
    return now.C.result_shape[0] if isinstance(now.C, Traced) else rows_of_C(now.C)  # pyright: ignore[reportArgumentType]


def noise_of(now: "Estimator") -> Table:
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


def record_of(now: "Estimator", y: Array, u: Array, prior: Array) -> Table:
    """What `on_devices` is given for a whole record."""
    problem = now.problem
    u = shapes_of(problem).vector("u", u, problem._sizes[1], "T")
    return noise_of(now) | {"y": y, "u": u, "prior": initial_state(problem, "prior", prior)}


def precision_of(now: "Estimator", model: Motion, given: Table) -> Any:
    if isinstance(now.C, Traced):
        return now.C.argument_types[0].dtype
    states = [given[name] for name in _RECORD if name in given]
    return model.precision(working_dtype(now, *states))


def on_devices(
    function: Callable[[Setting, Any, Any], tuple[Any, Any]],
    now: "Estimator",
    model: Motion,
    given: Table,
    options: Options,
    gridded: Any = None,
    shared: Any = None,
    known: Known = None,
) -> tuple[Any, Any]:
    """`function(setting, gridded, shared)` on each device; it returns two more of those kinds.

    `given` is shared out among the setting's tables, in one precision. Gridded arrays have the grid
    first.
    """
    problem, halo, sensor = now.problem, halo_of(now.problem), now.C if callable(now.C) else None
    dtype, given = precision_of(now, model, given), dict(given)
    cell_data = [leaf[None] for leaf in jax.tree.leaves(getattr(problem, "cell_data", None))]
    sensor_data = [given.pop("C").astype(dtype)] if sensor is None else cell_data

    def local(on_cells: tuple, everywhere: tuple, _: None) -> tuple:
        on_cells, (dynamics, sensor, shared, status) = vary((on_cells, everywhere))
        model, data, given, gridded, plan = on_cells
        answer = plan and (jax.tree.map(moved_last, plan), status)
        table, given = jax.tree.map(lambda a: grid_last(a.astype(dtype)), (model.table, given))
        bounds, record = ({k: given.pop(k) for k in of if k in given} for of in (BOUNDS, _RECORD))
        table |= {"u": record["u"]} if "u" in record else {}
        model = with_fields(model, table=table, dynamics=dynamics)
        sensors: Sensors = LinearSensors(data) if sensor is None else SensorFunction(data, sensor)
        noise, checks = checked(given, halo)
        tables = noise, bounds, record
        setting = Setting(model, sensors, *tables, checks, halo, now.solver, options, answer)
        return *function(setting, gridded, shared), None

    plan, status = jax.lax.stop_gradient(known) or (None, None)
    on_cells = with_fields(model, dynamics=None), sensor_data, given, gridded, plan
    everywhere = model.dynamics, sensor, shared, status
    return on_tiles(local, halo, problem.mesh, on_cells, everywhere)[:2]


@compiled
def exact_reading(now: "Estimator", x: Float[Array, "K N n"]) -> Float[Array, "K N p"]:
    """What the sensors would read if they had no noise."""

    def read(setting: Setting, *_: None) -> tuple:
        return grid_first(setting.sensors.read(setting.record["prior"])), None

    given = Motion.of(now.problem, 1), noise_of(now) | {"prior": x[None]}, Options(False)
    return on_devices(read, now, *given)[0][0].astype(x.dtype)
