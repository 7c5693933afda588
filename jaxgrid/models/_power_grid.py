import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .. import Bounds, Cost, Dynamics, GridLQ, discretise
from .._grid.programs import compiled
from .._problem.shapes import as_count
from ._common import Grid, blocks, checked, uniform


def power_grid(
    K: int, N: int, horizon: int, *, key: PRNGKeyArray, dt: float = 0.1, spacing: int = 3
) -> GridLQ:
    """A mesh of buses after a step in its load, stepped by backward Euler. `dt` is in seconds.

    The states are a bus's angle in rad and its frequency in rad/s, as deviations. A line carries
    the difference of the angles times its susceptance, uniform in (5, 15). The middle of each
    `spacing` x `spacing` patch has a generator, which swings with an inertia uniform in (0.4, 0.8)
    and a damping of 0.1. The other buses are loads, whose balance of power is algebraic.

    Each load has risen by up to 0.02 per unit, which is in the offset. The input is the power of
    the storage at the first bus of each patch, within ±0.02 `spacing`². Each second costs
    1/2 (frequency² at each generator + 0.1 power²).
    """
    grid, step = checked(K, N, key, dt)
    parts = _parts(grid, as_count("spacing", spacing), key, step)
    return GridLQ(**parts, grid=grid, horizon=horizon)


@compiled
def _parts(grid: Grid, spacing: int, key: PRNGKeyArray, dt: Array) -> dict:
    def buses(place: int) -> Array:
        rows, columns = (jnp.arange(size) % spacing == min(place, size - 1) for size in grid)
        return rows[:, None] & columns[None, :]

    generator, (across, down, mass, load) = buses(spacing // 2), uniform(key, (4, *grid))
    east, south = (5 + 10 * across).at[:, -1].set(0), (5 + 10 * down).at[-1].set(0)
    lines = {"west": jnp.roll(east, 1, 1), "east": east}
    lines |= {"north": jnp.roll(south, 1, 0), "south": south}
    continuous = Dynamics(
        blocks([[0, 1], [-sum(lines.values()), -0.1 * generator]], grid),
        blocks([[0], [buses(0)]], grid),
        E=blocks([[1, 0], [0, (0.4 + 0.4 * mass) * generator]], grid),
        offset=blocks([[0, -0.02 * load * ~generator]], grid)[:, :, 0],
        **{side: blocks([[0, 0], [line, 0]], grid) for side, line in lines.items()},
    )
    most = 0.02 * spacing**2
    return {
        "dynamics": discretise(continuous, dt, method="backward_euler"),
        "cost": Cost(dt * blocks([[0, 0], [0, generator]], grid), 0.1 * dt),
        "bounds": Bounds(u_min=-most, u_max=most),
    }
