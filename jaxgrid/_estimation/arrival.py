"""The covariance of a window's prior: a Kalman filter's, with one block for each cell.

Dropping the correlations between cells would make the blocks too small, and an estimator that is
too sure of itself can diverge. So a step bounds them, by covariance intersection (Julier and
Uhlmann, 1997): the covariance of a sum of terms is at most the sum of theirs, each divided by a
share, for any shares that add up to 1.
"""

import jax.numpy as jnp

from .._grid.blocks import Blocks, diagonal, invert, materialise, matmul, total, transpose
from .._grid.halo import Halo
from .._problem.stages import ON_STATES, grown, stencil_of
from .._problem.table import Table
from .noise import first_covariance, step_covariance


def after_reading(P: Blocks, Q: Blocks) -> Blocks:
    """`Q` is the cost that a reading puts on the state."""
    more = P.shape[1] - Q.shape[1]
    return invert(invert(P)[0] + grown(Q, more, more))[0]


def after_step(P: Blocks, slopes: dict[str, Blocks], noise: Table, T: int, halo: Halo) -> Blocks:
    """The bound can grow without end, so it stops at the first prior's plus a window's noise."""
    W = step_covariance(noise)
    cap = diagonal(first_covariance(noise) + T * W)
    around, sizes, terms = halo.around(P), [], []
    for at, M in stencil_of(slopes, ON_STATES, halo).blocks.items():
        term = materialise(matmul(materialise(matmul(M, around(at))), transpose(M)))
        squared = jnp.sum(diagonal(term) / cap, 1)[:, None, None]
        # Shares in proportion to these sizes give the bound of least trace.
        size = jnp.sqrt(jnp.where(squared > 0, squared, 1))
        sizes.append(jnp.where(squared > 0, size, 0))
        terms.append(term / size)
    P = materialise(total(sizes) * total(terms) + W)
    shrink = jnp.sqrt(jnp.minimum(cap / diagonal(P), 1))[:, None]
    return shrink * P * transpose(shrink)
