import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .. import Bounds, GridNLP
from .._grid.programs import compiled
from ._common import Grid, checked, uniform


def epidemic(K: int, N: int, horizon: int, *, key: PRNGKeyArray, dt: float = 1.0) -> GridNLP:
    """A nonlinear epidemic among districts, which treatment shortens. `dt` is in days.

    The state is the infected share and the immune share; the rest are susceptible. From shares
    between 0 and 1, all three stay there. In a day, a susceptible person meets a number uniform in
    (0.3, 0.5) of infectious contacts if everyone is infected; 60% of them in the district, and 10%
    in each neighbour. The infected recover at a rate uniform in (0.1, 0.2), plus 0.6 times the
    input, which is the share of them under treatment. Each day costs infected + 0.15 input², and
    those still infected at the end cost five days more.
    """
    grid, step = checked(K, N, key, dt)
    return GridNLP(
        _Spread(step),
        _Burden(step),
        final_cost=_final_cost,
        grid=grid,
        horizon=horizon,
        states=2,
        inputs=1,
        cell_data=_rates(grid, key),
        bounds=Bounds(u_min=0, u_max=1),
    )


@compiled
def _rates(grid: Grid, key: PRNGKeyArray) -> dict[str, Float[Array, "K N"]]:
    contact, recovery = uniform(key, (2, *grid))
    return {"contact": 0.3 + 0.2 * contact, "recovery": 0.1 + 0.1 * recovery}


class _Spread(eqx.Module):
    dt: Float[Array, ""]

    def __call__(
        self, x: Array, u: Array, west: Array, east: Array, north: Array, south: Array, rates: dict
    ) -> Array:
        infected, immune = x
        met = 0.6 * infected + 0.1 * (west[0] + east[0] + north[0] + south[0])
        caught = -(1 - infected - immune) * jnp.expm1(-self.dt * rates["contact"] * met)
        cured = -infected * jnp.expm1(-self.dt * (rates["recovery"] + 0.6 * u[0]))
        return jnp.stack([infected + caught - cured, immune + cured])


class _Burden(eqx.Module):
    dt: Float[Array, ""]

    def __call__(self, x: Array, u: Array, rates: dict) -> Array:
        return self.dt * (x[0] + 0.15 * u[0] ** 2)


def _final_cost(x: Array, rates: dict) -> Array:
    return 5 * x[0]
