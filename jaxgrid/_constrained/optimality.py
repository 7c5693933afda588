"""A problem with bounds, and how nearly a point solves it."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._grid.blocks import Field, largest, materialise
from .._grid.trees import select
from .._linear.accuracy import Accuracy, Reactions, Scalar, accuracy_of, accuracy_of_zero
from .._linear.curvature import Curvature
from .._linear.driver import start_at
from .._linear.sizes import DataSize, component_norms
from .._problem.lower import Limits, Multipliers
from .._problem.rate_limits import RateLimits
from .._problem.system import Point, System
from .penalty import projection


class Iterate(NamedTuple):
    """A point with its inputs exactly within their bounds."""

    point: Point
    multipliers: Multipliers
    accuracy: Accuracy

    def noise(self) -> Field:
        """The rounding error in each component of x."""
        return self.accuracy.noise(self.point).costate


def less_multipliers(residual: Point, multipliers: Multipliers) -> Point:
    return residual._replace(**{k: getattr(residual, k) - y for k, y in multipliers.items()})


def reactions_at(limits: Limits, point: Point, multipliers: Multipliers) -> Reactions:
    if "x" not in limits:
        return Reactions(multipliers, None, 0.0)
    limit, y = limits["x"], multipliers["x"]
    distance = materialise(point.x - projection(limit, point.x, y))
    return Reactions(multipliers, distance, limit.softness * y)


def force_ratio(curvature: Curvature, accuracy: Accuracy, key: str) -> Scalar:
    """By how much prices or bounds make the forces on "x" or "u" exceed the weights' own."""
    scale, Q, R = accuracy.peaks, curvature.Q, curvature.R
    on_x, on_u, states, _ = jnp.split(scale, [len(Q), len(Q) + len(R), len(scale) - 1])
    forces = largest(on_x / Q**0.5 if key == "x" else on_u / R**0.5)
    # Where bounds hold the states at zero, their size says nothing about the weights.
    least = jnp.finfo(scale.dtype).eps ** 0.5 * jnp.minimum(forces, Q**0.5)
    return jnp.maximum(forces / largest(jnp.maximum(states * Q**0.5, least)), 1)


class Bounded(eqx.Module):
    """`system(point) + multipliers = rhs`, with the multipliers complementary to `limits`."""

    system: System
    curvature: Curvature
    rhs: Point
    limits: Limits
    rates: RateLimits | None  # if the inputs are changes: what their sums, the copies, must obey
    data: DataSize

    def __init__(
        self,
        system: System,
        curvature: Curvature,
        rhs: Point,
        limits: Limits,
        rates: RateLimits | None = None,
        in_force: Multipliers | None = None,
    ):
        """If the unknown is a change, the forces that multipliers `in_force` meet are no data."""
        self.system, self.curvature, self.rhs, self.limits = system, curvature, rhs, limits
        self.rates, unmet = rates, less_multipliers(rhs, in_force or {})
        self.data = DataSize.of(unmet, limits, curvature, system.halo)

    def residual(self, point: Point, multipliers: Multipliers) -> Point:
        smooth = jax.tree.map(jnp.subtract, self.rhs, self.system(point))
        return jax.tree.map(materialise, less_multipliers(smooth, multipliers))

    def scaled_norm(self, residual: Point) -> Scalar:
        scaled = jax.tree.map(jnp.multiply, residual, self.curvature.units())
        return largest(component_norms(scaled, self.system.halo))

    def assess(self, point: Point, multipliers: Multipliers) -> Iterate:
        point = start_at(point, self.rhs)
        if "u" in self.limits:
            point = point._replace(
                u=materialise(projection(self.limits["u"], point.u, multipliers["u"]))
            )
        if self.rates is not None:
            point = point._replace(x=self.rates.enforce_on_copies(point.x))
        residual = self.residual(point, multipliers)
        reactions = reactions_at(self.limits, point, multipliers)
        accuracy = accuracy_of(
            self.system.blocks_alone(), self.rhs, self.data, point, residual, reactions
        )
        return Iterate(point, multipliers, accuracy)

    def first_iterate(self, guess: tuple[Point, Multipliers] | None) -> Iterate:
        """The guess, unless it is far worse than zero."""
        point = jax.tree.map(jnp.zeros_like, self.rhs)
        multipliers = {key: jnp.zeros_like(getattr(point, key)) for key in self.limits}
        zero = accuracy_of_zero(self.rhs, self.data, self.system.halo)
        unknown = dataclasses.replace(zero, sizes=zero.sizes + jnp.inf, norms=zero.norms + jnp.inf)
        cold = Iterate(point, multipliers, unknown)
        if guess is None:
            return cold
        # A multiplier may not name a bound that is no longer there.
        signed = {
            key: jnp.where(jnp.isfinite(projection(self.limits[key], getattr(point, key), y)), y, 0)
            for key, y in guess[1].items()
        }
        warm = self.assess(guess[0], signed)
        fits = [jnp.all((limit.lower <= 0) & (limit.upper >= 0)) for limit in self.limits.values()]
        useful = warm.accuracy.beats_zero(self.rhs) | ~self.system.halo.all(jnp.stack(fits))
        return select(useful & warm.accuracy.finite, warm, cold)
