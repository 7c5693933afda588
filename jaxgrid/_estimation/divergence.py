"""Tell when an approximate filter has lost an unstable plant: its innovations keep growing.

Large innovations alone may come from a load that the model lacks, or from a poor prior. A Kalman
filter would have those too, so they are no failure while the model is stable, or while they fall.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._grid.blocks import Field, matvec
from .._grid.halo import Halo
from .modes import BlockFilter, scattered_fields

# An innovation of this many standard deviations is an outlier.
_OUTLIER = 10
# A filter has diverged after so many steps in a row with an outlier, if the last is the largest.
_STEPS = 8
# The growth of the model is averaged over about this many steps, and counts from the second figure.
_MEMORY, _GROWTH = 16, 1e-3


class Watch(NamedTuple):
    probe: Field  # a state that the model moves freely, kept at length 1
    growth: Float[Array, ""]  # of its logarithm in a step
    outliers: Int[Array, ""]  # the steps in a row that have had one
    largest: Float[Array, ""]  # of their squares
    lost: Bool[Array, ""]  # whether the filter has diverged; it stays so while there are outliers

    @staticmethod
    def first(ceiling: Field, halo: Halo) -> "Watch":
        probe, zero = scattered_fields(1, jnp.sqrt(ceiling), halo), jnp.zeros((), ceiling.dtype)
        return Watch(probe, zero, jnp.int32(0), zero, jnp.array(False))

    def after(self, blocks: BlockFilter, innovation: Field, ceiling: Field) -> "Watch":
        """For a whitened innovation."""
        halo, eps = blocks.A.halo, jnp.finfo(ceiling.dtype).eps
        probe = blocks.A(self.probe)
        probe = jnp.where(jnp.isfinite(probe), probe, 0) + eps**0.5 * scattered_fields(
            1, jnp.sqrt(ceiling), halo
        )
        length = jnp.sqrt(halo.sum(probe**2 / ceiling))
        growth = self.growth + (jnp.maximum(jnp.log(length), -0.1) - self.growth) / _MEMORY
        squared = halo.max(jnp.sum(innovation * matvec(blocks.precision, innovation), 1))
        outlier = squared > _OUTLIER**2
        outliers = jnp.where(outlier, jnp.minimum(self.outliers + 1, _STEPS), 0)
        lost = (outliers >= _STEPS) & (squared > self.largest) & (growth > _GROWTH)
        largest = jnp.where(outlier, jnp.maximum(self.largest, squared), 0)
        return Watch(probe / length, growth, outliers, largest, lost | (self.lost & outlier))
