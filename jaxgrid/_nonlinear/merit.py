"""How far to go along a step: a search on the cost, the barrier and an exact penalty on defects."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._constrained import constants
from .._constrained.complementarity import net
from .._grid.blocks import Field, materialise, total
from .._grid.loops import cond, while_loop
from .._linear.accuracy import Scalar
from .._lq.implicit import local_cost
from .._problem.lower import Lowered, Multipliers, Program
from .._problem.point import BORDER, Point
from .._problem.system import System
from .barrier import Walls
from .rollout import Box, Feedback, clipped, hard_box, rolled_out

# Of the dynamics, and of any totals.
Defects = tuple[Field, ...]


class Evaluation(NamedTuple):
    residual: Point  # of the optimality conditions, without the multipliers of the bounds
    first_costate: Field  # the slope of the cost in x0
    cost: Scalar
    size: Scalar  # of the Lagrangian's terms
    finite: Bool[Array, ""]

    @property
    def defects(self) -> Defects:
        return tuple(-each for each in self.residual.dual)


@jax.jit
def evaluate(program: Program, point: Point) -> Evaluation:
    """A slope need not be finite at x0, nor on a limit if it pushes against that limit."""
    system, halo = program.system, program.system.halo
    gradient, costs = jax.grad(program.nonlinear.with_costs, has_aux=True)(point)
    residual = jax.tree.map(lambda a, b, c: a - b - c, program.rhs(), system(point), gradient)
    first_costate = point.costate[0] - residual.x[0]
    residual = residual._replace(x=residual.x.at[0].set(0))
    least = jnp.finfo(point.x.dtype).tiny ** 0.5
    for key, (lower, upper, _) in program.limits.items():
        w, force = getattr(point, key), getattr(residual, key)
        steep = ~jnp.isfinite(force)
        held = jnp.where(steep & (w == lower) & ~((force > 0) & (lower < upper)), -least, force)
        held = jnp.where(steep & (w == upper) & ~(force < 0), least, held)
        residual = residual._replace(**{key: held})
    residual, linear = jax.tree.map(materialise, residual), local_cost(program, point)
    size = jnp.abs(linear) + jnp.sum(jnp.abs(costs))
    for multiplier, w in zip(point.dual, point.primal[::2], strict=True):
        size += jnp.sum(jnp.abs(multiplier * w))
    cost, size = halo.sum(linear + jnp.sum(costs)), halo.sum(size)
    finite = jnp.isfinite(size + total(map(halo.sum, residual)))
    return Evaluation(residual, first_costate, cost, size, finite)


class Found(NamedTuple):
    point: Point
    length: Scalar
    good: Bool[Array, ""]
    felt: Bool[Array, ""]  # whether the merit fell by more than its rounding
    rolled: Bool[Array, ""]  # how the next trial is made


@dataclasses.dataclass(frozen=True, eq=False)
class Line:
    """From `start` along `step`. Each trial is kept within the `box`."""

    lowered: Lowered
    start: Point
    here: Evaluation
    step: Point
    planned: Defects  # after the whole step, by the linearised equations
    box: Callable[[Scalar], Box]
    feedback: Feedback
    walls: Walls  # whose mu is zero on an active set

    @staticmethod
    def of(
        lowered: Lowered,
        start: Point,
        here: Evaluation,
        system: System,
        step: Point,
        sides: Multipliers,
        walls: Walls,
    ) -> "Line":
        """What a hard limit holds goes straight to it. The rest goes as far as the walls allow."""
        hard = hard_box(lowered.program.limits)
        at = {key: getattr(start, key) for key in hard}
        ends = {key: jnp.where(sides[key] > 0, high, low) for key, (low, high) in hard.items()}
        fixed = {key: (sides[key] != 0) & jnp.isfinite(end) for key, end in ends.items()}
        step = step._replace(x=step.x.at[0].set(0))
        moves = {key: jnp.where(fixed[key], ends[key] - at[key], getattr(step, key)) for key in at}
        step = step._replace(**jax.tree.map(materialise, moves))
        walled = {key: (each[0] > 0).astype(each.dtype) for key, each in walls.targets.items()}

        def box(length: Scalar) -> Box:
            def end(key: str, bound: Field) -> Field:
                kept = (1 - constants.NONLINEAR_BOUNDARY) * walled[key]
                free = bound + kept * jnp.where(jnp.isfinite(bound), at[key] - bound, 0)
                return jnp.where(fixed[key], ends[key] - (1 - length) * getattr(step, key), free)

            return {key: (end(key, low), end(key, high)) for key, (low, high) in hard.items()}

        planned = tuple(
            map(materialise, map(jnp.add, here.defects, system.equations(*step.primal)))
        )
        return Line(lowered, start, here, step, planned, box, Feedback.of(system), walls)

    def _violations(self, point: Point) -> Iterator[tuple[str, Field, Field, Array]]:
        """Of soft bounds; the force that each meets; and where the barrier takes their place."""
        for key, limit in self.lowered.program.limits.items():
            if key != "u":
                w, softness = getattr(point, key), jnp.where(limit.softness > 0, limit.softness, 1)
                beyond = w - jnp.clip(w, limit.lower, limit.upper)
                replaced = (self.walls.targets[key][0] > 0) & (limit.lower < limit.upper)
                yield key, beyond, beyond / softness, replaced

    def _barrier(self, point: Point) -> Scalar:
        """What it adds to the cost."""
        walls = self.walls

        def value() -> Scalar:
            terms = []
            for key, (s, z) in walls.centred(point).items():
                soft = walls.limits[key].softness[None] * z**2 / 2
                terms.append(jnp.where(z > 0, soft - walls.targets[key] * jnp.log(s), 0))
            for _, beyond, force, replaced in self._violations(point):
                terms.append(jnp.where(replaced, -beyond * force / 2, 0))
            return self.lowered.given.halo.sum(total(map(jnp.sum, terms)))

        return cond(walls.mu > 0, value, lambda: 0 * walls.mu)

    def _penalty(self, defects: Defects, length: Scalar | float) -> Scalar:
        """A rough solve may plan to leave defects. Those count at their price, and no more."""

        def of(before: Field, change: Field, whole: Field, found: Field) -> Scalar:
            price, planned = before + change, length * whole
            unplanned = constants.PENALTY * jnp.abs(price * (found - planned))
            return self.lowered.given.halo.sum(materialise(price * planned + unplanned))

        return total(map(of, self.start.dual, self.step.dual, self.planned, defects))

    def _left(self, length: Scalar) -> Defects:
        """The defects that the linearised equations have after a step of this length."""
        return jax.tree.map(lambda a, b: a + length * (b - a), self.here.defects, self.planned)

    def _overshoot(self, point: Point, defects: Defects, length: Scalar) -> Scalar | float:
        """A state that was held back from a wall leaves a defect, which costs the wall's force.

        That is far more than the costate, which knows only the force before the step.
        """
        found, sides = 0.0, self.walls.centred(point)
        for key, defect, left in zip(("x", BORDER), defects, self._left(length), strict=False):
            if key in sides:
                force = jnp.where(self.walls.mu > 0, net(sides[key].force), 0)
                found += self.lowered.given.halo.sum(jnp.abs(force * (defect - left)))
        return found

    def _slope(self) -> Scalar:
        halo, defects = self.lowered.given.halo, self.here.defects
        forces = {key: -getattr(self.here.residual, key) for key in self.start.keys}
        for key, _, force, replaced in self._violations(self.start):
            forces[key] += jnp.where(replaced, 0, force)
        for key, sides in self.walls.centred(self.start).items():
            forces[key] += jnp.where(self.walls.mu > 0, net(sides.force), 0)
        mended = map(jnp.subtract, defects, self.planned)
        of_cost = halo.dot((*forces.values(), *self.start.dual), (*self.step.primal, *mended))
        return of_cost + self._penalty(self.planned, 1.0) - self._penalty(defects, 0.0)

    def at(self, length: Scalar, rolled: Bool[Array, ""]) -> Point:
        point = jax.tree.map(lambda a, b: materialise(a + length * b), self.start, self.step)
        box, left = self.box(length), self._left(length)
        point = cond(
            rolled,
            lambda: rolled_out(self.lowered, point, left, box, self.feedback),
            lambda: clipped(point, box),
        )
        rates = self.lowered.rates
        return point if rates is None else point._replace(x=rates.enforce_on_copies(point.x))

    def search(
        self,
        rough: Callable[[Point, Evaluation], Bool[Array, ""]],
        strict: Bool[Array, ""],
        room: Scalar,
    ) -> Found:
        """At each length it tries a rollout, and then the straight line.

        The whole step is also good if it passes the `rough` test: a cost can have more rounding
        than its size shows, as 1 - cos(x) has. If `strict`, only a fall beyond rounding is good.

        A step that is too small for the merit to judge, as in tiny cells, goes only as far as the
        `room` between the walls, and in a straight line first: a rollout's feedback would turn the
        rounding of large states into errors in small inputs.
        """
        here, slope = self.here, jnp.minimum(self._slope(), 0)
        first = here.cost + self._barrier(self.start) + self._penalty(here.defects, 0.0)
        rounding = 10 * jnp.finfo(first.dtype).eps * (here.size + jnp.abs(first))

        def attempt(found: Found) -> Found:
            length, point = found.length, self.at(found.length, found.rolled)
            there = evaluate(self.lowered.program, point)
            rise = there.cost + self._barrier(point) + self._penalty(there.defects, length) - first
            rise += self._overshoot(point, there.defects, length)
            good = rise <= constants.ARMIJO * length * slope + rounding
            good |= (length == 1) & rough(point, there)
            good = there.finite & jnp.where(strict, rise < -rounding, good)
            length = jnp.where(good | found.rolled, length, length / 2)
            return Found(point, length, good, rise < -rounding, ~found.rolled)

        def unfinished(found: Found) -> Bool[Array, ""]:
            return ~found.good & (found.length > constants.SHORTEST)

        no, unfelt = jnp.array(False), -slope < rounding
        longest = jnp.where(unfelt, jnp.maximum(room, 2 * constants.SHORTEST), 1)
        return while_loop(unfinished, attempt, Found(self.start, longest, no, no, ~unfelt))
