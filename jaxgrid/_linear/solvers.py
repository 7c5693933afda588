"""The solvers that run one fixed method."""

import dataclasses

import equinox as eqx

from .iterate import (
    Correction,
    Goal,
    Progress,
    Reduction,
    Step,
    conjugate_gradient,
    iterate,
    jacobi,
)
from .method import Method, Preconditioner, Solver
from .nested_jacobi import NestedJacobi
from .survey import Survey
from .system import Point, System


class Fixed(Method):
    reduction: Reduction
    step: Step = eqx.field(static=True, default=conjugate_gradient)

    def correct(self, residual: Point, goal: Goal, progress: Progress) -> Correction:
        return iterate(self.step, self.reduction, residual, goal, progress)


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
    def _needs_definite_Q(self) -> bool:
        return self.preconditioner._needs_definite_Q

    def _prepare(self, system: System, survey: Survey) -> Method:
        return Fixed(self.preconditioner._prepare(system))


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
    def _needs_definite_Q(self) -> bool:
        return True

    def _prepare(self, system: System, survey: Survey) -> Method:
        # Starting the inner steps from the outer iterate is the same as adding Upsilon r to it.
        return Fixed(NestedJacobi(self.inner, 1)._prepare(system), jacobi)


def check_preconditioner(value: object) -> None:
    if not isinstance(value, Preconditioner):
        raise TypeError(
            f"preconditioner: expected an instance such as jg.NestedJacobi(), got {value!r}."
        )
