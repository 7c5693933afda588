"""The user's functions over one device's cells: what they add to a linear problem's Lagrangian."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._grid.blocks import Blocks, Field, at_time, contiguous, materialise, pad_time
from .._grid.halo import Halo
from .._grid.loops import vary
from .._grid.stencil import NEIGHBOURS, axis_of
from .._grid.traced import Traced
from .._problem.stages import Stages, masked
from .._problem.system import Point
from .._problem.table import Table, edge_name, has_bounds
from .start import first_input


class Functions(NamedTuple):
    dynamics: Traced
    cost: Traced | None
    final_cost: Traced | None


def _over_cells(function: Callable[..., Any], fields: tuple[Field, ...], data: list[Array]) -> Any:
    """`function(*vectors, *data)` at every time and cell, with the grid last.

    `data` has the axes (time, K, N, ...), of which any may be 1.
    """

    def mapped(*values: Array) -> Any:
        return function(*vary(values))

    for axis, inward, outward in [(2, 1, -1), (1, 1, -2), (0, 0, 0)]:
        varies = [None if leaf.shape[axis] == 1 else 0 for leaf in data]
        mapped = jax.vmap(mapped, (*[inward] * len(fields), *varies), outward)
    shared = ([axis for axis in range(3) if leaf.shape[axis] == 1] for leaf in data)
    found = mapped(*fields, *map(lax.squeeze, data, shared))
    return jax.tree.map(contiguous, found)


class Cells(eqx.Module):
    """The functions, on the user's own states and inputs."""

    functions: Functions
    data: list[Array]  # the leaves of `cell_data` and `forecast`
    edges: Table
    idle: tuple[Field, Field] | None  # a state and an input for the cells that pad a tile
    halo: Halo = eqx.field(static=True)

    @staticmethod
    def of(functions: Functions, data: list[Array], table: Table, halo: Halo) -> "Cells":
        """For a table with the grid last."""
        edges = {side: table[edge_name(side)] for side in NEIGHBOURS if edge_name(side) in table}
        idle = lax.stop_gradient((table["x0"], first_input(table))) if halo.padded else None
        return Cells(functions, data, edges, idle, halo)

    def _padded(self, field: Field, kind: int = 0) -> Field:
        """The functions may have no value at the zeros that pad a tile."""
        inside = self.halo.inside()[None]
        return field if self.idle is None else masked(inside, field, self.idle[kind])

    def _real(self, field: Array) -> Array:
        return masked(self.halo.inside()[None], field, 0) if self.halo.padded else field

    def _arguments(self, x: Field, u: Field) -> tuple[Field, ...]:
        """Those of the dynamics, at the times of these states."""
        around = self.halo.around(x)
        sides = [
            masked(self.halo.inside(at)[None], around(at), self.edges.get(side, 0))
            for side, at in NEIGHBOURS.items()
        ]
        return self._padded(x), self._padded(u, 1), *map(self._padded, sides)

    def _at_the_end(self, function: Callable[..., Any], x: Field) -> Any:
        return _over_cells(function, (self._padded(x[-1:]),), [leaf[-1:] for leaf in self.data])

    def next_state(self, x: Field, u: Field) -> Field:
        return self._real(_over_cells(self.functions.dynamics, self._arguments(x, u), self.data))

    def at_time(self, t: Int[Array, ""]) -> "Cells":
        timed = {"data": self.data, "edges": self.edges, "idle": self.idle}
        return dataclasses.replace(self, **jax.tree.map(lambda a: at_time(a, t)[None], timed))

    def costs(self, x: Field, u: Field) -> Float[Array, "T+1 K N"]:
        _, cost, final = self.functions
        found = jnp.zeros_like(x[:, 0])
        if cost is not None:
            fields = self._padded(x[:-1]), self._padded(u, 1)
            found += pad_time(_over_cells(cost, fields, self.data), 0, 1)
        if final is not None:
            found += pad_time(self._at_the_end(final, x), len(u), 0)
        return self._real(found)

    def jacobians(self, x: Field, u: Field) -> dict[str, Blocks]:
        """The blocks of the dynamics, without those of neighbours that play no part."""
        dynamics, halo = self.functions.dynamics, self.halo
        used = {"A": 0, "B": 1} | {
            side: index
            for index, (side, at) in enumerate(NEIGHBOURS.items(), 2)
            if dynamics.reads(index) and (halo.grid[axis_of(at)] > 1 or halo.periodic[axis_of(at)])
        }
        # In reverse mode, an infinite slope at a state outside the grid spoils no other block.
        slopes = jax.jacrev(dynamics, tuple(used.values()))
        blocks = _over_cells(slopes, self._arguments(x[:-1], u), self.data)
        return {
            name: self._real(masked(halo.inside(NEIGHBOURS.get(name, (0, 0)))[None], M, 0))
            for name, M in zip(used, blocks, strict=True)
        }

    def hessians(self, x: Field, u: Field, costate: Field) -> dict[str, Blocks]:
        """The Lagrangian's second derivatives in each cell's own arguments, where finite."""
        (dynamics, cost, final), n = self.functions, x.shape[1]

        def lagrangian(own: Array, costate: Array, *others: Array) -> Array:
            value = jnp.sum(costate * dynamics(own[:n], own[n:], *others))
            return value if cost is None else value + cost(own[:n], own[n:], *others[4:])

        state, inputs, *sides = self._arguments(x[:-1], u)
        fields = jnp.concatenate([state, inputs], 1), costate, *sides
        H = _over_cells(jax.hessian(lagrangian), fields, self.data)
        Q = pad_time(H[:, :n, :n], 0, 1)
        if final is not None:
            Q += pad_time(self._at_the_end(jax.hessian(final), x), len(u), 0)
        blocks = {"Q": Q, "S": H[:, :n, n:], "R": H[:, n:, n:]}
        return {name: self._real(jnp.where(jnp.isfinite(M), M, 0)) for name, M in blocks.items()}


class Terms(eqx.Module):
    """The cost and the costate times the next state, as a function of the lowered unknowns."""

    cells: Cells
    sizes: tuple[int, int, int] = eqx.field(static=True)  # T, n and m
    in_changes: bool = eqx.field(static=True)  # whether the lowered inputs are changes

    @staticmethod
    def of(functions: Functions, data: list[Array], given: Stages) -> "Terms":
        cells = Cells.of(functions, data, given.data, given.halo)
        return Terms(cells, (given.T, *given.sizes), has_bounds(given.data, "du"))

    def variables(self, point: Point) -> tuple[Field, Field, Field]:
        """The user's states and inputs, and the costate of each step."""
        T, n, m = self.sizes
        u = point.u[:T]
        if self.in_changes:
            # The value is that of the copy, which obeys every limit exactly.
            u += point.x[:T, -m:]
            u = lax.stop_gradient(point.x[1 : T + 1, -m:]) + (u - lax.stop_gradient(u))
        return point.x[: T + 1, :n], u, point.costate[1 : T + 1, :n]

    def with_costs(self, point: Point) -> tuple[Float[Array, ""], Float[Array, "T+1 K N"]]:
        x, u, costate = self.variables(point)
        costs, moved = self.cells.costs(x, u), self.cells.next_state(x[:-1], u)
        return jnp.sum(costs) + jnp.sum(materialise(costate * moved)), costs

    def __call__(self, point: Point) -> Float[Array, ""]:
        return self.with_costs(point)[0]
