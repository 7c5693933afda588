"""Iterate on the KKT system itself, which is symmetric but indefinite."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from .._grid.blocks import materialise
from .._grid.krylov import Best, Iteration, Scaled, Vector
from .._grid.loops import while_loop
from .._problem.point import Point
from .._problem.system import System
from .accuracy import Scalar
from .progress import Correction, Progress, Rate, StoppingRule


def _flat(point: Point, factors: Point) -> Vector:
    return ravel_pytree(jax.tree.map(lambda a, b: materialise(a * b), point, factors))[0]


class Scaling(NamedTuple):
    """Between the points of one solve and its flat vectors."""

    system: System
    units: Point  # the unknowns' natural sizes
    inverse: Point
    given: Point  # the right-hand side
    size: Scalar  # its scaled norm
    rhs: Vector  # at unit size, where the dot products can neither underflow nor overflow

    @staticmethod
    def of(system: System, units: Point, rhs: Point) -> "Scaling":
        inverse, b = jax.tree.map(jnp.reciprocal, units), _flat(rhs, units)
        size = system.halo.norm(b)
        return Scaling(system, units, inverse, rhs, size, b / jnp.where(size > 0, size, 1))

    def _shaped(self, vector: Vector, factors: Point) -> Point:
        point = ravel_pytree(self.given)[1](vector)
        return jax.tree.map(lambda a, b: materialise(a * b), point, factors)

    def point(self, vector: Vector) -> Point:
        return self._shaped(vector, self.units)

    def vector(self, point: Point) -> Vector:
        return _flat(point, self.inverse)

    def residual(self, vector: Vector) -> Point:
        return self._shaped(vector, self.inverse)

    @property
    def scaled(self) -> Scaled:
        return Scaled(lambda v: _flat(self.system(self.point(v)), self.units), self.system.halo)

    def target(self, stopping: StoppingRule) -> tuple[Scalar, Scalar]:
        """The squared length of `rhs`, and the length to which the residual is to fall."""
        first = self.scaled.dot(self.rhs, self.rhs)
        raw = self.system.halo.norm(ravel_pytree(self.given)[0])
        return first, stopping.reduction(jnp.where(raw > 0, raw, 1)) * jnp.sqrt(first)


def minimise_residual(
    iteration: Iteration,
    system: System,
    precondition: Callable[[Point], Point],
    units: Point,
    rhs: Point,
    stopping: StoppingRule,
    progress: Progress,
) -> Correction:
    """Solve `system(point) = rhs` approximately. `units` are the unknowns' natural sizes."""
    scaling = Scaling.of(system, units, rhs)
    b, size, (first, target) = scaling.rhs, scaling.size, scaling.target(stopping)
    start, step = iteration(
        scaling.scaled, lambda r: scaling.vector(precondition(scaling.residual(r))), b
    )

    def unfinished(carry: tuple) -> Bool[Array, ""]:
        _, best, rate, progress = carry
        return stopping.pending(jnp.sqrt(best.squared_norm) / target, rate, progress)

    def advance(carry: tuple) -> tuple:
        state, best, rate, progress = carry
        state, best = step(state, best)
        # Without a history, nothing reads this and it is not computed.
        left = system.halo.norm(ravel_pytree(scaling.residual(best.r))[0])
        return state, best, rate.after(best.squared_norm), progress.record(size * left)

    carry = start, Best(jnp.zeros_like(b), b, first), Rate.start(first), progress
    _, best, _, end = while_loop(unfinished, advance, carry)
    # A breakdown in the first step means that the preconditioner overflows.
    overflow = ~jnp.isfinite(best.squared_norm) & (end.steps <= progress.steps + 1)
    point = scaling.point(jnp.where(overflow, jnp.nan, size) * best.v)
    return Correction(point, jnp.sqrt(best.squared_norm) <= target, end)
