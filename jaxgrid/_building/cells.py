"""Problems whose cells differ in size, or are missing."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float

from .._grid.blocks import largest
from .._grid.stencil import NEIGHBOURS
from .._lq.grid_lq import GridLQ
from .._problem.parts import Boundary, Data
from .._problem.precision import is_weak, weakly_typed
from .._problem.shapes import as_count, as_real
from .._problem.table import WITH_STATE, parts_of

Cell = Mapping[str, Data] | None
Sizes = tuple[tuple[int, ...], ...]

_WEIGHTS = ("Q", "R", "Q_final")
_AXES = {"A": "nn", "B": "nm", "Q": "nn", "R": "mm", "S": "nm", "Q_final": "nn"}
_AXES |= dict.fromkeys(NEIGHBOURS, "nn")
_AXES |= dict.fromkeys(["offset", "q", "x_ref", "x_min", "x_max", "x_penalty"], "n")
_AXES |= dict.fromkeys(["r", "u_ref", "u_min", "u_max"], "m")
_FILL = {"x_min": -np.inf, "u_min": -np.inf, "x_max": np.inf, "u_max": np.inf, "x_penalty": np.inf}


class Layout(eqx.Module):
    """Converts between padded arrays and each cell's own vectors.

    Attributes:
        n: Each cell's number of states, by row and column; 0 if it is absent.
        m: Each cell's number of inputs.
    """

    n: Sizes = eqx.field(static=True)
    m: Sizes = eqx.field(static=True)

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
        return _stack([vector[None] for vector in vectors], np.shape(self.n), (np.max(self.n),), 0)[
            0
        ]

    def states(self, x: Float[Array, "... K N n"]) -> list[list[Array | None]]:
        """Each cell's own part of a padded state or costate; `None` if it is absent."""
        return self._own("x", x, self.n)

    def inputs(self, u: Float[Array, "... K N m"]) -> list[list[Array | None]]:
        """Each cell's own part of a padded input; `None` if it is absent."""
        return self._own("u", u, self.m)

    def _own(self, name: str, field: Array, sizes: Sizes) -> list[list[Array | None]]:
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
    if unknown := sorted(cell.keys() - _AXES.keys()):
        raise ValueError(f"{where}: expected keys among {list(_AXES)}, got {unknown}.")
    arrays = {k: as_real(f"{where}['{k}']", v) for k, v in cell.items() if v is not None}
    for name in ("A", "B"):
        if name in arrays and arrays[name].ndim not in (2, 3):
            raise ValueError(
                f"{where}['{name}']: expected a matrix, got shape {arrays[name].shape}."
            )
    needed = {"A", "Q", "R"} if "B" in arrays and arrays["B"].size else {"A", "Q"}
    if missing := sorted(needed - arrays.keys()):
        raise ValueError(f"{where}: expected the keys {sorted(needed)}, but {missing} are missing.")
    return arrays


def _checked(where: str, name: str, value: Array, item: tuple[int, ...], T: int) -> Array:
    """One cell's array, with a time axis."""
    if name in _WEIGHTS and value.shape in [(), item[:1]]:
        value = jnp.diag(jnp.broadcast_to(value, item[:1]))
    elif value.ndim == 0 and len(item) == 1:
        value = jnp.full(item, value)
    times = 1 if name == "Q_final" else T + (name in WITH_STATE)
    if value.shape not in [item, (1, *item), (times, *item)]:
        raise ValueError(
            f"{where}['{name}']: expected shape {item}, or {(times, *item)} over time; "
            f"got {value.shape}."
        )
    return value if value.ndim > len(item) else value[None]


def from_cells(
    cells: Sequence[Sequence[Cell]], *, horizon: int, boundary: Boundary | None = None
) -> tuple[GridLQ, Layout]:
    """Build a problem from cells of different sizes, by padding them to the largest.

    Padded states and inputs are detached from the rest, and are zero in every solution.

    Args:
        cells: Rows of cells. A cell is `None` if it is absent, or a dict with the arguments of
            `Dynamics`, `Cost` and `Bounds` in its own sizes, each with an optional leading time
            axis. Leave out `B` and `R` if it has no input. A neighbour's block has as many columns
            as that neighbour has states; an absent neighbour counts as zero.
        horizon: T.
        boundary: The states outside the grid, in the padded size.
    """
    T, widths = as_count("horizon", horizon), [len(row) for row in cells]
    if len(set(widths)) != 1 or all(cell is None for row in cells for cell in row):
        raise ValueError(
            f"cells: expected equal rows with at least one cell, got rows of {widths}."
        )
    grid = len(widths), widths[0]
    read = {(i, j): _read(f"cells[{i}][{j}]", cells[i][j]) for i, j in np.ndindex(grid)}
    sizes = {
        axis: np.reshape([c[name].shape[-1] if name in c else 0 for c in read.values()], grid)
        for axis, name in [("n", "A"), ("m", "B")]
    }
    widest = {axis: max(int(size.max()), 1) for axis, size in sizes.items()}
    names = {"B", "R"}.union(*read.values())

    def own(name: str, i: int, j: int) -> Array | None:
        cell, item = read[i, j], tuple(int(sizes[axis][i, j]) for axis in _AXES[name])
        if name == "Q_final" and name not in cell and cell:
            return _checked(f"cells[{i}][{j}]", "Q", cell["Q"], item, T)[-1:]
        if name not in cell:
            return None
        if name in NEIGHBOURS:
            there = i + NEIGHBOURS[name][0], j + NEIGHBOURS[name][1]
            if there in read and not read[there]:
                return None
            outside = min(jnp.atleast_1d(cell[name]).shape[-1], widest["n"])
            item = item[0], int(sizes["n"][there]) if there in read else outside
        return _checked(f"cells[{i}][{j}]", name, cell[name], item, T)

    table = {}
    for name in names:
        item = tuple(widest[axis] for axis in _AXES[name])
        array = _stack([own(name, i, j) for i, j in read], grid, item, _FILL.get(name, 0))
        if name in _WEIGHTS:
            # Padding gets a weight like the others', so that it does not spoil the scaling.
            peak = jax.lax.stop_gradient(largest(jnp.abs(array), (0, 1, 2, 3)))
            padding = np.arange(item[0]) >= sizes[_AXES[name][0]][None, ..., None]
            added = padding[..., None] & np.eye(item[0], dtype=bool)
            padded = array + jnp.where(
                added, jnp.where(peak > 0, peak, 1)[None, None, None, None], 0
            )
            array = weakly_typed(padded) if is_weak(array) else padded
        table[name] = array if len(array) > 1 else array[0]
    parts = parts_of(table)
    parts["boundary"] = boundary
    problem = GridLQ(**parts, grid=grid, horizon=T)
    n, m = (tuple(map(tuple, sizes[axis].tolist())) for axis in "nm")
    return problem, Layout(n, m)
