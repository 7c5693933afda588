"""The five-point product of the dynamics, and its transpose."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .blocks import Blocks, Field, at_time, contiguous, materialise, matvec, total, transpose
from .halo import Halo, Offset

CENTRE: Offset = (0, 0)
NEIGHBOURS: dict[str, Offset] = {"west": (0, -1), "east": (0, 1), "north": (-1, 0), "south": (1, 0)}
# The blocks that multiply the neighbours' inputs.
LINKS: dict[str, Offset] = {f"B_{side}": at for side, at in NEIGHBOURS.items()}


def axis_of(offset: Offset) -> int:
    """0 for a neighbour in another row, and 1 for one in another column."""
    return abs(offset[1])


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

    def at_time(self, t: Int[Array, ""] | int) -> "Stencil":
        blocks = {at: at_time(M, t) for at, M in self.blocks.items()}
        return Stencil(blocks, None if self.gate is None else at_time(self.gate, t), self.halo)

    def gated(self, M: Blocks) -> Blocks:
        """Zero blocks derived from this stencil at the times when it is off."""
        return M if self.gate is None else jnp.where(self.gate[..., None], M, 0)
