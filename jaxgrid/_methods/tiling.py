"""Cut one device's part of a grid into equal tiles that may overlap."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._grid.blocks import identity
from .._grid.halo import Halo
from .._grid.stencil import CENTRE, Stencil
from .._problem.system import Left, Links, System

# The tiles lie one below another, as a grid of their own.
Tiles = Float[Array, "... tiles*rows columns"]


@dataclasses.dataclass(frozen=True)
class Tiling:
    """Tiles that each own about `core` cells, and see `overlap` more on every side.

    Across devices, and across a ring's seam, they see one more at most. Cells beyond the grid's
    end have zero data.
    """

    halo: Halo
    core: tuple[int, int]
    overlap: tuple[int, int]

    def spans(self, axis: int) -> bool:
        """Whether a tile holds the whole grid along this axis."""
        reach = self.core[axis] + 2 * self.overlap[axis]
        return self.halo.devices[axis] == 1 and self.halo.grid[axis] <= reach

    def _margin(self, axis: int) -> int:
        """The cells borrowed from beyond each end of this device's."""
        goes_on = self.halo.devices[axis] > 1 or self.halo.periodic[axis]
        return min(self.overlap[axis], 1) if goes_on and not self.spans(axis) else 0

    def _windows(self, axis: int) -> np.ndarray:
        """Each tile's indices along an axis, counted from the first borrowed cell."""
        length, shared = self.halo.tile[axis] + 2 * self._margin(axis), 2 * self.overlap[axis]
        if length <= self.core[axis] + shared:
            return np.arange(length)[None]
        count = math.ceil((length - shared) / self.core[axis])
        stride = math.ceil((length - shared) / count)
        return stride * np.arange(count)[:, None] + np.arange(stride + shared)

    @property
    def shape(self) -> tuple[int, int]:
        return self._windows(0).shape[1], self._windows(1).shape[1]

    @property
    def count(self) -> int:
        return len(self._windows(0)) * len(self._windows(1))

    def cut(self, data: Array) -> Tiles:
        data = self.halo.spread(data)
        for axis in (0, 1):
            if self._margin(axis):
                data = self.halo.widened(data, axis)
        rows, columns = self._windows(0)[:, None, :, None], self._windows(1)[None, :, None, :]
        K, N = data.shape[-2:]
        cells = np.where((rows < K) & (columns < N), rows * N + columns, K * N)
        flat = data.reshape(*data.shape[:-2], K * N)
        return jnp.take(flat, cells.reshape(-1, self.shape[1]), -1, mode="fill", fill_value=0)

    def join(self, tiles: Tiles) -> Array:
        """Take each cell from the tile that has it furthest from an edge."""

        def owners(axis: int) -> tuple[np.ndarray, np.ndarray]:
            windows, cells = self._windows(axis), np.arange(self.halo.tile[axis])
            cells += self._margin(axis)
            owner = np.abs(cells[:, None] - windows.mean(1)[None, :]).argmin(1)
            return owner, cells - windows[owner, 0]

        (band, row), (strip, column) = owners(0), owners(1)
        tile = band[:, None] * len(self._windows(1)) + strip[None, :]
        index = (tile * self.shape[0] + row[:, None]) * self.shape[1] + column[None, :]
        joined = jnp.take(tiles.reshape(*tiles.shape[:-2], -1), index, -1, mode="clip")
        return self.halo.without_padding(joined)

    def systems(self, system: System) -> System:
        """Each tile's own system, without the couplings that leave it."""
        height, width = self.shape
        rows = np.tile(np.arange(height), self.count).reshape(1, 1, 1, -1, 1)
        ring, beside = (self.halo.periodic[axis] and self.spans(axis) for axis in (0, 1))
        stacked = self.count if ring else 1
        halo = Halo((self.count * height, width), periodic=(ring, beside), stacked=stacked)

        def stencil(A: Stencil) -> Stencil:
            blocks = {
                at: jnp.where(ring | (rows + at[0] >= 0) & (rows + at[0] < height), self.cut(M), 0)
                for at, M in A.blocks.items()
            }
            return Stencil(blocks, A.gate, halo)

        B, Q, R = map(self.cut, (system.B, system.Q, system.R))
        links = system.links and Links(*map(stencil, system.links))
        A, A_transposed = stencil(system.A), stencil(system.A_transposed)
        tiles = System(A, A_transposed, B, Q, R, None, system.horizon, links, system.added)
        if system.left is None:
            return tiles
        E, beyond = stencil(system.left.E), self.cut(jnp.ones((1, 1, 1, 1, 1), bool)) == 0
        own = jnp.where(beyond, identity(Q), E.blocks[CENTRE])
        E = Stencil(E.blocks | {CENTRE: own}, None, halo)
        return dataclasses.replace(tiles, left=Left(E, E.transpose()))
