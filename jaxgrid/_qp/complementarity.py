"""The bounds on one variable w, as a Newton step sees them: a multiplier, linear in the step.

Inside the barrier, each bound has a slack s and a dual z, whose product is aimed at a target. On an
active set, a bound either holds w or has no multiplier. `delta` is a dual regularisation: a bound
is then violated by delta times the change of its multiplier.

An elastic bound may be violated by e >= 0. Inside the barrier, that is one more inequality, whose
slack e and dual zeta are stacked below s and z. On an active set, it has a third state: *beyond*
the bound, where its multiplier has reached the price l1.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.blocks import Field, Scalar, eps_of, largest, materialise, total
from .._linalg.fields import joined
from .._ocp.limits import ROUNDINGS, Flags, Limit, Limits
from .._ocp.system import BORDER, Point
from .._topology.grid import Topology

# For the lower bound and the upper one; with elastic ones, each again for its violation.
Pair = Float[Array, "sides time a K N"]


def _outwards(field: Field) -> Pair:
    return jnp.array([-1, 1], field.dtype).reshape(2, 1, 1, 1, 1) * field[None]


def net(duals: Pair) -> Field:
    """As a multiplier, which is positive at the upper bound."""
    return duals[1] - duals[0]


def inequalities(limit: Limit) -> Bool[Array, "2 time a K N"]:
    """The bounds that are finite, and do not fix the variable."""
    apart = ~limit.fixed
    return jnp.stack([apart & (limit.lower > -jnp.inf), apart & (limit.upper < jnp.inf)])


def elastics(limit: Limit) -> Bool[Array, "2 time a K N"]:
    return inequalities(limit) & (limit.l1 > 0)[None]


def gaps(limit: Limit, w: Field) -> Pair:
    """How far w is inside each inequality, or 1 where there is none."""
    ends = jnp.stack(jnp.broadcast_arrays(-limit.lower, limit.upper))
    return jnp.where(inequalities(limit), ends - _outwards(w), 1)


def for_key(key: str, by_cell: Field) -> Field:
    """A share or a flag of each cell's, as it applies to a variable. A border counts in full."""
    return jnp.ones((1, 1, 1, 1), by_cell.dtype) if key == BORDER else by_cell


def inequality_count(
    limits: Limits, like: Point, topology: Topology, shares: Field | None = None
) -> Scalar:
    """Each counts in full, or by its cell's share."""

    def of(key: str) -> Scalar:
        w, limit = getattr(like, key), limits[key]
        found = jnp.broadcast_to(inequalities(limit), (2, *w.shape))
        each = 1 if shares is None else for_key(key, shares)[None]
        each = each if limit.l1 is None else jnp.where(elastics(limit), 2 * each, each)
        return topology.sum(jnp.where(found, each, 0).astype(w.dtype))

    return total(map(of, limits))


def _short_of(l1: Field) -> Field:
    """A multiplier at which the bound still holds."""
    return l1 * (1 - 4 * ROUNDINGS * eps_of(l1))


def side_of(limit: Limit, multiplier: Field) -> Field:
    """1 on the upper bound, 2 beyond it, the negatives for the lower one, and 0 between."""
    side = jnp.sign(multiplier)
    return side if limit.l1 is None else jnp.where(limit.gives_way(multiplier), 2 * side, side)


def within_price(limit: Limit, multiplier: Field) -> Field:
    """Without a quadratic penalty, no multiplier exceeds l1."""
    if limit.l1 is None:
        return multiplier
    capped = (limit.l1 > 0) & (limit.l2 == 0)
    return jnp.where(capped, jnp.clip(multiplier, -limit.l1, limit.l1), multiplier)


def projection(limit: Limit, w: Field, multiplier: Field) -> Field:
    """Where w belongs: on the bound that its multiplier names, or else between the bounds."""
    free = jnp.clip(w, limit.lower, limit.upper)
    bound = jnp.where(multiplier > 0, limit.upper, jnp.where(multiplier < 0, limit.lower, free))
    if limit.l1 is None:
        return bound + limit.softness * multiplier

    def violation(roundings: int) -> Field:
        excess = jnp.abs(multiplier) * (1 + roundings * eps_of(w)) - limit.l1
        return jnp.where((limit.l1 > 0) & (excess > 0), excess / limit.l2, 0)

    # The smaller l2 is, the more violations share one multiplier; if it is zero, all do.
    least, most, side = violation(-ROUNDINGS), violation(ROUNDINGS), jnp.sign(multiplier)
    ends = bound + side * least, bound + side * most
    return jnp.clip(w, jnp.minimum(*ends), jnp.maximum(*ends)) + limit.softness * multiplier


def activated(limit: Limit, w: Field, multiplier: Field, noise: Field | float) -> Field:
    """A violated bound that is not active gets a token multiplier, which makes it active."""
    beyond = jnp.where(w > limit.upper + noise, 1, jnp.where(w < limit.lower - noise, -1, 0))
    token = beyond.astype(w.dtype) * float(jnp.finfo(w.dtype).tiny) ** 0.5
    return jnp.where(multiplier == 0, token, multiplier)


class Penalty(NamedTuple):
    """A quadratic term that stands for the bounds. After a step dw, y = multiplier + weight dw."""

    multiplier: Field
    weight: Field

    def after(self, step: Field) -> Field:
        return self.multiplier + self.weight * step


class SlackDual(NamedTuple):
    """Where there is no inequality, z is 0."""

    s: Pair
    z: Pair

    @staticmethod
    def like(limit: Limit, w: Field) -> "SlackDual":
        shape = 2 if limit.l1 is None else 4, *w.shape
        return SlackDual(jnp.ones_like(w, shape=shape), jnp.zeros_like(w, shape=shape))

    def halves(self) -> tuple["SlackDual", "SlackDual"]:
        """s and z, and then e and zeta."""
        return SlackDual(self.s[:2], self.z[:2]), SlackDual(self.s[2:], self.z[2:])

    def above(self, other: "SlackDual") -> "SlackDual":
        """The inverse of `halves`."""
        return SlackDual(*(joined(pair, 0) for pair in zip(self, other, strict=True)))

    @staticmethod
    def centred(limit: Limit, gap: Pair, delta: Field, mu: Field) -> "SlackDual":
        """The solution of s z = mu and s = gap + delta z."""
        root = (delta**0.5 * mu**0.5)[None]
        far = (jnp.abs(gap) + jnp.hypot(gap, 2 * root)) / 2
        s = jnp.where(gap > 0, far, root * (root / far))
        return SlackDual(s, jnp.where(inequalities(limit), mu[None] / s, 0))

    def with_violations(self, limit: Limit, mu: Field) -> "SlackDual":
        """For a start. While z is far below l1, the steps are those for a hard bound."""
        if limit.l1 is None:
            return self
        zeta = jnp.where(elastics(limit), jnp.maximum(limit.l1[None] - self.z, self.z), 0)
        return self.above(SlackDual(jnp.where(zeta > 0, mu[None] / zeta, 1), zeta))

    def centred_violations(self, limit: Limit, gap: Pair, mu: Field) -> "SlackDual":
        """At elastic bounds, the solution of s = gap + e and mu / s + mu / e = l1 + l2 e."""
        if limit.l1 is None:
            return self
        elastic, mu, l2 = elastics(limit), mu[None], limit.l2[None]
        price, m = limit.l1[None] + l2 * jnp.maximum(-gap, 0), mu / limit.l1[None]
        # The less of s and e solves m (price + l2 m) = factor mu, with a factor from 1 to 2. Each
        # turn takes off five sixths of its error.
        for _ in range(4):
            factor = 1 + m / (m + jnp.abs(gap))
            m = 2 * factor * mu / (price + jnp.hypot(price, 2 * (l2 * factor * mu) ** 0.5))
        s, e = m + jnp.maximum(gap, 0), m + jnp.maximum(-gap, 0)
        bounds = SlackDual(jnp.where(elastic, s, self.s), jnp.where(elastic, mu / s, self.z))
        return bounds.above(SlackDual(jnp.where(elastic, e, 1), jnp.where(elastic, mu / e, 0)))

    def infeasibility(self, limit: Limit, w: Field) -> Pair:
        """gap + softness z + e - s, where there is an inequality."""
        s, z = self.s[:2], self.z[:2]
        found = gaps(limit, w) + limit.softness[None] * z - s
        found = found if limit.l1 is None else found + jnp.where(self.z[2:] > 0, self.s[2:], 0)
        return jnp.where(z > 0, found, 0)

    def moved(self, alpha: Scalar, change: "SlackDual") -> "SlackDual":
        return SlackDual(*(materialise(a + alpha * b) for a, b in zip(self, change, strict=True)))

    def indicated(self, limit: Limit, before: "SlackDual") -> Field:
        """The multipliers of the bounds whose s falls faster than their z: Tapia's indicator."""
        closing, z = self.s / before.s < self.z / before.z, self.z[:2]
        chosen = closing[:2] & (z >= largest(z, 0, True))
        if limit.l1 is not None:
            held, beyond = jnp.minimum(z, _short_of(limit.l1)[None]), limit.l2[None] * self.s[2:]
            z = jnp.where(self.z[2:] > 0, jnp.where(closing[2:], held, limit.l1[None] + beyond), z)
        return net(jnp.where(chosen, z, 0))


def step_length(
    pairs: dict[str, SlackDual], changes: dict[str, SlackDual], tau: float, topology: Topology
) -> Scalar:
    """The largest alpha up to 1 that uses no more than the fraction tau of any s or z."""

    def used(old: SlackDual, change: SlackDual) -> Scalar:
        return topology.max(
            jnp.where(old.z > 0, jnp.maximum(-change.s / old.s, -change.z / old.z), 0)
        )

    most = largest(jnp.stack([used(pairs[key], each) for key, each in changes.items()]))
    return 1 / jnp.maximum(most / tau, 1)


def mean_product(pairs: dict[str, SlackDual], count: Scalar, topology: Topology) -> Scalar:
    return total(topology.dot((each.s,), (each.z,)) for each in pairs.values()) / count


class Barrier(NamedTuple):
    """The conditions s = gap + softness z and s z = target, linearised."""

    pair: SlackDual
    residual: Pair  # of the first condition
    delta: Pair  # with the softness

    @property
    def _pivot(self) -> Pair:
        return self.pair.s + self.delta * self.pair.z

    def _dz(self, closing: Pair | float, target: Pair | float) -> Pair:
        s, z = self.pair
        return jnp.where(z > 0, (target - z * (s + self.residual - closing)) / self._pivot, 0)

    def penalty(self, target: Pair | float) -> Penalty:
        each = self.pair.z / self._pivot
        return Penalty(net(self.pair.z + self._dz(0, target)), each[0] + each[1])

    def shift(self, target: Pair) -> Field:
        """What a target adds to the penalty's multiplier."""
        return net(jnp.where(self.pair.z > 0, target / self._pivot, 0))

    def change(self, step: Field, target: Pair | float) -> SlackDual:
        dz = self._dz(closing := _outwards(step), target)
        ds = self.residual - closing + self.delta * dz
        return SlackDual(jnp.where(self.pair.z > 0, ds, 0), dz)


class ElasticBarrier(NamedTuple):
    """With s = gap + e, z + zeta = l1 + l2 e and e zeta = target too.

    The last two give de = (target - e (l1 + l2 e - z) + e dz) / (zeta + l2 e). With that put in,
    the first is a plain `Barrier`'s, with another residual, delta and target.
    """

    bounds: Barrier
    violations: SlackDual
    inverse: Pair  # of zeta + l2 e; zero at other bounds
    drift: Pair  # de, where the target and dz are zero

    @property
    def pair(self) -> SlackDual:
        return self.bounds.pair.above(self.violations)

    def _targets(self, target: Pair | float) -> tuple[Pair, Pair]:
        """That of `bounds`, and that of e zeta."""
        own, other = jnp.split(jnp.broadcast_to(target, (4, *self.inverse.shape[1:])), 2)
        return own - self.bounds.pair.z * self.inverse * other, other

    def penalty(self, target: Pair | float) -> Penalty:
        return self.bounds.penalty(self._targets(target)[0])

    def shift(self, target: Pair) -> Field:
        return self.bounds.shift(self._targets(target)[0])

    def change(self, step: Field, target: Pair | float) -> SlackDual:
        (e, zeta), (own, other) = self.violations, self._targets(target)
        ds, dz = self.bounds.change(step, own)
        de = self.drift + self.inverse * (other + e * dz)
        dzeta = jnp.where(zeta > 0, (other - zeta * (e + de)) / e, 0)
        return SlackDual(ds + self.inverse * other, dz).above(SlackDual(de, dzeta))


AnyBarrier = Barrier | ElasticBarrier


def barrier_at(limit: Limit, w: Field, pair: SlackDual, delta: Field | float) -> AnyBarrier:
    residual, delta = pair.infeasibility(limit, w), (limit.softness + delta)[None]
    if limit.l1 is None:
        return Barrier(pair, residual, delta)
    pair, violations = pair.halves()
    (e, zeta), l1, l2 = violations, limit.l1[None], limit.l2[None]
    inverse = jnp.where(zeta > 0, 1 / (zeta + l2 * e), 0)
    drift = -inverse * e * (l1 + l2 * e - pair.z)
    bounds = Barrier(pair, residual + drift, delta + inverse * e)
    return ElasticBarrier(bounds, violations, inverse, drift)


class ActiveSet(NamedTuple):
    """The bounds that are enforced by the method of multipliers, with one update in each step."""

    side: Field  # as `side_of` gives it
    multiplier: Field
    violation: Field

    @staticmethod
    def at(limit: Limit, w: Field, y: Field, noise: Field | float, interior: Any) -> "ActiveSet":
        """Violations below `noise` count as zero, since the penalty would magnify them."""
        side = side_of(limit, y)
        if limit.l1 is not None:
            side = jnp.where((limit.lower == limit.upper) & (side == 0), 1, side)
        side = jnp.where(limit.fixed, 1, jnp.where(interior, 0, side))
        violation = w - jnp.where(side > 0, limit.upper, limit.lower) - limit.softness * y
        if limit.l1 is not None:
            violation = jnp.where(limit.l1 > 0, w - projection(limit, w, y), violation)
        counts = (side != 0) & (jnp.abs(violation) > noise)
        return ActiveSet(side, jnp.where(side != 0, y, 0), jnp.where(counts, violation, 0))

    def penalty(self, limit: Limit, delta: Field) -> Penalty:
        delta = limit.softness + delta
        if limit.l1 is not None:
            delta += jnp.where(jnp.abs(self.side) == 2, 1 / limit.l2, 0)
        weight = jnp.where(self.side != 0, 1 / delta, 0)
        return Penalty(self.multiplier + weight * self.violation, weight)

    def kept(self, limit: Limit, w: Field, y: Field, noise: Field | float) -> Field:
        """After a step to w and y. A bound whose multiplier has the wrong sign leaves the set.

        An elastic one holds again if w comes back across it. It gives way once its multiplier has
        reached the price twice in a row: the first time, other bounds may only have been slow to
        leave the set.
        """
        found = jnp.where((self.side * y > 0) | (limit.lower == limit.upper), y, 0)
        if limit.l1 is None:
            return found
        sign, l1 = jnp.sign(self.side), limit.l1
        across = sign * (w - jnp.where(sign > 0, limit.upper, limit.lower)) < -noise
        back = across & (sign * y < l1 * (1 + ROUNDINGS * eps_of(y)))
        beyond = sign * jnp.where(back, _short_of(l1), jnp.maximum(sign * y, l1))
        most = jnp.where(self.multiplier * jnp.sign(y) >= _short_of(l1), l1, _short_of(l1))
        held = jnp.where(l1 > 0, jnp.clip(found, -most, most), found)
        return jnp.where(jnp.abs(self.side) == 2, beyond, held)

    def changed(self, limit: Limit, y: Field) -> Flags:
        """Where these multipliers make another set."""
        if limit.l1 is None:
            return (y != 0) != (self.side != 0)
        return jnp.abs(side_of(limit, y)) != jnp.abs(self.side)
