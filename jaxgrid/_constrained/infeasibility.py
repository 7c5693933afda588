"""A Farkas certificate that the hard bounds cannot be met."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._grid.blocks import Field, at_time, materialise, total
from .._linear.accuracy import Scalar
from .._problem.system import Point
from . import constants
from .optimality import Bounded


def _costate(problem: Bounded, given: Field, carried: Bool[Array, ""]) -> tuple[Field, Field]:
    """A costate with no slope in any state that is free to follow it, and slope times bound.

    Where a hard bound allows, it is `given`, plus what the dynamics carry back if `carried`.
    """

    def back(pulled: Field, step: tuple[Int[Array, ""], Field]) -> tuple[Field, tuple]:
        t, wanted = step
        lower, upper, softness = (at_time(a, t) for a in problem.limits["x"])
        force = jnp.where(carried, wanted, wanted - pulled)
        bound = jnp.where(force > 0, upper, lower)
        held = jnp.isfinite(bound) & (softness == 0)
        costate = materialise(pulled + jnp.where(held, force, 0))
        # The last carry is unused, so the index may run off the start.
        pulled = problem.system.A_transposed.at_time(t - 1)(costate)
        return pulled, (costate, jnp.where(held, -force * bound, 0))

    steps = jnp.arange(len(given)), given
    return lax.scan(back, jnp.zeros_like(given[0]), steps, reverse=True)[1]


def _reach(problem: Bounded, point: Point) -> Scalar:
    """The size of input that the present plan and the bounds suggest."""
    halo = problem.system.halo
    push = total(map(halo.norm, problem.system.input_blocks.values()))
    demanded = halo.norm(jnp.clip(point.x, *problem.limits["x"][:2]))
    size = jnp.maximum(halo.norm(point.x), demanded) / jnp.where(push > 0, push, 1)
    return jnp.maximum(halo.norm(point.u), size)


def _separates(problem: Bounded, costate: Field, on_x: Field, reach: Array) -> Bool[Array, ""]:
    """Whether the dynamics, weighted by `costate`, fail for every plan within the bounds.

    An iterative solve gives no exact zeros, so unbounded inputs are searched only up to `reach`.
    """
    system, limits = problem.system, problem.limits
    halo, eps = system.halo, jnp.finfo(costate.dtype).eps
    slope = system.driven_transposed(costate[1:])
    far = -jnp.sign(slope) * reach
    if "u" in limits:
        bound = jnp.where(slope > 0, limits["u"].lower, limits["u"].upper)
        far = jnp.where(jnp.isfinite(bound), bound, far)
    terms = [-costate * problem.rhs.costate, on_x, slope * far]
    gap = total(halo.sum(term) for term in terms)
    return gap > 100 * float(eps) * total(halo.sum(jnp.abs(term)) for term in terms)


def proves_infeasible(
    problem: Bounded, point: Point, growth: Field, forces: Field, reach: Array | None = None
) -> Bool[Array, ""]:
    """Try the costate's latest `growth`, and the costate that the bounds' `forces` alone give.

    The first tends to a certificate whenever there is one, but slowly. The second finds one at once
    if the dynamics are stable and the inputs bounded, and its search can go much further. `reach`
    is how far the first searches, by default a large multiple of the inputs that `point` suggests.
    """
    eps = float(jnp.finfo(forces.dtype).eps)
    size = eps**-constants.SEARCH * _reach(problem, point) if reach is None else reach

    def separates(candidate: tuple[Field, Bool[Array, ""]]) -> Bool[Array, ""]:
        further = jnp.where(candidate[1], eps**-constants.FURTHER * size, size)
        return _separates(problem, *_costate(problem, *candidate), further)

    return jnp.any(lax.map(separates, (jnp.stack([growth, forces]), jnp.array([False, True]))))
