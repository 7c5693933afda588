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
from .._grid.stencil import CENTRE, NEIGHBOURS, axis_of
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

    @property
    def sides(self) -> dict[str, list[int]]:
        """The components that the dynamics read of each neighbour that some cell has."""
        halo, found = self.halo, {}
        for index, (side, at) in enumerate(NEIGHBOURS.items(), 2):
            exists = halo.grid[axis_of(at)] > 1 or halo.periodic[axis_of(at)]
            if exists and (read := self.functions.dynamics.reads(index)):
                found[side] = read
        return found

    def jacobians(self, x: Field, u: Field) -> dict[str, Blocks]:
        names = ["A", "B", *NEIGHBOURS]
        used = {"A": CENTRE, "B": CENTRE} | {side: NEIGHBOURS[side] for side in self.sides}
        # In reverse mode, an infinite slope at a state outside the grid spoils no other block.
        slopes = jax.jacrev(self.functions.dynamics, tuple(map(names.index, used)))
        blocks = _over_cells(slopes, self._arguments(x[:-1], u), self.data)
        return {
            name: self._real(masked(self.halo.inside(at)[None], M, 0))
            for (name, at), M in zip(used.items(), blocks, strict=True)
        }

    def _moving(self, x: Field, u: Field, others: dict[str, Field]) -> Field:
        read = [others[side][:, k : k + 1] for side, some in self.sides.items() for k in some]
        return jnp.concatenate([x, u, *read], 1)

    def gathered(self, x: Field, u: Field) -> Field:
        """All that moves in each cell's arguments: x, u and its `sides`, one after another."""
        around = self.halo.around(x)
        return self._moving(x, u, {side: around(NEIGHBOURS[side]) for side in self.sides})

    def hessian(self, x: Field, u: Field, costate: Field) -> Blocks:
        """Of each cell's terms at each step, in what is `gathered` for it."""
        dynamics, cost, _ = self.functions
        reads = [self.sides.get(side, []) for side in NEIGHBOURS]

        def lagrangian(moving: list[Array], costate: Array, *given: Array) -> Array:
            entries = iter(moving)
            own = [jnp.stack([next(entries) for _ in range(len(a))]) for a in given[:2]]
            others = [
                jnp.stack([next(entries) if k in read else a[k] for k in range(len(a))])
                for read, a in zip(reads, given[2:6], strict=True)
            ]
            value = jnp.sum(costate * dynamics(*own, *others, *given[6:]))
            return value if cost is None else value + cost(*own, *given[6:])

        def gradient(moving: Field) -> Field:
            def of_cell(moving: Array, *rest: Array) -> Array:
                return jnp.stack(jax.grad(lagrangian)(list(moving), *rest))

            return _over_cells(of_cell, (moving, costate, *given), self.data)

        given = self._arguments(x[:-1], u)
        moving = self._moving(given[0], given[1], dict(zip(NEIGHBOURS, given[2:], strict=True)))
        moving = vary(moving, like=(costate, self))
        product, size = jax.linearize(gradient, moving)[1], moving.shape[1]
        # One column after another, so that no intermediate result is larger than the gradient's.
        units = jnp.eye(size, dtype=x.dtype)[:, None, :, None, None]
        H = jnp.moveaxis(lax.map(lambda unit: product(jnp.zeros_like(moving) + unit), units), 0, 1)
        inside = self.gathered(*(jnp.ones_like(a[:1]) for a in given[:2])) > 0
        return self._real(jnp.where(inside[:, None] & inside[:, :, None], contiguous(H), 0))

    def final_hessian(self, x: Field) -> Blocks | None:
        final = self.functions.final_cost
        return None if final is None else self._real(self._at_the_end(jax.hessian(final), x))


class Terms(eqx.Module):
    """The cost and the costate times the next state, as a function of the lowered unknowns."""

    cells: Cells
    sizes: tuple[int, int, int] = eqx.field(static=True)  # T, n and m
    in_changes: bool = eqx.field(static=True)  # whether the lowered inputs are changes

    @staticmethod
    def of(functions: Functions, data: list[Array], given: Stages) -> "Terms":
        cells = Cells.of(functions, data, given.data, given.halo)
        return Terms(cells, (given.T, *given.sizes), has_bounds(given.data, "du"))

    def linear_variables(self, x: Field, u: Field) -> tuple[Field, Field]:
        """The user's states and inputs."""
        T, n, m = self.sizes
        return x[: T + 1, :n], u[:T] + x[:T, -m:] if self.in_changes else u[:T]

    def variables(self, point: Point) -> tuple[Field, Field, Field]:
        """Those, and the costate of each step."""
        (T, n, m), (x, u) = self.sizes, self.linear_variables(point.x, point.u)
        if self.in_changes:
            # The value is that of the copy, which obeys every limit exactly.
            u = lax.stop_gradient(point.x[1 : T + 1, -m:]) + (u - lax.stop_gradient(u))
        return x, u, point.costate[1 : T + 1, :n]

    def with_costs(self, point: Point) -> tuple[Float[Array, ""], Float[Array, "T+1 K N"]]:
        x, u, costate = self.variables(point)
        costs, moved = self.cells.costs(x, u), self.cells.next_state(x[:-1], u)
        return jnp.sum(costs) + jnp.sum(materialise(costate * moved)), costs

    def __call__(self, point: Point) -> Float[Array, ""]:
        return self.with_costs(point)[0]
