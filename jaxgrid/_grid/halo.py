"""Neighbour exchange and reductions: all that the solvers know about devices."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .blocks import largest, magnitude

Offset = tuple[int, int]


@dataclasses.dataclass(frozen=True)
class Halo:
    """How a grid is split over devices. Arrays hold one device's tile in their last two axes."""

    grid: tuple[int, int]
    devices: tuple[int, int] = (1, 1)
    names: tuple[str, ...] = ()

    @property
    def tile(self) -> tuple[int, int]:
        """The cells on each device, counting those that pad a grid the mesh does not divide."""
        return -(-self.grid[0] // self.devices[0]), -(-self.grid[1] // self.devices[1])

    @property
    def split(self) -> tuple[str, ...]:
        return tuple(
            name for name, count in zip(self.names, self.devices, strict=False) if count > 1
        )

    def start(self, axis: int) -> Int[Array, ""]:
        """The grid row (axis 0) or column (axis 1) at which this tile starts."""
        if self.devices[axis] == 1:
            return jnp.int32(0)
        return lax.axis_index(self.names[axis]) * self.tile[axis]

    def inside(self, offset: Offset = (0, 0)) -> Bool[Array, "K N"]:
        """Whether the cell at `offset` from each cell is in the grid."""
        masks = []
        for axis in (0, 1):
            index = self.start(axis) + lax.broadcasted_iota(jnp.int32, self.tile, axis)
            masks.append((index + offset[axis] >= 0) & (index + offset[axis] < self.grid[axis]))
        return masks[0] & masks[1]

    def send(self, data: Array, axis: int, step: int) -> Array:
        """Hand `data` to the device `step` further along `axis`; the end device gets zeros."""
        count = self.devices[axis]
        pairs = [(i, i + step) for i in range(count) if 0 <= i + step < count]
        return lax.ppermute(data, self.names[axis], pairs) if pairs else jnp.zeros_like(data)

    def widened(self, data: Array, axis: int) -> Array:
        """`data`, between the adjoining rows (or columns) of the devices before and after."""
        where = data.ndim - 2 + axis
        before = self.send(lax.index_in_dim(data, -1, where), axis, 1)
        after = self.send(lax.index_in_dim(data, 0, where), axis, -1)
        return jnp.concatenate([before, data, after], where)

    def around(self, data: Array) -> Callable[[Offset], Array]:
        """A function from an offset (at most 1 each way) to the data of the cells there.

        Cells outside the grid give zero. The barriers keep the padding from being fused into its
        readers, which would put a bounds check on every load.
        """
        K, N = self.tile
        if self.split:
            ring = lax.optimization_barrier(self.widened(self.widened(data, 0), 1))
            return lambda at: ring[..., 1 + at[0] : 1 + at[0] + K, 1 + at[1] : 1 + at[1] + N]

        # Padding one long row is faster than padding two axes, and compiles in a third of the time.
        ends = [(0, 0)] * (data.ndim - 2) + [(N + 1, N + 1)]
        line = lax.optimization_barrier(jnp.pad(data.reshape(*data.shape[:-2], K * N), ends))

        def shifted(at: Offset) -> Array:
            first = N + 1 + at[0] * N + at[1]
            cells = line[..., first : first + K * N].reshape(data.shape)
            if at[1] == 0:
                return cells
            column = lax.broadcasted_iota(jnp.int32, data.shape, data.ndim - 1)
            return jnp.where(column == (0 if at[1] < 0 else N - 1), 0, cells)

        return shifted

    def spread(self, data: Array) -> Array:
        """Give every cell its own copy of shared data."""
        return jnp.broadcast_to(data, data.shape[:-2] + self.tile)

    def neighbour(self, data: Array, offset: Offset) -> Array:
        """The data of the cell at `offset` (at most 1 each way), or zero outside the grid."""
        if offset == (0, 0):
            return data
        return self.around(self.spread(data))(offset)

    def sum(self, data: Array, axis: int | tuple[int, ...] | None = None) -> Array:
        local = jnp.sum(data, axis)
        return lax.psum(local, self.split) if self.split else local

    def _across(self, local: Array) -> Array:
        return lax.pmax(local, self.split) if self.split else local

    def max(self, data: Array, axis: int | tuple[int, ...] | None = None) -> Array:
        """The maximum over `axis` and over all devices, with NaN counted as infinite."""
        return self._across(largest(data, axis))

    def norm(self, data: Array, *, assume_no_nan: bool = False) -> Float[Array, ""]:
        """The max-norm. Looking for NaN takes a second pass over the data."""
        if assume_no_nan:
            return self._across(largest(jnp.max(jnp.abs(data))))  # noqa: TID251
        return self._across(magnitude(data))

    def all(self, flags: Array) -> Bool[Array, ""]:
        local = jnp.all(flags)
        return lax.pmin(local.astype(jnp.int32), self.split) > 0 if self.split else local
