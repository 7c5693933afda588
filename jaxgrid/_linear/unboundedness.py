"""A certificate that the cost has no lower bound."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._grid.blocks import Field, materialise, total
from .._problem.system import Point, System
from .curvature import Curvature

# For "x" or "u": where there is a lower bound, and where an upper one.
Blocked = dict[str, tuple[Bool[Array, "..."], Bool[Array, "..."]]]


@jax.jit
def proves_unbounded(
    system: System, curvature: Curvature, rhs: Point, step: Point, blocked: Blocked
) -> Bool[Array, ""]:
    """Whether the cost falls for ever along `step` or its opposite.

    To rounding, that direction has to obey the dynamics, have no curvature and meet no bound.
    """
    halo, units, eps = system.halo, curvature.units(), float(jnp.finfo(step.u.dtype).eps)
    size = halo.norm(step.u / units.u)
    slope = halo.sum(rhs.x * (step.x / size)) + halo.sum(rhs.u * (step.u / size))

    def ray(key: str) -> Field:
        move = getattr(step, key) * (jnp.sign(slope) / size)
        below, above = blocked.get(key, (False, False))
        return materialise(jnp.where(jnp.where(move < 0, below, above), 0, move))

    x, u = ray("x"), ray("u")
    Hx, Hu = system.hessian(x, u)
    terms = [Hx * x, Hu * u, (system.constraint(x, u) / units.x) ** 2]
    defect = total(halo.sum(materialise(term)) for term in terms)
    length = halo.sum((u / units.u) ** 2)
    descent = halo.sum(rhs.x * x) + halo.sum(rhs.u * u)
    steepest = jnp.maximum(halo.norm(rhs.x * units.x), halo.norm(rhs.u * units.u))
    # A cost with a lower bound can fall by the root of its curvature, along a nearly flat valley.
    valley = steepest * jnp.sqrt(jnp.maximum(defect, eps * length))
    return ~curvature.definite_R & (defect < 16 * eps * length) & (descent > 30 * valley)
