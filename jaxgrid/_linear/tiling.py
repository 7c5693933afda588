"""Cut one device's part of a grid into equal tiles that may overlap."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._halo import Halo
from .._stencil import Stencil
from .system import System

Tiles = Float[Array, "time tiles ... rows columns"]


@dataclasses.dataclass(frozen=True)
class Tiling:
    """Tiles that each own about `core` cells, and see `overlap` more on every side.

    Across devices they see one more at most. Cells beyond the grid's end have zero data.
    """

    halo: Halo
    core: tuple[int, int]
    overlap: tuple[int, int]

    def _margin(self, axis: int) -> int:
        """The cells borrowed from each neighbouring device."""
        return min(self.overlap[axis], 1) if self.halo.devices[axis] > 1 else 0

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
        tiles = jnp.take(flat, cells.reshape(-1, *self.shape), -1, mode="fill", fill_value=0)
        return jnp.moveaxis(tiles, -3, 1)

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
        tiles = jnp.moveaxis(tiles, 1, -3)
        return jnp.take(tiles.reshape(*tiles.shape[:-3], -1), index, -1, mode="clip")

    def systems(self, system: System) -> System:
        """Each tile's own system, along axis 1. Couplings that leave a tile meet only zeros."""

        def stencil(A: Stencil) -> Stencil:
            gate = None if A.gate is None else jnp.repeat(A.gate[:, None], self.count, 1)
            blocks = {at: self.cut(M) for at, M in A.blocks.items()}
            return Stencil(blocks, gate, Halo(self.shape))

        B, Q, R = map(self.cut, (system.B, system.Q, system.R))
        return System(
            stencil(system.A), stencil(system.A_transposed), B, Q, R, None, system.horizon
        )
