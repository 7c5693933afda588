"""How far to go along a step: a search on the cost, the barrier and an exact penalty on defects."""

import dataclasses
from collections.abc import Callable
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
from .._problem.system import Point, System
from .barrier import Walls
from .rollout import Box, Feedback, clipped, hard_box, rolled_out


class Evaluation(NamedTuple):
    residual: Point  # of the optimality conditions, without the multipliers of the bounds
    first_costate: Field  # the slope of the cost in x0
    cost: Scalar
    size: Scalar  # of the Lagrangian's terms
    finite: Bool[Array, ""]

    @property
    def defects(self) -> Field:
        return -self.residual.costate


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
    size = jnp.abs(linear) + jnp.sum(jnp.abs(costs)) + jnp.sum(jnp.abs(point.costate * point.x))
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
    """From `start` along `step`. Each trial is kept within the `box` of "x" and of "u"."""

    lowered: Lowered
    start: Point
    here: Evaluation
    step: Point
    planned: Field  # the defects after the whole step, by the linearised dynamics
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
        kept = (1 - constants.NONLINEAR_BOUNDARY) * (walls.target[0] > 0).astype(walls.mu.dtype)

        def box(length: Scalar) -> Box:
            def end(key: str, bound: Field) -> Field:
                free = bound + kept * jnp.where(jnp.isfinite(bound), at[key] - bound, 0)
                return jnp.where(fixed[key], ends[key] - (1 - length) * getattr(step, key), free)

            return {key: (end(key, low), end(key, high)) for key, (low, high) in hard.items()}

        planned = materialise(here.defects + system.constraint(step.x, step.u))
        return Line(lowered, start, here, step, planned, box, Feedback.of(system), walls)

    def _violation(self, point: Point) -> tuple[Field, Field, Array] | None:
        """Of soft bounds; the force that it meets; and where the barrier takes their place."""
        if (limit := self.lowered.program.limits.get("x")) is None:
            return None
        beyond = point.x - jnp.clip(point.x, limit.lower, limit.upper)
        replaced = (self.walls.target[0] > 0) & (limit.lower < limit.upper)
        return beyond, beyond / jnp.where(limit.softness > 0, limit.softness, 1), replaced

    def _barrier(self, point: Point) -> Scalar:
        """What it adds to the cost."""
        walls = self.walls

        def value() -> Scalar:
            terms = [
                jnp.where(z > 0, limit.softness[None] * z**2 / 2 - walls.target * jnp.log(s), 0)
                for limit, (s, z) in zip(
                    walls.limits.values(), walls.centred(point).values(), strict=True
                )
            ]
            if (soft := self._violation(point)) is not None:
                terms.append(jnp.where(soft[2], -soft[0] * soft[1] / 2, 0))
            return self.lowered.given.halo.sum(total(map(jnp.sum, terms)))

        return cond(walls.mu > 0, value, lambda: 0 * walls.mu)

    def _penalty(self, defects: Field, length: Scalar | float) -> Scalar:
        """A rough solve may plan to leave defects. Those count at their price, and no more."""
        price, planned = self.start.costate + self.step.costate, length * self.planned
        unplanned = constants.PENALTY * jnp.abs(price * (defects - planned))
        return self.lowered.given.halo.sum(materialise(price * planned + unplanned))

    def _left(self, length: Scalar) -> Field:
        """The defects that the linearised dynamics have after a step of this length."""
        return self.here.defects + length * (self.planned - self.here.defects)

    def _overshoot(self, point: Point, defects: Field, length: Scalar) -> Scalar | float:
        """A state that was held back from a wall leaves a defect, which costs the wall's force.

        That is far more than the costate, which knows only the force before the step.
        """
        if "x" not in self.walls.limits:
            return 0.0
        force = jnp.where(self.walls.mu > 0, net(self.walls.centred(point)["x"].force), 0)
        return self.lowered.given.halo.sum(jnp.abs(force * (defects - self._left(length))))

    def _slope(self) -> Scalar:
        halo, defects = self.lowered.given.halo, self.here.defects
        forces = {"x": -self.here.residual.x, "u": -self.here.residual.u}
        if (soft := self._violation(self.start)) is not None:
            forces["x"] += jnp.where(soft[2], 0, soft[1])
        for key, sides in self.walls.centred(self.start).items():
            forces[key] += jnp.where(self.walls.mu > 0, net(sides.force), 0)
        of_cost = halo.dot(
            (forces["x"], forces["u"], self.start.costate), (*self.step[:2], defects - self.planned)
        )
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
