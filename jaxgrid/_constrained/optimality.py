"""A problem with bounds, and how nearly a point solves it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._grid.blocks import Field, largest, materialise
from .._grid.trees import select
from .._linear.accuracy import Accuracy, OffBounds, Scalar, Sizes, accuracy_of, component_norms
from .._linear.curvature import Curvature
from .._linear.driver import start_at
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
        scale = self.accuracy.scale[-1 - self.point.x.shape[1] : -1]
        return jnp.finfo(scale.dtype).eps * scale[None, :, None, None]


def less_multipliers(residual: Point, multipliers: Multipliers) -> Point:
    return residual._replace(**{k: getattr(residual, k) - y for k, y in multipliers.items()})


class Bounded(eqx.Module):
    """`system(point) + multipliers = rhs`, with the multipliers complementary to `limits`."""

    system: System
    curvature: Curvature
    rhs: Point
    limits: Limits
    rates: RateLimits | None  # if the inputs are changes: what their sums, the copies, must obey
    rhs_sizes: Sizes

    def __init__(
        self,
        system: System,
        curvature: Curvature,
        rhs: Point,
        limits: Limits,
        rates: RateLimits | None = None,
    ):
        self.system, self.curvature, self.rhs, self.limits = system, curvature, rhs, limits
        self.rates, self.rhs_sizes = rates, component_norms(rhs, system.halo)

    def residual(self, point: Point, multipliers: Multipliers) -> Point:
        smooth = jax.tree.map(jnp.subtract, self.rhs, self.system(point))
        return jax.tree.map(materialise, less_multipliers(smooth, multipliers))

    def scaled_norm(self, residual: Point) -> Scalar:
        scaled = jax.tree.map(jnp.multiply, residual, self.curvature.units())
        return largest(component_norms(scaled, self.system.halo))

    def force_ratio(self, iterate: Iterate, key: str) -> Scalar:
        """By how much prices or bounds make the forces on "x" or "u" exceed the weights' own."""
        scale, Q, R = iterate.accuracy.scale, self.curvature.Q, self.curvature.R
        on_x, on_u, states, _ = jnp.split(scale, [len(Q), len(Q) + len(R), len(scale) - 1])
        forces = on_x / Q**0.5 if key == "x" else on_u / R**0.5
        return jnp.maximum(largest(forces) / largest(states * Q**0.5), 1)

    def assess(self, point: Point, multipliers: Multipliers) -> Iterate:
        point = start_at(point, self.rhs)
        if "u" in self.limits:
            point = point._replace(
                u=materialise(projection(self.limits["u"], point.u, multipliers["u"]))
            )
        if self.rates is not None:
            point = point._replace(x=self.rates.enforce_on_copies(point.x))
        residual = self.residual(point, multipliers)
        return Iterate(point, multipliers, self.accuracy(point, multipliers, residual))

    def accuracy(self, point: Point, multipliers: Multipliers, residual: Point) -> Accuracy:
        system, off = self.system.blocks_alone(), None
        if "x" in self.limits:
            limit, y = self.limits["x"], multipliers["x"]
            off = OffBounds(materialise(point.x - projection(limit, point.x, y)), y, limit.softness)
        return accuracy_of(system, self.curvature, self.rhs, self.rhs_sizes, point, residual, off)

    def first_iterate(self, guess: tuple[Point, Multipliers] | None) -> Iterate:
        """The guess, unless it is far worse than zero."""
        point = jax.tree.map(jnp.zeros_like, self.rhs)
        multipliers = {key: jnp.zeros_like(getattr(point, key)) for key in self.limits}
        scale = Accuracy.of_zero(self.rhs_sizes, self.curvature).scale
        cold = Iterate(point, multipliers, Accuracy(jnp.full_like(scale, jnp.inf), scale))
        if guess is None:
            return cold
        # A multiplier may not name a bound that is no longer there.
        signed = {
            key: jnp.where(jnp.isfinite(projection(self.limits[key], getattr(point, key), y)), y, 0)
            for key, y in guess[1].items()
        }
        warm = self.assess(guess[0], signed)
        fits = [jnp.all((limit.lower <= 0) & (limit.upper >= 0)) for limit in self.limits.values()]
        useful = warm.accuracy.beats_zero(self.rhs_sizes) | ~self.system.halo.all(jnp.stack(fits))
        return select(useful & jnp.isfinite(warm.accuracy.error), warm, cold)
