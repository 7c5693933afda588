"""A Farkas certificate that the hard bounds cannot be met."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._blocks import Field, total
from .._linear.system import Point, System
from .._problem.lower import Limits


def proves_infeasible(
    system: System, rhs: Point, limits: Limits, point: Point, direction: Field
) -> Bool[Array, ""]:
    """Whether the dynamics, weighted by `direction`, fail for every plan within the bounds.

    An iterative solve gives no exact zeros, so unbounded variables are searched only up to a large
    multiple of the present plan's size.
    """
    halo, eps = system.halo, jnp.finfo(point.x.dtype).eps
    size = halo.norm(point.x)
    push = halo.norm(system.B)
    reach = {"x": size, "u": jnp.maximum(halo.norm(point.u), size / jnp.where(push > 0, push, 1))}
    terms = [-direction * rhs.costate]
    for key, slope in zip("xu", system.constraint_transposed(direction), strict=True):
        far = -jnp.sign(slope) * reach[key] * eps**-0.3
        if key in limits:
            lower, upper, softness = limits[key]
            far = jnp.where(softness == 0, jnp.clip(far, lower, upper), far)
        terms.append(slope * far)
    gap = total(halo.sum(term) for term in terms)
    return gap > 100 * float(eps) * total(halo.sum(jnp.abs(term)) for term in terms)
