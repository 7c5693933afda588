"""A quadratic program with bounds: how nearly a point solves it, or a proof that none does."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._jax.control import when
from .._jax.trees import select
from .._kkt.accuracy import Accuracy, BoundTerms, DataSize, Tolerance, accuracy_of, component_norms
from .._kkt.refinement import start_at
from .._kkt.scaling import Scaling
from .._linalg.blocks import Field, Flag, Scalar, contiguous, eps_of, largest, materialise, total
from .._linalg.fields import at_time
from .._ocp.limits import Limit, Limits, Multipliers
from .._ocp.plans import Optimum
from .._ocp.rewrite import RateLimits
from .._ocp.system import BORDER, Point, System
from .._topology.grid import Topology
from .._topology.mass import MassSolver
from . import settings
from .complementarity import activated, projection, within_price


def scaled_norm(residual: Point | Sequence[Field], scaling: Scaling, topology: Topology) -> Scalar:
    """The max-norm of a residual, or of its primal part, in units where the weights are 1."""
    scales = scaling.scales() if isinstance(residual, Point) else scaling.scales().primal
    return largest(component_norms(map(jnp.multiply, residual, scales), topology))


def less_multipliers(residual: Point, multipliers: Multipliers) -> Point:
    return residual._replace(**{k: getattr(residual, k) - y for k, y in multipliers.items()})


def bound_terms(limits: Limits, point: Point, multipliers: Multipliers) -> BoundTerms:
    if "x" not in limits:
        return BoundTerms(multipliers, None, 0.0)
    limit, y = limits["x"], multipliers["x"]
    distance = materialise(point.x - projection(limit, point.x, y))
    return BoundTerms(multipliers, distance, limit.softness * y)


class Iterate(NamedTuple):
    point: Point
    multipliers: Multipliers  # zero but for the bounds that are taken to be active


class Linearisation(NamedTuple):
    """The optimality conditions at one point."""

    system: System
    scaling: Scaling
    residual: Point  # without the multipliers of the bounds
    accuracy: Accuracy
    error: Scalar  # by which progress is measured

    def multiplier_ratio(self, key: str) -> Scalar:
        """By how much linear costs or bounds make a variable's gradient exceed its weight's own."""
        scale, Q, R = self.accuracy.peaks, self.scaling.Q, self.scaling.R
        on_x, on_u, states, _ = jnp.split(scale, [len(Q), len(Q) + len(R), len(scale) - 1])
        gradient = largest(on_x / Q**0.5 if key == "x" else on_u / R**0.5)
        # Where bounds hold the states at zero, their size says nothing about the weights.
        least = jnp.finfo(scale.dtype).eps ** 0.5 * jnp.minimum(gradient, Q**0.5)
        return jnp.maximum(gradient / largest(jnp.maximum(states * Q**0.5, least)), 1)

    def delta(self, key: str, rho: Scalar | float = jnp.inf) -> Field:
        """The dual regularisation of a hard bound: 1 / (rho W)."""
        rho = jnp.minimum(rho, eps_of(self.error) ** settings.RHO_MAX_EXP[key])
        return 1 / (self.multiplier_ratio(key) * rho * self.scaling.weight(key))


class BoxQP(eqx.Module):
    """`system(point) + multipliers = rhs`, with the multipliers complementary to `limits`."""

    system: System
    scaling: Scaling
    rhs: Point
    limits: Limits
    rates: RateLimits | None  # if the inputs are changes: what their sums, the copies, must obey
    data: DataSize

    def __init__(
        self,
        system: System,
        scaling: Scaling,
        rhs: Point,
        limits: Limits,
        rates: RateLimits | None = None,
        active: Multipliers | None = None,
    ):
        """If the unknown is a change, the gradient that `active` multipliers cancel is no data."""
        self.system, self.scaling, self.rhs, self.limits = system, scaling, rhs, limits
        self.rates, unmet = rates, less_multipliers(rhs, active or {})
        self.data = DataSize.of(unmet, limits, scaling, system.topology)

    def residual(self, point: Point) -> Point:
        """Without the multipliers."""
        return jax.tree.map(lambda a, b: materialise(a - b), self.rhs, self.system(point))

    def admissible(self, point: Point, multipliers: Multipliers) -> Point:
        """With all but its states exactly within their limits."""
        point = start_at(point, self.rhs)
        for key in (key for key in self.limits if key != "x"):
            within = projection(self.limits[key], getattr(point, key), multipliers[key])
            point = point._replace(**{key: materialise(within)})
        if self.rates is not None:
            point = point._replace(x=self.rates.enforce_on_copies(point.x))
        return point

    def accuracy(self, point: Point, multipliers: Multipliers, residual: Point) -> Accuracy:
        residual = jax.tree.map(materialise, less_multipliers(residual, multipliers))
        bounds = bound_terms(self.limits, point, multipliers)
        system = self.system.blocks_alone()
        return accuracy_of(system, self.rhs, self.data, point, residual, bounds)

    def linearised(self, iterate: Iterate, tolerance: Tolerance) -> Linearisation:
        residual = self.residual(iterate.point)
        accuracy = self.accuracy(*iterate, residual)
        # Heavy penalties would turn the rounding of the dynamics into noise in the multipliers.
        pairs = zip(residual.dual, accuracy.noise(residual).dual, strict=True)
        residual = Point.of(residual.primal, [jnp.where(jnp.abs(a) <= b, 0, a) for a, b in pairs])
        error = accuracy.error(tolerance)
        return Linearisation(self.system, self.scaling, residual, accuracy, error)

    def zero(self) -> Iterate:
        point = jax.tree.map(lambda a: contiguous(jnp.zeros_like(a)), self.rhs)
        return Iterate(point, {key: getattr(point, key) for key in self.limits})

    def first_iterate(self, guess: Optimum | None, blank: Flag | bool) -> tuple[Iterate, Flag]:
        """The guess, unless it is `blank` or far worse than zero; and whether it has a costate."""
        if guess is None:
            return self.zero(), jnp.array(False)

        def signed(key: str, y: Field) -> Field:
            # A multiplier may not name a bound that is no longer there.
            y = within_price(limit := self.limits[key], y)
            y = jnp.where(jnp.isfinite(projection(limit, jnp.zeros_like(y), y)), y, 0)
            return activated(limit, getattr(guess[0], key), y, 0.0)

        y = {key: signed(key, each) for key, each in guess[1].items()}
        topology = self.system.topology
        warm = Iterate(self.admissible(guess[0], y), y)
        accuracy = self.accuracy(*warm, self.residual(warm.point))
        fits = [jnp.all((limit.lower <= 0) & (limit.upper >= 0)) for limit in self.limits.values()]
        useful = (accuracy.beats_zero(self.rhs) | ~topology.all(jnp.stack(fits))) & accuracy.finite
        useful &= jnp.logical_not(blank)
        return select(useful, warm, self.zero()), useful & (topology.norm(guess[0].costate) > 0)


def _costate(
    problem: BoxQP, given: Field, pushed: Field | None, carried: Bool[Array, ""]
) -> tuple[Field, Field]:
    """A costate that leaves no gradient in any free state; and gradient times bound.

    Where a hard bound allows, it is `given`, plus what the dynamics carry back if `carried`. The
    multipliers of totals have `pushed` the states.
    """
    zero = jnp.zeros((1, 1, 1, 1), given.dtype)
    limit = problem.limits.get("x", Limit(zero - jnp.inf, zero + jnp.inf, zero))
    mass, arrived = problem.system.mass, problem.system.arrived_transposed(given)

    def back(pulled: Field, step: tuple[Int[Array, ""], Field]) -> tuple[Field, tuple]:
        t, wanted = step
        pulled = pulled if pushed is None else pulled + pushed[t]
        now = jax.tree.map(lambda a: at_time(a, t), limit)
        multiplier = jnp.where(carried, wanted, wanted - pulled)
        bound = jnp.where(multiplier > 0, now.upper, now.lower)
        hard = jnp.isfinite(bound) & now.hard
        costate = materialise(pulled + jnp.where(hard, multiplier, 0))
        if mass is not None:
            E = mass.E_transposed.at_time(t - 1)
            costate = when(t > 0, lambda multiplier: MassSolver.of(E).solve(multiplier), costate)
        # The last carry is unused, so the index may run off the start.
        pulled = problem.system.A_transposed.at_time(t - 1)(costate)
        return pulled, (costate, jnp.where(hard, -multiplier * bound, 0))

    steps = jnp.arange(len(given)), jnp.where(carried, given, arrived)
    return lax.scan(back, jnp.zeros_like(given[0]), steps, reverse=True)[1]


def _reach(problem: BoxQP, point: Point) -> Scalar:
    """The size of input that the present plan and the bounds suggest."""
    topology, limits = problem.system.topology, problem.limits
    push = total(map(topology.norm, problem.system.input_blocks.values()))
    size = topology.norm(point.x)
    if "x" in limits:
        size = jnp.maximum(
            size, topology.norm(jnp.clip(point.x, limits["x"].lower, limits["x"].upper))
        )
    return jnp.maximum(topology.norm(point.u), size / jnp.where(push > 0, push, 1))


def _reach_with_border(problem: BoxQP, point: Point) -> tuple[Field, Field]:
    """Of u and of v: what costs as much as the largest variable does, within its limits."""
    scales, topology = problem.scaling.scales(), problem.system.topology
    within = {k: jnp.clip(getattr(point, k), a.lower, a.upper) for k, a in problem.limits.items()}
    scaled = map(jnp.divide, point._replace(**within).primal, scales.primal)
    size = largest(jnp.stack(list(map(topology.norm, scaled))))
    return size * scales.u, size * scales.border


def _separates(
    problem: BoxQP, given: Sequence[Field], carried: Array, reach: Sequence[Array], allowed: Point
) -> Bool[Array, ""]:
    """Whether the equations, weighted by multipliers like those `given`, fail for every plan.

    An iterative solve gives no exact zeros, so unbounded inputs are searched only up to `reach`.
    They must fail by more than the residuals that the success test has `allowed`.
    """
    system, limits, border = problem.system, problem.limits, problem.system.border
    topology, eps, nus, pushed = system.topology, jnp.finfo(given[0].dtype).eps, [], None
    if border is not None:
        limit = limits[BORDER]
        hard = jnp.isfinite(jnp.where(given[1] > 0, limit.upper, limit.lower)) & limit.hard
        nus = [border.of_totals(jnp.where(hard, given[1], 0))]
        pushed = border.pulled(nus[0])[0] + jnp.zeros_like(given[0])
    costate, on_x = _costate(problem, given[0], pushed, carried)
    terms = [*(-a * b for a, b in zip([costate, *nus], problem.rhs.dual, strict=True)), on_x]
    gradients = system.transposed(costate, *nus)[1:]
    for key, gradient, most in zip(problem.rhs.keys[1:], gradients, reach, strict=True):
        far = -jnp.sign(gradient) * most
        if key in limits:
            bound = jnp.where(gradient > 0, limits[key].lower, limits[key].upper)
            far = jnp.where(jnp.isfinite(bound), bound, far)
        terms.append(gradient * far)
    gap = total(topology.sum(term) for term in terms)
    gap -= topology.dot([jnp.abs(a) for a in (costate, *nus)], allowed.dual)
    return gap > 100 * float(eps) * total(topology.sum(jnp.abs(term)) for term in terms)


def proves_infeasible(
    problem: BoxQP,
    point: Point,
    growth: Point,
    multipliers: Multipliers,
    allowed: Point,
    reach: Array | None = None,
) -> Bool[Array, ""]:
    """Try the multipliers' latest `growth`, and those that the bounds' `multipliers` alone give.

    The first tends to a certificate whenever there is one, but slowly. The second finds one at once
    if the dynamics are stable and the inputs bounded, and its search can go much further. `reach`
    is how far the first searches, by default a large multiple of the inputs that `point` suggests.
    """
    eps = float(jnp.finfo(point.x.dtype).eps)
    sizes = [eps**settings.RADIUS_EXP * _reach(problem, point) if reach is None else reach]
    if point.border is not None:
        on_u, on_v = (eps**settings.RADIUS_EXP * a for a in _reach_with_border(problem, point))
        sizes = [jnp.maximum(sizes[0], on_u) if reach is None else reach, on_v]
    pairs = zip(growth.dual, ("x", BORDER), strict=False)
    candidates = [jnp.stack([a, multipliers.get(key, jnp.zeros_like(a))]) for a, key in pairs]

    def separates(candidate: tuple[list[Field], Bool[Array, ""]]) -> Bool[Array, ""]:
        further = [jnp.where(candidate[1], eps**settings.WIDER_RADIUS_EXP * a, a) for a in sizes]
        return _separates(problem, *candidate, further, allowed)

    return jnp.any(lax.map(separates, (candidates, jnp.array([False, True]))))
