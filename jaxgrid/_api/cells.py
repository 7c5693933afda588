"""Build a problem from cells that differ in size, or cut one into tiles that one `vmap` solves."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float

from .._jax.trees import is_weak, weakly_typed
from .._linalg.blocks import largest, total
from .._linalg.fields import repeated
from .._ocp.data import StageData
from .._ocp.limits import NO_BOX
from .._ocp.results import RESULTS
from .._topology.grid import NEIGHBOURS, Offset, axis_of
from .grid_lq import GridLQ
from .parts import (
    LEFT_LINKS,
    LINKS,
    MATRICES,
    ON_NEXT,
    WITH_STATE,
    Boundary,
    Bounds,
    Cost,
    Data,
    Dynamics,
    Outputs,
    output_size,
)
from .problem import stages_of
from .shapes import as_count, as_pair, as_periodic, as_real, check_type, optional_real
from .solution import Solution
from .stages import each_output, neighbour_states, parts_of

Cell = Mapping[str, Any] | None
_Sizes = tuple[tuple[int, ...], ...]

_WEIGHTS = ("Q", "R", "Q_final")
_AXES = {"A": "nn", "B": "nm", "Q": "nn", "R": "mm", "S": "nm", "Q_final": "nn"}
_AXES |= dict.fromkeys([*NEIGHBOURS, *ON_NEXT], "nn") | dict.fromkeys(LINKS, "nm")
_AXES |= dict.fromkeys(["offset", "q", "x_ref", "x_min", "x_max", "x_penalty", "x_l1_penalty"], "n")
_AXES |= dict.fromkeys(["r", "u_ref", "u_min", "u_max", "du_min", "du_max"], "m")


class Layout(eqx.Module):
    """Converts between padded arrays and each cell's own vectors.

    Attributes:
        n: Each cell's number of states, by row and column; 0 if it is absent.
        m: Each cell's number of inputs.
    """

    n: _Sizes = eqx.field(static=True)
    m: _Sizes = eqx.field(static=True)

    def pack(self, states: Sequence[Sequence[Data | None]]) -> Float[Array, "K N n"]:
        """A padded state, such as x0, from rows of each cell's own (`None` if it is absent)."""
        if [len(row) for row in states] != [len(row) for row in self.n]:
            raise ValueError(
                f"states: expected {len(self.n)} rows of {len(self.n[0])} cells, "
                f"got rows of {[len(row) for row in states]}."
            )
        vectors = []
        for (i, j), size in np.ndenumerate(self.n):
            state = states[i][j]
            vectors.append(
                as_real(f"states[{i}][{j}]", np.zeros(0, int) if state is None else state)
            )
            if vectors[-1].shape != (size,):
                raise ValueError(
                    f"states[{i}][{j}]: expected shape ({size},), got {vectors[-1].shape}."
                )
        timed = [vector[None] for vector in vectors]
        return _stack(timed, np.shape(self.n), (np.max(self.n),), 0)[0]

    def states(self, x: Float[Array, "... K N n"]) -> list[list[Array | None]]:
        """Each cell's own part of a padded state or costate; `None` if it is absent."""
        return self._own("x", x, self.n)

    def inputs(self, u: Float[Array, "... K N m"]) -> list[list[Array | None]]:
        """Each cell's own part of a padded input; `None` if it is absent."""
        return self._own("u", u, self.m)

    def _own(self, name: str, field: Array, sizes: _Sizes) -> list[list[Array | None]]:
        shape = (*np.shape(sizes), max(int(np.max(sizes)), 1))
        if jnp.shape(field)[-3:] != shape:
            raise ValueError(f"{name}: expected last axes {shape}, got shape {jnp.shape(field)}.")
        return [
            [field[..., i, j, :size] if self.n[i][j] else None for j, size in enumerate(row)]
            for i, row in enumerate(sizes)
        ]


def _stack(values: list[Any], grid: tuple[int, ...], item: tuple[int, ...], fill: float) -> Array:
    """Pad each cell's (time, ...) array, or None, and stack them as (time, K, N, ...)."""
    given = [value for value in values if value is not None]
    # NumPy is far quicker on thousands of small arrays, but cannot take tracers.
    xp: Any = jnp if any(isinstance(value, Tracer) for value in given) else np
    times = max((len(value) for value in given), default=1)
    dtype = jnp.result_type(*given, 0.0)
    padded = []
    for value in values:
        value = xp.asarray(np.zeros((1,) + (0,) * len(item)) if value is None else value, dtype)
        room = [(0, 0)] + [(0, a - b) for a, b in zip(item, value.shape[1:], strict=True)]
        padded.append(xp.broadcast_to(xp.pad(value, room, constant_values=fill), (times, *item)))
    stacked = jnp.asarray(xp.stack(padded, 1).reshape(times, *grid, *item))
    return weakly_typed(stacked) if all(map(is_weak, given)) else stacked


def _read(where: str, cell: Cell) -> dict[str, Array]:
    if cell is None:
        return {}
    if not isinstance(cell, Mapping):
        raise TypeError(f"{where}: expected a dict or None, got {type(cell).__name__}.")
    if unknown := sorted(cell.keys() - {*_AXES, "outputs"}):
        raise ValueError(f"{where}: expected keys among {[*_AXES, 'outputs']}, got {unknown}.")
    arrays = {k: as_real(f"{where}['{k}']", cell[k]) for k in _AXES if cell.get(k) is not None}
    for name in ("A", "B"):
        if name in arrays and arrays[name].ndim not in (2, 3):
            raise ValueError(
                f"{where}['{name}']: expected a matrix, got shape {arrays[name].shape}."
            )
    needed = {"A", "Q", "R"} if "B" in arrays and arrays["B"].size else {"A", "Q"}
    if missing := sorted(needed - arrays.keys()):
        raise ValueError(f"{where}: expected the keys {sorted(needed)}, but {missing} are missing.")
    return arrays


def _checked(where: str, name: str, value: Array, item: tuple[int, ...], times: int) -> Array:
    """One cell's array, with a time axis."""
    if name in _WEIGHTS and value.shape in [(), item[:1]]:
        value = jnp.diag(jnp.broadcast_to(value, item[:1]))
    elif value.ndim == 0 and len(item) == 1:
        value = jnp.full(item, value)
    if value.shape not in [item, (1, *item), (times, *item)]:
        raise ValueError(
            f"{where}: expected shape {item}, or {(times, *item)} over time; got {value.shape}."
        )
    return value if value.ndim > len(item) else value[None]


def _no_effect(name: str) -> float:
    """The entry of this field that has none."""
    absent = zip(("min", "max", "penalty"), NO_BOX, strict=False)
    return next((k for end, k in absent if name.endswith(end) and "l1" not in name), 0)


def _with_penalties(names: set[str]) -> list[str]:
    """Beside an L1 penalty, the quadratic one says which cells' bounds are hard."""
    return sorted(names | {name.replace("l1_", "") for name in names})


def _field(cell: Mapping[str, Any], name: str) -> Any:
    """A cell that has only an L1 penalty has a quadratic one of zero."""
    l1 = cell.get(name.replace("penalty", "l1_penalty")) if name.endswith("penalty") else None
    return jnp.zeros_like(l1) if cell.get(name) is None and l1 is not None else cell.get(name)


def _part(kind: type, arrays: dict[str, Array]) -> Any:
    return kind(**{f.name: arrays[f.name] for f in dataclasses.fields(kind) if f.name in arrays})


def _last(Q: Array | None) -> Array | None:
    return Q[-1] if Q is not None and Q.ndim == 3 else Q


def _read_outputs(where: str, cell: Cell) -> tuple[Outputs, ...]:
    given = None if cell is None else cell.get("outputs")
    outputs = each_output(tuple(given) if isinstance(given, list) else given)
    for part in outputs:
        check_type(f"{where}['outputs']", part, Outputs)
        if part.sum_over or part.V is not None:
            raise ValueError(
                f"{where}['outputs']: expected a cell's own, got one with sum_over or V. Add that "
                "to the whole problem, with problem.replace(outputs=...)."
            )
    return outputs


class _Padder(NamedTuple):
    """Pads the arrays of each cell, which are given row by row."""

    sizes: dict[str, np.ndarray]  # of each cell, for each letter of `_AXES`
    T: int
    periodic: tuple[bool, bool]

    def widest(self, axis: str) -> int:
        return max(int(self.sizes[axis].max()), 1)

    def _own(
        self, name: str, axes: str, at: tuple[int, int], value: Array
    ) -> tuple[int, ...] | None:
        """The shape that a cell's array should have; None if it is for an absent neighbour."""
        item, grid = [int(self.sizes[axis][at]) for axis in axes], self.sizes["n"].shape
        if (offset := (NEIGHBOURS | LINKS | LEFT_LINKS).get(name)) is not None:
            there = np.add(at, offset)
            there = tuple(np.where(self.periodic, there % grid, there))
            if not all(0 <= index < size for index, size in zip(there, grid, strict=True)):
                item[1] = min(jnp.atleast_1d(value).shape[-1], self.widest(axes[1]))
            elif self.sizes["n"][there] == 0:
                return None
            else:
                item[1] = int(self.sizes[axes[1]][there])
        return tuple(item)

    def __call__(
        self, label: str, name: str, axes: str, values: Sequence[Array | None], times: int
    ) -> Array:
        """`label` is what follows a cell's own name in an error."""
        grid, checked = self.sizes["n"].shape, []
        for (i, j), value in zip(np.ndindex(grid), values, strict=True):
            item = None if value is None else self._own(name, axes, (i, j), value)
            where = f"cells[{i}][{j}]{label}"
            if item is None or value is None:
                checked.append(None)
            else:
                checked.append(_checked(where, name, value, item, times))
        array = _stack(checked, grid, tuple(map(self.widest, axes)), _no_effect(name))
        if name in (*_WEIGHTS, "E"):
            # Padding gets a diagonal like the others', so that it does not spoil the scaling.
            peak = jax.lax.stop_gradient(largest(jnp.abs(array), (0, 1, 2, 3)))
            padding = np.arange(array.shape[-1]) >= self.sizes[axes[0]][None, ..., None]
            added = padding[..., None] & np.eye(array.shape[-1], dtype=bool)
            padded = array + jnp.where(
                added, jnp.where(peak > 0, peak, 1)[None, None, None, None], 0
            )
            array = weakly_typed(padded) if is_weak(array) else padded
        return array if len(array) > 1 else array[0]


def _padded_outputs(pad: _Padder, index: int, parts: list[Outputs | None]) -> Outputs:
    given = [part for part in parts if part is not None]
    rows = [0 if part is None else output_size(part) for part in parts]
    pad = pad._replace(sizes=pad.sizes | {"p": np.reshape(rows, pad.sizes["n"].shape)})
    # A cell without inputs cannot give a D, but one with inputs shows by it which times it means.
    kinds = {
        part.D is None
        for part, m in zip(parts, pad.sizes["m"].flat, strict=True)
        if part is not None and m
    }
    if len(kinds) > 1:
        raise ValueError(
            f"cells: expected output {index} to have a D in all cells with inputs or in none, "
            "since D decides at which times it counts; got both."
        )
    times, arrays = pad.T + all(part.D is None for part in given), {}
    names = {name for part in given for name, value in vars(part).items() if eqx.is_array(value)}
    for name in _with_penalties(names):
        axes = "p" + ("m" if name == "D" else "n" if name in MATRICES else "")
        values = [None if part is None else _field(vars(part), name) for part in parts]
        arrays[name] = pad(f"['outputs'].{name}", name, axes, values, times)
    return Outputs(**arrays)


def from_cells(
    cells: Sequence[Sequence[Cell]],
    *,
    horizon: int,
    boundary: Boundary | None = None,
    periodic: tuple[bool, bool] = (False, False),
) -> tuple[GridLQ, Layout]:
    """Build a problem from cells of different sizes, by padding them to the largest.

    Padded states, inputs and outputs are detached from the rest, and are zero in every solution.

    Args:
        cells: Rows of cells. A cell is `None` if it is absent, or a dict with the arguments of
            `Dynamics`, `Cost` and `Bounds` in its own sizes, each with an optional leading time
            axis. Leave out `B` and `R` if it has no input. A neighbour's block has as many columns
            as that neighbour has states, or inputs; an absent neighbour counts as zero. Under
            "outputs" it may have an `Outputs` in its own sizes, or a tuple of them; those in the
            same position become one of the problem's.
        horizon: T.
        boundary: The states outside the grid, in the padded size.
        periodic: Which axes are rings.
    """
    T, widths = as_count("horizon", horizon), [len(row) for row in cells]
    if len(set(widths)) != 1 or all(cell is None for row in cells for cell in row):
        raise ValueError(
            f"cells: expected equal rows with at least one cell, got rows of {widths}."
        )
    grid = len(widths), widths[0]
    named = {f"cells[{i}][{j}]": cells[i][j] for i, j in np.ndindex(grid)}
    read = [_read(where, cell) for where, cell in named.items()]
    sizes = {
        axis: np.reshape([c[name].shape[-1] if name in c else 0 for c in read], grid)
        for axis, name in [("n", "A"), ("m", "B")]
    }
    pad, arrays = _Padder(sizes, T, as_periodic(periodic)), {}
    for name in _with_penalties({"B", "R"}.union(*read)):
        values = [_field(cell, name) for cell in read]
        if name == "Q_final":
            values = [cell.get(name, _last(cell.get("Q"))) for cell in read]
        if name == "E":
            ones = {n: jnp.eye(n, dtype=int) for n in set(sizes["n"].flat)}
            values = [c.get(name, ones[n]) for c, n in zip(read, sizes["n"].flat, strict=True)]
        times = 1 if name == "Q_final" else T + (name in WITH_STATE)
        arrays[name] = pad(f"['{name}']", name, _AXES[name], values, times)

    columns = itertools.zip_longest(*(_read_outputs(where, cell) for where, cell in named.items()))
    outputs = tuple(_padded_outputs(pad, index, list(parts)) for index, parts in enumerate(columns))
    several = any(isinstance((cell or {}).get("outputs"), tuple | list) for cell in named.values())
    parts = {
        "dynamics": _part(Dynamics, arrays),
        "cost": _part(Cost, arrays),
        "bounds": _part(Bounds, arrays),
        "boundary": boundary,
        "outputs": outputs if several else next(iter(outputs), None),
    }
    problem = GridLQ(**parts, grid=grid, horizon=T, periodic=periodic)
    n, m = (tuple(map(tuple, sizes[axis].tolist())) for axis in "nm")
    return problem, Layout(n, m)


def _cut(array: Array, counts: tuple[int, int]) -> Array:
    """From (time, K, N, ...) to (tile, time, rows, columns, ...). Shared axes stay shared."""
    # The columns are axis 2; once they are stacked in front, so are the rows.
    for count in counts[::-1]:
        array = jnp.stack([array] * count if array.shape[2] == 1 else jnp.split(array, count, 2))
    return array.reshape(-1, *array.shape[2:])


def _edge_index(edge: Offset, tile: tuple[int, int]) -> int:
    """The row or column of a tile whose senders along this edge are outside it."""
    return 0 if sum(edge) < 0 else tile[axis_of(edge)] - 1


def _checked_inputs(problem: GridLQ, u: Data | None) -> Float[Array, "T K N m"]:
    shape, inputs = (problem.horizon, *problem.grid, problem._sizes[1]), optional_real("u", u)
    if inputs is None or inputs.shape != shape:
        raise ValueError(
            f"u: expected the trajectory's inputs, of shape {shape}, since links cross the tiles' "
            f"edges; got {None if inputs is None else inputs.shape}."
        )
    return inputs


def _inflow(
    data: StageData, u: Array, tile: tuple[int, int], edge: Offset
) -> Float[Array, "T K N n"]:
    """What the inputs of other tiles add to each cell along this edge."""
    place = jax.lax.broadcasted_iota(int, u.shape, 1 + axis_of(edge)) % tile[axis_of(edge)]
    beside = neighbour_states(u, 0, edge, data.topology.periodic)
    beside = jnp.where(place == _edge_index(edge, tile), beside, 0)
    return jnp.sum(data.dynamics.B[edge] * beside[..., None, :], -1)


def split_tiles(
    problem: GridLQ, x: Data, *, tile: tuple[int, int], u: Data | None = None
) -> tuple[GridLQ, Float[Array, "tiles rows columns n"]]:
    """Cut `problem` into equal tiles, each of which takes its neighbours' states from `x`.

    The tiles are separate problems. Each ignores its effect on the others, so together they do
    not give the whole grid's optimum, even if `x` is its optimal trajectory.

    Args:
        problem: The whole grid.
        x: A trajectory, `(T+1, K, N, n)`.
        tile: The rows and columns of a tile. They must divide the grid's. A tile that spans a ring
            is a ring too.
        u: The trajectory's inputs, `(T, K, N, m)`, which `B_west` and its kin need.

    Returns:
        The tiles' problems and initial states, stacked row by row for `jax.vmap`.
    """
    check_type("problem", problem, GridLQ)
    axes = {axis for part in each_output(problem.outputs) for axis in part.sum_over} - {"time"}
    if axes or problem.shared is not None:
        found = f"a sum over {' and '.join(sorted(axes))}" if axes else "shared inputs"
        raise ValueError(
            f"problem: expected one whose tiles can be solved apart, got one with {found}."
        )
    grid, tile, x = problem.grid, as_pair("tile", tile), as_real("x", x)
    if grid[0] % tile[0] or grid[1] % tile[1]:
        raise ValueError(f"tile: expected sizes that divide the grid {grid}, got {tile}.")
    data, counts = stages_of(problem), (grid[0] // tile[0], grid[1] // tile[1])
    if x.shape != (shape := (problem.horizon + 1, *grid, problem._sizes[0])):
        raise ValueError(f"x: expected a trajectory of shape {shape}, got {x.shape}.")

    rows, columns = (
        ring and count == 1 for ring, count in zip(problem.periodic, counts, strict=True)
    )
    periodic = rows, columns
    cuts = [edge for edge in data.topology.edges if not periodic[axis_of(edge)]]
    if links := [edge for edge in cuts if edge in data.dynamics.B]:
        inflow = total(_inflow(data, _checked_inputs(problem, u), tile, edge) for edge in links)
        data = data.replace(offset=inflow if data.offset is None else data.offset + inflow)
    times, boundary = problem.horizon + problem._reads_final_boundary, {}
    for edge in cuts:
        axis, outside = axis_of(edge), data.boundary.get(edge, jnp.zeros((1, 1, 1, 1), x.dtype))
        outside = repeated(outside, 0, times - len(outside))
        beside = neighbour_states(x[:times], outside, edge, problem.periodic)
        first = _edge_index(edge, tile)
        boundary[edge] = jax.lax.slice_in_dim(beside, first, None, tile[axis], 1 + axis)

    def build(data: StageData) -> GridLQ:
        parts = parts_of(data, problem.outputs)
        return GridLQ(**parts, grid=tile, horizon=problem.horizon, periodic=periodic)

    data = data.replace(boundary=boundary, next_boundary={})
    tiles = jax.vmap(build)(jax.tree.map(lambda array: _cut(array, counts), data))
    return tiles, _cut(x[:1], counts)[:, 0]


def stitch_tiles(solutions: Solution, *, grid: tuple[int, int]) -> Solution:
    """Put the stacked solutions of `split_tiles`' problems back on the grid.

    `result` is the tiles' first failure, or else `stitched`. `cost` is their sum, and `steps` and
    `residual` are their largest.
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

    failed = solutions.result != RESULTS.successful
    first = jax.tree.map(lambda codes: codes[jnp.argmax(failed)], solutions.result)
    fields = "x", "u", "costate", "y", *(f"{key}_multiplier" for key in ("x", "u", "y", "du"))
    return Solution(
        **{name: jax.tree.map(join, getattr(solutions, name)) for name in fields},
        cost=jnp.sum(solutions.cost),
        result=RESULTS.where(failed.any(), first, RESULTS.stitched),
        steps=solutions.steps.max(),
        residual=jnp.where(
            jnp.isnan(solutions.residual).any(), jnp.nan, largest(solutions.residual)
        ),
    )
