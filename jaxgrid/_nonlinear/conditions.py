"""How nearly a point solves a nonlinear problem, and whether to stop there."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._constrained import constants
from .._constrained.complementarity import Sides
from .._constrained.infeasibility import proves_infeasible
from .._constrained.optimality import Bounded, less_multipliers, reactions_at
from .._constrained.primal_dual import Count, Flag, Here, PrimalDual, State, eps_of
from .._grid.blocks import Field, diagonal, materialise
from .._grid.loops import when
from .._grid.trees import select
from .._linear.accuracy import Scalar, accuracy_of
from .._linear.sizes import DataSize, component_norms
from .._problem.lower import Limit, Lowered, Multipliers
from .._problem.point import Point
from .._problem.results import RESULTS
from .merit import Evaluation, evaluate
from .model import model_at
from .sqp import SQP
from .start import admissible


class More(NamedTuple):
    """`State.more`."""

    data: DataSize  # of the linear problem at the cold start; negative until that is known
    floor: Scalar  # a cost that only an unbounded problem goes below
    peak: Scalar  # the largest state so far
    damping: Scalar
    defects: Scalar  # the least so far
    warm: Flag  # the point is still the guess
    probed: Flag  # no negative curvature leads down from this point
    estimated: Flag  # the multipliers are the barrier's estimates
    centre: dict[str, Sides]  # the barrier's, when mu last fell
    first_costate: Field
    iterations: Count


class Seen(NamedTuple):
    """`Here.more`."""

    evaluation: Evaluation
    rhs: Point  # of the linear problem with the same residual here, and terms of the same sizes
    defects: Scalar  # the largest, relative to the terms of its condition
    first: Flag  # whether it is the first point


@dataclasses.dataclass(frozen=True, eq=False)
class NonlinearConditions(PrimalDual):
    lowered: Lowered
    sqp: SQP

    def reactions(self, point: Point, residual: Point) -> Multipliers:
        """The multipliers that the point itself shows: of the limits that it presses against."""

        def of(limit: Limit, w: Field, force: Field) -> Field:
            up, down = (w == limit.upper) & (force > 0), (w == limit.lower) & (force < 0)
            beyond = w - jnp.clip(w, limit.lower, limit.upper)
            # Beyond a soft limit, `beyond / softness` would magnify the rounding of w.
            pressed = (force * beyond > 0) | (limit.lower == limit.upper)
            return jnp.where(up | down | pressed, force, 0)

        return {k: of(v, getattr(point, k), getattr(residual, k)) for k, v in self.limits.items()}

    def examine(self, state: State) -> tuple[State, Here]:
        program, point, more, halo = self.lowered.program, state.point, state.more, self.halo
        # No iterate has a small relative residual on its way to an optimum of exactly zero.
        size, eps = halo.norm(point.x), eps_of(point.x)
        vanishing = (size < eps**0.5 * more.peak) & (halo.norm(point.x[0]) == 0)
        vanishing &= ~state.control.interior
        point = select(vanishing, jax.tree.map(jnp.zeros_like, point), point)
        point = jax.tree.map(materialise, admissible(self.lowered, point))

        evaluation = evaluate(program, point)
        model = model_at(self.lowered, self.solver, point, jnp.array(True))
        system, curvature, residual = model.convex, model.curvature, evaluation.residual
        y = {
            key: jnp.where(more.estimated & (shown == 0), state.multipliers[key], shown)
            for key, shown in self.reactions(point, residual).items()
        }
        if self.lowered.rates is not None and "x" in y:
            # Rate limits can draw the copy of an input off a limit that goes on holding it.
            held = (jnp.sign(state.multipliers["x"]) * residual.x > 0) & ~state.control.interior
            y["x"] = jnp.where(held & ~more.estimated, residual.x, y["x"])
        rhs = jax.tree.map(lambda a, b: materialise(a + b), residual, system(point))
        first = more.data.disturbance < 0
        data = when(first, lambda _: DataSize.of(rhs, self.limits, curvature, halo), more.data)
        left = less_multipliers(residual, y), reactions_at(self.limits, point, y)
        accuracy = accuracy_of(system, rhs, data, point, *left, linearised=True)

        more = more._replace(
            data=data,
            floor=jnp.where(more.floor == -jnp.inf, -(1 + evaluation.size) / eps, more.floor),
            peak=jnp.where(vanishing, 0, jnp.maximum(more.peak, size)),
            first_costate=evaluation.first_costate,
        )
        seen = Seen(evaluation, rhs, accuracy.defects(residual), first)
        error = accuracy.error(self.tolerance)
        here = Here(model.system(program), curvature, residual, accuracy, error, seen)
        return state._replace(point=point, multipliers=y, more=more), here

    def converged(self, state: State, here: Here) -> Flag:
        exact = ~state.control.interior & ~state.more.estimated
        return exact & here.more.evaluation.finite & (here.accuracy.excess(self.tolerance) <= 1)

    def verdict(self, state: State, here: Here) -> tuple[Flag, list[tuple[Flag, RESULTS]]]:
        evaluation, more, converged = here.more.evaluation, state.more, self.converged(state, here)
        plunged = (evaluation.cost < more.floor) & (here.more.defects < eps_of(more.floor) ** 0.5)
        affordable = more.iterations < min(self.sqp.max_iterations, 2**31 - 1)
        stuck = (state.control.stalls >= constants.STUCK) & ~converged
        # It is the answer only once `step` has found no way down from it.
        return jnp.array(False), [
            (evaluation.finite & here.accuracy.finite, RESULTS.nonfinite),
            (~plunged, RESULTS.unbounded),
            (~self.is_infeasible(stuck, state, here), RESULTS.infeasible),
            (converged | affordable, RESULTS.max_steps_reached),
        ]

    def is_infeasible(self, suspected: Flag, state: State, here: Here) -> Flag:
        """Whether the dynamics, linearised here, cannot keep to the hard limits either."""
        if self.limits.keys() == {"u"}:
            return jnp.array(False)
        point, system = state.point, here.system.blocks_alone()
        problem = Bounded(system, here.curvature, here.more.rhs, self.limits)
        # Not the input that would mend the defects: a slope near zero makes that huge.
        (n, m), data = system.B.shape[1:3], state.more.data
        reach = jnp.maximum(component_norms((point.u,), self.halo), data.largest[n : n + m])

        def proof(_: Array) -> Flag:
            # Once the defects outweigh the cost, R is their own curvature. An input then stops
            # helping where its slope turns, however far the linearisation would take it.
            evaluation, slope = here.more.evaluation, system.forces(*point.dual)[1]
            work = self.halo.dot(point.dual, evaluation.defects)
            outweighed = eps_of(work) ** 0.5 * work > jnp.abs(evaluation.cost)
            turning = jnp.where(outweighed, jnp.abs(slope) / diagonal(system.R), jnp.inf)
            size = jnp.fmin(
                eps_of(work) ** -constants.SEARCH * reach[None, :, None, None], 2 * turning
            )
            forces = {key: getattr(here.residual, key) for key in self.limits}
            allowed = here.accuracy.allowed(self.tolerance, point)
            return proves_infeasible(problem, point, point, forces, allowed, size)

        return when(suspected, proof, jnp.array(False))
