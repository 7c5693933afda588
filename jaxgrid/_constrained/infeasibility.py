"""A Farkas certificate that the hard bounds cannot be met."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._grid.blocks import Field, at_time, largest, materialise, total
from .._grid.left_side import LeftSide
from .._grid.loops import when
from .._linear.accuracy import Scalar
from .._problem.lower import Limit, Multipliers
from .._problem.point import BORDER, Point
from . import constants
from .optimality import Bounded


def _costate(
    problem: Bounded, given: Field, pushed: Field | None, carried: Bool[Array, ""]
) -> tuple[Field, Field]:
    """A costate with no slope in any state that is free to follow it, and slope times bound.

    Where a hard bound allows, it is `given`, plus what the dynamics carry back if `carried`. The
    prices of totals have `pushed` the states.
    """
    zero = jnp.zeros((1, 1, 1, 1), given.dtype)
    limit = problem.limits.get("x", Limit(zero - jnp.inf, zero + jnp.inf, zero))
    left, arrived = problem.system.left, problem.system.arrived_transposed(given)

    def back(pulled: Field, step: tuple[Int[Array, ""], Field]) -> tuple[Field, tuple]:
        t, wanted = step
        pulled = pulled if pushed is None else pulled + pushed[t]
        lower, upper, softness = (at_time(a, t) for a in limit)
        force = jnp.where(carried, wanted, wanted - pulled)
        bound = jnp.where(force > 0, upper, lower)
        held = jnp.isfinite(bound) & (softness == 0)
        costate = materialise(pulled + jnp.where(held, force, 0))
        if left is not None:
            side = left.E_transposed.at_time(t - 1)
            costate = when(t > 0, lambda force: LeftSide.of(side).solve(force), costate)
        # The last carry is unused, so the index may run off the start.
        pulled = problem.system.A_transposed.at_time(t - 1)(costate)
        return pulled, (costate, jnp.where(held, -force * bound, 0))

    steps = jnp.arange(len(given)), jnp.where(carried, given, arrived)
    return lax.scan(back, jnp.zeros_like(given[0]), steps, reverse=True)[1]


def _reach(problem: Bounded, point: Point) -> Scalar:
    """The size of input that the present plan and the bounds suggest."""
    halo, limits = problem.system.halo, problem.limits
    push = total(map(halo.norm, problem.system.input_blocks.values()))
    size = halo.norm(point.x)
    if "x" in limits:
        size = jnp.maximum(size, halo.norm(jnp.clip(point.x, limits["x"].lower, limits["x"].upper)))
    return jnp.maximum(halo.norm(point.u), size / jnp.where(push > 0, push, 1))


def _reach_with_border(problem: Bounded, point: Point) -> tuple[Field, Field]:
    """Of u and of v: what costs as much as the largest variable does, within its limits."""
    units, halo = problem.curvature.units(), problem.system.halo
    within = {
        k: jnp.clip(getattr(point, k), low, high) for k, (low, high, _) in problem.limits.items()
    }
    scaled = map(jnp.divide, point._replace(**within).primal, units.primal)
    size = largest(jnp.stack(list(map(halo.norm, scaled))))
    return size * units.u, size * units.border


def _separates(
    problem: Bounded, given: Sequence[Field], carried: Array, reach: Sequence[Array], allowed: Point
) -> Bool[Array, ""]:
    """Whether the equations, weighted by multipliers like those `given`, fail for every plan.

    An iterative solve gives no exact zeros, so unbounded inputs are searched only up to `reach`.
    They must fail by more than the residuals that the success test has `allowed`.
    """
    system, limits, border = problem.system, problem.limits, problem.system.border
    halo, eps, prices, pushed = system.halo, jnp.finfo(given[0].dtype).eps, [], None
    if border is not None:
        lower, upper, softness = limits[BORDER]
        hard = jnp.isfinite(jnp.where(given[1] > 0, upper, lower)) & (softness == 0)
        prices = [border.of_totals(jnp.where(hard, given[1], 0))]
        pushed = border.pulled(prices[0])[0] + jnp.zeros_like(given[0])
    costate, on_x = _costate(problem, given[0], pushed, carried)
    terms = [*(-a * b for a, b in zip([costate, *prices], problem.rhs.dual, strict=True)), on_x]
    slopes = system.forces(costate, *prices)[1:]
    for key, slope, most in zip(problem.rhs.keys[1:], slopes, reach, strict=True):
        far = -jnp.sign(slope) * most
        if key in limits:
            bound = jnp.where(slope > 0, limits[key].lower, limits[key].upper)
            far = jnp.where(jnp.isfinite(bound), bound, far)
        terms.append(slope * far)
    gap = total(halo.sum(term) for term in terms)
    gap -= halo.dot([jnp.abs(a) for a in (costate, *prices)], allowed.dual)
    return gap > 100 * float(eps) * total(halo.sum(jnp.abs(term)) for term in terms)


def proves_infeasible(
    problem: Bounded,
    point: Point,
    growth: Point,
    forces: Multipliers,
    allowed: Point,
    reach: Array | None = None,
) -> Bool[Array, ""]:
    """Try the multipliers' latest `growth`, and those that the bounds' `forces` alone give.

    The first tends to a certificate whenever there is one, but slowly. The second finds one at once
    if the dynamics are stable and the inputs bounded, and its search can go much further. `reach`
    is how far the first searches, by default a large multiple of the inputs that `point` suggests.
    """
    eps = float(jnp.finfo(point.x.dtype).eps)
    sizes = [eps**-constants.SEARCH * _reach(problem, point) if reach is None else reach]
    if point.border is not None:
        on_u, on_v = (eps**-constants.SEARCH * a for a in _reach_with_border(problem, point))
        sizes = [jnp.maximum(sizes[0], on_u) if reach is None else reach, on_v]
    pairs = zip(growth.dual, ("x", BORDER), strict=False)
    candidates = [jnp.stack([a, forces.get(key, jnp.zeros_like(a))]) for a, key in pairs]

    def separates(candidate: tuple[list[Field], Bool[Array, ""]]) -> Bool[Array, ""]:
        further = [jnp.where(candidate[1], eps**-constants.FURTHER * a, a) for a in sizes]
        return _separates(problem, *candidate, further, allowed)

    return jnp.any(lax.map(separates, (candidates, jnp.array([False, True]))))
