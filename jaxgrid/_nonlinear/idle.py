"""Values at which a model's functions can be expected to have a value and a slope."""

import jax.numpy as jnp

from .._constrained import constants
from .._grid.blocks import Field
from .._problem.table import Table, absent_value


def inside(value: Field, low: Field | float, high: Field | float) -> Field:
    """A model may have no value or no slope on a bound itself."""

    def room(bound: Field | float) -> Field:
        room = constants.INSIDE * jnp.minimum(high - low, jnp.maximum(jnp.abs(bound), 1))
        return jnp.where(jnp.isfinite(room), room, 0)

    return jnp.clip(value, low + room(low), high - room(high))


def range_of(table: Table, key: str) -> list[Field | float]:
    return [table.get(name, absent_value(name)) for name in (f"{key}_min", f"{key}_max")]


def first_input(table: Table) -> Field:
    """For a table with the grid last."""
    held = table.get("u_previous", table.get("u_ref", jnp.zeros_like(table["B"][:, 0])))
    return inside(held, *range_of(table, "u"))
