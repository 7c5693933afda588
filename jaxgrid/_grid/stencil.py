"""The five-point product of the dynamics, and its transpose."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .blocks import Blocks, Field, at_time, contiguous, materialise, matvec, total, transpose
from .halo import Halo, Offset

CENTRE: Offset = (0, 0)
NEIGHBOURS: dict[str, Offset] = {"west": (0, -1), "east": (0, 1), "north": (-1, 0), "south": (1, 0)}
# The blocks that multiply the neighbours' inputs.
LINKS: dict[str, Offset] = {f"B_{side}": at for side, at in NEIGHBOURS.items()}
# Those that multiply their next states, in implicit dynamics.
LEFT_LINKS: dict[str, Offset] = {f"E_{side}": at for side, at in NEIGHBOURS.items()}


def axis_of(offset: Offset) -> int:
    """0 for a neighbour in another row, and 1 for one in another column."""
    return abs(offset[1])


def dense_matrix(M: Blocks, offset: Offset, halo: Halo) -> Float[Array, "rows columns"]:
    """One time's blocks on the cells at this offset, for a field on one device, flattened."""

    def shift(axis: int) -> np.ndarray:
        size, step = halo.grid[axis], offset[axis]
        return np.roll(np.eye(size), step, 1) if halo.periodic[axis] else np.eye(size, k=step)

    links = np.kron(shift(0), shift(1)) > 0
    by_cell = halo.spread(M).reshape(*M.shape[:2], len(links), 1).transpose(0, 2, 1, 3)
    return jnp.where(links[None, :, None, :], by_cell, 0).reshape(len(M) * len(links), -1)


class Stencil(eqx.Module):
    """y[cell] = sum over offsets of blocks[offset][cell] x[cell + offset].

    `gate` switches time steps off without copying constant blocks for every step.
    """

    blocks: dict[Offset, Blocks]
    gate: Bool[Array, "*time 1 1 1"] | None
    halo: Halo = eqx.field(static=True)

    def __call__(self, x: Field) -> Field:
        if len(self.blocks) == 1:
            y = matvec(self.blocks[CENTRE], materialise(x))
        else:
            neighbour = self.halo.around(x)
            y = total(matvec(M, neighbour(at)) for at, M in self.blocks.items())
        return y if self.gate is None else jnp.where(self.gate, y, 0)

    def transpose(self) -> "Stencil":
        blocks = {}
        for (i, j), M in self.blocks.items():
            blocks[-i, -j] = contiguous(transpose(self.halo.of_neighbour(M, (-i, -j))))
        return Stencil(blocks, self.gate, self.halo)

    @property
    def times(self) -> int:
        return max(map(len, self.blocks.values()))

    def within_grid(self) -> "Stencil":
        """With zeros for the blocks that act on no cell."""

        def kept(at: Offset, M: Blocks) -> Blocks:
            inside = jnp.expand_dims(self.halo.inside(at), range(M.ndim - 2))
            return M if at == CENTRE else jnp.where(inside, M, 0)

        return Stencil({at: kept(at, M) for at, M in self.blocks.items()}, self.gate, self.halo)

    def at_time(self, t: Int[Array, ""] | int) -> "Stencil":
        blocks = {at: at_time(M, t) for at, M in self.blocks.items()}
        return Stencil(blocks, None if self.gate is None else at_time(self.gate, t), self.halo)

    def gated(self, M: Blocks) -> Blocks:
        """Zero blocks derived from this stencil at the times when it is off."""
        return M if self.gate is None else jnp.where(self.gate[..., None], M, 0)
