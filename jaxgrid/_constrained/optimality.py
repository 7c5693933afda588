"""A problem with bounds, and how nearly a point solves it."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._grid.blocks import Field, contiguous, largest, materialise
from .._grid.halo import Halo
from .._grid.trees import select
from .._linear.accuracy import Accuracy, Reactions, Scalar, accuracy_of
from .._linear.curvature import Curvature
from .._linear.driver import start_at
from .._linear.sizes import DataSize, component_norms
from .._problem.lower import Limits, Multipliers
from .._problem.point import Point
from .._problem.rate_limits import RateLimits
from .._problem.system import System
from .complementarity import caught, projection


def scaled_norm(residual: Point | Sequence[Field], curvature: Curvature, halo: Halo) -> Scalar:
    """The max-norm of a residual, or of its primal part, in units where the weights are 1."""
    units = curvature.units() if isinstance(residual, Point) else curvature.units().primal
    return largest(component_norms(map(jnp.multiply, residual, units), halo))


def less_multipliers(residual: Point, multipliers: Multipliers) -> Point:
    return residual._replace(**{k: getattr(residual, k) - y for k, y in multipliers.items()})


def reactions_at(limits: Limits, point: Point, multipliers: Multipliers) -> Reactions:
    if "x" not in limits:
        return Reactions(multipliers, None, 0.0)
    limit, y = limits["x"], multipliers["x"]
    distance = materialise(point.x - projection(limit, point.x, y))
    return Reactions(multipliers, distance, limit.softness * y)


def force_ratio(curvature: Curvature, accuracy: Accuracy, key: str) -> Scalar:
    """By how much prices or bounds make the forces on a variable exceed the weights' own."""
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
        reactions = reactions_at(self.limits, point, multipliers)
        system = self.system.blocks_alone()
        return accuracy_of(system, self.rhs, self.data, point, residual, reactions)

    def first_iterate(
        self, guess: tuple[Point, Multipliers] | None, blank: Bool[Array, ""]
    ) -> tuple[Point, Multipliers, Bool[Array, ""]]:
        """The guess, unless it is `blank` or far worse than zero; and whether it has prices."""
        point = jax.tree.map(lambda a: contiguous(jnp.zeros_like(a)), self.rhs)
        cold = point, {key: getattr(point, key) for key in self.limits}
        if guess is None:
            return *cold, jnp.array(False)
        # A multiplier may not name a bound that is no longer there.
        signed = {
            key: jnp.where(jnp.isfinite(projection(self.limits[key], getattr(point, key), y)), y, 0)
            for key, y in guess[1].items()
        }
        signed = {
            k: caught(self.limits[k], getattr(guess[0], k), y, 0.0) for k, y in signed.items()
        }
        warm, halo = (self.admissible(guess[0], signed), signed), self.system.halo
        accuracy = self.accuracy(*warm, self.residual(warm[0]))
        fits = [jnp.all((limit.lower <= 0) & (limit.upper >= 0)) for limit in self.limits.values()]
        useful = (accuracy.beats_zero(self.rhs) | ~halo.all(jnp.stack(fits))) & accuracy.finite
        useful &= ~blank
        return *select(useful, warm, cold), useful & (halo.norm(guess[0].costate) > 0)
