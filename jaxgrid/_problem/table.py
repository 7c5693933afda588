"""A problem's arrays in one flat table, checked, each with the axes (time, K, N, ...)."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._grid.stencil import NEIGHBOURS
from .parts import Boundary, Bounds, Cost, Dynamics, state_and_input_sizes
from .shapes import Shapes, check_type

Table = dict[str, Array]

# What has T+1 times.
WITH_STATE = ("Q", "q", "x_ref", "x_min", "x_max", "x_penalty")
BOUNDS = ("u_min", "u_max", "x_min", "x_max", "x_penalty")
MATRICES = ("A", "B", *NEIGHBOURS, "Q", "R", "S", "Q_final")


def edge_name(side: str) -> str:
    return f"boundary.{side}"


def tabulate(
    dynamics: Dynamics, cost: Cost, boundary: Boundary, bounds: Bounds, shapes: Shapes
) -> Table:
    check_type("dynamics", dynamics, Dynamics)
    check_type("cost", cost, Cost)
    check_type("boundary", boundary, Boundary)
    check_type("bounds", bounds, Bounds)
    n, m = state_and_input_sizes(dynamics)
    table = {}

    def add(part: Any, names: str, check: Any, *sizes: int) -> None:
        for name in names.split():
            if (value := getattr(part, name)) is not None:
                time = None if name == "Q_final" else "T+1" if name in WITH_STATE else "T"
                table[name] = check(name, value, *sizes, time)

    add(dynamics, "A west east north south", shapes.matrix, n, n)
    add(dynamics, "B", shapes.matrix, n, m)
    add(dynamics, "offset", shapes.vector, n)
    add(cost, "Q Q_final", shapes.weight, n)
    add(cost, "R", shapes.weight, m)
    add(cost, "S", shapes.matrix, n, m)
    add(cost, "q x_ref", shapes.vector, n)
    add(cost, "r u_ref", shapes.vector, m)
    add(bounds, "x_min x_max x_penalty", shapes.vector, n)
    add(bounds, "u_min u_max", shapes.vector, m)
    for side, offset in NEIGHBOURS.items():
        if (value := getattr(boundary, side)) is not None:
            table[edge_name(side)] = shapes.edge(edge_name(side), value, n, abs(offset[0]))
    return table


def parts_of(table: Table) -> dict[str, Any]:
    """The inverse of `tabulate`, as arguments for `GridLQ`."""

    def part(kind: type) -> Any:
        return kind(**{f.name: table[f.name] for f in dataclasses.fields(kind) if f.name in table})

    edges = {
        side: jnp.squeeze(table[edge_name(side)], 2 - abs(offset[0]))
        for side, offset in NEIGHBOURS.items()
        if edge_name(side) in table
    }
    parts = {"dynamics": part(Dynamics), "cost": part(Cost), "bounds": part(Bounds)}
    return parts | {"boundary": Boundary(**edges)}


def neighbour_states(x: Float[Array, "time K N n"], edge: Array | float, side: str) -> Array:
    """For each cell, the state on that side of it; outside the grid, a table's `edge`."""
    axis, step = 2 - abs(NEIGHBOURS[side][0]), sum(NEIGHBOURS[side])
    outer = jnp.zeros_like(lax.index_in_dim(x, 0, axis)) + edge
    inner = lax.slice_in_dim(x, *((0, -1) if step < 0 else (1, None)), axis=axis)
    return jnp.concatenate([outer, inner][::-step], axis)
