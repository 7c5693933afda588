"""The grid LQ problem whose solution is a step.

Its dynamics are elastic: each state has a further input, which costs what the same defect would in
an augmented Lagrangian. So it is always feasible, and a step stays short where meeting the
linearised dynamics would take it far away, as when saturated inputs face an unstable cell.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._constrained.optimality import Bounded
from .._grid.blocks import Field, add_diagonal, contiguous
from .._linear.accuracy import Scalar
from .._problem.lower import Limit, Program
from .._problem.plans import Optimum
from .._problem.stages import grown, joined
from .._problem.system import Point
from .model import Model


class Elasticity(NamedTuple):
    """Defects c in the dynamics cost prices' c + 1/2 stiffness c^2."""

    prices: Field
    weights: Float[Array, " n"]
    rho: Scalar

    @property
    def stiffness(self) -> Field:
        return (self.rho * self.weights)[None, :, None, None]


class Caution(NamedTuple):
    """How far the Hessian of a step is from the exact one."""

    convex: Scalar  # the share of the convex model in it
    proximal: Scalar  # the share of their weights that is added for all states and inputs

    def raised(self, convex: float, proximal: Scalar | float) -> "Caution":
        """To at least these. The second comes in only once the first is whole."""
        added = jnp.where(self.convex == 1, jnp.maximum(4 * self.proximal, proximal), self.proximal)
        return Caution(jnp.clip(4 * self.convex, convex, 1), added)

    def lowered(self) -> "Caution":
        convex = jnp.where(self.convex > 0.02, self.convex / 4, 0)
        return Caution(convex, jnp.where(self.proximal > 1e-8, self.proximal / 10, 0))


def subproblem(
    program: Program,
    model: Model,
    z: Optimum,
    residual: Point,
    elasticity: Elasticity,
    caution: Caution,
) -> tuple[Bounded, Optimum]:
    """With a guess. The unknowns are the change in the point, and the bounds' new multipliers."""
    system, curvature = model.system(program, 1 - caution.convex), model.curvature
    (point, multipliers), added = z, caution.proximal
    # The copies of the inputs are not elastic.
    size = system.B.shape[1]
    count, m = size - system.added.copies, system.B.shape[2]
    system = system.stiffened(*(added * curvature.weight(key) for key in "xu"))
    stiffness = elasticity.stiffness[:, :count]
    system = dataclasses.replace(
        system,
        B=joined([system.B, jnp.eye(size, count, dtype=stiffness.dtype)[None, ..., None, None]], 2),
        R=add_diagonal(grown(system.R, count, count), grown(stiffness, (m, 0))),
        S=None if system.S is None else grown(system.S, 0, count),
    )
    curvature = curvature._replace(
        Q=(1 + added) * curvature.Q,
        R=jnp.append((1 + added) * curvature.R, stiffness),
        least_R=jnp.append(curvature.least_R + added * curvature.R, stiffness),
    )
    limits = {}
    for key, (lower, upper, softness) in program.limits.items():
        w, more = getattr(point, key), count * (key == "u")
        ends = grown(lower - w, more, fill=-jnp.inf), grown(upper - w, more, fill=jnp.inf)
        limits[key] = Limit(*ends, softness)
    pull = (elasticity.prices - point.costate)[1:, :count]
    rhs = residual._replace(u=joined([residual.u, pull]))
    # XLA would spend seconds on folding the sums over a constant.
    guess = (
        jax.tree.map(contiguous, system.zero()),
        multipliers | {"u": grown(multipliers["u"], count)},
    )
    return Bounded(system, curvature, rhs, limits, in_force=guess[1]), guess
