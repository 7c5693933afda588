"""What a window remembers of each step: the model, the sensors and the noise that it had.

Arrays have the axes (time, K, N, ...), over the whole grid. The newest time is the last.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._grid.halo import Halo
from .._grid.stencil import NEIGHBOURS, axis_of
from .._problem.stages import moved_last
from .._problem.table import EDGES, Table, following
from .motion import Motion
from .noise import checked

# The covariances that belong to a step or to a reading.
NOISES = ("process_cov", "drift_cov", "sensor_cov")


class History(NamedTuple):
    """Of the T steps; or for `y`, `sensors` and "sensor_cov", of the T+1 readings."""

    y: Array
    table: Table  # the inputs "u", and the model's blocks, offset and edges
    forecast: list[Array]
    parameters: list[Array]  # the model's `cell_data`, and the arrays in its function
    sensors: list[Array]
    noise: Table

    @staticmethod
    def of(y: Array, u: Array, model: Motion, sensors: list[Array], noise: Table) -> "History":
        """Of one step."""
        noise = {name: noise[name] for name in NOISES if name in noise}
        return History(y, model.table | {"u": u}, model.forecast, model.cell_data, sensors, noise)

    def repeated(self, T: int) -> "History":
        def times(count: int, tree: Any) -> Any:
            return jax.tree.map(lambda a: jnp.broadcast_to(a, (count, *a.shape[1:])), tree)

        noise = {k: times(T + (k == "sensor_cov"), a) for k, a in self.noise.items()}
        y, sensors = times(T + 1, (self.y, self.sensors))
        table, forecast, parameters = times(T, (self.table, self.forecast, self.parameters))
        return History(y, table, forecast, parameters, sensors, noise)


def with_room(first: History, model: Motion, grid: tuple[int, int], periodic: tuple) -> History:
    """For an offset, edges and inputs in every cell, which later steps may bring."""

    def spread(array: Array, cells: tuple[int, int] = grid) -> Array:
        return jnp.broadcast_to(array, (1, *cells, *array.shape[3:]))

    zero = jnp.zeros((1, 1, 1, model.states), first.y.dtype)
    table = first.table | {k: spread(first.table.get(k, zero)) for k in ("u", *model.optional)}
    for name, at in zip(EDGES, NEIGHBOURS.values(), strict=True):
        if not periodic[axis_of(at)]:
            cells = (grid[0], 1) if axis_of(at) else (1, grid[1])
            names = name, *[following(name)] * model.is_implicit
            table |= {k: spread(table.get(k, zero), cells) for k in names}
    return first._replace(
        y=spread(first.y), table=table, forecast=list(map(spread, first.forecast))
    )


def pushed(old: Array, new: Array) -> Array:
    """Without the oldest time, and with `new` after the newest."""
    newest = (jnp.arange(len(old)) == len(old) - 1).reshape(-1, *[1] * (old.ndim - 1))
    return jnp.where(newest, new.astype(old.dtype), jnp.roll(old, -1, 0))


def extended(old: History, new: History, started: Bool[Array, ""]) -> History:
    """With one more step. What `old` has no room for is left out.

    Until it has `started`, the steps before are copies of this one, at which the functions have
    values.
    """
    table = {name: new.table.get(name, jnp.zeros_like(a[:1])) for name, a in old.table.items()}
    table, forecast, parameters = jax.tree.map(
        lambda old, new: jnp.where(started, pushed(old, new), new.astype(old.dtype)),
        (old.table, old.forecast, old.parameters),
        (table, new.forecast, new.parameters[: len(old.parameters)]),
    )
    noise = {name: pushed(a, new.noise[name]) for name, a in old.noise.items()}
    sensors = list(map(pushed, old.sensors, new.sensors))
    return History(pushed(old.y, new.y), table, forecast, parameters, sensors, noise)


def usable(new: History, old: History) -> History:
    """One step's, with the last step's values in place of any that would fail every later solve."""

    def mended(new: Array, old: Array) -> Array:
        return jnp.where(jnp.isfinite(new), new, old[-1:].astype(new.dtype))

    def each(new: list[Array], old: list[Array]) -> list[Array]:
        return [*map(mended, new, old), *new[len(old) :]]

    table = new.table | {k: mended(a, old.table[k]) for k, a in new.table.items() if k in old.table}
    tests = checked({name: moved_last(new.noise[name]) for name in old.noise}, Halo((1, 1)))[1]
    valid = jnp.all(jnp.array([passed for passed, _ in tests], bool))
    noise = new.noise | {k: jnp.where(valid, new.noise[k], a[-1:]) for k, a in old.noise.items()}
    lists = each(new.forecast, old.forecast), each(new.parameters, old.parameters)
    y = jnp.where(jnp.isinf(new.y), jnp.nan, new.y)
    return History(y, table, *lists, each(new.sensors, old.sensors), noise)
