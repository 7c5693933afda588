"""The default solver: which methods it tries, in what order, and when it moves on."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._trees import select
from .curvature import Curvature
from .feedback import ClosedLoop
from .gains import CellGains
from .iterate import conjugate_gradient, iterate
from .method import Ladder, Method, Rung, Solver
from .progress import Correction, Goal, Patience, Progress
from .schur import Schur, SchurReduction
from .schwarz import CellSchwarz, TileSchwarz
from .spectral import InBasis, misfit, mode_lines, sine_bases
from .system import Point, System
from .time_line import Tridiagonal, cell_lines

# Up to these numbers of states, the direct method is quicker than `Feedback`, than the methods on
# Delta, and than single cells.
_TINY, _SMALL, _MEDIUM = 24, 48, 100
# The states in a tile that is not the whole grid.
_TILE = 160
# What a dense method may take: bytes, and horizon x states^3 if it is the direct one.
_MEMORY, _WORK = 2**29, 3e9
# Beyond this many rows or columns, dense sine transforms would dominate a step.
_SPECTRAL_SIZE = 512
# The misfit below which Spectral beats TimeLine, and below which it beats Feedback too.
_ALIKE, _UNIFORM = 0.5, 1e-4
# The steps that each method may take to gain a digit: about what the next one would cost.
_FEEDBACK, _DELTA, _CELLS, _TILES, _DIRECT = 32, 48, 100, 40, 4
# Feedback's patience when the next method is cheap. CG's steps to a digit are about the root of the
# largest eigenvalue, which shows sooner.
_HASTY = Patience(8, eigenvalue=8.0**2)
# How much more patient a second try is, where there is no direct method to end with.
_RETRY = 8


class _OnInputs(Method):
    """`Feedback`, for any convex cost."""

    factors_name: ClassVar[str] = CellSchwarz.factors_name

    def factorise(self, system: System, curvature: Curvature) -> CellGains:
        return CellSchwarz().factorise(system, curvature)

    def correct(
        self,
        factors: CellGains,
        system: System,
        curvature: Curvature,
        residual: Point,
        goal: Goal,
        progress: Progress,
    ) -> Correction:
        return iterate(conjugate_gradient, ClosedLoop(system, factors), residual, goal, progress)


class _OnDelta(Method):
    """`Spectral` if the cells are `alike`, or else `TimeLine`, in one compiled iteration."""

    alike: Bool[Array, ""] | None  # None where Spectral is out of the question
    factors_name: ClassVar[str] = "lines"

    def factorise(self, system: System, curvature: Curvature) -> Any:
        schur = Schur.of(system)
        lines = cell_lines(schur)
        if self.alike is not None:
            lines = select(self.alike, mode_lines(schur), lines)
        return (schur.Q_inverse, schur.R_inverse, schur.actuation), Tridiagonal(lines, system)

    def correct(
        self,
        factors: Any,
        system: System,
        curvature: Curvature,
        residual: Point,
        goal: Goal,
        progress: Progress,
    ) -> Correction:
        inverses, lines = factors
        if self.alike is not None:
            lines = InBasis(lines, sine_bases(system), self.alike)
        reduction = SchurReduction(Schur(system, *inverses), lines)
        return iterate(conjugate_gradient, reduction, residual, goal, progress)


def _states(method: TileSchwarz, system: System) -> int:
    return math.prod(method.tiling.shape) * max(system.B.shape[1:3])


def _work(method: TileSchwarz, system: System) -> int:
    return method.tiling.count * system.horizon * _states(method, system) ** 3


def _fits(method: TileSchwarz, system: System) -> bool:
    (n, m), cells = system.B.shape[1:3], math.prod(method.tiling.shape)
    gains = method.tiling.count * cells**2 * m * (n + m)
    basis = 2 * method.restart * math.prod(system.halo.tile) * (2 * n + m)
    return (gains + basis) * system.horizon * system.B.dtype.itemsize <= _MEMORY


def _tiles(system: System) -> Iterator[TileSchwarz]:
    """Tiles from the most effective down: with overlap, and then without."""
    size = max(system.B.shape[1:3])
    for overlap in (1, 0):
        for core in range(_TILE // size, 1, -1):
            method = TileSchwarz.of(system, (core, core), overlap)
            if _states(method, system) <= _TILE or (core == 2 and 16 * size <= 2 * _TILE):
                yield method
    if size <= _TILE:
        yield TileSchwarz.of(system, (2, 2), 0)


def _dense_rungs(direct: TileSchwarz, system: System) -> list[Rung]:
    """The best tiles that fit, then the direct method if it is affordable."""
    affordable = direct.exact and _fits(direct, system) and _work(direct, system) <= _WORK
    rungs = [Rung(direct, Patience(_DIRECT), transient=True)] if affordable else []
    tiles = next((method for method in _tiles(system) if _fits(method, system)), None)
    # With their many steps, tiles have to be much cheaper than the direct method to pay.
    if tiles is None or (affordable and _work(direct, system) < 4 * _work(tiles, system)):
        return rungs
    return [Rung(tiles, Patience(_TILES), transient=True), *rungs]


def _definite_rungs(system: System, curvature: Curvature) -> list[Rung]:
    """`Feedback`, unless `Spectral` is exact; then a method on Delta, if the cost allows one."""
    alike = varied = None
    if not system.halo.split and max(system.halo.grid) <= _SPECTRAL_SIZE:
        left_out = jnp.where(curvature.invertible, misfit(system, curvature), jnp.inf)
        alike, varied = left_out < _ALIKE, ~(left_out < _UNIFORM)
    patience = select(curvature.invertible, _HASTY, Patience(_FEEDBACK))
    return [
        Rung(_OnInputs(), patience, varied),
        Rung(_OnDelta(alike), Patience(_DELTA), curvature.invertible),
    ]


class Auto(Solver):
    """The default: it takes any convex problem. Options: see `Solver`.

    It starts with the method whose steps are cheapest, and goes on to a stronger one if that
    converges slowly: `Feedback`, then `Spectral` or `TimeLine`, then `Schwarz` on ever larger
    tiles.
    """

    _: dataclasses.KW_ONLY
    rtol: float | None = eqx.field(static=True, default=None)
    atol: float = eqx.field(static=True, default=0.0)
    max_steps: int = eqx.field(static=True, default=50_000)
    history: bool = eqx.field(static=True, default=False)

    def _ladder(self, system: System, curvature: Curvature) -> Ladder:
        halo = system.halo
        direct = TileSchwarz.of(system, halo.grid, 0)
        if halo.grid == (1, 1) or (
            direct.exact and direct.tiling.count * _states(direct, system) <= _TINY
        ):
            return Ladder((Rung(direct, Patience(_DIRECT)),))

        dense = _dense_rungs(direct, system)
        ends_direct = bool(dense) and dense[-1].method is direct
        states = _states(direct, system) if ends_direct else math.inf
        if states <= _SMALL:
            return Ladder((Rung(_OnInputs(), _HASTY), dense[-1]))
        cells = [] if states <= _MEDIUM else [Rung(CellSchwarz(), Patience(_CELLS))]
        # News crosses a cell or so in a step, so a wide grid may need longer.
        retry = None if ends_direct else _RETRY + sum(halo.grid) // 16
        return Ladder((*_definite_rungs(system, curvature), *cells, *dense), retry)
