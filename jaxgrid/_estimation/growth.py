"""How fast an error can grow from step to step, by the power method."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._grid.blocks import Field, materialise, scattered
from .._grid.loops import fori_loop
from .._grid.stencil import CENTRE, Stencil

# Over this many steps, a transient that magnifies an error threefold passes for 2% of growth.
_STEPS = 64
# A probe comes to lie where growth is fastest. This much of it lies everywhere, in case that moves.
_SEED = 1e-3


def growth(A: Stencil, units: Field, probe: Field) -> tuple[Float[Array, ""], Field]:
    """The 64th root of the norm of A^64, for errors in these units, and the next call's probe.

    One pass forwards and back gives a little less than that, and each call improves on the last.
    """
    halo, n = A.halo, probe.shape[1]
    unit = halo.around(halo.spread(units))
    blocks = {
        at: halo.spread(jnp.where(jnp.isfinite(M), M, 0) * unit(at)[:, None] / units[:, :, None])
        for at, M in A.blocks.items()
    }
    back = Stencil(blocks, None, halo).transpose().blocks
    zero = jnp.zeros_like(blocks[CENTRE])
    offsets = sorted(blocks.keys() | back.keys())
    both = {at: jnp.concatenate([blocks.get(at, zero), back.get(at, zero)]) for at in offsets}

    def normalised(z: Field) -> tuple[Field, Array]:
        squared = halo.dot([z], [z]) + jnp.finfo(z.dtype).tiny ** 0.5
        return materialise(z / jnp.sqrt(squared)), jnp.log(squared) / 2

    def turn(k: Array, carry: tuple[Field, Array]) -> tuple[Field, Array]:
        z, gain = normalised(Stencil(both, None, halo).at_time(k // _STEPS)(carry[0]))
        return z, carry[1] + jnp.where(k >= _STEPS, gain, 0)

    places = n * halo.places()[None] + jnp.arange(n, dtype=jnp.int32)[:, None, None]
    seed = jnp.where(halo.inside()[None], scattered(probe[0], places), 0)
    start = probe[0] + _SEED / (n * halo.grid[0] * halo.grid[1]) ** 0.5 * seed
    z, gain = fori_loop(2 * _STEPS, turn, (start, jnp.zeros((), probe.dtype)))
    return jnp.exp(gain / _STEPS), z[None]
