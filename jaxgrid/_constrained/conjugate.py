"""A Newton step whose Hessian has more than its blocks: conjugate gradients, with those as guide.

Each step is one rough solve with the blocks, which also keeps it on the dynamics. That is the
projected method of Gould, Hribar and Nocedal, with Polak and Ribiere's allowance for roughness.
It ends at a direction of negative curvature, after one step down along it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._grid.blocks import Field, materialise
from .._linear.accuracy import Scalar
from .._linear.curvature import Curvature
from .._problem.point import Point
from .._problem.system import System
from . import constants
from .direction import Routine, Solves
from .optimality import scaled_norm

Move = tuple[Field, ...]  # of the primal variables


class Conjugates(NamedTuple):
    """The `Solves.more` of conjugate gradients."""

    direction: Move
    image: Move  # the Hessian times `direction`, over the curvature along it
    first: Scalar  # the squared length of the first step, in the norm of the blocks
    convex: Bool[Array, ""]  # along every direction so far


def _moved(start: Move, length: Scalar | float, direction: Move) -> Move:
    return jax.tree.map(lambda a, b: materialise(a + length * b), start, direction)


class ConjugateGradients(Routine):
    """It works at unit size, where the dot products can neither underflow nor overflow."""

    system: System
    curvature: Curvature
    forcing: Scalar  # the share of the residual that may be left
    unit: Scalar
    hasty: Bool[Array, ""]  # whether negative curvature along the first step ends it too

    def start(self, rhs: Point, gain: float) -> Solves:
        zero, yes = jax.tree.map(jnp.zeros_like, rhs), jnp.array(True)
        more = Conjugates(zero.primal, zero.primal, 0 * self.unit, yes)
        rhs = jax.tree.map(lambda a: a / self.unit, rhs)
        return Solves(zero, rhs, jnp.full_like(self.unit, gain), yes, jnp.int32(0), more)

    def after(self, solves: Solves, step: Point) -> Solves:
        system, halo, old, first = self.system, self.system.halo, solves.more, solves.turns == 0
        assert system.remainder is not None
        residual = _moved(solves.rhs.primal, -1.0, system.forces(*step.dual))
        direction = _moved(step.primal, -halo.dot(step.primal, old.image), old.direction)
        remainder = system.remainder(*direction)
        within = jax.tree.map(materialise, system.blocks_alone().hessian(*direction))
        image = _moved(within, 1.0, remainder)
        modelled, curvature = halo.dot(direction, within), halo.dot(direction, image)
        slope, positive = halo.dot(residual, direction), curvature > 0
        reciprocal = jnp.where(positive & ~first, 1 / curvature, 0)
        # Along negative curvature, it goes as if that were positive, and no further than at first.
        most = jnp.sqrt(old.first / modelled)
        mirrored = slope / jnp.maximum(-curvature, constants.MIRRORED * modelled)
        length = jnp.where(positive, slope * reciprocal, jnp.clip(mirrored, -most, most))
        # The first step is taken whole, since it has the dynamics to mend.
        length = jnp.where(first, 1, jnp.where(modelled > 0, length, 0))
        residual, point = _moved(residual, -length, image), solves.point
        left = scaled_norm(residual, self.curvature, halo)
        convex = first | positive | (modelled <= 0)
        going = ((first & ~self.hasty) | positive) & (solves.turns < constants.CONJUGATE_STEPS)
        return Solves(
            point=Point.of(
                _moved(point.primal, self.unit * length, direction),
                [a + self.unit * b for a, b in zip(point.dual, step.dual, strict=True)],
            ),
            rhs=Point.of(residual, list(map(jnp.zeros_like, step.dual))),
            gain=solves.gain,
            pending=going & (left > self.forcing),
            turns=solves.turns + 1,
            more=Conjugates(
                direction,
                jax.tree.map(lambda a: reciprocal * a, image),
                jnp.where(first, modelled, old.first),
                convex,
            ),
        )


def conjugate_gradients(
    system: System,
    curvature: Curvature,
    rhs: Point,
    forcing: Scalar | float,
    gain: float,
    hasty: Array | bool = False,
) -> tuple[ConjugateGradients, Solves]:
    """`gain` is that of each solve with the blocks."""
    size = scaled_norm(rhs, curvature, system.halo)
    unit = jnp.where(size > 0, size, 1)
    routine = ConjugateGradients(
        system, curvature, jnp.asarray(forcing, unit.dtype), unit, jnp.asarray(hasty)
    )
    return routine, routine.start(rhs, gain)
