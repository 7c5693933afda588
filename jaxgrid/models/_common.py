"""What the models share."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._problem.shapes import as_count


def grid_of(K: int, N: int) -> tuple[int, int]:
    return as_count("K", K), as_count("N", N)


def checked(key: Any) -> Any:
    if not isinstance(key, jax.Array):
        raise TypeError(f"key: expected a JAX key such as jax.random.key(0), got {key!r}.")
    return key


def blocks(rows: list[list[Any]], grid: tuple[int, int]) -> Float[Array, "K N a b"]:
    """A matrix for each cell, from entries that are numbers or `(K, N)` arrays."""
    return jnp.stack([jnp.stack([jnp.full(grid, v, float) for v in row], -1) for row in rows], -2)


def all_sides(block: Array) -> dict[str, Array]:
    return dict.fromkeys(("west", "east", "north", "south"), block)
