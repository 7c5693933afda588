"""What the solvers need to know about a cost before they start."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.control import fori_loop
from .._linalg.blocks import (
    Blocks,
    Field,
    add_diagonal,
    diagonal,
    invert,
    largest,
    rounding_slack,
    total,
)
from .._ocp.border import Border, Flat
from .._ocp.results import RESULTS, first_failure
from .._ocp.system import BORDER, Decoupled, Point, System
from .._topology.grid import Topology

# A weight is heavy if it is 1 / eps ** _HEAVY times both the least of its kind, and 1.
_HEAVY = 0.6


class Scaling(NamedTuple):
    convex: Bool[Array, ""]
    definite_Q: Bool[Array, ""]  # Q - S R^-1 S' is, beyond rounding
    definite_R: Bool[Array, ""]
    invertible: Bool[Array, ""]  # both are, and Q comfortably so
    # A positive cost per squared unit of each component of x and u, which sets their scaling.
    Q: Float[Array, " n"]
    R: Float[Array, " m"]
    least_R: Float[Array, " m"]  # each input's smallest pivot in R
    border: Flat | None = None  # such a cost for each of its variables

    def diagnosis(self, so_far: RESULTS, needs_definite_Q: bool, needs_definite_R: bool) -> RESULTS:
        """`so_far` if it is a failure, or else what is wrong with the cost."""
        return first_failure(
            (so_far == RESULTS.successful, so_far),
            (self.convex & (self.definite_R | (not needs_definite_R)), RESULTS.nonconvex),
            (self.definite_Q | (not needs_definite_Q), RESULTS.semidefinite),
        )

    def weight(self, key: str) -> Field:
        """The weights of "x", "u" or "border", as a field."""
        if key == BORDER and self.border is not None:
            return self.border
        return (self.Q if key == "x" else self.R)[None, :, None, None]

    def scales(self) -> Point:
        """The sizes of the unknowns that cost about 1. A residual times them has a common scale."""
        x, u = (lax.rsqrt(self.weight(key)) for key in "xu")
        if self.border is None:
            return Point(x, u, 1 / x)
        return Point(x, u, 1 / x, lax.rsqrt(self.border), self.border**0.5)

    def with_weighted_outputs(self, system: System) -> System:
        """For methods that invert Q: with a weight on outputs that is lost in others' rounding.

        Only those without much weight of their own still count as such.
        """
        if system.output_states is None:
            return system
        light = system.output_states & (diagonal(system.Q) < 0.5 * self.weight("x"))
        least = jnp.where(system.output_states, jnp.finfo(self.Q.dtype).eps * self.weight("x"), 0)
        return dataclasses.replace(system.with_diagonal(least, None), output_states=light)

    def shift(self, share: Float[Array, ""] | float) -> Field:
        """What to add to R so that every input has at least this share of its weight."""
        return jnp.maximum(share * self.R - self.least_R, 0)[None, :, None, None]


def _usual_weight(M: Blocks, topology: Topology, sparse: bool) -> Float[Array, " a"]:
    """Each component's largest, but for those so heavy that they only pin a few variables.

    If the weights may be `sparse`, as those of sensors are, a zero makes no other one heavy.
    """
    weights, axes = jnp.abs(diagonal(M)), (0, 2, 3)
    if weights.size > weights.shape[1]:
        least = -topology.max(jnp.where(sparse & (weights == 0), -jnp.inf, -weights), axes)
        least = least[None, :, None, None]
        heavy = weights > jnp.finfo(weights.dtype).eps ** -_HEAVY * jnp.maximum(least, 1)
        weights = jnp.where(heavy, 0, weights)
    return topology.max(weights, axes)


def equilibrate(system: System) -> tuple[Float[Array, " n"], Float[Array, " m"]]:
    """Spread the cost's weights along the dynamics to the variables that have none."""

    def peak(data: Array) -> Array:
        return system.topology.max(jnp.abs(data), (0, -2, -1))

    n = system.Q.shape[1]
    # Entry (i, j) is the squared effect of state or input j on state i.
    peaks = list(map(peak, system.A.blocks.values()))
    if system.mass is not None:
        peaks += [peak(M) / jnp.maximum(largest(peak(M)), 1) for M in system.mass.E.blocks.values()]
    of_states = total(peaks) ** 2
    if system.augmented.outputs:
        # Unlike the dynamics, outputs have no mode in which all neighbours pull together.
        of_states = jnp.where(system.is_output[:, None], total(p**2 for p in peaks), of_states)
    of_inputs = total(peak(M) ** 2 for M in system.input_blocks.values())
    effect = jnp.concatenate([of_states, of_inputs], 1)
    given = jnp.concatenate(
        [
            _usual_weight(system.Q, system.topology, True),
            _usual_weight(system.R, system.topology, False),
        ]
    )

    def spread(turn: Array, weights: Array) -> Array:
        """A variable takes the weight of what it drives, or failing that, of what drives it."""
        drives = largest(effect * weights[:n, None], 0)
        known = weights[None, :] > 0
        reach = largest(jnp.where(known, effect / jnp.where(known, weights[None, :], 1), 0), 1)
        driven = jnp.pad(jnp.where(reach > 0, 1 / reach, 0), (0, len(weights) - n))
        found = jnp.where((drives > 0) | (turn < 2), drives, driven)
        return jnp.where(weights > 0, weights, found)

    first_state = jnp.arange(len(given)) == 0
    weights = fori_loop(4, spread, jnp.where(first_state & (largest(given) == 0), 1, given))
    weights = jnp.where((weights > 0) & jnp.isfinite(weights), weights, largest(given))
    weights = jnp.where(weights > 0, weights, 1)
    # A cheap input is still as dear as what it does to the weighted states.
    on_x, on_u = weights[:n], jnp.maximum(weights[n:], largest(effect[:, n:] * given[:n, None], 0))
    return jnp.concatenate(
        [on_x[: -system.augmented.copies], on_u]
    ) if system.augmented.copies else on_x, on_u


def _border_weights(border: Border, scaling: Scaling, like: Point) -> Flat:
    """A total is as dear as the cheapest way to move it, and v as dear as what it does."""
    squared = jax.tree.map(jnp.square, border)
    on_x, on_u = (jnp.broadcast_to(scaling.weight(k), getattr(like, k).shape) for k in "xu")

    def or_else(weights: Flat, others: Flat | float) -> Flat:
        return jnp.where((weights > 0) & jnp.isfinite(weights), weights, others)

    def of_totals(*inverses: Array) -> Flat:
        moving = or_else(1 / border.row_peaks(squared.sums(*inverses)), 0)
        return moving + border.row_peaks(border.diagonal)

    totals = of_totals(1 / on_x, 1 / on_u, border.joined())
    if border.shared is None:
        return or_else(totals, 1)
    own = border.joined(jnp.diagonal(border.shared.R))
    on_v = or_else(border.row_peaks(own + squared.on_inputs(on_x, totals)), 1)
    # Some totals are of v alone.
    return or_else(totals, or_else(of_totals(0 * on_x, 0 * on_u, 1 / on_v), on_v))


def with_border_weights(scaling: Scaling, system: System) -> Scaling:
    """Those that go with its weights on x and u."""
    if system.border is None:
        return scaling
    return scaling._replace(border=_border_weights(system.border, scaling, system.zero()))


def scaling_of(forms: Decoupled) -> Scaling:
    system, Q = forms.original, forms.system.Q
    eps = jnp.finfo(system.Q.dtype).eps
    rounding = 4 * eps * (system.Q.shape[1] + system.R.shape[1])
    size, R_size = jnp.abs(diagonal(system.Q)), jnp.abs(diagonal(system.R))
    slack = rounding_slack(system.Q) + rounding * size + eps * largest(size, 1, keepdims=True)
    margin = -rounding * size
    if system.output_states is not None:
        slack, margin = jnp.broadcast_arrays(slack, jnp.where(system.output_states, 1, margin))
    raised, lowered = invert(jnp.stack([add_diagonal(Q, slack), add_diagonal(Q, margin)]))[1]
    R_slack = rounding_slack(system.R) + eps * largest(R_size, 1, keepdims=True)
    R_raised, R = invert(jnp.stack([add_diagonal(system.R, R_slack), system.R]))[1]

    def positive(margin: Array) -> Bool[Array, ""]:
        return system.topology.all(margin > 0)

    definite_R = positive(R - eps * R_size)
    scaling = Scaling(
        positive(raised) & positive(R_raised),
        positive(lowered),
        definite_R,
        positive(lowered - eps**0.5 * size) & definite_R,
        *equilibrate(system),
        jnp.maximum(-system.topology.max(-R, (0, 2, 3)), 0),
    )
    return with_border_weights(scaling, system)
