"""What the models share."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .. import Cost, Dynamics, GridLQ, discretise
from .._building.discretise import as_sample_time
from .._grid.blocks import materialise
from .._problem.shapes import as_count

Grid = tuple[int, int]
# From the grid, a key and any further sizes: the continuous-time dynamics, and the cost.
Physics = Callable[..., tuple[Dynamics, Cost]]


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _parts(
    physics: Physics, grid: Grid, sizes: tuple[int, ...], key: PRNGKeyArray, dt: Array
) -> tuple[Dynamics, Cost]:
    continuous, cost = physics(grid, key, *sizes)
    return discretise(continuous, dt), cost


def model(
    physics: Physics, K: int, N: int, horizon: int, key: Any, dt: float, *sizes: int
) -> GridLQ:
    """The problem, from one compiled program."""
    grid = as_count("K", K), as_count("N", N)
    if not isinstance(key, jax.Array):
        raise TypeError(f"key: expected a JAX key such as jax.random.key(0), got {key!r}.")
    parts = _parts(physics, grid, sizes, key, as_sample_time(dt))
    return GridLQ(*parts, grid=grid, horizon=horizon)


def uniform(key: PRNGKeyArray, shape: tuple[int, ...], low: float = 0, high: float = 1) -> Array:
    # Drawn in one row, the same numbers compile in a fraction of the time.
    row = jax.random.uniform(key, (math.prod(shape),), minval=low, maxval=high)
    return materialise(row).reshape(shape)


def blocks(rows: list[list[Any]], grid: Grid) -> Float[Array, "K N a b"]:
    """A matrix for each cell, from entries that are numbers or `(K, N)` arrays."""
    return jnp.stack([jnp.stack([jnp.full(grid, v, float) for v in row], -1) for row in rows], -2)


def all_sides(block: Array) -> dict[str, Array]:
    return dict.fromkeys(("west", "east", "north", "south"), block)
