"""How each step of the SQP iteration is posed, from how the last ones went.

It starts with multiple shooting and soft dynamics, which stiffen as the steps get short. That can
fail where a slightly impossible state is rewarded, as a negative infected share is. It then
simulates the inputs, and goes on with single shooting, whose every iterate obeys the dynamics.
A guess starts that way if it can, since its steps are then cheaper.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._grid.blocks import Field
from .._grid.trees import select
from .._linear.accuracy import Scalar
from .merit import Found
from .subproblem import Caution, Elasticity

Flag = Bool[Array, ""]
Count = Int[Array, ""]

# The first stiffness of the dynamics over the cost's weights: from a cold start, from a guess, and
# where they are hardly to give way.
_COLD, _WARM, _STIFF = 10.0, 1e4, 1e7
# A step that is cut below the first is not taken, and below the second the next is more cautious.
_REJECTED, _SHORT = 0.1, 0.3
# Multiple shooting is given up after this many whole steps that did not halve the defects, and
# twice as many the next time. Single shooting is, after this many attempts without progress.
_PATIENCE, _SHOOTING_STALLS = 25, 6


class Attempt(NamedTuple):
    """What came of one subproblem. Sizes are in the norm of the elastic weights."""

    found: Found
    nonconvex: Flag
    closer: Flag  # whether the residual had fallen below all earlier ones
    defects: Scalar  # before the step
    planned: Scalar  # after all of it, by the linearised dynamics
    states: Scalar


class Policy(NamedTuple):
    elasticity: Elasticity
    least_rho: Scalar
    caution: Caution
    shooting: Flag
    optional: Flag  # single shooting is only being tried, and one short step ends it
    retried: Flag  # the last attempt took no step
    record: Scalar  # the defects, when they last halved
    slow: Count  # the steps since then
    patience: Count  # for those
    stalls: Count  # attempts in a row that improved nothing
    stuck: Count  # steps in a row in which stiffer dynamics mended no defects

    @staticmethod
    def first(costate: Field, warm: Flag) -> "Policy":
        """It has no weights yet."""
        zero, no, none = jnp.zeros((), costate.dtype), jnp.array(False), jnp.int32(0)
        elasticity = Elasticity(costate, jnp.zeros(costate.shape[1], costate.dtype), zero)
        caution = Caution(jnp.where(warm, zero, 1), zero)
        counts = none, jnp.int32(_PATIENCE), none, none
        return Policy(elasticity, zero + _COLD, caution, no, no, no, zero + jnp.inf, *counts)

    @property
    def wants_simulation(self) -> Flag:
        return self.slow >= self.patience

    @property
    def is_rough(self) -> Flag:
        """Whether a rough step will do: simulation mends its defects, and the last one did well."""
        return self.shooting & ~self.retried & (self.stalls == 0)

    @property
    def tolerated_defects(self) -> Scalar:
        """Over the size of a step."""
        return jnp.minimum(0.1 * ((1 + self.caution.proximal) / self.elasticity.rho) ** 0.5, 0.03)

    def with_weights(
        self, weights: Float[Array, " n"], error: Scalar, warm: Flag, stiff: bool
    ) -> "Policy":
        """Unless it has some already. Later ones would grow with the costate, and swell it."""
        least = jnp.where(stiff | self.shooting, _STIFF, jnp.where(warm, _WARM, _COLD))
        rho = jnp.minimum(jnp.maximum(1 / error, least), 100 * _STIFF)
        new = self.elasticity._replace(weights=weights, rho=rho)
        return self._replace(elasticity=select(self.elasticity.rho > 0, self.elasticity, new))

    def trying_shooting(self, near: Flag) -> "Policy":
        """For a guess whose simulation is `near` it, which shows that the dynamics allow this."""
        return self._replace(shooting=near, optional=near)

    def after_simulation(self, finite: Flag) -> "Policy":
        fresh = Policy.first(jnp.zeros_like(self.elasticity.prices), jnp.array(False))
        rho = jnp.full_like(self.least_rho, _STIFF)
        elasticity = fresh.elasticity._replace(weights=self.elasticity.weights, rho=rho)
        fresh = fresh._replace(elasticity=elasticity, shooting=finite)
        return select(finite, fresh, self)._replace(slow=fresh.slow, patience=2 * self.patience)

    def _too_soft(self, attempt: Attempt) -> Flag:
        """Whether the step would rather add defects than mend them."""
        tolerated = jnp.maximum(1.1 * attempt.defects, 0.01 * attempt.states)
        return (attempt.planned > tolerated) & (self.elasticity.rho < _STIFF)

    def takes(self, attempt: Attempt) -> Flag:
        """A step that is cut very short has a poor direction too, which more caution mends."""
        long_enough = (attempt.found.length >= _REJECTED) | (self.caution.proximal > 1e3)
        return attempt.found.good & long_enough & ~self._too_soft(attempt)

    def _next_caution(self, attempt: Attempt, length: Scalar) -> Caution:
        old, cut = self.caution, jnp.maximum(attempt.found.length, 1e-3)
        caution = select((length == 1) & ~self.retried, old.lowered(), old)
        caution = select(length < _SHORT, old.raised(1 / 4, 0.01 / cut), caution)
        return select(attempt.nonconvex, old.raised(1 / 16, 0.01), caution)

    def _next_rho(self, attempt: Attempt, length: Scalar) -> Scalar:
        """Stiffen the dynamics until they give way no more than their linearisation errs."""
        slow = (attempt.planned > 0.5 * attempt.defects) & (attempt.defects > 0)
        most = jnp.where(slow, 2 * 2 ** self.stuck.astype(length.dtype), 100)
        needed = attempt.planned / jnp.maximum(
            attempt.found.unplanned, jnp.finfo(length.dtype).tiny
        )
        # A step that is held back errs little, but only for that reason.
        needed = jnp.where(slow, needed, needed / (1 + self.caution.proximal) ** 2)
        growth = jnp.where(self.shooting, most, jnp.clip(needed, 1, most))
        # Stiff dynamics make the merit a narrow valley, which cuts steps short.
        growth = jnp.where(length == 1, growth, jnp.where(length > 0, 0.5, 1))
        stiffest = _STIFF / float(jnp.finfo(length.dtype).eps)
        return jnp.clip(self.elasticity.rho * growth, self.least_rho, stiffest)

    def after(self, attempt: Attempt, first: Flag) -> "Policy":
        """`first` says that no step has been taken yet."""
        found, taken, old = attempt.found, self.takes(attempt), self.elasticity
        length = jnp.where(taken, found.length, 0)
        prices = jnp.where(length == 1, found.z[0].costate, old.prices)
        stuck = (attempt.planned > 0.97 * attempt.defects) & (attempt.planned > 2 * found.unplanned)
        adapted = self._replace(
            elasticity=old._replace(prices=prices, rho=self._next_rho(attempt, length)),
            caution=self._next_caution(attempt, length),
            least_rho=jnp.maximum(self.least_rho * jnp.where(taken & (length < 1), 0.7, 1), _COLD),
            retried=~taken,
            stuck=jnp.where(length == 1, jnp.where(stuck, self.stuck + 1, 0), self.stuck),
        )
        stiffer = self._replace(elasticity=old._replace(rho=10 * old.rho), least_rho=10 * old.rho)
        new = select(self._too_soft(attempt), stiffer, adapted)

        halved = attempt.defects < 0.5 * self.record
        slow = (length == 1) & (attempt.planned > 0.5 * attempt.defects) & ~self.shooting
        slow = jnp.where(halved, 0, self.slow + slow.astype(jnp.int32))
        hopeless = first & (self.caution.convex == 1) & (found.length < _REJECTED) & ~self.shooting
        stalls = jnp.where(attempt.closer | (taken & found.felt), 0, self.stalls + 1)
        short = self.optional & (found.length < _SHORT)
        leave = self.shooting & (short | (stalls >= _SHOOTING_STALLS))
        softer = new.elasticity._replace(rho=jnp.minimum(new.elasticity.rho, _WARM))
        return new._replace(
            record=jnp.where(halved & (attempt.defects > 0), attempt.defects, self.record),
            slow=jnp.where(hopeless & (self.patience == _PATIENCE), _PATIENCE, slow),
            shooting=self.shooting & ~leave,
            elasticity=select(leave & short, softer, new.elasticity),
            stalls=jnp.where(leave, 0, stalls),
        )
