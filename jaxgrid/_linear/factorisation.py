"""A solver set up for one system: its methods, and the factors of those that have been needed."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._grid.blocks import Blocks, materialise, matvec, pad_time, transpose
from .._grid.loops import when
from .._grid.trees import with_fields
from .._problem.point import Point
from .._problem.results import RESULTS
from .._problem.system import Decoupled, System
from .batching import per_member
from .border_schur import BorderSchur
from .bordered import Corrector, correct_with_border
from .curvature import Curvature
from .method import Candidate, Polyalgorithm, Solver
from .progress import Correction, Progress, StoppingRule

# Beside a direct method's factorisation, a solve for each of this many entries of a border costs
# little. Each takes at most so many steps. Only stiff problems get that far, and they are the ones
# for which the estimate is poor.
_FEW, _REFINEMENTS = 400, 2


class Slot(NamedTuple):
    filled: Bool[Array, ""]
    factors: Any


Slots = dict[str, Slot]


class Factorisation(eqx.Module):
    """All that a solve needs besides a right-hand side."""

    system: System
    curvature: Curvature
    decoupled: System
    cross: Blocks | None
    policy: Polyalgorithm
    first: Any  # the first method's factors
    later: Slots  # the others', once a solve has made room for them
    method: Int[Array, ""]  # where a controller's next solve starts
    border: tuple[BorderSchur, Point] | None = None  # with the natural sizes of all the unknowns

    @staticmethod
    def of(
        solver: Solver, forms: Decoupled, curvature: Curvature, *, bounded: bool = False
    ) -> "Factorisation":
        (system, decoupled, cross), border = forms, None
        if curvature.border is not None:
            border = BorderSchur.estimated(forms, curvature.border), curvature.units()
            curvature = curvature._replace(border=None)
        policy = jax.tree.map(jnp.asarray, solver._policy(decoupled, curvature, bounded))
        first = per_member(
            system, lambda: policy.candidates[0].method.factorise(decoupled, curvature)
        )
        parts = policy, first, {}, jnp.int32(0), border
        return Factorisation(system, curvature, decoupled, cross, *parts)

    def with_room(self) -> "Factorisation":
        """With a slot for each later method that keeps its factors."""
        kept = [each for each in self.policy.candidates[1:] if not each.transient]
        return with_fields(self, later={each.method.factors_name: self.slot(each) for each in kept})

    def resuming(self, method: Int[Array, ""], result: RESULTS) -> "Factorisation":
        """For the solve after one that ended like this."""
        transient = jnp.array([candidate.transient for candidate in self.policy.candidates])
        # A method that is factorised each time has to show again that it is needed.
        needed = method - transient[method % len(transient)].astype(method.dtype)
        unfinished = jnp.where(result == RESULTS.max_steps_reached, method, 0)
        return with_fields(self, method=jnp.where(result == RESULTS.successful, needed, unfinished))

    def _factorise(self, candidate: Candidate) -> Any:
        return candidate.method.factorise(self.decoupled, self.curvature)

    def slot(self, candidate: Candidate) -> Slot:
        if candidate.method.factors_name in self.later:
            return self.later[candidate.method.factors_name]
        shapes = jax.eval_shape(lambda: self._factorise(candidate))
        return Slot(jnp.array(False), jax.tree.map(jnp.zeros_like, shapes))

    def factors(self, candidate: Candidate) -> Any:
        """Those of a later method: from its slot if that is filled, or else new."""
        if (slot := self.later.get(candidate.method.factors_name)) is None:
            return self._factorise(candidate)
        return when(~slot.filled, lambda _: self._factorise(candidate), slot.factors)

    def corrector(self, candidate: Candidate, factors: Any, used: Array | bool) -> Corrector:
        """A method's, for a system that may have a cross term and a border."""
        on_grid = functools.partial(self._on_grid, candidate, factors)
        if self.border is None:
            return on_grid
        schur, units = self.border
        if candidate.method.is_direct and not self.system.halo.split and units.price.size <= _FEW:
            gain, none = float(jnp.finfo(units.x.dtype).eps) ** 0.75, jnp.int32(0)
            rule = StoppingRule(gain, gain, 0.0, jnp.where(used, _REFINEMENTS, 0))

            def solve(rhs: Point) -> Point:
                return on_grid(rhs, rule, Progress(none, none, None, None)).point

            schur = BorderSchur.exact(self.system, units.price**2, solve)
        return functools.partial(correct_with_border, self.system, schur, units, on_grid)

    def _on_grid(
        self,
        candidate: Candidate,
        factors: Any,
        residual: Point,
        stopping: StoppingRule,
        progress: Progress,
    ) -> Correction:
        if self.cross is not None:
            moved = pad_time(matvec(transpose(self.cross), residual.u), 0, 1)
            residual = residual._replace(x=materialise(residual.x - moved))
        found = candidate.method.correct(
            factors, self.decoupled, self.curvature, residual, stopping, progress
        )
        if self.cross is None:
            return found
        u = found.point.u - matvec(self.cross, found.point.x[:-1])
        return found._replace(point=found.point._replace(u=u))
