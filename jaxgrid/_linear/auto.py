"""The default solver, which lets the data choose between methods."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._blocks import add_diagonal, diagonal, invert
from .._trees import when
from .feedback import ClosedLoop
from .iterate import Correction, Goal, Progress, conjugate_gradient, iterate
from .method import Method, Solver
from .riccati import Riccati
from .solvers import Fixed
from .survey import Survey
from .system import Point, System
from .time_line import TimeLine

# Up to this many states (and inputs) in the whole grid, the direct method is faster.
_DIRECT_SIZE = 64
# The steps the first method may take to gain a digit. Each later turn is four times as long.
_PATIENCE = 8
# What the fallback adds to a singular Q, relative to the states' weights.
_PROXIMAL = 1e-2


class _Alternation(Method):
    """Feedback at even stages and a method on Delta at odd ones.

    A method that gains digits too slowly hands over its iterate. Turns grow geometrically, so the
    work lost to the wrong method stays in proportion to the work of the right one.
    """

    loop: ClosedLoop
    survey: Survey

    def correct(self, residual: Point, goal: Goal, progress: Progress) -> Correction:
        goal = goal._replace(patience=_PATIENCE * 4 ** jnp.minimum(progress.stage, 8))
        robust = (progress.stage % 2 == 1) & (progress.steps < goal.max_steps)

        def turn(mine: Array) -> Goal:
            return goal._replace(max_steps=jnp.where(mine, goal.max_steps, 0))

        first = iterate(conjugate_gradient, self.loop, residual, turn(~robust), progress)
        return when(robust, lambda _: self._on_Delta(residual, turn(robust), progress), first)

    def _on_Delta(self, residual: Point, goal: Goal, progress: Progress) -> Correction:
        """The fallback. It is factorised here, so that solves which never need it pay nothing."""
        # Delta needs Q^-1. With a singular Q stiffened, the driver's corrections become proximal
        # steps, which converge to the solution for the true Q and need not be exact.
        loose = jnp.where(self.survey.invertible, 0, _PROXIMAL).astype(self.survey.Q.dtype)
        system = self.loop.system.stiffened(loose * self.survey.Q[None, :, None, None], None)
        goal = goal._replace(factor=jnp.maximum(goal.factor, loose), rtol=goal.rtol + loose)
        return iterate(conjugate_gradient, TimeLine()._prepare(system), residual, goal, progress)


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
        return _Alternation(ClosedLoop(system), survey)
