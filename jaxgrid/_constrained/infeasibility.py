"""A Farkas certificate that the hard bounds cannot be met."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._blocks import Field, settle, total
from .._linear.accuracy import Scalar
from .._linear.system import Point, System
from .optimality import Bounded


def _separates(
    problem: Bounded, point: Point, direction: Field, multiple: Scalar
) -> Bool[Array, ""]:
    """Whether the dynamics, weighted by `direction`, fail for every plan within the bounds.

    An iterative solve gives no exact zeros, so unbounded variables are searched only up to a large
    `multiple` of the present plan's size, or of the size that the bounds demand of it.
    """
    system, rhs, limits = problem.system, problem.rhs, problem.limits
    halo, eps = system.halo, jnp.finfo(point.x.dtype).eps
    reach = {"x": halo.norm(point.x), "u": halo.norm(point.u)}
    for key, limit in limits.items():
        reach[key] = jnp.maximum(reach[key], halo.norm(jnp.clip(0, limit.lower, limit.upper)))
    push = halo.norm(system.B)
    reach["u"] = jnp.maximum(reach["u"], reach["x"] / jnp.where(push > 0, push, 1))
    terms = [-direction * rhs.costate]
    for key, slope in zip("xu", system.constraint_transposed(direction), strict=True):
        far = -jnp.sign(slope) * reach[key] * multiple
        if key in limits:
            lower, upper, softness = limits[key]
            far = jnp.where(softness == 0, jnp.clip(far, lower, upper), far)
        terms.append(slope * far)
    gap = total(halo.sum(term) for term in terms)
    return gap > 100 * float(eps) * total(halo.sum(jnp.abs(term)) for term in terms)


def _open_loop_costate(system: System, forces: Field) -> Field:
    def back(pulled: Field, step: tuple[Int[Array, ""], Field]) -> tuple[Field, Field]:
        costate = settle(pulled + step[1])
        # The last carry is unused, so the index may run off the start.
        return system.A_transposed.at_time(step[0] - 1)(costate), costate

    steps = jnp.arange(len(forces)), forces
    return lax.scan(back, jnp.zeros_like(forces[0]), steps, reverse=True)[1]


def proves_infeasible(
    problem: Bounded, point: Point, growth: Field, forces: Field
) -> Bool[Array, ""]:
    """Try the costate's latest `growth`, and the costate that the bounds' `forces` alone give.

    The first tends to a certificate whenever there is one, but slowly. The second has no slope in
    the free states, and so finds one at once if the dynamics are stable and the inputs bounded.
    """
    hard = jnp.where(problem.limits["x"].softness == 0, forces, 0)
    directions = jnp.stack([growth, _open_loop_costate(problem.system, hard)])
    # The second is exact to rounding, so its search can go much further.
    multiples = jnp.finfo(hard.dtype).eps ** jnp.array([-0.3, -0.7], hard.dtype)
    return jnp.any(lax.map(lambda pair: _separates(problem, point, *pair), (directions, multiples)))
