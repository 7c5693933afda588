"""The default solver, which lets the data choose between methods."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._trees import select, when
from .feedback import ClosedLoop
from .iterate import Correction, Goal, Progress, conjugate_gradient, iterate
from .method import Method, Solver
from .riccati import Riccati
from .schur import Schur, SchurReduction
from .solvers import Fixed
from .spectral import InBasis, misfit, mode_lines, sine_bases
from .survey import Survey
from .system import Point, System
from .time_line import Tridiagonal, cell_lines

# Up to this many states (and inputs) in the whole grid, the direct method is faster.
_DIRECT_SIZE = 24
# Beyond this many rows or columns, dense sine transforms would dominate a step.
_SPECTRAL_SIZE = 512
# The misfit below which Spectral beats TimeLine, and below which it beats Feedback too.
_ALIKE, _UNIFORM = 0.5, 1e-4
# The steps the first method may take to gain a digit. Each later turn is four times as long.
_PATIENCE = 8
# What the fallback adds to a singular Q, relative to the states' weights.
_PROXIMAL = 1e-2


class _Alternation(Method):
    """Feedback at even stages, and a method on Delta at odd ones.

    A method that gains digits too slowly hands over its iterate. Turns grow geometrically, so the
    work lost to the wrong method stays in proportion to the work of the right one.
    """

    loop: ClosedLoop
    survey: Survey
    misfit: Float[Array, ""] | None  # None where Spectral is out of the question

    def correct(self, residual: Point, goal: Goal, progress: Progress) -> Correction:
        stage = progress.stage
        if self.misfit is not None:
            uniform = (self.misfit < _UNIFORM) & self.survey.invertible
            stage = jnp.maximum(stage, uniform.astype(jnp.int32))
        progress = progress._replace(stage=stage)
        # Methods on Delta are slow on a singular Q, so there every turn is longer.
        turns = jnp.minimum(stage + jnp.where(self.survey.invertible, 0, 2), 8)
        goal = goal._replace(patience=_PATIENCE * 4**turns, hasty=turns == 0)
        found = Correction(residual, jnp.array(False), progress)
        for parity, method in enumerate([self._on_inputs, self._on_Delta]):
            mine = (stage % 2 == parity) & (progress.steps < goal.max_steps)
            own = goal._replace(max_steps=jnp.where(mine, goal.max_steps, 0))
            found = when(mine, lambda _, run=method, own=own: run(residual, own, progress), found)
        return found

    def _on_inputs(self, residual: Point, goal: Goal, progress: Progress) -> Correction:
        return iterate(conjugate_gradient, self.loop, residual, goal, progress)

    def _on_Delta(self, residual: Point, goal: Goal, progress: Progress) -> Correction:
        """The fallback. It is factorised here, so that solves which never need it pay nothing."""
        # Delta needs Q^-1. With a singular Q stiffened, the driver's corrections become proximal
        # steps, which converge to the solution for the true Q and need not be exact.
        invertible, weights = self.survey.invertible, self.survey.Q[None, :, None, None]
        system = self.loop.system.stiffened(jnp.where(invertible, 0, _PROXIMAL * weights), None)
        goal = goal._replace(
            factor=jnp.where(invertible, goal.factor, _PROXIMAL**2),
            rtol=jnp.where(invertible, goal.rtol, _PROXIMAL**2),
        )
        schur = Schur(system)
        if self.misfit is None:
            preconditioner = Tridiagonal(cell_lines(schur), system)
        else:
            alike = self.misfit < _ALIKE * jnp.where(invertible, 1, _PROXIMAL)
            spectral = alike & (progress.stage == 1)
            lines = Tridiagonal(select(spectral, mode_lines(schur), cell_lines(schur)), system)
            preconditioner = InBasis(lines, sine_bases(system), spectral)
        reduction = SchurReduction(schur, preconditioner)
        return iterate(conjugate_gradient, reduction, residual, goal, progress)


class Auto(Solver):
    """The default: the fastest reliable method for the data. Options: see `Solver`.

    Tiny grids are solved directly. Others start with `Feedback` and, if that converges slowly, go
    on with `TimeLine` or `Spectral`. Q may be semidefinite.
    """

    _: dataclasses.KW_ONLY
    rtol: float | None = eqx.field(static=True, default=None)
    atol: float = eqx.field(static=True, default=0.0)
    max_steps: int = eqx.field(static=True, default=50_000)
    history: bool = eqx.field(static=True, default=False)

    @property
    def _needs_definite_Q(self) -> bool:
        return False

    def _prepare(self, system: System, survey: Survey) -> Method:
        cells = system.halo.grid[0] * system.halo.grid[1]
        tiny = cells == 1 or cells * max(system.B.shape[1:3]) <= _DIRECT_SIZE
        if tiny and not system.halo.split:
            return Fixed(Riccati()._prepare(system))
        spectral = not system.halo.split and max(system.halo.grid) <= _SPECTRAL_SIZE
        return _Alternation(
            ClosedLoop(system), survey, misfit(system, survey) if spectral else None
        )
