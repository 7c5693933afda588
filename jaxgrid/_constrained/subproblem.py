"""The augmented Lagrangian between two updates of the multipliers, and how stiff to make it."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._grid.blocks import Field, materialise, total
from .._linear.accuracy import Scalar
from .._problem.lower import Multipliers
from .._problem.system import Point
from .optimality import Bounded, Iterate, force_ratio
from .penalty import Penalty, projection

# A warm start's first rho, over the one at which its multipliers would move it by its size.
_WARM = 100.0
# The limits on rho, as powers of 1 / eps. A stiffer penalty on x would hide the rest of Q in the
# rounding of the Riccati recursion; one on u only fixes that input.
_STIFFEST = {"x": 0.65, "u": 1.5}

# Keyed by "x" and "u".
Stiffness = Mapping[str, Scalar | float]


class Schedule(NamedTuple):
    """rho is multiplied by `growth` unless an update multiplies the violation by `contraction`."""

    growth: Scalar | float = 10.0
    contraction: Scalar | float = 0.03
    looseness: Scalar | float = 1.0  # of each subproblem's solution


def _stiffest(problem: Bounded, iterate: Iterate, key: str) -> Scalar:
    return (
        force_ratio(problem.curvature, iterate.accuracy, key)
        * float(jnp.finfo(iterate.point.x.dtype).eps) ** -_STIFFEST[key]
    )


class Subproblem(NamedTuple):
    """Each field but the last is keyed by "x" and "u"."""

    penalties: dict[str, Penalty]
    rho: dict[str, Scalar]  # the penalties' stiffness, over the cost's weights
    violation: dict[str, Scalar]  # at the update
    costate: Field  # likewise

    @staticmethod
    def first(problem: Bounded, iterate: Iterate, least_rho: Stiffness) -> "Subproblem":
        halo, penalties, rho = problem.system.halo, {}, {}
        for key, y in iterate.multipliers.items():
            w, weight = getattr(iterate.point, key), problem.curvature.weight(key)
            # A penalty too soft for a guess's multipliers would let go of its active set.
            warm = _WARM * halo.norm(y / weight**0.5) / halo.norm(w * weight**0.5)
            rho[key] = jnp.where((warm > least_rho[key]) & jnp.isfinite(warm), warm, least_rho[key])
            rho[key] = jnp.minimum(rho[key], _stiffest(problem, iterate, key))
            penalties[key] = Penalty.around(problem.limits[key], w, y, rho[key] * weight, 0)
        violation = {key: jnp.zeros_like(value) for key, value in rho.items()}
        return Subproblem(penalties, rho, violation, iterate.point.costate)

    def following(
        self, problem: Bounded, point: Point, iterate: Iterate, ceiling: Scalar, schedule: Schedule
    ) -> "Subproblem":
        """Update the multipliers at `point`, and stiffen the penalties that are too slow."""
        halo, penalties, rho, violation = problem.system.halo, {}, {}, {}
        for key, y in self.multipliers().items():
            limit, w = problem.limits[key], getattr(point, key)
            weight, noise = problem.curvature.weight(key), iterate.noise() if key == "x" else 0
            distance = jnp.abs(w - projection(limit, w, y))
            violation[key] = halo.norm(jnp.where(distance > noise, distance, 0) * weight**0.5)
            slow = violation[key] > schedule.contraction * self.violation[key]
            most = jnp.minimum(ceiling, _stiffest(problem, iterate, key))
            rho[key] = jnp.minimum(self.rho[key] * jnp.where(slow, schedule.growth, 1), most)
            penalties[key] = Penalty.around(limit, w, y, rho[key] * weight, noise)
        return Subproblem(penalties, rho, violation, point.costate)

    def accuracy_needed(self, following: "Subproblem") -> Scalar:
        """The scaled residual below which to go on to `following`."""
        return total(following.violation[key] * jnp.sqrt(rho) for key, rho in self.rho.items())

    def gentle_schedule(self) -> Schedule:
        """For penalties that the preconditioner does not absorb, whose steps grow as root rho.

        Rough solutions make every update look slow, so they end well before rho does.
        """
        stiffest = functools.reduce(jnp.maximum, self.rho.values())
        return Schedule(
            3.0, 0.4, jnp.where(stiffest < jnp.finfo(stiffest.dtype).eps ** -0.35, 30, 1)
        )

    def stiffer_than(self, other: "Subproblem") -> Bool[Array, ""]:
        return jnp.any(jnp.stack([rho > other.rho[key] for key, rho in self.rho.items()]))

    def multipliers(self) -> Multipliers:
        return {key: materialise(penalty.multiplier()) for key, penalty in self.penalties.items()}

    def moved(self, step: Point) -> "Subproblem":
        penalties = {key: p.moved(getattr(step, key)) for key, p in self.penalties.items()}
        return self._replace(penalties=penalties)
