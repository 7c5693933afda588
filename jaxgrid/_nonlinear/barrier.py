"""The barrier of a nonlinear problem: slacks follow from the point, and mu falls in stages."""

import math
from typing import NamedTuple

import jax.numpy as jnp

from .._constrained import constants
from .._constrained.complementarity import Barrier, Pair, Sides, for_key, gaps, inequalities
from .._constrained.corrector import reach
from .._constrained.optimality import less_multipliers
from .._constrained.primal_dual import Control, Flag, Here, State, handed_over, positive
from .._grid.blocks import Field, largest
from .._grid.halo import Halo
from .._grid.left_side import row_sizes
from .._linear.accuracy import Scalar
from .._problem.lower import Limit, Limits
from .._problem.point import BORDER, Point

_NONE = -jnp.inf, jnp.inf


class Walls(NamedTuple):
    """The limits as the barrier sees them. Hard ones give a little, so it is finite on them."""

    limits: Limits
    mu: Scalar
    shares: Field  # zero in the cells that stay on their active set

    @staticmethod
    def of(limits: Limits, here: Here, mu: Scalar, shares: Field) -> "Walls":
        def wall(key: str, limit: Limit) -> Limit:
            walled = for_key(key, shares) > 0
            lower, upper = (jnp.where(walled, a, b) for a, b in zip(limit, _NONE, strict=False))
            return Limit(lower, upper, limit.softness + here.give(key))

        soft = {key: wall(key, limit) for key, limit in limits.items()}
        return Walls(soft, mu, shares)

    @property
    def targets(self) -> dict[str, Pair]:
        return {key: self.mu * for_key(key, self.shares)[None] for key in self.limits}

    def centred(self, point: Point) -> dict[str, Sides]:
        return {
            key: Sides.centred(
                limit, gaps(limit, getattr(point, key)), limit.softness, self.targets[key][0]
            )
            for key, limit in self.limits.items()
        }

    def first(self, point: Point, halo: Halo) -> dict[str, Sides]:
        """With forces for slacks of half their range, or of the variable's size.

        A start is near a limit only by chance. Forces to match would jam the first steps.
        """

        def of(key: str, centre: Sides) -> Sides:
            limit, w = self.limits[key], getattr(point, key)
            size = (
                jnp.abs(w)
                if key == BORDER
                else halo.max(jnp.abs(w), (0, 2, 3))[None, :, None, None]
            )
            half = (limit.upper - limit.lower) / 2
            slack = jnp.maximum(centre.slack, jnp.where(half < jnp.inf, half, size)[None])
            return Sides(slack, centre.force * (centre.slack / slack))

        return {key: of(key, centre) for key, centre in self.centred(point).items()}

    def linearised(self, state: State) -> dict[str, Barrier]:
        def at(key: str, centre: Sides) -> Barrier:
            sides = centre._replace(force=state.sides[key].force)
            return Barrier.at(self.limits[key], getattr(state.point, key), sides, 0.0)

        return {key: at(key, centre) for key, centre in self.centred(state.point).items()}

    def room(self, barriers: dict[str, Barrier], move: Point, halo: Halo) -> Scalar:
        """The longest step that keeps every slack positive."""
        changes = {
            key: b.change(getattr(move, key), self.targets[key]) for key, b in barriers.items()
        }
        changes = {key: each._replace(force=0 * each.force) for key, each in changes.items()}
        sides = {key: each.sides for key, each in barriers.items()}
        return 1 / jnp.maximum(reach(sides, changes, halo) / constants.NONLINEAR_BOUNDARY, 1)

    def followed(self, point: Point, barriers: dict[str, Barrier], move: Point) -> dict[str, Sides]:
        """After a step to `point`. The forces take all of theirs, as far as they stay positive."""

        def of(key: str, centre: Sides) -> Sides:
            old, spread = barriers[key].sides.force, constants.OFF_CENTRE
            force = old + barriers[key].change(getattr(move, key), self.targets[key]).force
            force = jnp.maximum(force, (1 - constants.NONLINEAR_BOUNDARY) * old)
            return Sides(centre.slack, force.clip(centre.force / spread, centre.force * spread))

        return {key: of(key, centre) for key, centre in self.centred(point).items()}


def unsettled(here: Here) -> Field:
    """The cells whose own conditions are far from being met, or else all of them."""
    halo, (times, _, *cells) = here.system.halo, here.residual.x.shape
    errors = largest(
        (here.accuracy.sizes / here.accuracy.scale)[:-1, times : times + math.prod(cells)], 0
    )
    return ((errors > constants.NEAR) | halo.all(errors <= constants.NEAR)).reshape(1, 1, *cells)


def error_in_cost(limits: Limits, state: State, here: Here, cells: Field) -> Scalar:
    """What the residuals could add to it, over moves as large as the plan or as its room."""
    point, residual = state.point, less_multipliers(here.residual, state.multipliers)
    sizes = {key: jnp.abs(getattr(point, key)) for key in point.keys}
    for key, limit in limits.items():
        room = jnp.where(inequalities(limit), gaps(limit, getattr(point, key)), jnp.inf)
        room = jnp.minimum(*room)
        sizes[key] = jnp.maximum(sizes[key], jnp.where(room < jnp.inf, room, 0))
    defects = list(residual.dual)
    if (left := here.system.left) is not None:
        # A state mends a defect by a move that is smaller by its row's size, and costs the square.
        defects[0] = defects[0].at[1:].divide(jnp.maximum(row_sizes(left.E), 1) ** 2)
    duals = list(zip(("x", BORDER), point.dual, defects, strict=False))
    prices = [jnp.abs(y) + here.curvature.weight(key) * jnp.abs(defect) for key, y, defect in duals]
    pairs = zip(("x", "u", "x", BORDER, BORDER), residual, strict=False)
    errors = [jnp.where(for_key(key, cells), jnp.abs(each), 0) for key, each in pairs]
    return here.system.halo.dot(errors, list(Point.of(list(sizes.values()), prices)))


def lowered_mu(
    control: Control, centred: Flag, decrement: Scalar, here: Here, count: Scalar
) -> Control:
    """The Newton `decrement` is for each of the `count` inequalities."""
    mu, cost = control.mu, here.more.evaluation.size / count
    first = positive(constants.HANDOVER * jnp.minimum(mu, cost))
    handover = jnp.where(centred & (control.handover < 0), first, control.handover)
    control = control._replace(handover=handover)
    # What the walls give is left as a defect, so mu can fall only so far.
    spent = ~centred & (control.stalls >= constants.PATIENCE) & (here.more.defects < constants.NEAR)
    control = handed_over(control, spent | (centred & (mu < handover)))
    factor = jnp.clip((decrement / mu) ** 0.5, *constants.MU_FACTORS)
    return control._replace(mu=jnp.where(centred, factor * mu, mu))
