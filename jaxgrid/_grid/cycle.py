"""A multigrid cycle that nearly inverts a five-point operator at one time.

Each level drops every other column, and then every other row, by cyclic reduction: a dropped cell
is eliminated as if its neighbours across the other axis moved with it. That keeps five points on
every level, as Ashby and Falgout's coarse operators do. The transfers come from the operator, so
the cycle minds neither jumps in the blocks, nor drift, nor how each row is scaled. On a grid of
one row it is exact.
"""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .blocks import Blocks, Field, contiguous, materialise, matmul, matvec, total, transpose
from .halo import Halo, Offset
from .inverse import inverse_of
from .stencil import CENTRE, Stencil, axis_of, dense_matrix

# The blocks for several neighbours.
Stack = Float[Array, "sides n n K N"]
_PAIRS: tuple[tuple[Offset, Offset], ...] = (((-1, 0), (1, 0)), ((0, -1), (0, 1)))


class _Links(eqx.Module):
    """Blocks for pairs of opposite neighbours, in one array, so that few kernels build them."""

    stack: Stack
    sides: tuple[Offset, ...] = eqx.field(static=True)
    halo: Halo = eqx.field(static=True)

    def __call__(self, x: Field) -> Field:
        neighbour = self.halo.around(x)
        return total(matvec(M, neighbour(at)) for at, M in zip(self.sides, self.stack, strict=True))

    def transposed(self) -> "_Links":
        neighbour = self.halo.around(self.stack)
        blocks = [transpose(neighbour(at)[k ^ 1]) for k, at in enumerate(self.sides)]
        return dataclasses.replace(self, stack=contiguous(jnp.stack(blocks)))


def _places(shape: tuple[int, ...], *axes: int) -> Bool[Array, "..."]:
    """Whether a cell's index along one axis of the grid, or their sum along both, is even."""
    return total(lax.broadcasted_iota(jnp.int32, shape, len(shape) - 2 + k) for k in axes) & 1 == 0


def _thinned(data: Array, axis: int) -> Array:
    return lax.slice_in_dim(data, 0, None, 2, data.ndim - 2 + axis)


def _restricted(transfer: _Links, r: Field) -> Field:
    return _thinned(r + transfer(r), axis_of(transfer.sides[0]))


def _prolonged(transfer: _Links, x: Field) -> Field:
    axis = axis_of(transfer.sides[0])
    x = lax.slice_in_dim(jnp.repeat(x, 2, 1 + axis), 0, transfer.halo.tile[axis], axis=1 + axis)
    return jnp.where(_places(x.shape, axis), x, transfer(x))


def _halved(own: Blocks, links: _Links, axis: int) -> tuple[Blocks, _Links, _Links]:
    """The operator on the cells that are kept, and the transfer.

    A dropped cell's part of that interpolates it. A kept cell's takes in its neighbours' residuals.
    """
    halo, sides, given = links.halo, links.sides, dict(zip(links.sides, links.stack, strict=True))
    along, across = _PAIRS[axis], [at for at in sides if axis_of(at) != axis]
    kept, merged = _places(own.shape, axis), total([own, *(given[at] for at in across)])
    inverse = jnp.where(kept, 0, inverse_of(merged))
    neighbour = halo.around(jnp.stack([*links.stack, inverse, kept.astype(own.dtype)]))
    weights = [jnp.where(kept, matmul(given[at], neighbour(at)[-2]), 0) for at in along]
    weights = [-M - matmul(inverse, given[at]) for M, at in zip(weights, along, strict=True)]
    transfer = _Links(contiguous(materialise(jnp.stack(weights))), along, halo)

    def through(k: int, onward: Offset) -> Blocks:
        return matmul(transfer.stack[k], neighbour(along[k])[sides.index(onward)])

    # Where a ring or a device ends on a kept cell, the next one is kept too.
    blocks = {at: through(k, at) + given[at] * neighbour(at)[-1] for k, at in enumerate(along)}
    gained = {at: through(0, at) + through(1, at) for at in across}
    blocks |= {at: given[at] + gained[at] for at in across}
    own = total([own, through(0, along[1]), through(1, along[0]), *(-M for M in gained.values())])
    grid = list(halo.grid)
    grid[axis] = halo.devices[axis] * -(-halo.tile[axis] // 2)
    if grid[axis] == 1:
        # A cell can now be linked along this axis only to itself, round a ring.
        own, sides = total([own, *(blocks[at] for at in along)]), tuple(across)
    stack = contiguous(_thinned(jnp.stack([own, *(blocks[at] for at in sides)]), axis))
    return stack[0], _Links(stack[1:], sides, dataclasses.replace(halo, grid=tuple(grid))), transfer


class _Level(NamedTuple):
    """Its operator is I + `links`, once each row has been multiplied by `scaling`."""

    scaling: Blocks
    links: _Links
    transfers: list[_Links]


class Cycle(eqx.Module):
    """One V-cycle, which is linear in its right-hand side."""

    levels: list[_Level]
    coarsest: Blocks  # the inverse of each cell's block, or if `dense` of the whole grid's matrix
    halo: Halo = eqx.field(static=True)  # of the coarsest level
    dense: bool = eqx.field(static=True)
    flipped: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(operator: Stencil, most: int) -> "Cycle":
        """A level that has at `most` so many states is solved exactly."""
        halo, own = operator.halo, operator.halo.spread(operator.blocks[CENTRE])
        axes = sorted({axis_of(at) for at in operator.blocks if at != CENTRE})
        sides = tuple(at for axis in axes if halo.grid[axis] > 1 for at in _PAIRS[axis])
        blocks = [operator.within_grid().blocks.get(at, 0 * own) for at in sides]
        # Cells that pad a tile become cells like any other. A ring among them is left open.
        grid = tuple(map(math.prod, zip(halo.tile, halo.devices, strict=True)))
        rings = tuple(halo.periodic[axis] and halo.grid[axis] == grid[axis] for axis in (0, 1))
        halo = dataclasses.replace(halo, grid=grid, periodic=rings)
        links = _Links(jnp.stack(list(map(halo.spread, [own, *blocks])))[1:], sides, halo)

        def long_axes() -> list[int]:
            return [k for k in (1, 0) if _PAIRS[k][0] in links.sides and links.halo.tile[k] > 1]

        levels = []
        while long_axes() and len(own) * math.prod(links.halo.grid) > most:
            scaling = inverse_of(own)
            stack = contiguous(materialise(matmul(scaling[None], links.stack)))
            levels.append(_Level(scaling, links := dataclasses.replace(links, stack=stack), []))
            own = links.halo.spread(jnp.eye(len(own), dtype=own.dtype)[..., None, None])
            for axis in long_axes():
                own, links, transfer = _halved(own, links, axis)
                levels[-1].transfers.append(transfer)
        halo = links.halo
        devices = len(own) * math.prod(halo.devices)
        if dense := bool(links.sides) and len(own) * math.prod(halo.grid) <= max(most, devices):
            whole = Halo(halo.grid, periodic=halo.periodic)
            blocks = halo.gathered(jnp.stack([own, *links.stack]))
            pairs = zip(blocks, (CENTRE, *links.sides), strict=True)
            own = total(dense_matrix(M, at, whole) for M, at in pairs)[..., None, None]
        return Cycle(levels, inverse_of(own), halo, dense)

    def transposed(self) -> "Cycle":
        """The exact transpose of this cycle, and so a cycle for the transposed operator."""
        levels = [
            _Level(
                contiguous(transpose(scaling)),
                links.transposed(),
                [each.transposed() for each in transfers],
            )
            for scaling, links, transfers in self.levels
        ]
        coarsest = contiguous(transpose(self.coarsest))
        return Cycle(levels, coarsest, self.halo, self.dense, not self.flipped)

    def _exactly(self, b: Field) -> Field:
        if not self.dense:
            return matvec(self.coarsest, b)
        whole = self.halo.gathered(b)
        x = jnp.matmul(self.coarsest[..., 0, 0], whole.ravel(), precision="highest")
        return self.halo.own_part(x.reshape(whole.shape))

    def __call__(self, b: Field, depth: int = 0) -> Field:
        """Gauss-Seidel on the two colours of a chessboard, before and after the next level."""
        if depth == len(self.levels):
            return self._exactly(b)
        scaling, links, transfers = self.levels[depth]
        b = materialise(b if self.flipped else matvec(scaling, materialise(b)))
        first = _places(b.shape, 0, 1) != self.flipped
        x = jnp.where(first, b, b - links(jnp.where(first, b, 0)))
        r = b - x - links(x := materialise(x))
        for transfer in transfers:
            r = _restricted(transfer, materialise(r))
        correction = self(r, depth + 1)
        for transfer in reversed(transfers):
            correction = _prolonged(transfer, materialise(correction))
        x += correction
        for colour in (first, ~first):
            x = jnp.where(colour, b - links(x := materialise(x)), x)
        return matvec(scaling, materialise(x)) if self.flipped else x
