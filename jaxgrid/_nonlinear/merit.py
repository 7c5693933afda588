"""How far to go along a step: a search on the augmented Lagrangian. Hard bounds hold all along."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._constrained.optimality import less_multipliers
from .._grid.blocks import Field, materialise, total
from .._grid.loops import when, while_loop
from .._grid.trees import select
from .._linear.accuracy import Accuracy, Scalar
from .._linear.sizes import component_norms
from .._lq.implicit import local_cost
from .._problem.lower import Lowered, Program
from .._problem.plans import Optimum
from .._problem.system import Point, System
from .start import simulated
from .subproblem import Elasticity

# The share of the predicted fall that a step must gain, and the shortest step that is tried.
_ARMIJO, _SHORTEST = 1e-4, 1e-6


class Evaluation(NamedTuple):
    residual: Point  # of the optimality conditions, without the multipliers of the bounds
    cost: Scalar
    size: Scalar  # of the Lagrangian's terms
    finite: Bool[Array, ""]

    @property
    def defects(self) -> Field:
        return -self.residual.costate


@jax.jit
def evaluate(program: Program, point: Point) -> Evaluation:
    system, halo = program.system, program.system.halo
    gradient, costs = jax.grad(program.nonlinear.with_costs, has_aux=True)(point)
    residual = jax.tree.map(
        lambda a, b, c: materialise(a - b - c), program.rhs(), system(point), gradient
    )
    linear = local_cost(program, point)
    size = jnp.abs(linear) + jnp.sum(jnp.abs(costs)) + jnp.sum(jnp.abs(point.costate * point.x))
    cost, size = halo.sum(linear + jnp.sum(costs)), halo.sum(size)
    finite = jnp.isfinite(size + total(map(halo.sum, residual)))
    return Evaluation(residual, cost, size, finite)


class Found(NamedTuple):
    z: Optimum
    length: Scalar
    good: Bool[Array, ""]
    felt: Bool[Array, ""]  # whether the merit fell by more than its rounding
    unplanned: Scalar  # the defects that the linearised dynamics did not foresee


@dataclasses.dataclass(frozen=True, eq=False)
class Line:
    """From `start`, at which the dynamics are linearised in `system`, to `end`."""

    lowered: Lowered
    shooting: Bool[Array, ""]  # whether the states follow from the inputs
    system: System
    elasticity: Elasticity
    start: Optimum
    end: Optimum
    here: Evaluation

    def size(self, defects: Field) -> Scalar:
        scaled = self.elasticity.weights[None, :, None, None] * defects
        return jnp.sqrt(self.system.halo.dot((scaled,), (defects,)))

    def at(self, length: Scalar) -> Optimum:
        between = jax.tree.map(lambda a, b: a + length * (b - a), self.start, self.end)
        point, multipliers = jax.tree.map(materialise, select(length == 1, self.end, between))
        left = (1 - length) * self.here.defects
        return when(self.shooting, lambda p: simulated(self.lowered, p, left), point), multipliers

    @functools.cached_property
    def step(self) -> Point:
        return jax.tree.map(lambda a, b: materialise(b - a), self.start[0], self.end[0])

    @functools.cached_property
    def change(self) -> Field:
        """In the defects, by the linearised dynamics."""
        return materialise(self.system.constraint(self.step.x, self.step.u))

    def _merit(self, there: Evaluation) -> Scalar:
        price = self.elasticity.prices + 0.5 * self.elasticity.stiffness * there.defects
        return there.cost + self.system.halo.dot((price,), (there.defects,))

    def _slope(self) -> Scalar:
        point, elasticity = self.start[0], self.elasticity
        price = elasticity.prices - point.costate + elasticity.stiffness * self.here.defects
        on_x, on_u, _ = self.here.residual
        if (limit := self.lowered.program.limits.get("x")) is not None:
            beyond = point.x - jnp.clip(point.x, limit.lower, limit.upper)
            on_x -= beyond / jnp.where(limit.softness > 0, limit.softness, 1)
        return self.system.halo.dot((price, -on_x, -on_u), (self.change, *self.step[:2]))

    def search(self, wanted: Bool[Array, ""], accuracy: Accuracy, enough: Scalar) -> Found:
        """The whole step is also good if it leaves a relative residual below `enough`.

        A cost can have more rounding than its size shows, as 1 - cos(x) has.
        """
        slope, first = self._slope(), self._merit(self.here)
        rounding = 10 * jnp.finfo(first.dtype).eps * self.here.size

        def attempt(found: Found) -> Found:
            length, (point, multipliers) = found.length, self.at(found.length)
            there = evaluate(self.lowered.program, point)
            rise = self._merit(there) - first
            left = component_norms(less_multipliers(there.residual, multipliers), self.system.halo)
            good = rise <= _ARMIJO * length * jnp.minimum(slope, 0) + rounding
            good = there.finite & (good | ((length == 1) & (accuracy.relative(left) < enough)))
            parabola = -0.5 * slope * length / (rise - slope * length)
            shorter = length * jnp.clip(jnp.where(parabola > 0, parabola, 0.5), 0.3, 0.5)
            return Found(
                z=(point, multipliers),
                length=jnp.where(good, length, shorter),
                good=good,
                felt=rise < -rounding,
                unplanned=self.size(there.defects - self.here.defects - length * self.change),
            )

        def unfinished(found: Found) -> Bool[Array, ""]:
            return wanted & ~found.good & (found.length > _SHORTEST)

        one, no = jnp.ones_like(first), jnp.array(False)
        return while_loop(unfinished, attempt, Found(self.start, one, no, no, 0 * one))
