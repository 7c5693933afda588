"""The Newton step of a convex problem: inside the barrier, Mehrotra's predictor and corrector."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._grid.blocks import Field, largest, materialise, total
from .._grid.halo import Halo
from .._grid.loops import when
from .._linear.accuracy import Scalar
from .._linear.curvature import Curvature
from .._problem.point import Point
from . import constants
from .complementarity import Barrier, Sides, for_key
from .direction import Routine, Solves
from .optimality import less_multipliers, scaled_norm


def reach(sides: dict[str, Sides], changes: dict[str, Sides], halo: Halo) -> Scalar:
    """One over the length of the step at which a slack or a force would be zero."""
    return largest(jnp.stack([halo.max(sides[key].falls(each)) for key, each in changes.items()]))


def mean_product(sides: dict[str, Sides], count: Scalar, halo: Halo) -> Scalar:
    return total(halo.dot((each.slack,), (each.force,)) for each in sides.values()) / count


class PredictorCorrector(Routine):
    """`Solves.more` holds the targets that the corrector has chosen."""

    barriers: dict[str, Barrier]
    interior: Bool[Array, ""]
    mu: Scalar
    shares: Field
    count: Scalar  # of the inequalities, each by its cell's share
    allowed: Scalar  # the scaled residual that a solve may leave
    stalls: Int[Array, ""]  # of the barrier
    curvature: Curvature
    halo: Halo = eqx.field(static=True)

    def _gain(self, rhs: Point) -> Scalar:
        eps = float(jnp.finfo(rhs.x.dtype).eps)
        wanted = self.allowed / scaled_norm(rhs, self.curvature, self.halo)
        gain = jnp.fmin(jnp.maximum(wanted, eps**constants.MOST_GAIN), constants.LEAST_GAIN)
        gain *= constants.TIGHTER ** self.stalls.astype(gain.dtype)
        return jnp.maximum(gain, eps**constants.TIGHTEST)

    def start(self, rhs: Point) -> Solves:
        targets = {key: barrier.sides.force for key, barrier in self.barriers.items()}
        zero, targets = jax.tree.map(jnp.zeros_like, (rhs, targets))
        return Solves(zero, rhs, self._gain(rhs), jnp.array(True), jnp.int32(0), targets)

    def _corrector(self, solves: Solves) -> Solves:
        sides = {key: barrier.sides for key, barrier in self.barriers.items()}
        changes = {
            key: jax.tree.map(materialise, barrier.change(getattr(solves.point, key), 0))
            for key, barrier in self.barriers.items()
        }
        length = 1 / jnp.maximum(reach(sides, changes, self.halo), 1)
        ahead = {key: each.moved(length, changes[key]) for key, each in sides.items()}
        share = jnp.minimum(mean_product(ahead, self.count, self.halo) / self.mu, 1) ** 3
        second = jnp.minimum(length / constants.TRUSTED, 1)
        centre = {key: share * self.mu * for_key(key, self.shares)[None] for key in changes}
        targets = {key: centre[key] - second * d.slack * d.force for key, d in changes.items()}
        pushes = {key: self.barriers[key].push(target) for key, target in targets.items()}
        rhs = less_multipliers(jax.tree.map(jnp.zeros_like, solves.rhs), pushes)
        return Solves(solves.point, rhs, self._gain(rhs), jnp.array(True), solves.turns, targets)

    def after(self, solves: Solves, step: Point) -> Solves:
        point = jax.tree.map(jnp.add, solves.point, step)
        solves = solves._replace(point=point, pending=jnp.array(False), turns=solves.turns + 1)
        if not self.barriers:
            return solves
        return when(self.interior & (solves.turns == 1), self._corrector, solves)
