import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .. import Cost, Dynamics, GridLQ
from .._problem.shapes import as_count
from ._common import Grid, all_sides, blocks, model, uniform


def heat(
    K: int, N: int, horizon: int, *, key: PRNGKeyArray, dt: float = 0.2, spacing: int = 4
) -> GridLQ:
    """A plate with one heater in each `spacing` x `spacing` patch, and edges at the boundary's.

    The state is the temperature. Each cell's diffusivity is uniform in (0.8, 1.2). Q = 1 and
    R = 0.1.
    """
    return model(_physics, K, N, horizon, key, dt, as_count("spacing", spacing))


def _physics(grid: Grid, key: PRNGKeyArray, spacing: int) -> tuple[Dynamics, Cost]:
    diffusivity = uniform(key, grid, 0.8, 1.2)
    rows, columns = (jnp.arange(size) % spacing == min(spacing, size) // 2 for size in grid)
    continuous = Dynamics(
        blocks([[-4 * diffusivity]], grid),
        blocks([[rows[:, None] & columns[None, :]]], grid),
        **all_sides(blocks([[diffusivity]], grid)),
    )
    return continuous, Cost(jnp.eye(1), 0.1 * jnp.eye(1))
