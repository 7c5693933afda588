"""`Auto`'s two methods on positive definite systems, with factors that hold no copy of the data."""

from typing import Any, ClassVar

from jaxtyping import Array, Bool

from .._grid.trees import select
from .._linear.curvature import Curvature
from .._linear.iterate import conjugate_gradient, iterate
from .._linear.method import Method
from .._linear.mixed_precision import iterate_mixed
from .._linear.progress import Correction, Progress, StoppingRule
from .._problem.point import Point
from .._problem.system import System
from .feedback import ClosedLoop
from .gains import CellGains, lumped_gains
from .schur import Schur, SchurReduction
from .schwarz import regularised
from .spectral import InBasis, mode_lines, sine_bases
from .time_line import Tridiagonal, cell_lines


class OnInputs(Method):
    """`Feedback`, for any convex cost."""

    single: Bool[Array, ""] | None = None  # whether its steps start in float32, if they may
    factors_name: ClassVar[str] = "feedback gains"

    def factorise(self, system: System, curvature: Curvature) -> CellGains:
        return lumped_gains(regularised(system, curvature))

    def correct(
        self,
        factors: CellGains,
        system: System,
        curvature: Curvature,
        residual: Point,
        stopping: StoppingRule,
        progress: Progress,
    ) -> Correction:
        loop = ClosedLoop(system, factors)
        if self.single is not None:
            return iterate_mixed(loop, residual, stopping, progress, self.single)
        return iterate(conjugate_gradient, loop, residual, stopping, progress)


class OnDelta(Method):
    """`Spectral` if the cells are `alike`, or else `TimeLine`, in one compiled iteration."""

    alike: Bool[Array, ""] | None  # None where Spectral is out of the question
    factors_name: ClassVar[str] = "lines"

    def factorise(self, system: System, curvature: Curvature) -> Any:
        schur = Schur.of(curvature.with_weighted_sinks(system))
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
        stopping: StoppingRule,
        progress: Progress,
    ) -> Correction:
        inverses, lines = factors
        if self.alike is not None:
            lines = InBasis(lines, sine_bases(system), self.alike)
        reduction = SchurReduction(Schur(curvature.with_weighted_sinks(system), *inverses), lines)
        return iterate(conjugate_gradient, reduction, residual, stopping, progress)
