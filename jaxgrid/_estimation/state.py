"""The running state of an estimator, and the programs that start it and take one step."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
from jaxtyping import Array, Float

from .._grid.programs import compiled
from .._grid.sharding import narrowed
from .._grid.stencil import NEIGHBOURS, axis_of
from .._lq.arguments import initial_state
from .._lq.problem import shapes_of
from .._lq.solve import Options, Report
from .._problem.plans import Plan
from .._problem.stages import grid_first, moved_last
from .._problem.table import EDGES, Table, following
from .arrival import Spread
from .likelihood import Setting
from .motion import Motion
from .setting import Known, noise_of, on_devices, sensor_count
from .window import Window, advance, empty_window

if TYPE_CHECKING:
    from .estimator import Estimator

Outline = tuple[Any, ...]


class EstimatorState(eqx.Module):
    """What `Estimator.step` carries from one step to the next. `jg.save` can store it."""

    # Files hold these, so a change to a name or a layout in either needs a migration.
    _window: dict[str, Any] = eqx.field(repr=False)
    _outline: Outline = eqx.field(static=True)


def outline_of(now: "Estimator") -> Outline:
    problem, bounded = now.problem, bool(jax.tree.leaves(now.bounds))
    sizes = *problem.grid, problem.horizon, *problem._sizes, sensor_count(now)
    flags = *problem.periodic, problem._is_implicit, now.drift_cov is not None, bounded
    return type(problem).__name__, *sizes, *flags


def described(outline: Outline) -> str:
    text = "a {} of {}x{} cells, T={}, n={}, m={}, p={}".format(*outline)
    names = "periodic rows", "periodic columns", "implicit dynamics", "drift", "bounds"
    used = [name for name, flag in zip(names, outline[7:], strict=True) if flag]
    return f"{text}, with {' and '.join(used)}" if used else text


def _leaving_a_device(window: Window) -> dict[str, Any]:
    fields = window._asdict() | {"spread": window.spread._asdict(), "readings": None}
    return jax.tree.map(grid_first, fields)


def _state(now: "Estimator", fields: dict[str, Any], readings: Array) -> EstimatorState:
    """It is the same whatever the devices. Each of those has returned its own copy of an edge."""
    table, (K, N) = dict(fields["table"]), now.problem.grid
    for edge, at in zip(EDGES, NEIGHBOURS.values(), strict=True):
        for name in table.keys() & {edge, following(edge)}:
            table[name] = narrowed(table[name], (K, 1) if axis_of(at) else (1, N))
    fields = jax.tree.map(moved_last, fields | {"table": table})
    return EstimatorState(fields | {"readings": readings}, outline_of(now))


def _constant_noise(now: "Estimator") -> Table:
    for name, array in (noise := noise_of(now)).items():
        if len(array) > 1:
            raise ValueError(
                f"{name}: expected no time axis, since a window moves and only `smooth` can use "
                f"one; got shape {array.shape}."
            )
    return noise


@compiled
def first_state(
    now: "Estimator", prior: Array, changing: tuple[Motion, Any] | None = None
) -> EstimatorState:
    """`changing` is what `Motion.following` will be given, if anything."""
    problem, own = now.problem, Motion.of(now.problem, now.problem.horizon)
    model = own if changing is None else own.following(*changing)
    timed = [k for k, a in model.table.items() if len(a) > 1 or a is not own.table.get(k)]

    def start(setting: Setting, *_: None) -> tuple:
        window = empty_window(setting, timed, setting.first_prior().mean, problem.horizon)
        return _leaving_a_device(window), window.readings

    given = {"u": shapes_of(problem).vector("u", 0, problem._sizes[1], None)}
    given |= _constant_noise(now) | {"prior": initial_state(problem, "prior", prior)}
    return _state(now, *on_devices(start, now, model, given, Options(False)))


def estimation_step(
    now: "Estimator",
    model: Motion,
    y: Array,
    u: Array,
    state: EstimatorState,
    options: Options,
    known: Known,
) -> tuple[Float[Array, "K N size"], EstimatorState, Float[Array, "T+1 K N size"], Plan, Report]:
    """The present state and the window's, with any disturbance. `model` is that of one step."""
    stored = jax.tree.map(grid_first, state._window | {"readings": None})
    found, kept = ([a.shape[3:] for a in part] for part in (model.forecast, stored["forecast"]))
    if found != kept:
        raise ValueError(
            f"forecast: expected the shapes {kept} for each cell and time, as in the estimator's "
            f"own problem; got {found}."
        )

    def step(setting: Setting, stored: dict[str, Any], readings: Array) -> tuple:
        fields, y = jax.tree.map(moved_last, stored), setting.halo.spread(setting.record["y"])
        old = Window(**fields | {"spread": Spread(**fields["spread"]), "readings": readings})
        window = jax.tree.map(lambda a: a.astype(y.dtype) if eqx.is_inexact_array(a) else a, old)
        window, x, plan, report = advance(window._replace(forecast=old.forecast), setting, y)
        new = jax.tree.map(lambda a, b: a.astype(b.dtype), window, old)
        found = jax.tree.map(grid_first, (window.x, x, plan))
        return (*found, _leaving_a_device(new)), (new.readings, report)

    given = _constant_noise(now) | {"y": y[None], "u": u[None], "prior": stored["x"]}
    (present, x, plan, fields), (readings, report) = on_devices(
        step, now, model, given, options, stored, state._window["readings"], known
    )
    return present[0], _state(now, fields, readings), x, plan, report
