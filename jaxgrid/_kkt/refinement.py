"""Iterative refinement: add a method's correction, recompute the true residual, and repeat.

So a warm start, a second round and a fallback are one mechanism, and no method can report a false
success.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Int

from .._jax.control import when, while_loop
from .._jax.platforms import QUICK_SCRATCH, per_member
from .._jax.trees import select
from .._linalg.blocks import Count, Field, Scalar, largest, materialise, total
from .._ocp.results import RESULTS, first_failure
from .._ocp.system import Point, System
from .accuracy import Accuracy, DataSize, Groups, Tolerance, accuracy_of, accuracy_of_zero
from .options import Solver
from .scaling import Scaling
from .solver import KKT, Attempt, KKTSolver, Progress, StoppingRule, Work, factorise

# For each kind of variable: where there is a lower bound, and where an upper one.
Blocked = dict[str, tuple[Bool[Array, "..."], Bool[Array, "..."]]]


def curved_inputs(system: System, scaling: Scaling) -> Bool[Array, ""]:
    """Whether every input has a definite weight, the shared ones too."""
    shared = system.border and system.border.shared
    return scaling.definite_R if shared is None else scaling.definite_R & shared.definite


def _inputs(primal: Sequence[Field], scales: Point) -> list[Field]:
    """All but the states, scaled."""
    return list(map(jnp.divide, primal[1:], scales.primal[1:]))


@jax.jit
def proves_unbounded(
    system: System, scaling: Scaling, rhs: Point, step: Point, blocked: Blocked
) -> Bool[Array, ""]:
    """Whether the cost falls for ever along `step` or its opposite.

    To rounding, that direction has to obey the dynamics, have no curvature and meet no bound.
    """
    topology, scales, eps = system.topology, scaling.scales(), float(jnp.finfo(step.u.dtype).eps)
    size = functools.reduce(jnp.maximum, map(topology.norm, _inputs(step.primal, scales)))
    derivative = total(
        topology.sum(a * (b / size)) for a, b in zip(rhs.primal, step.primal, strict=True)
    )

    def ray(key: str) -> Field:
        move = getattr(step, key) * (jnp.sign(derivative) / size)
        below, above = blocked.get(key, (False, False))
        return materialise(jnp.where(jnp.where(move < 0, below, above), 0, move))

    moves = tuple(map(ray, step.keys))
    terms = list(map(jnp.multiply, system.hessian(*moves), moves))
    terms += [each**2 for each in map(jnp.multiply, system.equations(*moves), scales.dual)]
    defect = total(topology.sum(materialise(term)) for term in terms)
    length = total(topology.sum(each**2) for each in _inputs(moves, scales))
    descent = total(map(topology.sum, map(jnp.multiply, rhs.primal, moves)))
    gradients = map(topology.norm, map(jnp.multiply, rhs.primal, scales.primal))
    # A cost with a lower bound can fall by the root of its curvature, along a nearly flat valley.
    valley = functools.reduce(jnp.maximum, gradients) * jnp.sqrt(jnp.maximum(defect, eps * length))
    return ~curved_inputs(system, scaling) & (defect < 16 * eps * length) & (descent > 30 * valley)


# A method is given up after this many corrections in a row that do not beat the best residual.
_STALLS = 4


class Budget(NamedTuple):
    """When a solve ends, and what it has used so far."""

    tolerance: Tolerance
    max_steps: Count
    progress: Progress


class Outcome(NamedTuple):
    point: Point
    result: RESULTS
    residual: Scalar
    progress: Progress


class _Iterate(NamedTuple):
    point: Point
    residual: Point
    accuracy: Accuracy


class _State(NamedTuple):
    iterate: _Iterate
    best: Groups
    finite: Bool[Array, ""]  # whether any correction was
    at_rounding: Bool[Array, ""]
    unbounded: Bool[Array, ""]
    progress: Progress


def start_at(point: Point, rhs: Point) -> Point:
    """Make x[0] the initial state exactly."""
    return point._replace(x=point.x.at[0].set(-rhs.costate[0]))


@dataclasses.dataclass(frozen=True, eq=False)
class _Refinement:
    """Of `kkt.system(point) = rhs`."""

    kkt: KKT
    rhs: Point
    data: DataSize
    tolerance: Tolerance
    certify: bool

    def assess(self, point: Point) -> _Iterate:
        system, point = self.kkt.system, start_at(point, self.rhs)
        residual = jax.tree.map(lambda a, b: materialise(a - b), self.rhs, system(point))
        accuracy = accuracy_of(system, self.rhs, self.data, point, residual)
        residual = accuracy.less_noise(residual, self.tolerance)
        return _Iterate(point, residual, dataclasses.replace(accuracy, entry_scale=None))

    def start(self, guess: Point | None, progress: Progress) -> _State:
        zero = jax.tree.map(jnp.zeros_like, self.rhs)
        first = _Iterate(
            zero, self.rhs, accuracy_of_zero(self.rhs, self.data, self.kkt.system.topology)
        )
        if guess is not None:
            warm = self.assess(guess)
            first = select(warm.accuracy.beats_zero(self.rhs), warm, first)
        no = jnp.array(False)
        best = jnp.full_like(first.accuracy.sizes, jnp.inf)
        return _State(first, best, no, no, no, progress)

    def converged(self, state: _State) -> Bool[Array, ""]:
        return state.iterate.accuracy.excess(self.tolerance) <= 1

    def unfinished(self, state: _State) -> Bool[Array, ""]:
        return ~(self.converged(state) | state.at_rounding | state.unbounded)

    def refine(self, method: Attempt, state: _State) -> _State:
        """Add one method's corrections for as long as they help."""

        def going(carry: tuple[_State, Array]) -> Bool[Array, ""]:
            state, stalls = carry
            affordable = state.progress.steps < method.max_steps
            return self.unfinished(state) & affordable & (stalls < _STALLS)

        def advance(carry: tuple[_State, Array]) -> tuple[_State, Array]:
            # Under vmap, finished members pass through here too, and must not hold up the rest.
            max_steps = jnp.where(going(carry), method.max_steps, 0)
            return self.correct(method._replace(max_steps=max_steps), *carry)

        return while_loop(going, advance, (state, jnp.int32(0)))[0]

    def correct(self, method: Attempt, state: _State, stalls: Array) -> tuple[_State, Array]:
        old, tolerance = state.iterate, self.tolerance
        stopping = StoppingRule(
            factor=jnp.minimum(1 / old.accuracy.excess(tolerance), 0.5),
            rtol=tolerance.rtol,
            atol=largest(tolerance.allowed(old.accuracy.peaks[:-1])),
            max_steps=method.max_steps,
            accurate=True,
        )
        step, reached, progress = method.solve(old.residual, stopping, state.progress)
        new = self.assess(jax.tree.map(jnp.add, old.point, step))
        accuracy, error = new.accuracy, new.accuracy.error(tolerance)
        figures = {"residual": accuracy.residual, "excess": accuracy.excess(tolerance)}
        progress = progress.logged(method.max_steps > 0, self.kkt.system.topology, **figures)
        gave_up = ~reached & (progress.steps < method.max_steps)
        # CG lowers the error even when the max-norm residual rises a little.
        limit = jnp.where(gave_up, 1, 1e3) * accuracy.error(tolerance, old.accuracy.sizes)
        keep = accuracy.finite & (error <= limit)
        improved = keep & (error < 0.9 * accuracy.error(tolerance, state.best))
        improved |= keep & (error == 0) & (accuracy.entry < old.accuracy.entry / 2)
        abandoned = ~keep | (gave_up & ~(improved & method.last))
        state = _State(
            iterate=select(keep, new, old),
            best=jnp.where(improved, accuracy.sizes, state.best),
            finite=accuracy.finite | state.finite,
            at_rounding=~improved & (error == 0),
            unbounded=self.is_unbounded(step, accuracy),
            progress=progress,
        )
        return state, jnp.where(abandoned, _STALLS, jnp.where(improved, 0, stalls + 1))

    def is_unbounded(self, step: Point, accuracy: Accuracy) -> Bool[Array, ""]:
        if not self.certify:
            return jnp.array(False)
        system, scaling = self.kkt.system, self.kkt.scaling
        return when(
            ~scaling.definite_R & (accuracy.excess(self.tolerance) > 1),
            lambda _: proves_unbounded(system, scaling, self.rhs, step, {}),
            jnp.array(False),
        )

    def outcome(self, end: _State, max_steps: Int[Array, ""]) -> Outcome:
        converged = self.converged(end)
        result = first_failure(
            (~end.unbounded, RESULTS.unbounded),
            (converged | (end.progress.steps < max_steps), RESULTS.max_steps_reached),
            (converged | end.finite, RESULTS.nonfinite),
            (converged, RESULTS.stagnated),
        )
        return Outcome(end.iterate.point, result, end.iterate.accuracy.residual, end.progress)


def _refine(
    method: KKTSolver,
    certify: bool,
    factors: Any,
    kkt: KKT,
    rhs: Point,
    guess: Point | None,
    budget: Budget,
) -> Outcome:
    data = DataSize.of(rhs, {}, kkt.scaling, kkt.system.topology)
    refinement = _Refinement(kkt, rhs, data, budget.tolerance, certify)
    work = Work(refinement.refine, refinement.unfinished, budget.max_steps)
    end = method.run(factors, kkt, work, refinement.start(guess, budget.progress))
    return refinement.outcome(end, budget.max_steps)


def factors_of(solver: Solver, kkt: KKT) -> Any:
    """Those of its first method, which `solve_kkt` takes."""
    init = functools.partial(factorise, solver._kkt_solver(kkt.system), kkt)
    return per_member(init, kkt, tiny=kkt.system.is_tiny)


def solve_kkt(
    solver: Solver,
    factors: Any,
    kkt: KKT,
    rhs: Point,
    guess: Point | None,
    budget: Budget,
    *,
    certify: bool = False,
    roomy: bool = False,
) -> Outcome:
    """Solve `kkt.system(point) = rhs`. Success rests on the recomputed residual alone.

    Say whether to `certify` a cost that has no lower bound. A `roomy` solve is likely to need large
    tiles, and gets them even on a CPU, where their scratch space slows a quick solve.
    """
    room = math.inf if roomy else QUICK_SCRATCH
    on_cpu, other = (solver._kkt_solver(kkt.system, each) for each in (room, math.inf))
    given = factors, kkt, rhs, guess, budget
    return per_member(
        functools.partial(_refine, on_cpu, certify, *given),
        (kkt, rhs),
        tiny=kkt.system.is_tiny,
        elsewhere=None
        if other == on_cpu
        else Partial(functools.partial(_refine, other, certify), *given),
    )
