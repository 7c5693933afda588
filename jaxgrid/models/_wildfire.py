import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import Bounds, GridNLP, Outputs
from .._grid.programs import compiled
from .._problem.parts import Data
from .._problem.shapes import as_real
from ._common import Grid, checked, uniform


def wildfire(
    K: int,
    N: int,
    horizon: int,
    *,
    key: PRNGKeyArray,
    dt: float = 1.0,
    wind: Data = (0.0, 1.0),
    crews: Float[ArrayLike, ""] = 20.0,
    crew_hours: Float[ArrayLike, ""] = 150.0,
) -> GridNLP:
    """A fire that spreads under wind, and crews that put it out. `dt` is in hours.

    The state is the burning share of a cell, and the share that no longer can burn. The input is
    the number of crews in the cell, up to 3. Fire spreads to a cell's fuel at its dryness, uniform
    in (0.7, 1.3), times 0.3 of its own burning share and 0.12 of each neighbour's, over 1 + crews.
    A neighbour counts exp(w) times, where w is the part of `wind` that blows from it; `wind` is
    (southwards, eastwards). Fire dies at a rate of 0.25 + crews.

    An hour costs the burning share times the cell's value, plus 0.01 crews². The value is 1, and
    rises to 10 in a town three quarters of the way to the east. What burns at the end costs five
    hours more. The two outputs are totals: at most `crews` work at once, and `crew_hours` in all.
    """
    grid, step = checked(K, N, key, dt)
    if (wind := as_real("wind", wind)).shape != (2,):
        raise ValueError(f"wind: expected (southwards, eastwards), got shape {wind.shape}.")
    none, cells = [[0, 0]], ("rows", "columns")
    return GridNLP(
        _Spread(step, wind),
        _Loss(step),
        final_cost=_final_cost,
        grid=grid,
        horizon=horizon,
        states=2,
        inputs=1,
        cell_data=_terrain(grid, key),
        bounds=Bounds(u_min=0, u_max=3),
        outputs=(
            Outputs(none, D=[[1]], sum_over=cells, y_max=as_real("crews", crews)),
            Outputs(
                none,
                D=step[None, None],
                sum_over=("time", *cells),
                y_max=as_real("crew_hours", crew_hours),
            ),
        ),
    )


@compiled
def _terrain(grid: Grid, key: PRNGKeyArray) -> dict[str, Float[Array, "K N"]]:
    rows, columns = ((jnp.arange(size) + 0.5) / size for size in grid)
    distance = jnp.hypot(rows[:, None] - 0.5, columns[None] - 0.75)
    return {
        "dryness": uniform(key, grid, 0.7, 1.3),
        "value": 1 + 9 * jnp.exp(-((distance / 0.15) ** 2)),
    }


class _Spread(eqx.Module):
    dt: Float[Array, ""]
    wind: Float[Array, "2"]

    def __call__(
        self, x: Array, u: Array, west: Array, east: Array, north: Array, south: Array, land: dict
    ) -> Array:
        (burning, spent), (southwards, eastwards) = x, jnp.exp(self.wind)
        blown = (
            west[0] * eastwards
            + east[0] / eastwards
            + north[0] * southwards
            + south[0] / southwards
        )
        heat = land["dryness"] * (0.3 * burning + 0.12 * blown) / (1 + u[0])
        lit = -(1 - burning - spent) * jnp.expm1(-self.dt * heat)
        out = -burning * jnp.expm1(-self.dt * (0.25 + u[0]))
        return jnp.stack([burning + lit - out, spent + out])


class _Loss(eqx.Module):
    dt: Float[Array, ""]

    def __call__(self, x: Array, u: Array, land: dict) -> Array:
        return self.dt * (land["value"] * x[0] + 0.01 * u[0] ** 2)


def _final_cost(x: Array, land: dict) -> Array:
    return 5 * land["value"] * x[0]
