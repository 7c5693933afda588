"""Iterate on the KKT system, preconditioned by each tile's own LQ problem over all times.

That needs neither Q^-1 nor a stable closed loop. With overlap it is restricted additive Schwarz,
and with one tile it is a direct method.
"""

import dataclasses
import functools
import math
import numbers
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._grid.blocks import Field, add_diagonal
from .._grid.krylov import gmres, symmetric_qmr
from .._grid.loops import fori_loop
from .._grid.stencil import CENTRE, Stencil
from .._linear.curvature import Curvature
from .._linear.method import Candidate, Method, Polyalgorithm, Solver, check_count
from .._linear.minimal_residual import minimise_residual
from .._linear.progress import Correction, Progress, StallLimit, StoppingRule
from .._problem.point import Point
from .._problem.system import System
from .feedback import ClosedLoop
from .gains import CellGains, DenseGains, cell_gains, dense_gains
from .tiling import Tiling


def regularised(system: System, curvature: Curvature) -> System:
    """The system whose cells' gains are used. Its R is definite, with digits to spare."""
    return system.stiffened(None, curvature.shift(float(jnp.finfo(system.R.dtype).eps) ** 0.5))


def _solve(loop: ClosedLoop, rhs: Point) -> Point:
    """The solution of a system whose gains are optimal."""

    # As two turns of a loop, the lift is compiled once.
    def turn(_: Array, carry: tuple[Field, Point]) -> tuple[Field, Point]:
        point, residual = loop.lift(carry[0], rhs)
        return loop.precondition(residual), point

    return fori_loop(2, turn, (jnp.zeros_like(rhs.u), jax.tree.map(jnp.zeros_like, rhs)))[1]


def _apart(system: System, curvature: Curvature) -> System:
    A, A_transposed = (
        Stencil({CENTRE: stencil.blocks[CENTRE]}, stencil.gate, system.halo)
        for stencil in (system.A, system.A_transposed)
    )
    return dataclasses.replace(
        regularised(system, curvature), A=A, A_transposed=A_transposed, links=None
    )


class CellSchwarz(Method):
    """Every cell is a tile."""

    factors_name: ClassVar[str] = "cell gains"
    stall_limit: ClassVar[StallLimit] = StallLimit(1000)  # when no other method follows

    def factorise(self, system: System, curvature: Curvature) -> CellGains:
        return cell_gains(_apart(system, curvature), system.A.blocks[CENTRE])

    def correct(
        self,
        factors: CellGains,
        system: System,
        curvature: Curvature,
        residual: Point,
        stopping: StoppingRule,
        progress: Progress,
    ) -> Correction:
        apart = _apart(system, curvature)
        solve, units = functools.partial(_solve, ClosedLoop(apart, factors)), curvature.units()
        return minimise_residual(symmetric_qmr, system, solve, units, residual, stopping, progress)


class TileSchwarz(Method):
    """Tiles of several cells, each solved as one dense system."""

    tiling: Tiling = eqx.field(static=True)
    exact: bool = eqx.field(static=True)  # whether the tiles leave no coupling out
    sizes: tuple[int, int, int] = eqx.field(static=True)  # T, n and m
    itemsize: int = eqx.field(static=True)
    factors_name: ClassVar[str] = "tile gains"

    @staticmethod
    def of(system: System, core: tuple[int, int], overlap: int) -> "TileSchwarz":
        """Tiles never extend along an axis that has no coupling."""
        halo, offsets = system.halo, [*system.A.blocks, *system.input_blocks]
        offsets += [] if system.left is None else system.left.E.blocks
        coupled = [any(at[axis] for at in offsets) for axis in (0, 1)]
        (rows, above), (columns, beside) = (
            (size, overlap) if joined else (1, 0)
            for size, joined in zip(core, coupled, strict=True)
        )
        tiling = Tiling(halo, (rows, columns), (above, beside))
        exact = all(tiling.spans(axis) or not joined for axis, joined in enumerate(coupled))
        n, m = system.B.shape[1:3]
        return TileSchwarz(tiling, exact, (system.horizon, n, m), system.B.dtype.itemsize)

    @property
    def is_direct(self) -> bool:
        return self.exact

    @property
    def states(self) -> int:
        """A tile's, or its inputs if they are more."""
        return math.prod(self.tiling.shape) * max(self.sizes[1:])

    @property
    def work(self) -> int:
        """About an eighth of the factorisation's operations."""
        return self.tiling.count * self.sizes[0] * self.states**3

    @property
    def unknowns(self) -> int:
        T, n, m = self.sizes
        return T * math.prod(self.tiling.halo.tile) * (2 * n + m)

    @property
    def _gains(self) -> float:
        """Their size, over that of the unknowns."""
        (_, n, m), tiling = self.sizes, self.tiling
        entries = tiling.count * math.prod(tiling.shape) ** 2 * m * (n + m)
        return entries / (math.prod(tiling.halo.tile) * (2 * n + m))

    @property
    def restart(self) -> int:
        """GMRES's, or 0 for QMR, which never restarts but needs tiles that do not overlap."""
        if self.exact:
            return 8
        # A basis that is not much larger than the gains adds little to a step.
        return min(max(round(self._gains), 30), 120) if any(self.tiling.overlap) else 0

    @property
    def memory(self) -> float:
        """About the bytes of scratch space that a solve takes."""
        recursion = 4 * self.tiling.count * self.states**2
        return ((self._gains + 2 * self.restart + 13.5) * self.unknowns + recursion) * self.itemsize

    @property
    def stall_limit(self) -> StallLimit:
        """When no other method follows."""
        return StallLimit(4 if self.exact else 150 if self.restart else 500)

    def _tiles(self, system: System, curvature: Curvature) -> System:
        tiles = self.tiling.systems(system)
        # An input that nothing depends on, as in a cell beyond the grid, still needs a pivot.
        least = float(jnp.finfo(system.R.dtype).eps) ** 0.75
        beyond = self.tiling.cut(jnp.ones_like(curvature.weight("u"))) == 0
        shift = jnp.where(beyond, curvature.weight("u"), curvature.shift(least))
        return dataclasses.replace(tiles, R=add_diagonal(tiles.R, shift))

    def factorise(self, system: System, curvature: Curvature) -> DenseGains:
        return dense_gains(self._tiles(system, curvature), self.tiling.count)

    def correct(
        self,
        factors: DenseGains,
        system: System,
        curvature: Curvature,
        residual: Point,
        stopping: StoppingRule,
        progress: Progress,
    ) -> Correction:
        tiles = ClosedLoop(self._tiles(system, curvature), factors)

        def solve(rhs: Point) -> Point:
            solved = _solve(tiles, jax.tree.map(self.tiling.cut, rhs))
            return jax.tree.map(self.tiling.join, solved)

        iteration = (
            functools.partial(gmres, restart=self.restart) if self.restart else symmetric_qmr
        )
        units = curvature.units()
        return minimise_residual(iteration, system, solve, units, residual, stopping, progress)


class Schwarz(Solver):
    """Solve the KKT system, preconditioned by exact Riccati solves on tiles. Options: see `Solver`.

    It takes any convex cost and any dynamics. Larger tiles take fewer steps, but a tile's time
    grows with the cube of its states, and its memory with the square.

    Attributes:
        tile: The most rows and columns that a tile owns. `(1, 1)` without overlap is the cheapest
            method, and the whole grid is a direct one.
        overlap: How many more cells a tile sees on each side.
    """

    tile: tuple[int, int] = eqx.field(static=True, default=(4, 4), converter=lambda t: _as_tile(t))
    overlap: int = eqx.field(static=True, default=1)

    def __check_init__(self) -> None:
        if isinstance(self.overlap, bool) or not (
            isinstance(self.overlap, numbers.Integral) and self.overlap >= 0
        ):
            raise ValueError(f"overlap: expected a Python integer >= 0, got {self.overlap!r}.")

    def _policy(self, system: System, curvature: Curvature, bounded: bool) -> Polyalgorithm:
        if self.tile == (1, 1) and self.overlap == 0 and system.left is None:
            return Polyalgorithm((Candidate(CellSchwarz(), CellSchwarz.stall_limit),))
        method = TileSchwarz.of(system, self.tile, self.overlap)
        return Polyalgorithm((Candidate(method, method.stall_limit),))


def _as_tile(tile: object) -> tuple[int, int]:
    if not isinstance(tile, tuple | list) or len(tile) != 2:
        raise ValueError(f"tile: expected two positive integers (rows, columns), got {tile!r}.")
    for size in tile:
        check_count("tile", size)
    return int(tile[0]), int(tile[1])
