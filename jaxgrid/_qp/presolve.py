"""Data that would defeat the iteration although the problem is plain: huge prices, spent budgets.

Once a price holds its variable on a bound, raising it changes only that bound's multiplier. So a
price that would drown all other terms is capped, and the cap is raised only if its variable leaves
the bound.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._jax.control import vary, while_loop
from .._kkt.refinement import Budget, Outcome
from .._kkt.scaling import Scaling
from .._linalg.blocks import Field, Scalar, eps_of, total
from .._ocp.border import as_flat, segments_of
from .._ocp.data import Constraint, StageData, extreme
from .._ocp.limits import Limit, Multipliers
from .._ocp.lower import OCP, Lowered
from .._ocp.results import RESULTS
from .._ocp.system import BORDER
from .._topology.grid import CENTRE
from . import settings
from .optimality import scaled_norm

Prices = dict[str, Field]  # with the keys of `Limits`
Found = tuple[Outcome, Multipliers, Int[Array, ""]]  # the last counts Newton steps, or is zero
# It takes the program, and the caps that are in force in it (and else zero).
Solve = Callable[[OCP, Prices, Budget], Found]


class _Pressed(NamedTuple):
    """The prices on one kind of variable, and the hard bounds that they press it against."""

    price: Field
    bound: Field
    size: Field  # of the price in units where the weights are 1, or zero without such a bound
    root: Field  # of the weights

    @staticmethod
    def of(ocp: OCP, scaling: Scaling, key: str) -> "_Pressed":
        price, limit = ocp.prices[key], ocp.limits[key]
        bound, root = jnp.where(price > 0, limit.lower, limit.upper), scaling.weight(key) ** 0.5
        hard = jnp.isfinite(bound) & limit.hard
        return _Pressed(
            price, jnp.where(hard, bound, 0), jnp.where(hard, jnp.abs(price) / root, 0), root
        )

    def caps(self, level: Scalar, factor: Scalar) -> Field:
        """This factor times the `level` of the other data, or zero where that is not needed."""
        level = jnp.maximum(level, self.root * jnp.abs(self.bound))
        huge = jnp.maximum(factor, jnp.finfo(factor.dtype).eps ** settings.HUGE_COST_EXP)
        return jnp.where(
            self.size > huge * level, jnp.sign(self.price) * factor * level * self.root, 0
        )


def _reach(given: StageData, y: Constraint) -> tuple[Field, Field]:
    """The least and the greatest that a total of the inputs alone can be; infinite for others."""
    topology, D = given.topology, y.map.B[CENTRE]

    def acts(blocks: Any) -> Bool[Array, "1 p 1 1"]:
        sizes = (topology.sum(jnp.abs(M), (0, 2, 3, 4)) for M in jax.tree.leaves(blocks))
        return total(sizes)[None, :, None, None] > 0

    # A nonlinear total has only zeros for its blocks.
    alone = acts(D) & ~acts((y.map.A, y.map.G, y.V))
    low, high = given.u_box.ends(given.zeros(given.sizes[1]))

    def end(far: float, *ends: Field) -> Field:
        each = jnp.broadcast_to(extreme(D, *ends), (given.T, y.map.rows, *topology.shape))
        return jnp.where(alone, given.summed(y, each, None), far)

    return end(-jnp.inf, low, high), end(jnp.inf, high, low)


def _without_rounding(lowered: Lowered, scaling: Scaling, data: Scalar) -> OCP:
    """A total's limit that is out of reach only by rounding, as a spent budget may be, is moved in.

    Rounding is judged by how far the scaled `data` could move the inputs, within their range.
    """
    ocp, given, scales = lowered.ocp, lax.stop_gradient(lowered.given), scaling.scales()
    outputs = ((name, each.output) for name, each in segments_of(given).items())
    budgets = {name: y for name, y in outputs if y and y.is_budget}
    if not budgets or not given.u_box.bounded:
        return ocp
    reach = {name: _reach(given, y) for name, y in budgets.items()}
    least = as_flat(given, {name: ends[0] for name, ends in reach.items()}, -jnp.inf)
    most = as_flat(given, {name: ends[1] for name, ends in reach.items()}, jnp.inf)
    inputs, (lower, upper, *softness) = ocp.limits["u"], ocp.limits[BORDER]
    data = jnp.minimum(data, given.topology.max((inputs.upper - inputs.lower) / scales.u))
    rounding = eps_of(data) ** settings.OVERSPENT_EXP * data * scales.border
    lower = jnp.where((lower > most) & (lower < most + rounding), most, lower)
    upper = jnp.where((upper < least) & (upper > least - rounding), least, upper)
    return dataclasses.replace(ocp, limits=ocp.limits | {BORDER: Limit(lower, upper, *softness)})


class _Round(NamedTuple):
    found: Found
    factor: Scalar
    again: Bool[Array, ""]


def presolved(solve: Solve, lowered: Lowered, scaling: Scaling, budget: Budget) -> Found:
    """The optimum of the lowered program, with its true multipliers."""
    ocp, topology = lowered.ocp, lowered.given.topology
    keys = [key for key in lowered.priced if key in ocp.limits]
    if not keys and ocp.border is None:
        return solve(ocp, {}, budget)
    pressed = {key: _Pressed.of(ocp, scaling, key) for key in keys}
    others = {key: jnp.where(each.size > 0, 0, each.price) for key, each in pressed.items()}
    level = scaled_norm(ocp.with_prices(others).rhs(), scaling, topology)
    if not keys:
        return solve(_without_rounding(lowered, scaling, level), {}, budget)

    def least(sizes: list[Field]) -> Scalar:
        each = (-topology.max(jnp.where(size > 0, -size, -jnp.inf)) for size in sizes)
        return functools.reduce(jnp.minimum, each)

    # In a cost that is nearly linear, only the prices themselves say what an ordinary one is.
    usual = least(
        [
            jnp.where((jnp.abs(each.price) < settings.USUAL_COST) | (level == 0), each.size, 0)
            for each in pressed.values()
        ]
    )
    level = jnp.maximum(level, jnp.where(usual < jnp.inf, usual, 0))
    ocp = _without_rounding(lowered, scaling, level)
    # The iteration squares the prices, which must not underflow.
    level = jnp.maximum(level, jnp.finfo(level.dtype).tiny ** 0.25)
    first = jnp.full_like(level, jnp.finfo(level.dtype).eps ** settings.COST_CAP_EXP)

    def attempt(old: _Round) -> _Round:
        caps = {key: each.caps(level, old.factor) for key, each in pressed.items()}
        prices = {key: jnp.where(cap != 0, cap, pressed[key].price) for key, cap in caps.items()}
        # Under vmap, finished members pass through here too, and must not hold up the rest.
        left = Budget(
            budget.tolerance, jnp.where(old.again, budget.max_steps, 0), old.found[0].progress
        )
        outcome, y, iterations = solve(ocp.with_prices(prices), caps, left)
        point, escaped, unbounded = outcome.point, [], outcome.result == RESULTS.unbounded
        for key, each in pressed.items():
            limit = ocp.limits[key]
            held = (jnp.sign(y[key]) == -jnp.sign(each.price)) | (limit.lower == limit.upper)
            escaped.append(jnp.where((caps[key] != 0) & (unbounded | ~held), each.size, 0))
            # A state meets its bound only to the tolerance, which its price would magnify.
            w = jnp.where((caps[key] != 0) & held, each.bound, getattr(point, key))
            point = point._replace(**{key: w})
            y = y | {key: y[key] - jnp.where(held, each.price - prices[key], 0)}
        if lowered.rates is not None:
            point = point._replace(x=lowered.rates.enforce_on_copies(point.x))
        needed, settled = least(escaped), unbounded | (outcome.result == RESULTS.successful)
        found = outcome._replace(point=point), y, old.found[2] + iterations
        factor = jnp.minimum(old.factor**2, first * needed / level)
        return _Round(found, factor, settled & (needed < jnp.inf))

    zero: Any = ocp.system.zero()
    blank = Outcome(zero, RESULTS.successful, 0 * first, budget.progress)
    found = blank, {key: getattr(zero, key) for key in ocp.limits}, jnp.int32(0)
    start = vary(_Round(found, first, jnp.array(True)), like=ocp)
    return while_loop(lambda state: state.again, attempt, start).found
