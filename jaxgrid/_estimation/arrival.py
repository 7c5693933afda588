"""A window's prior: a Kalman filter's, with one block of covariance for each cell.

Dropping the correlations between cells would make the blocks too small, and an estimator that is
too sure of itself can diverge. So a step bounds them, by covariance intersection (Julier and
Uhlmann, 1997): the covariance of a sum of terms is at most the sum of theirs, each divided by a
share, for any shares that add up to 1. That bound can grow without end, so it has a ceiling.
"""

import jax.numpy as jnp

from .._grid.blocks import (
    Blocks,
    Field,
    diagonal,
    invert,
    materialise,
    matmul,
    matvec,
    total,
    transpose,
)
from .._grid.halo import Halo
from .._grid.stencil import Stencil
from .._problem.stages import ON_STATES, grown, joined, stencil_of
from .._problem.table import Table
from .noise import first_covariance, step_covariance


def after_reading(P: Blocks, Q: Blocks) -> Blocks:
    """`Q` is the cost that a reading puts on the state."""
    more = P.shape[1] - Q.shape[1]
    return invert(invert(P)[0] + grown(Q, more, more))[0]


def after_step(
    P: Blocks, slopes: dict[str, Blocks], noise: Table, ceiling: Field, halo: Halo
) -> Blocks:
    around, sizes, terms = halo.around(P), [], []
    for at, M in stencil_of(slopes, ON_STATES, halo).blocks.items():
        term = materialise(matmul(materialise(matmul(M, around(at))), transpose(M)))
        squared = jnp.sum(diagonal(term) / ceiling, 1)[:, None, None]
        # Shares in proportion to these sizes give the bound of least trace.
        size = jnp.sqrt(jnp.where(squared > 0, squared, 1))
        sizes.append(jnp.where(squared > 0, size, 0))
        terms.append(term / size)
    P = materialise(total(sizes) * total(terms) + step_covariance(noise))
    shrink = jnp.sqrt(jnp.minimum(ceiling / diagonal(P), 1))[:, None]
    return shrink * P * transpose(shrink)


def first_ceiling(noise: Table, T: int) -> Field:
    return diagonal(first_covariance(noise) + T * step_covariance(noise))


def next_ceiling(ceiling: Field, noise: Table, Q: Blocks, halo: Halo) -> Field:
    """A disturbance's comes down as its variance would, if a typical sensor read every state.

    The bound alone never learns one in a cell without a sensor, so its estimate would wander.
    """
    if "drift_cov" not in noise:
        return ceiling
    W, n = noise["process_cov"], Q.shape[1]
    # The variance of a step's noise over a reading's, which has no unit.
    ratios = jnp.where(halo.inside(), jnp.sum(W * Q, (0, 1, 2)), 0)
    ratio = halo.sum(ratios) / jnp.maximum(halo.sum((ratios > 0).astype(ratios.dtype)), 1)
    # Each further reading tells it to within the sum of those two.
    told = ratio / (1 + ratio) / diagonal(W)
    lower = 1 / (1 / ceiling[:, n:] + told) + diagonal(noise["drift_cov"])
    return joined([ceiling[:, :n], lower])


def consistent_mean(
    x: Field, step_noise: Field, P: Blocks, noise: Table, left: Stencil | None
) -> Field:
    """The mean of a prior that pulls on the estimate `x` just as all that came before it does.

    `step_noise` is the estimated noise of the step that led to `x`. Whatever `P` is, the estimate
    then stays where it is until a new reading moves it. `left` is that step's, if it is implicit.
    """
    pull, n = matvec(invert(step_covariance(noise))[0], step_noise), noise["C"].shape[2]
    if left is not None:
        pull = pull.at[:, :n].set(left.transpose()(pull[:, :n]))
    return x - matvec(P, pull)
