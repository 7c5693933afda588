import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .. import Bounds, GridNLP, Outputs
from .._grid.programs import compiled
from ._common import Grid, checked, uniform

# In blocks a minute: the speed of free traffic and of a jam's tail. In full blocks a minute: the
# most that a street carries on green. Then the share of vehicles that turn at a crossing.
_FREE, _WAVE, _CAPACITY, _TURNING = 1.5, 0.8, 0.6, 0.2

Crossing = tuple[Float[Array, "2"], Float[Array, "2"]]


def traffic(K: int, N: int, horizon: int, *, key: PRNGKeyArray, dt: float = 0.5) -> GridNLP:
    """One-way streets to the east and south, with a signal at each crossing. `dt` is in minutes.

    It is Daganzo's cell-transmission model, with smooth minima. The state is the density on the
    blocks that lead to a crossing from the west and from the north, where 1 is a jam. The inputs
    are their shares of green time: at least 0.1 each, and at most 0.9 together. On green, a flow
    is the lesser of its block's demand, 1.5 density up to 0.6, and the next block's supply,
    0.8 (1 - density). A fifth of the vehicles turn. Keep `dt` below 0.7.

    Vehicles arrive along the western and northern edges, at rates uniform in (0.05, 0.35), and
    queue there if they must. Each minute costs density + density², summed over both blocks, and
    0.05 times the squares of the green shares.
    """
    grid, step = checked(K, N, key, dt)
    return GridNLP(
        _Transmission(step),
        _Delay(step),
        final_cost=_final_cost,
        grid=grid,
        horizon=horizon,
        states=2,
        inputs=2,
        cell_data=_arrivals(grid, key),
        bounds=Bounds(u_min=0.1),
        outputs=Outputs([[0, 0]], D=[[1, 1]], y_max=0.9),
        neighbour_inputs=True,
    )


@compiled
def _arrivals(grid: Grid, key: PRNGKeyArray) -> Float[Array, "K N 2"]:
    rows, columns = jnp.indices(grid)
    return jnp.stack([columns == 0, rows == 0], -1) * uniform(key, (*grid, 2), 0.05, 0.35)


def _flows(crossing: Crossing, ahead: Array, shares: tuple[float, float]) -> Float[Array, "2"]:
    """From both of its blocks to one with the density `ahead`, where these `shares` are bound."""
    (density, green), supply = crossing, _WAVE * (1 - ahead)
    demand = _CAPACITY * jnp.tanh(_FREE * density / _CAPACITY)
    lesser = demand * supply / (demand**4 + supply**4 + 1e-8) ** 0.25
    return jnp.array(shares, density.dtype) * green * lesser


class _Transmission(eqx.Module):
    dt: Float[Array, ""]

    def __call__(
        self,
        x: Array,
        u: Array,
        west: Crossing,
        east: Crossing,
        north: Crossing,
        south: Crossing,
        arrivals: Array,
    ) -> Array:
        eastwards, southwards = (1 - _TURNING, _TURNING), (_TURNING, 1 - _TURNING)
        leaving = _flows((x, u), east[0][0], eastwards) + _flows((x, u), south[0][1], southwards)
        entering = _flows(west, x[0], eastwards).sum(), _flows(north, x[1], southwards).sum()
        return x + self.dt * (arrivals + jnp.stack(entering) - leaving)


class _Delay(eqx.Module):
    dt: Float[Array, ""]

    def __call__(self, x: Array, u: Array, arrivals: Array) -> Array:
        return self.dt * jnp.sum(x + x**2 + 0.05 * u**2)


def _final_cost(x: Array, arrivals: Array) -> Array:
    return jnp.sum(x + x**2)
