import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import Bounds, Cost, Dynamics, GridLQ, Outputs, discretise
from .._grid.programs import compiled
from .._problem.shapes import as_count, as_real
from ._common import Grid, blocks, checked, clock, uniform


def storage(
    K: int,
    N: int,
    horizon: int,
    *,
    key: PRNGKeyArray,
    dt: float = 0.5,
    start: Float[ArrayLike, ""] = 0.0,
) -> GridLQ:
    """K ring canals of N basins each, joined by pumps. `dt` and `start` are in hours.

    The state is a basin's level above its target, in m; its area is uniform in (1, 2) ha. The
    inputs are the flows to the next basin of its ring and to the one in the next ring, within
    ±1 m³/s. The last ring has none of the latter. Each basin supplies up to 0.3 m³/s on average,
    twice that at 14:00 and nothing at 2:00. Every fourth ring, from the first, is fed evenly with
    what it and the next three supply on average.

    The outputs are the heads against the basins to the west and the north, which the walls between
    them limit to ±0.1 m. Each hour costs 1/2 (level² + 10 flow²). `start` is the time of day, and
    may be traced.
    """
    grid, step = checked(K, N, key, dt)
    parts = _parts(grid, as_count("horizon", horizon), key, step, as_real("start", start))
    return GridLQ(**parts, grid=grid, horizon=horizon, periodic=(False, True))


@compiled
def _parts(grid: Grid, T: int, key: PRNGKeyArray, dt: Array, start: Array) -> dict:
    hour = clock(start, T, dt)
    size, share = uniform(key, (2, *grid))
    rise = 3600 / (1e4 * (1 + size))  # m in an hour, for each m³/s
    row = jnp.broadcast_to(jnp.arange(grid[0])[:, None], grid)
    mean = 0.3 * share
    demand = mean[None] * (1 + jnp.cos(2 * jnp.pi * (hour[:-1, None, None] - 14) / 24))
    drawn = jnp.zeros(grid[0]).at[4 * (row[:, 0] // 4)].add(jnp.mean(mean, 1))
    supply = jnp.broadcast_to(drawn[:, None], grid)
    continuous = Dynamics(
        jnp.zeros((1, 1)),
        blocks([[-rise, jnp.where(row < grid[0] - 1, -rise, 0)]], grid),
        B_west=blocks([[rise, 0]], grid),
        B_north=blocks([[0, rise]], grid),
        offset=(rise[None] * (supply[None] - demand))[..., None],
    )
    heads = Outputs(
        blocks([[1], [row > 0]], grid),
        west=jnp.array([[-1], [0]]),
        north=jnp.array([[0], [-1]]),
        y_min=-0.1,
        y_max=0.1,
    )
    return {
        "dynamics": discretise(continuous, dt, method="zero_order_hold"),
        "cost": Cost(dt, 10 * dt),
        "bounds": Bounds(u_min=-1, u_max=1),
        "outputs": heads,
    }
