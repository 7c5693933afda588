"""One block for each cell that stands for the whole stencil, on its slowest mode.

A cell whose neighbours are held at zero is much easier to control than a field of cells that move
together. Gains designed for the former leave the latter as large eigenvalues, more of them the
larger the grid. Gains designed for the slowest mode are only somewhat too strong for the others.
"""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._grid.blocks import (
    Blocks,
    diagonal,
    drop_first,
    materialise,
    matmul,
    pad_time,
    total,
    transpose,
)
from .._grid.halo import Offset
from .._grid.loops import fori_loop
from .._grid.stencil import CENTRE, Stencil, axis_of
from .._problem.system import System
from .gains import CellGains, cell_gains

# The candidates' signs along rows and columns: none, smooth, and alternating either way or both.
_SIGNS = np.array([[0, 1, -1, 1, -1], [0, 1, -1, -1, 1]])


def _slowest(modes: Float[Array, "n n 1 candidates"]) -> Array:
    """The candidate whose 32nd power is largest."""
    power = fori_loop(5, lambda _, M: matmul(M, M), modes)
    return jnp.argmax(jnp.sum(jnp.abs(power), (0, 1, 2)))


def _lumped(A: Stencil) -> Blocks:
    """Each cell's own block, plus its neighbours' times their amplitude in the slowest mode.

    Where the sums differ too much from cell to cell, there is no such mode, and only the own
    blocks count.
    """
    halo, own = A.halo, A.blocks[CENTRE]
    links = {at: M for at, M in A.blocks.items() if at != CENTRE}
    if not links:
        return own
    smoothest = np.where(halo.periodic, 1, np.cos(np.pi / (np.array(halo.grid) + 1)))
    amplitudes = jnp.asarray(_SIGNS * smoothest[:, None], own.dtype)

    def mean(M: Blocks) -> Blocks:
        return halo.sum(halo.spread(M), (-2, -1))[..., None, None] / math.prod(halo.grid)

    def coupling(blocks: dict, amplitudes: Array) -> Blocks:
        return total(M * amplitudes[axis_of(at)] for at, M in blocks.items())

    means = {at: mean(M[0]) for at, M in links.items()}
    modes = mean(own[0]) + coupling(means, amplitudes[:, None, None, None])
    choice = _slowest(modes)
    added = materialise(coupling(links, amplitudes[:, choice]))
    # Entry by entry, so that units do not matter.
    spread, size = mean((own[0] + added[0] - modes[..., choice, None]) ** 2), mean(added[0] ** 2)
    alike = jnp.sum(jnp.where(size > 0, jnp.minimum(spread / size, 2) - 0.5, 0)) < 0
    return own + jnp.where(alike, added, 0)


def with_neighbours_costs(system: System) -> System:
    """Add to each cell's Q what its neighbours pay, a step later, for their outputs and its inputs.

    Those have no slow mode to speak of: a difference, or a flow, vanishes on the smoothest one.
    """
    if not (system.outputs or system.copies) or len(system.A.blocks) == 1:
        return system
    weights = drop_first(diagonal(system.Q))

    def seen_from(at: Offset) -> Blocks:
        M = jnp.where(
            system.added[None, :, :, None, None], system.A_transposed.blocks[at].swapaxes(1, 2), 0
        )
        there = system.halo.neighbour(weights, at) if weights.shape[-2:] != (1, 1) else weights
        return matmul(transpose(M), materialise(M * there[:, :, None]))

    costs = system.A.gated(
        total(seen_from(at) for at in system.A_transposed.blocks if at != CENTRE)
    )
    costs = pad_time(jnp.broadcast_to(costs, (system.horizon, *costs.shape[1:])), 0, 1)
    return dataclasses.replace(system, Q=system.Q + costs)


def lumped_gains(system: System) -> CellGains:
    A = system.A
    if system.outputs or system.copies:
        links = {
            at: M if at == CENTRE else jnp.where(system.added[None, :, :, None, None], 0, M)
            for at, M in A.blocks.items()
        }
        A = Stencil(links, A.gate, A.halo)
    return cell_gains(with_neighbours_costs(system), _lumped(A))
