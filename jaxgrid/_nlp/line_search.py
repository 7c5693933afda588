"""How far to go along a step: a search on the cost, the barrier and an exact penalty on defects."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._jax.control import cond, while_loop
from .._jax.trees import select
from .._kkt.scaling import Scaling
from .._linalg.blocks import Field, Scalar, largest, materialise, scattered, total
from .._ocp.limits import Limit, Limits, Multipliers
from .._ocp.lower import OCP, Lowered, local_cost
from .._ocp.system import BORDER, Point, System
from .._qp import settings
from .._qp.complementarity import (
    AnyBarrier,
    Pair,
    SlackDual,
    barrier_at,
    for_key,
    gaps,
    inequalities,
    inequality_count,
    net,
    step_length,
)
from .._qp.newton import Move
from .._qp.optimality import Iterate, Linearisation, less_multipliers
from .._qp.phases import Interior, mu_shares, positive
from .._topology.grid import Grid
from .._topology.mass import row_sizes
from .functions import inside
from .rollout import LocalPolicy, Ranges, clipped, rolled_out


class BarrierTerms(NamedTuple):
    """Hard bounds are regularised here, so that the barrier is finite on them."""

    limits: Limits
    mu: Scalar
    shares: Field  # zero in the cells that stay on their active set

    @staticmethod
    def of(limits: Limits, here: Linearisation, mu: Scalar, shares: Field) -> "BarrierTerms":
        def regularised(key: str, limit: Limit) -> Limit:
            delta = here.delta(key)
            delta = delta if limit.l1 is None else jnp.where(limit.l1 > 0, 0, delta)
            return limit.only(for_key(key, shares) > 0)._replace(softness=limit.softness + delta)

        return BarrierTerms({key: regularised(key, a) for key, a in limits.items()}, mu, shares)

    @property
    def targets(self) -> dict[str, Pair]:
        return {key: self.mu * for_key(key, self.shares)[None] for key in self.limits}

    def centred(self, point: Point) -> dict[str, SlackDual]:
        def of(key: str, limit: Limit) -> SlackDual:
            gap, mu = gaps(limit, getattr(point, key)), self.targets[key][0]
            return SlackDual.centred(limit, gap, limit.softness, mu).centred_violations(
                limit, gap, mu
            )

        return {key: of(key, limit) for key, limit in self.limits.items()}

    def first(self, point: Point, topology: Grid) -> dict[str, SlackDual]:
        """With duals for slacks of half their range, or of the variable's size.

        A start is near a bound only by chance. Duals to match would jam the first steps.
        """

        def of(key: str, centre: SlackDual) -> SlackDual:
            limit, size = self.limits[key], jnp.abs(getattr(point, key))
            size = size if key == BORDER else topology.max(size, (0, 2, 3))[None, :, None, None]
            half = (limit.upper - limit.lower) / 2
            s = jnp.maximum(centre.s, jnp.where(half < jnp.inf, half, size)[None])
            if limit.l1 is not None:
                (own, _), (e, zeta) = centre.halves()
                s = jnp.concatenate([jnp.where((zeta > 0) & (e >= own), own, s[:2]), e])
            return SlackDual(s, centre.z * (centre.s / s))

        return {key: of(key, centre) for key, centre in self.centred(point).items()}

    def linearised(self, point: Point, pairs: dict[str, SlackDual]) -> dict[str, AnyBarrier]:
        return {
            key: barrier_at(
                self.limits[key], getattr(point, key), centre._replace(z=pairs[key].z), 0.0
            )
            for key, centre in self.centred(point).items()
        }

    def alpha_max(self, barriers: dict[str, AnyBarrier], step: Point, topology: Grid) -> Scalar:
        """By the slacks alone."""
        changes = {k: b.change(getattr(step, k), self.targets[k]) for k, b in barriers.items()}
        changes = {key: each._replace(z=0 * each.z) for key, each in changes.items()}
        pairs = {key: each.pair for key, each in barriers.items()}
        return step_length(pairs, changes, settings.NLP_TAU, topology)

    def after(
        self, point: Point, barriers: dict[str, AnyBarrier], step: Point
    ) -> dict[str, SlackDual]:
        """At the new `point`. The duals take their whole step, as far as they stay positive."""

        def of(key: str, centre: SlackDual) -> SlackDual:
            old, kappa = barriers[key].pair.z, settings.KAPPA_SIGMA
            z = old + barriers[key].change(getattr(step, key), self.targets[key]).z
            z = jnp.maximum(z, (1 - settings.NLP_TAU) * old)
            return SlackDual(centre.s, z.clip(centre.z / kappa, centre.z * kappa))

        return {key: of(key, centre) for key, centre in self.centred(point).items()}


def _unsettled(here: Linearisation) -> Field:
    """The cells whose own conditions are far from being met, or else all of them."""
    topology, (times, _, *cells) = here.system.topology, here.residual.x.shape
    errors = (here.accuracy.sizes / here.accuracy.scale)[:-1, times : times + math.prod(cells)]
    near = largest(errors, 0) <= settings.LOCAL_TOL
    return (~near | topology.all(near)).reshape(1, 1, *cells)


def _error_in_cost(limits: Limits, iterate: Iterate, here: Linearisation, cells: Field) -> Scalar:
    """What the residuals could add to it, over moves as large as the plan or as its slacks."""
    point, residual = iterate.point, less_multipliers(here.residual, iterate.multipliers)
    sizes = {key: jnp.abs(getattr(point, key)) for key in point.keys}
    for key, limit in limits.items():
        slack = jnp.minimum(
            *jnp.where(inequalities(limit), gaps(limit, getattr(point, key)), jnp.inf)
        )
        sizes[key] = jnp.maximum(sizes[key], jnp.where(slack < jnp.inf, slack, 0))
    defects = list(residual.dual)
    if (mass := here.system.mass) is not None:
        # A state removes a defect by a move that is smaller by its row's size, and costs the
        # square.
        defects[0] = defects[0].at[1:].divide(jnp.maximum(row_sizes(mass.E), 1) ** 2)
    duals = zip(("x", BORDER), point.dual, defects, strict=False)
    duals = [jnp.abs(y) + here.scaling.weight(key) * jnp.abs(defect) for key, y, defect in duals]
    pairs = zip(("x", "u", "x", BORDER, BORDER), residual, strict=False)
    errors = [jnp.where(for_key(key, cells), jnp.abs(each), 0) for key, each in pairs]
    return here.system.topology.dot(errors, list(Point.of(list(sizes.values()), duals)))


def _smooth_range(limit: Limit, w: Field, side: Field) -> tuple[Field, Field]:
    """Within the hard bounds, and on this side of each elastic one. Its cost has a kink there."""
    low, high = limit.only(limit.softness == 0)[:2]
    if limit.l1 is None:
        return low, high
    elastic = limit.l1 > 0
    above = elastic & jnp.where(side == 0, w > high, side == 2)
    below = elastic & jnp.where(side == 0, w < low, side == -2)
    least = jnp.where(above, high, jnp.where(below, -jnp.inf, low))
    most = jnp.where(below, low, jnp.where(above, jnp.inf, high))
    return jnp.where(elastic, jnp.minimum(least, w), low), jnp.where(
        elastic, jnp.maximum(most, w), high
    )


def first_interior(limits: Limits, iterate: Iterate, here: Linearisation) -> tuple[Point, Interior]:
    """mu is the error in the cost for each inequality. The point is pushed off its bounds."""
    point, cells, topology = iterate.point, _unsettled(here), here.system.topology
    shares = jnp.where(cells, mu_shares(limits, iterate.multipliers, here), 0)
    count = inequality_count(limits, point, topology, shares)
    mu = positive(_error_in_cost(limits, iterate, here, cells) / jnp.where(count > 0, count, 1))
    for key, limit in limits.items():
        w = getattr(point, key)
        pushed = inside(w, *_smooth_range(limit, w, jnp.zeros_like(w)))
        point = point._replace(**{key: jnp.where(for_key(key, cells), pushed, w)})
    pairs = BarrierTerms.of(limits, here, mu, shares).first(point, topology)
    return point, Interior(pairs, mu, shares, 0 * mu)


# Of the dynamics, and of any totals.
Defects = tuple[Field, ...]


class Evaluation(NamedTuple):
    residual: Point  # of the optimality conditions, without the multipliers of the bounds
    first_costate: Field  # the gradient of the cost in x0
    cost: Scalar
    cost_size: Scalar  # of its terms
    size: Scalar  # of the Lagrangian's terms
    finite: Bool[Array, ""]

    @property
    def defects(self) -> Defects:
        return tuple(-each for each in self.residual.dual)


@jax.jit
def evaluate(ocp: OCP, point: Point) -> Evaluation:
    """A gradient need not be finite at x0, nor at a bound that it makes active."""
    system, topology = ocp.system, ocp.system.topology
    gradient, costs = jax.grad(ocp.nonlinear.with_costs, has_aux=True)(point)
    residual = jax.tree.map(lambda a, b, c: a - b - c, ocp.rhs(), system(point), gradient)
    first_costate = point.costate[0] - residual.x[0]
    residual = residual._replace(x=residual.x.at[0].set(0))
    least = jnp.finfo(point.x.dtype).tiny ** 0.5
    for key, (lower, upper, *_) in ocp.limits.items():
        w, multiplier = getattr(point, key), getattr(residual, key)
        steep = ~jnp.isfinite(multiplier)
        y = jnp.where(
            steep & (w == lower) & ~((multiplier > 0) & (lower < upper)), -least, multiplier
        )
        y = jnp.where(steep & (w == upper) & ~(multiplier < 0), least, y)
        residual = residual._replace(**{key: y})
    residual, linear = jax.tree.map(materialise, residual), local_cost(ocp, point)
    size = cost_size = jnp.abs(linear) + jnp.sum(jnp.abs(costs))
    for multiplier, w in zip(point.dual, point.primal[::2], strict=True):
        size += jnp.sum(jnp.abs(multiplier * w))
    cost, size = topology.sum(linear + jnp.sum(costs)), topology.sum(size)
    finite = jnp.isfinite(size + total(map(topology.sum, residual)))
    return Evaluation(residual, first_costate, cost, topology.sum(cost_size), size, finite)


class Trial(NamedTuple):
    point: Point
    length: Scalar
    good: Bool[Array, ""]
    decreased: Bool[Array, ""]  # whether the merit fell by more than its rounding


class _Search(NamedTuple):
    best: Trial
    length: Scalar  # of the next trial
    rolled: Bool[Array, ""]  # how that is made
    going: Bool[Array, ""]


@dataclasses.dataclass(frozen=True, eq=False)
class Line:
    """From `start` along `step`. Each trial is kept within the `box`."""

    lowered: Lowered
    start: Point
    here: Evaluation
    step: Point
    planned: Defects  # after the whole step, by the linearised equations
    box: Callable[[Scalar], Ranges]
    feedback: LocalPolicy
    barrier: BarrierTerms  # whose mu is zero on an active set
    sides: Multipliers  # as `side_of` gives them

    @staticmethod
    def of(
        lowered: Lowered,
        start: Point,
        here: Evaluation,
        system: System,
        step: Point,
        sides: Multipliers,
        barrier: BarrierTerms,
    ) -> "Line":
        """A variable goes straight to its active bound. The rest keep some of their slack."""
        limits, centres = lowered.ocp.limits, barrier.centred(start)
        at = {key: getattr(start, key) for key in limits}
        ends = {key: jnp.where(sides[key] > 0, a.upper, a.lower) for key, a in limits.items()}
        fixed = {
            key: (jnp.abs(sides[key]) == 1) & (limits[key].softness == 0) & jnp.isfinite(end)
            for key, end in ends.items()
        }
        ranges = {key: _smooth_range(limit, at[key], sides[key]) for key, limit in limits.items()}
        for key in (key for key, limit in limits.items() if limit.l1 is not None):
            # Where s and e are alike, the barrier has rounded off the kink, and w may cross it.
            (s, _), (e, zeta) = centres[key].halves()
            near = jnp.any((zeta > 0) & (s < 2 * e) & (e < 2 * s), 0)
            ranges[key] = Limit(*ranges[key], limits[key].softness).only(~near)[:2]
        step = step._replace(x=step.x.at[0].set(0))
        moves = {key: jnp.where(fixed[key], ends[key] - at[key], getattr(step, key)) for key in at}
        step = step._replace(**jax.tree.map(materialise, moves))
        interior = {key: (each[0] > 0).astype(each.dtype) for key, each in barrier.targets.items()}

        def box(length: Scalar) -> Ranges:
            def end(key: str, bound: Field) -> Field:
                kept = (1 - settings.NLP_TAU) * interior[key]
                free = bound + kept * jnp.where(jnp.isfinite(bound), at[key] - bound, 0)
                return jnp.where(fixed[key], ends[key] - (1 - length) * getattr(step, key), free)

            return {key: (end(key, low), end(key, high)) for key, (low, high) in ranges.items()}

        planned = tuple(
            map(materialise, map(jnp.add, here.defects, system.equations(*step.primal)))
        )
        feedback = LocalPolicy.of(system)
        return Line(lowered, start, here, step, planned, box, feedback, barrier, sides)

    def _soft_limits(self) -> Iterator[tuple[str, Limit, Array]]:
        """Those that may be soft, and where the barrier takes the place of their cost."""
        for key, limit in self.lowered.ocp.limits.items():
            if key != "u":
                yield key, limit, (self.barrier.targets[key][0] > 0) & ~limit.fixed

    def _barrier(self, point: Point) -> Scalar:
        """What it adds to the cost."""
        barrier = self.barrier

        def value() -> Scalar:
            terms = []
            for key, (s, z) in barrier.centred(point).items():
                soft = barrier.limits[key].softness[None] * z**2 / 2
                terms.append(jnp.where(z > 0, soft - barrier.targets[key] * jnp.log(s), 0))
                if (limit := barrier.limits[key]).l1 is not None:
                    price = limit.l1[None] + limit.l2[None] * s[2:] / 2
                    terms.append(jnp.where(z[2:] > 0, price * s[2:], 0))
            for key, limit, replaced in self._soft_limits():
                terms.append(jnp.where(replaced, -limit.cost(getattr(point, key)), 0))
            return self.lowered.given.topology.sum(total(map(jnp.sum, terms)))

        return cond(barrier.mu > 0, value, lambda: 0 * barrier.mu)

    def _penalty(self, defects: Defects, length: Scalar | float) -> Scalar:
        """A rough solve may plan to leave defects. Those count at their multiplier, and no more."""

        def of(before: Field, change: Field, whole: Field, found: Field) -> Scalar:
            nu, planned = before + change, length * whole
            unplanned = settings.MERIT_PENALTY * jnp.abs(nu * (found - planned))
            return self.lowered.given.topology.sum(materialise(nu * planned + unplanned))

        return total(map(of, self.start.dual, self.step.dual, self.planned, defects))

    def _left(self, length: Scalar) -> Defects:
        """The defects that the linearised equations have after a step of this length."""
        return jax.tree.map(lambda a, b: a + length * (b - a), self.here.defects, self.planned)

    def _overshoot(self, point: Point, defects: Defects, length: Scalar) -> Scalar | float:
        """A state that was clipped leaves a defect, which counts at the barrier's dual there.

        That is far more than the costate, which knows only the dual before the step.
        """
        found, pairs = 0.0, self.barrier.centred(point)
        for key, defect, left in zip(("x", BORDER), defects, self._left(length), strict=False):
            if key in pairs:
                multiplier = jnp.where(self.barrier.mu > 0, net(pairs[key].z), 0)
                found += self.lowered.given.topology.sum(jnp.abs(multiplier * (defect - left)))
        return found

    def _slope(self) -> Scalar:
        topology, defects = self.lowered.given.topology, self.here.defects
        gradients = {key: -getattr(self.here.residual, key) for key in self.start.keys}
        for key, limit, replaced in self._soft_limits():
            leaving = jnp.trunc(self.sides[key] / 2)
            gradients[key] += jnp.where(
                replaced, 0, limit.gradient(getattr(self.start, key), leaving)
            )
        for key, pair in self.barrier.centred(self.start).items():
            gradients[key] += jnp.where(self.barrier.mu > 0, net(pair.z), 0)
        mended = map(jnp.subtract, defects, self.planned)
        of_cost = topology.dot(
            (*gradients.values(), *self.start.dual), (*self.step.primal, *mended)
        )
        return of_cost + self._penalty(self.planned, 1.0) - self._penalty(defects, 0.0)

    def at(self, length: Scalar, rolled: Bool[Array, ""]) -> Point:
        """Beyond the whole step, only the variables that are free go on."""
        whole = jnp.minimum(length, 1)
        lengths = Point.of([length] * len(self.step.primal), [whole] * len(self.step.dual))
        point = jax.tree.map(lambda a, k, b: materialise(a + k * b), self.start, lengths, self.step)
        box, left = self.box(whole), self._left(whole)
        point = cond(
            rolled,
            lambda: rolled_out(self.lowered, point, left, box, self.feedback),
            lambda: clipped(point, box),
        )
        rates = self.lowered.rates
        return point if rates is None else point._replace(x=rates.enforce_on_copies(point.x))

    def search(
        self,
        rough: Callable[[Point, Evaluation], Bool[Array, ""]],
        strict: Bool[Array, ""],
        alpha_max: Scalar,
        near: Bool[Array, ""],
    ) -> Trial:
        """At each length it tries a rollout, and then the straight line.

        The whole step is also good if it passes the `rough` test: a cost can have more rounding
        than its size shows, as 1 - cos(x) has. If `strict`, only a fall beyond rounding is good.

        A step that is too small for the merit to judge, as in tiny cells, goes only as far as the
        `alpha_max`, and in a straight line first: a rollout's feedback would turn the
        rounding of large states into errors in small inputs.

        `near` a saddle, the convex model's step may be far too short. It is made longer for as
        long as the merit keeps to its tangent.
        """
        here, slope = self.here, jnp.minimum(self._slope(), 0)
        first = here.cost + self._barrier(self.start) + self._penalty(here.defects, 0.0)
        rounding = 10 * jnp.finfo(first.dtype).eps * (here.size + jnp.abs(first))

        def attempt(search: _Search) -> _Search:
            best, length, rolled, _ = search
            point, whole = self.at(length, rolled), jnp.minimum(length, 1)
            there = evaluate(self.lowered.ocp, point)
            rise = there.cost + self._barrier(point) + self._penalty(there.defects, whole) - first
            rise += self._overshoot(point, there.defects, whole)
            good = rise <= settings.ARMIJO * length * slope + rounding
            good |= (length == 1) & rough(point, there)
            good = there.finite & jnp.where(strict, rise < -rounding, good)
            steep = good & (rise < jnp.minimum(settings.TANGENT_SHARE * length * slope, -rounding))
            best = select(steep | ~best.good, Trial(point, length, good, rise < -rounding), best)
            longer = steep & near & ~strict & (length >= 1) & (length < 1 / settings.ALPHA_MIN)
            length = jnp.where(longer, 2 * length, jnp.where(rolled, length, length / 2))
            going = longer | (~best.good & (length > settings.ALPHA_MIN))
            return _Search(best, length, jnp.where(longer, rolled, ~rolled), going)

        no, negligible = jnp.array(False), -slope < rounding
        longest = jnp.where(negligible, jnp.maximum(alpha_max, 2 * settings.ALPHA_MIN), 1)
        start = _Search(Trial(self.start, longest, no, no), longest, ~negligible, ~no)
        return while_loop(lambda search: search.going, attempt, start).best


def scattered_rhs(system: System, scaling: Scaling, sides: Multipliers) -> Point:
    """For a search for negative curvature. `sides` are zero where no bound is active.

    Conjugate gradients cannot shrink the part of a residual that lies along negative curvature. So
    for one that is scattered over every input, they either converge, or meet such a direction.
    """
    zero, border, inputs = system.zero(), system.border, {"u": system.topology.inside()[None, None]}
    if border is not None and border.shared is not None:
        inputs[BORDER] = border.joined(border.kept(jnp.ones_like(border.shared.R[0]))) > 0

    def multiplier(key: str) -> Field:
        size = scaling.weight(key) ** 0.5
        return jnp.where(inputs[key] & (sides[key] == 0), scattered(getattr(zero, key)) * size, 0)

    return zero._replace(**{key: multiplier(key) for key in inputs})


def along_negative_curvature(
    direction: Move, point: Point, limits: Limits, system: System, size: Scalar
) -> Point:
    """A step that would change the cost by about its `size`, away from the limits it touches."""
    topology, moves = system.topology, dict(zip(point.keys, direction, strict=True))

    def inwards(key: str) -> Scalar:
        w, (lower, upper, *_) = getattr(point, key), limits[key]
        side = (w == lower).astype(w.dtype) - (w == upper).astype(w.dtype)
        return topology.sum(side * moves[key] * jnp.abs(moves[key]))

    dHd = jnp.abs(topology.dot(direction, system.hessian(*direction)))
    length = jnp.sqrt(jnp.where(size > 0, size, 1) / dHd)
    length *= jnp.where(total(map(inwards, limits)) < 0, -1, 1)
    return Point.of([length * each for each in direction], list(map(jnp.zeros_like, point.dual)))
