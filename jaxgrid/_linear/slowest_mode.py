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
    materialise,
    matmul,
    total,
)
from .._grid.inverse import inverse_of
from .._grid.loops import fori_loop
from .._grid.stencil import CENTRE, Stencil, axis_of
from .._problem.system import Links, System

# The candidates' signs along rows and columns: none, smooth, and alternating either way or both.
_SIGNS = np.array([[0, 1, -1, 1, -1], [0, 1, -1, -1, 1]])


def _slowest(modes: Float[Array, "n n 1 candidates"]) -> Array:
    """The candidate whose 32nd power is largest."""
    power = fori_loop(5, lambda _, M: matmul(M, M), modes)
    return jnp.argmax(jnp.sum(jnp.abs(power), (0, 1, 2)))


def lumped(A: Stencil) -> Blocks:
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


def _is_added(system: System) -> np.ndarray:
    """Outputs and copies of inputs are not lumped: differences and flows vanish on that mode."""
    size = system.B.shape[1]
    added = system.is_output[:, None] | (np.arange(size) >= size - system.added.copies)
    return added[None, :, :, None, None]


def lumped_dynamics(system: System) -> Blocks:
    A = system.A
    if system.added.outputs or system.added.copies:
        rest = {at: jnp.where(_is_added(system), 0, M) for at, M in A.blocks.items()}
        A = Stencil(rest | {CENTRE: A.blocks[CENTRE]}, A.gate, A.halo)
    return lumped(A)


def smooth_mode(stencil: Stencil) -> Blocks:
    """Each cell's block for a field that is all but level.

    On one that is quite level, algebraic equations in differences would vanish.
    """
    amplitude = 1 - max(0.1 / sum(size**2 for size in stencil.halo.grid), 1e-6)
    blocks = stencil.within_grid().blocks.items()
    return total(M if at == CENTRE else amplitude * M for at, M in blocks)


def as_explicit(system: System) -> System:
    """Explicit dynamics that stand for implicit ones. Their slowest mode is the smooth one."""
    if system.left is None:
        return system
    halo, added, A = system.halo, _is_added(system), system.A
    inverse = inverse_of(smooth_mode(system.left.E))
    blocks = {CENTRE: jnp.where(added, A.blocks[CENTRE], smooth_mode(A))}
    if added.any():
        blocks = {at: jnp.where(added, M, 0) for at, M in A.blocks.items()} | blocks
    A, B = (
        Stencil({at: materialise(matmul(inverse, M)) for at, M in each.items()}, gate, halo)
        for each, gate in [(blocks, A.gate), (system.input_blocks, None)]
    )
    links = system.links and Links(B, B.transpose())
    return dataclasses.replace(
        system, A=A, A_transposed=A.transpose(), B=B.blocks[CENTRE], links=links, left=None
    )
