"""Bounds on one kind of variable, as users give them and as the solvers see them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linalg.blocks import Field, eps_of

Flags = Bool[Array, "time a K N"]
# The entries of a `Box` that have no effect.
NO_BOX = -math.inf, math.inf, math.inf, 0.0
# A multiplier within so many roundings of an elastic bound's price counts as equal to it.
ROUNDINGS = 4


class Box(NamedTuple):
    """lower <= w <= upper. If both penalties are finite, a violation v is allowed at a cost.

    That is 1/2 penalty v^2 + l1 |v|. A box that has `l1` has a `penalty` too.
    """

    lower: Field | None = None
    upper: Field | None = None
    penalty: Field | None = None
    l1: Field | None = None

    @staticmethod
    def given(lower: Any, upper: Any, penalty: Any = None, l1: Any = None) -> "Box":
        """With an `l1` alone, the quadratic penalty is zero."""
        if penalty is None and l1 is not None:
            penalty = jnp.zeros_like(l1)
        return Box(lower, upper, penalty, l1)

    @property
    def bounded(self) -> bool:
        return self.lower is not None or self.upper is not None

    def each(self, change: Callable[[Field, float], Any]) -> "Box":
        """With `change(array, the entry that has no effect)` for each array."""
        pairs = zip(self, NO_BOX, strict=True)
        return Box(*(None if a is None else change(a, absent) for a, absent in pairs))

    def filled(self, zero: Field) -> tuple[Field, ...]:
        """What is absent takes the shape of `zero`."""
        pairs = zip(self, NO_BOX, strict=True)
        return tuple(jnp.full_like(zero, k) if a is None else a for a, k in pairs)

    def ends(self, zero: Field) -> tuple[Field, Field]:
        lower, upper, *_ = self.filled(zero)
        return lower, upper

    def hard(self, zero: Field) -> Flags:
        *_, penalty, l1 = self.filled(zero)
        return (penalty == jnp.inf) | (l1 == jnp.inf)

    @property
    def penalties(self) -> list[Field]:
        return [each for each in (self.penalty, self.l1) if each is not None]


def is_proper(lower: Field, upper: Field) -> Flags:
    """Whether any number lies within these bounds."""
    return (lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)


class Limit(NamedTuple):
    """lower <= w - softness * multiplier <= upper; softness is 1 / penalty, and 0 if hard.

    A bound with a positive `l1` is *elastic*. It is hard for multipliers up to l1, and a violation
    v has the multiplier l1 + l2 v. Elsewhere both are zero, and without any they are `None`.
    """

    lower: Field
    upper: Field
    softness: Field
    l1: Any = None
    l2: Any = None

    @staticmethod
    def of(box: Box, zero: Field) -> "Limit":
        """A bound whose violation costs nothing is dropped."""
        lower, upper, penalty, l1 = box.filled(zero)
        if box.penalty is None:
            return Limit(lower, upper, zero[:, :1])
        binding, linear = penalty > 0, ()
        if box.l1 is not None:
            elastic, binding = ~box.hard(zero) & (l1 > 0), binding | (l1 > 0)
            linear = jnp.where(elastic, l1, 0), jnp.where(elastic, penalty, 0)
            penalty = jnp.where(l1 > 0, jnp.inf, penalty)
        return Limit(lower, upper, 1 / jnp.where(binding, penalty, 1), *linear).only(binding)

    def only(self, kept: Flags) -> "Limit":
        lower, upper = jnp.where(kept, self.lower, -jnp.inf), jnp.where(kept, self.upper, jnp.inf)
        return self._replace(lower=lower, upper=upper)

    def _unless_elastic(self, flags: Flags) -> Flags:
        return flags if self.l1 is None else flags & (self.l1 == 0)

    @property
    def hard(self) -> Flags:
        return self._unless_elastic(self.softness == 0)

    @property
    def fixed(self) -> Flags:
        """Where the two bounds are one equation."""
        return self._unless_elastic(self.lower == self.upper)

    def gives_way(self, multiplier: Field) -> Flags:
        """Where the multiplier of an elastic bound has reached its price."""
        return (self.l1 > 0) & (jnp.abs(multiplier) * (1 + ROUNDINGS * eps_of(self.l1)) > self.l1)

    def violation(self, w: Field) -> Field:
        """It is negative below the lower bound."""
        return jnp.maximum(w - self.upper, 0) - jnp.maximum(self.lower - w, 0)

    def _quadratic(self, violation: Field) -> Field:
        """The gradient of the quadratic penalty."""
        found = jnp.where(
            self.softness > 0, violation / jnp.where(self.softness > 0, self.softness, 1), 0
        )
        return found if self.l1 is None else found + self.l2 * violation

    def cost(self, w: Field) -> Field:
        violation = self.violation(w)
        found = violation * self._quadratic(violation) / 2
        return found if self.l1 is None else found + self.l1 * jnp.abs(violation)

    def gradient(self, w: Field, leaving: Field | float = 0.0) -> Field:
        """Of `cost`. On a bound, `leaving` is 1 or -1 if w is about to go beyond it."""
        found = self._quadratic(violation := self.violation(w))
        if self.l1 is None:
            return found
        return found + self.l1 * jnp.where(violation == 0, leaving, jnp.sign(violation))


# Both are keyed by "x" and "u", and hold only what is bounded; and by "border", if there is one.
Limits = dict[str, Limit]
Multipliers = dict[str, Field]
