"""The solvers that run one fixed method."""

from typing import ClassVar

import equinox as eqx

from .._linear.curvature import Curvature
from .._linear.iterate import Reduction, Step, conjugate_gradient, iterate, jacobi
from .._linear.method import Candidate, Method, Polyalgorithm, Preconditioner, Solver
from .._linear.progress import Correction, Progress, StoppingRule
from .._problem.point import Point
from .._problem.system import System
from .nested_jacobi import NestedJacobi


class _Reduced(Method):
    preconditioner: Preconditioner
    step: Step = eqx.field(static=True)
    factors_name: ClassVar[str] = "reduction"

    def factorise(self, system: System, curvature: Curvature) -> Reduction:
        return self.preconditioner._reduction(system, curvature)

    def correct(
        self,
        factors: Reduction,
        system: System,
        curvature: Curvature,
        residual: Point,
        stopping: StoppingRule,
        progress: Progress,
    ) -> Correction:
        return iterate(self.step, factors, residual, stopping, progress)


class PCG(Solver):
    """Preconditioned conjugate gradients, the paper's Algorithm 1. Options: see `Solver`.

    Attributes:
        preconditioner: `NestedJacobi()` for the paper's method; or `Feedback()`, `TimeLine()`,
            `Spectral()` or `Riccati()`.
    """

    preconditioner: Preconditioner

    def __check_init__(self) -> None:
        check_preconditioner(self.preconditioner)

    @property
    def _needs_definite(self) -> tuple[bool, bool]:
        return self.preconditioner._needs_definite_Q, True

    def _policy(self, system: System, curvature: Curvature, bounded: bool) -> Polyalgorithm:
        return Polyalgorithm((Candidate(_Reduced(self.preconditioner, conjugate_gradient)),))


class NBJM(Solver):
    """The nested block Jacobi method as a solver, the paper's Algorithm 2. Options: see `Solver`.

    It needs a positive definite Q and takes thousands of steps; it is here for comparison.

    Attributes:
        inner: The Jacobi steps over tiles in each step. It must be even.
    """

    inner: int = eqx.field(static=True, default=2)
    max_steps: int = eqx.field(static=True, default=500_000, kw_only=True)

    def __check_init__(self) -> None:
        NestedJacobi(self.inner)

    @property
    def _needs_definite(self) -> tuple[bool, bool]:
        return True, True

    def _policy(self, system: System, curvature: Curvature, bounded: bool) -> Polyalgorithm:
        # Starting the inner steps from the outer iterate is the same as adding Upsilon r to it.
        return Polyalgorithm((Candidate(_Reduced(NestedJacobi(self.inner, 1), jacobi)),))


def check_preconditioner(value: object) -> None:
    if not isinstance(value, Preconditioner):
        raise TypeError(
            f"preconditioner: expected an instance such as jg.NestedJacobi(), got {value!r}."
        )
