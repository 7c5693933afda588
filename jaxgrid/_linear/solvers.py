"""The solvers that run one fixed method."""

import dataclasses
from typing import ClassVar

import equinox as eqx

from .curvature import Curvature
from .iterate import Reduction, Step, conjugate_gradient, iterate, jacobi
from .method import Ladder, Method, Preconditioner, Rung, Solver
from .nested_jacobi import NestedJacobi
from .progress import Correction, Goal, Progress
from .system import Point, System


class _Reduced(Method):
    preconditioner: Preconditioner
    step: Step = eqx.field(static=True)
    factors_name: ClassVar[str] = "reduction"

    def factorise(self, system: System, curvature: Curvature) -> Reduction:
        return self.preconditioner._prepare(system)

    def correct(
        self,
        factors: Reduction,
        system: System,
        curvature: Curvature,
        residual: Point,
        goal: Goal,
        progress: Progress,
    ) -> Correction:
        return iterate(self.step, factors, residual, goal, progress)


class PCG(Solver):
    """Preconditioned conjugate gradients, the paper's Algorithm 1. Options: see `Solver`.

    Attributes:
        preconditioner: `NestedJacobi()` for the paper's method; or `Feedback()`, `TimeLine()`,
            `Spectral()` or `Riccati()`.
    """

    preconditioner: Preconditioner
    _: dataclasses.KW_ONLY
    rtol: float | None = eqx.field(static=True, default=None)
    atol: float = eqx.field(static=True, default=0.0)
    max_steps: int = eqx.field(static=True, default=50_000)
    history: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        check_preconditioner(self.preconditioner)

    @property
    def _needs_definite(self) -> tuple[bool, bool]:
        return self.preconditioner._needs_definite_Q, True

    def _ladder(self, system: System, curvature: Curvature, bounded: bool) -> Ladder:
        return Ladder((Rung(_Reduced(self.preconditioner, conjugate_gradient)),))


class NBJM(Solver):
    """The nested block Jacobi method as a solver, the paper's Algorithm 2. Options: see `Solver`.

    It needs a positive definite Q and takes thousands of steps; it is here for comparison.

    Attributes:
        inner: The Jacobi steps over tiles in each step. It must be even.
    """

    inner: int = eqx.field(static=True, default=2)
    _: dataclasses.KW_ONLY
    rtol: float | None = eqx.field(static=True, default=None)
    atol: float = eqx.field(static=True, default=0.0)
    max_steps: int = eqx.field(static=True, default=500_000)
    history: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        NestedJacobi(self.inner)

    @property
    def _needs_definite(self) -> tuple[bool, bool]:
        return True, True

    def _ladder(self, system: System, curvature: Curvature, bounded: bool) -> Ladder:
        # Starting the inner steps from the outer iterate is the same as adding Upsilon r to it.
        return Ladder((Rung(_Reduced(NestedJacobi(self.inner, 1), jacobi)),))


def check_preconditioner(value: object) -> None:
    if not isinstance(value, Preconditioner):
        raise TypeError(
            f"preconditioner: expected an instance such as jg.NestedJacobi(), got {value!r}."
        )
