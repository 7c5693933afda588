import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import Boundary, Bounds, Cost, Dynamics, GridLQ, discretise
from .._grid.programs import compiled
from .._problem.shapes import as_count, as_real
from ._common import Grid, all_sides, blocks, checked, clock, uniform

# Conductances in kW/K: to a neighbour or through an outer wall, to the slab, and by ventilation.
_WALL, _SLAB, _AIRING = 0.03, 0.4, 0.02


def building(
    K: int,
    N: int,
    horizon: int,
    *,
    key: PRNGKeyArray,
    dt: float = 0.5,
    start: Float[ArrayLike, ""] = 0.0,
) -> GridLQ:
    """A floor of rooms, heated at the least cost on a winter's day. `dt` and `start` are in hours.

    The state is the temperature of a room's air and of its slab, in °C. Their heat capacities are
    uniform in (0.3, 0.5) and (3, 5) kWh/K. The input is the heater's power, 0 to 4 kW, which
    changes by at most 1.5 kW in an hour. Outside it is 2 ± 4 °C, and coldest at 3:00.

    The cost is the bill: a kWh costs 0.12 from 22:00 to 6:00, 0.45 from 16:00 to 20:00, and 0.28
    otherwise. The air is to be within 20 to 24 °C from 7:00 to 22:00, and 16 to 24 °C at night.
    Those limits are soft, at 10 per K² and hour. `start` is the time of day, and may be traced.
    """
    grid, step = checked(K, N, key, dt)
    parts = _parts(grid, as_count("horizon", horizon), key, step, as_real("start", start))
    return GridLQ(**parts, grid=grid, horizon=horizon)


@compiled
def _parts(grid: Grid, T: int, key: PRNGKeyArray, dt: Array, start: Array) -> dict:
    hour = clock(start, T, dt)
    air, slab = uniform(key, (2, *grid))
    air, slab = 0.3 + 0.2 * air, 3 + 2 * slab
    outside = 2 - 4 * jnp.cos(2 * jnp.pi * (hour[:-1] - 3) / 24)
    edge = jnp.stack([outside, outside], -1)[:, None]
    continuous = Dynamics(
        blocks(
            [[-(4 * _WALL + _SLAB + _AIRING) / air, _SLAB / air], [_SLAB / slab, -_SLAB / slab]],
            grid,
        ),
        blocks([[1 / air], [0]], grid),
        offset=blocks([[_AIRING / air, 0]], grid)[None, :, :, 0] * edge[:, None],
        **all_sides(blocks([[_WALL / air, 0], [0, 0]], grid)),
    )

    def between(first: float, last: float) -> Array:
        return (hour >= first) & (hour < last)

    tariff = jnp.where(between(16, 20), 0.45, jnp.where(between(6, 22), 0.28, 0.12))
    least = jnp.stack([jnp.where(between(7, 22), 20.0, 16.0), jnp.full_like(hour, -jnp.inf)], -1)
    bounds = Bounds(
        u_min=0,
        u_max=4,
        du_min=-1.5 * dt,
        du_max=1.5 * dt,
        x_min=least[:, None, None],
        x_max=jnp.array([24, jnp.inf]),
        x_penalty=20 * dt,
    )
    return {
        "dynamics": discretise(continuous, dt, method="zero_order_hold"),
        "cost": Cost(0, 0, r=dt * tariff[:-1, None, None, None]),
        "boundary": Boundary(**all_sides(edge)),
        "bounds": bounds,
    }
