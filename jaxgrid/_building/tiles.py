"""Cut a grid into separate problems that one `vmap` solves, and put their plans together."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._grid.blocks import largest
from .._grid.stencil import NEIGHBOURS
from .._lq.grid_lq import GridLQ, table_of
from .._lq.solution import Solution
from .._problem.parts import Data
from .._problem.results import RESULTS
from .._problem.shapes import as_pair, as_real, check_type
from .._problem.table import Table, edge_name, neighbour_states, parts_of


def _cut(array: Array, counts: tuple[int, int]) -> Array:
    """From (time, K, N, ...) to (tile, time, rows, columns, ...). Shared axes stay shared."""
    # The columns are axis 2; once they are stacked in front, so are the rows.
    for count in counts[::-1]:
        array = jnp.stack([array] * count if array.shape[2] == 1 else jnp.split(array, count, 2))
    return array.reshape(-1, *array.shape[2:])


def split_tiles(
    problem: GridLQ, x: Data, *, tile: tuple[int, int]
) -> tuple[GridLQ, Float[Array, "tiles rows columns n"]]:
    """Cut `problem` into equal tiles, each of which takes its neighbours' states from `x`.

    The tiles are separate problems. Each ignores its effect on the others, so together they do
    not give the whole grid's optimum, even if `x` is its optimal trajectory.

    Args:
        problem: The whole grid.
        x: A trajectory, `(T+1, K, N, n)`.
        tile: The rows and columns of a tile. They must divide the grid's.

    Returns:
        The tiles' problems and initial states, stacked row by row for `jax.vmap`.
    """
    check_type("problem", problem, GridLQ)
    grid, tile, x = problem.grid, as_pair("tile", tile), as_real("x", x)
    if grid[0] % tile[0] or grid[1] % tile[1]:
        raise ValueError(f"tile: expected sizes that divide the grid {grid}, got {tile}.")
    table, counts = table_of(problem), (grid[0] // tile[0], grid[1] // tile[1])
    if x.shape != (shape := (problem.horizon + 1, *grid, table["A"].shape[-1])):
        raise ValueError(f"x: expected a trajectory of shape {shape}, got {x.shape}.")

    for side, offset in NEIGHBOURS.items():
        axis, name = 2 - abs(offset[0]), edge_name(side)
        width, beside = tile[axis - 1], neighbour_states(x[:-1], table.get(name, 0), side)
        first = 0 if sum(offset) < 0 else width - 1
        table[name] = jax.lax.slice_in_dim(beside, first, None, width, axis)

    def build(table: Table) -> GridLQ:
        return GridLQ(**parts_of(table), grid=tile, horizon=problem.horizon)

    tiles = jax.vmap(build)({name: _cut(array, counts) for name, array in table.items()})
    return tiles, _cut(x[:1], counts)[:, 0]


def stitch_tiles(solutions: Solution, *, grid: tuple[int, int]) -> Solution:
    """Put the stacked solutions of `split_tiles`' problems back on the grid.

    `cost` is the tiles' sum, `steps` and `residual` their largest, and `result` their first
    failure. All four describe the tiles' problems, not the whole grid's.
    """
    check_type("solutions", solutions, Solution)
    (K, N), shape = as_pair("grid", grid), solutions.x.shape
    if len(shape) != 5 or K % shape[2] or N % shape[3] or shape[0] * shape[2] * shape[3] != K * N:
        raise ValueError(
            f"solutions: expected x of shape (tiles, T+1, rows, columns, n), with tiles that cover "
            f"the grid {(K, N)}; got {shape}."
        )

    def join(field: Array) -> Array:
        field = field.reshape(K // shape[2], N // shape[3], *field.shape[1:])
        return field.transpose(2, 0, 3, 1, 4, 5).reshape(-1, K, N, field.shape[-1])

    worst = functools.partial(jnp.take, indices=jnp.argmax(solutions.result != RESULTS.successful))
    fields = ("x", "u", "costate", "x_multiplier", "u_multiplier")
    return Solution(
        **{name: jax.tree.map(join, getattr(solutions, name)) for name in fields},
        cost=jnp.sum(solutions.cost),
        result=jax.tree.map(worst, solutions.result),
        steps=solutions.steps.max(),
        residual=jnp.where(
            jnp.isnan(solutions.residual).any(), jnp.nan, largest(solutions.residual)
        ),
    )
