"""One device's part of a table with the grid last, and the operations that lowering needs on it."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._grid.blocks import Field, contiguous, matvec, total
from .._grid.halo import Halo, Offset
from .._grid.stencil import CENTRE, LEFT_LINKS, LINKS, NEIGHBOURS, Stencil, axis_of
from .shared import SHARED_B
from .table import Table, absent_value, edge_name

Time = Int[Array, ""] | int
# The names of the blocks that act on states, on inputs, and on next states.
ON_STATES: dict[str, Offset] = NEIGHBOURS | {"A": CENTRE}
ON_INPUTS: dict[str, Offset] = LINKS | {"B": CENTRE}
ON_NEXT: dict[str, Offset] = LEFT_LINKS | {"E": CENTRE}


class Stages(NamedTuple):
    """A problem's data over T steps, of which only those before `cut` count."""

    data: Table
    halo: Halo
    T: int
    cut: Int[Array, ""] | None

    @property
    def end(self) -> Time:
        return self.T if self.cut is None else self.cut

    @property
    def sizes(self) -> tuple[int, int]:
        return self.data["B"].shape[1], self.data["B"].shape[2]

    def changed(self, data: Table, more_steps: int = 0) -> "Stages":
        cut = None if self.cut is None else self.cut + more_steps
        return Stages(data, self.halo, self.T + more_steps, cut)

    def vector(self, name: str, size: int, data: Table | None = None) -> Field:
        """This array, of `data` if that is given; or one that has no effect, if it is absent."""
        data = self.data if data is None else data
        if name in data:
            return data[name]
        return jnp.full((1, size, 1, 1), absent_value(name), self.data["B"].dtype)

    def matrix(self, name: str, rows: int, columns: int, data: Table | None = None) -> Array:
        data = self.data if data is None else data
        if name in data:
            return data[name]
        return jnp.zeros((1, rows, columns, 1, 1), self.data["B"].dtype)


def moved_last(array: Array) -> Array:
    """The inverse of `grid_first`, with which it cancels."""
    return jnp.moveaxis(array, (1, 2), (-2, -1))


def grid_last(array: Array) -> Array:
    return contiguous(moved_last(array))


def grid_first(array: Array) -> Array:
    return jnp.moveaxis(array, (-2, -1), (1, 2))


def masked(keep: Bool[Array, "time K N"], array: Array, fill: Array | float) -> Array:
    """`where`, on a field or on blocks."""
    return jnp.where(jnp.expand_dims(keep, tuple(range(1, array.ndim - 2))), array, fill)


def times(count: int) -> Int[Array, "time 1 1"]:
    return jnp.arange(count, dtype=jnp.int32)[:, None, None]


def during(array: Array, count: int, first: Time, stop: Time, fill: float = 0) -> Array:
    """`count` times of data, with `fill` outside first..stop-1."""
    return masked((times(count) >= first) & (times(count) < stop), array, fill)


def repeated(array: Array, before: int, after: int) -> Array:
    """With its first and last times repeated. What is constant in time stays so."""
    if len(array) == 1 or before == after == 0:
        return array
    return jnp.concatenate([array[:1]] * before + [array] + [array[-1:]] * after)


def grown(array: Array, *more: int | tuple[int, int], fill: float = 0) -> Array:
    """With more rows, and columns: so many at the end, or so many (before, after)."""
    room = [(0, count) if isinstance(count, int) else count for count in more]
    room += [(0, 0)] * (array.ndim - 1 - len(room))
    return jnp.pad(array, [(0, 0), *room], constant_values=fill)


def joined(parts: Sequence[Array], axis: int = 1) -> Array:
    """Concatenated along an axis, and broadcast along the others."""
    shape = jnp.broadcast_shapes(*((*a.shape[:axis], 1, *a.shape[axis + 1 :]) for a in parts))
    sized = [(*shape[:axis], a.shape[axis], *shape[axis + 1 :]) for a in parts]
    return jnp.concatenate(list(map(jnp.broadcast_to, parts, sized)), axis)


def is_proper(low: Field, high: Field) -> Bool[Array, "time a K N"]:
    """Whether any number lies within these bounds."""
    return (low <= high) & (low < jnp.inf) & (high > -jnp.inf)


def stencil_of(
    data: Table, names: dict[str, Offset], halo: Halo, gate: Array | None = None
) -> Stencil:
    blocks: dict[Offset, Array] = {}
    for name, at in names.items():
        if name in data:
            # On a ring of one, a cell is its own neighbour.
            own = halo.periodic[axis_of(at)] and halo.grid[axis_of(at)] == 1
            at = CENTRE if own else at
            blocks[at] = blocks[at] + data[name] if at in blocks else data[name]
    if halo.padded:
        real = halo.inside()
        blocks = {at: masked((real & halo.inside(at))[None], M, 0) for at, M in blocks.items()}
    return Stencil(blocks, gate, halo)


def known_terms(data: Table, halo: Halo) -> list[Field]:
    """The offset, and the boundary through the edge's blocks."""
    terms = [data["offset"]] if "offset" in data else []
    for side, at in NEIGHBOURS.items():
        if side in data and edge_name(side) in data:
            outside = masked(~halo.inside(at)[None], data[edge_name(side)], 0)
            terms.append(matvec(data[side], outside))
    return terms


def next_state(data: Table, halo: Halo, x: Field, u: Field | None, v: Field | None = None) -> Field:
    """The right-hand side of the dynamics that `data` holds."""
    terms = [stencil_of(data, ON_STATES, halo)(halo.spread(x))]
    if u is not None:
        terms.append(stencil_of(data, ON_INPUTS, halo)(halo.spread(u)))
    if v is not None and SHARED_B in data:
        terms.append(matvec(data[SHARED_B], v))
    return total(terms + known_terms(data, halo))
