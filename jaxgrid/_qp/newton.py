"""One Newton step: a KKT system in which bounds are penalty terms, and the solves that it takes."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from .._jax.control import cond, when, while_loop
from .._kkt.options import Solver
from .._kkt.scaling import Scaling
from .._kkt.solver import KKT, Attempt, Progress, StoppingRule, Work, factorise
from .._linalg.blocks import Count, Field, Flag, Scalar, eps_of, largest, materialise, total
from .._ocp.limits import Limits, Multipliers
from .._ocp.system import BORDER, Point, System
from .._topology.grid import Topology
from . import settings
from .complementarity import (
    ActiveSet,
    AnyBarrier,
    Pair,
    Penalty,
    for_key,
    mean_product,
    step_length,
)
from .optimality import Linearisation, less_multipliers, scaled_norm
from .phases import Interior


def penalties(
    limits: Limits, here: Linearisation, active: dict[str, ActiveSet], rho: Scalar
) -> dict[str, Penalty]:
    def of(key: str) -> Penalty:
        delta = here.delta(key, rho)
        if key != "x":
            # An input that is on its bound is fixed there. Away from it, so heavy a penalty would
            # make a residual that hides all others.
            delta = jnp.where(active[key].violation == 0, here.delta(key), delta)
        return active[key].penalty(limits[key], delta)

    return {key: of(key) for key in active}


def with_barrier(
    terms: dict[str, Penalty], barriers: dict[str, AnyBarrier], targets: Mapping[str, Any], on: Flag
) -> dict[str, Penalty]:
    def added() -> dict[str, Penalty]:
        more = {key: each.penalty(targets[key]) for key, each in barriers.items()}
        return jax.tree.map(jnp.add, terms, more)

    return cond(on, added, lambda: terms)


def shuns_penalties(solver: Solver, system: System) -> bool:
    """Whether heavy penalties on the states cost steps: if they couple cells, and it iterates."""
    return system.augmented.coupled and not solver._kkt_solver(system).is_direct


def newton_system(here: Linearisation, added: dict[str, Field]) -> System:
    """With these on the diagonal of the Hessian, and regularised."""
    eps, scaling = eps_of(here.error), here.scaling
    # If the shift stayed, inputs whose own weight is less would hardly move.
    share = eps**settings.PRIMAL_REG_EXP * jnp.clip(here.error / eps**0.5, eps, 1)
    ratio = here.multiplier_ratio("u")
    # Where Q is next to nothing, the ratio is unbounded, and a shift would swamp a definite R.
    share *= jnp.where(scaling.definite_R, jnp.minimum(ratio, eps**-0.5), ratio)
    return regularised(here.system, scaling, added, share, eps**settings.DUAL_REG_EXP / ratio)


def regularised(
    system: System, scaling: Scaling, added: dict[str, Field], primal: Scalar, dual: Scalar
) -> System:
    """Inputs get at least the share `primal` of their weight. `dual` is for totals' equations."""
    system = system.with_diagonal(added.get("x"), added.get("u", 0) + scaling.shift(primal))
    if system.border is None:
        return system
    weights = scaling.weight(BORDER)
    shift = jnp.where(system.border.is_total, 0, primal * weights)
    border = system.border.with_diagonal(added[BORDER] + shift, dual / weights)
    return dataclasses.replace(system, border=border)


def distance(here: Linearisation, y: Multipliers, active: dict[str, ActiveSet]) -> Scalar:
    """From the optimum, in scaled units: the residual without the penalties that magnify it."""
    topology, scaling = here.system.topology, here.scaling
    sizes = [topology.norm(a.violation * scaling.weight(key) ** 0.5) for key, a in active.items()]
    sizes.append(scaled_norm(less_multipliers(here.residual, y), scaling, topology))
    return largest(jnp.stack(sizes))


def forcing_term(allowed: Scalar, rhs: Point, scaling: Scaling, topology: Topology) -> Scalar:
    """For a solve that may leave this scaled residual."""
    least = eps_of(rhs.x) ** settings.FORCING_MIN_EXP
    wanted = allowed / scaled_norm(rhs, scaling, topology)
    return jnp.fmin(jnp.maximum(wanted, least), settings.FORCING_MAX)


# What a `Direction` keeps from one solve to the next.
_Memory = TypeVar("_Memory")


class Solves(NamedTuple, Generic[_Memory]):
    """How far a `Direction` has come."""

    point: Point  # the step so far
    rhs: Point  # of the next solve
    forcing: Scalar  # of the next solve
    pending: Flag
    memory: _Memory

    @staticmethod
    def first(rhs: Point, forcing: Scalar, memory: Any = None) -> "Solves":
        return Solves(jax.tree.map(jnp.zeros_like, rhs), rhs, forcing, jnp.array(True), memory)


class Direction(eqx.Module):
    """A way to build a Newton step from solves with the blocks of one system. This takes one."""

    # Whether it goes on after a solve that fell short of its forcing term.
    tolerant: ClassVar[bool] = False

    def after(self, solves: Solves, step: Point) -> Solves:
        """Take in the solution for `solves.rhs`."""
        point = jax.tree.map(jnp.add, solves.point, step)
        return solves._replace(point=point, pending=jnp.array(False))


class Targets(NamedTuple):
    products: dict[str, Pair]  # for s z
    due: Flag  # whether the corrector has still to choose them


class PredictorCorrector(Direction):
    """Mehrotra's. Outside the barrier, the predictor is the whole step."""

    # A step along the predictor alone would lose the central path.
    tolerant: ClassVar[bool] = True

    barriers: dict[str, AnyBarrier]
    interior: Interior
    count: Scalar  # of the inequalities, each by its cell's share
    allowed: Scalar  # the scaled residual that a solve may leave
    stalls: Count  # of the barrier
    scaling: Scaling
    topology: Topology = eqx.field(static=True)

    def _forcing(self, rhs: Point) -> Scalar:
        forcing = forcing_term(self.allowed, rhs, self.scaling, self.topology)
        forcing *= settings.FORCING_DECREASE ** self.stalls.astype(forcing.dtype)
        return jnp.maximum(forcing, eps_of(forcing) ** settings.FORCING_STALLED_EXP)

    def start(self, rhs: Point, interior: Flag) -> Solves[Targets]:
        affine = {key: jnp.zeros_like(each.z) for key, each in self.interior.pairs.items()}
        return Solves.first(rhs, self._forcing(rhs), Targets(affine, interior))

    def _corrector(self, solves: Solves[Targets]) -> Solves[Targets]:
        pairs, mu, shares, _ = self.interior
        affine = {
            key: jax.tree.map(materialise, barrier.change(getattr(solves.point, key), 0))
            for key, barrier in self.barriers.items()
        }
        alpha = step_length(pairs, affine, 1.0, self.topology)
        ahead = {key: each.moved(alpha, affine[key]) for key, each in pairs.items()}
        sigma = jnp.minimum(mean_product(ahead, self.count, self.topology) / mu, 1) ** 3
        second = jnp.minimum(alpha / settings.ALPHA_AFFINE_MIN, 1)
        # s z = sigma mu - ds dz
        targets = {
            key: sigma * mu * for_key(key, shares)[None] - second * d.s * d.z
            for key, d in affine.items()
        }
        shifts = {key: self.barriers[key].shift(target) for key, target in targets.items()}
        rhs = less_multipliers(jax.tree.map(jnp.zeros_like, solves.rhs), shifts)
        yes = jnp.array(True)
        return Solves(solves.point, rhs, self._forcing(rhs), yes, Targets(targets, ~yes))

    def after(self, solves: Solves, step: Point) -> Solves:
        return when(solves.memory.due, self._corrector, super().after(solves, step))


Move = tuple[Field, ...]  # of the primal variables


class Conjugates(NamedTuple):
    direction: Move
    image: Move  # the Hessian times `direction`, over the curvature along it
    first: Scalar  # the squared length of the first step, in the norm of the blocks
    convex: Flag  # along every direction so far
    steps: Count


def _moved(start: Move, length: Scalar | float, direction: Move) -> Move:
    return jax.tree.map(lambda a, b: materialise(a + length * b), start, direction)


class ProjectedCG(Direction):
    """For a Hessian that has more than its blocks, which are the preconditioner.

    Each step is one rough solve with the blocks, which also keeps it on the dynamics. That is the
    method of Gould, Hribar and Nocedal, with Polak and Ribiere's allowance for roughness. It ends
    at a direction of negative curvature, after one step down along it.
    """

    system: System
    scaling: Scaling
    forcing: Scalar  # the share of the residual that may be left in the end
    unit: Scalar  # at unit size, the dot products can neither underflow nor overflow
    hasty: Flag  # whether negative curvature along the first step ends it too

    @staticmethod
    def start(
        kkt: KKT, rhs: Point, forcing: Scalar | float, inner: float, hasty: Flag | bool = False
    ) -> tuple["ProjectedCG", Solves[Conjugates]]:
        """`inner` is the forcing term of each solve with the blocks."""
        size, zero = scaled_norm(rhs, kkt.scaling, kkt.system.topology), kkt.system.zero().primal
        unit = jnp.where(size > 0, size, 1)
        memory = Conjugates(zero, zero, 0 * unit, jnp.array(True), jnp.int32(0))
        solves = Solves.first(
            jax.tree.map(lambda a: a / unit, rhs), jnp.full_like(unit, inner), memory
        )
        return ProjectedCG(*kkt, jnp.asarray(forcing, unit.dtype), unit, jnp.asarray(hasty)), solves

    def after(self, solves: Solves[Conjugates], step: Point) -> Solves[Conjugates]:
        system, topology, old = self.system, self.system.topology, solves.memory
        assert system.remainder is not None
        first = old.steps == 0
        residual = _moved(solves.rhs.primal, -1.0, system.transposed(*step.dual))
        direction = _moved(step.primal, -topology.dot(step.primal, old.image), old.direction)
        within = jax.tree.map(materialise, system.blocks_alone().hessian(*direction))
        image = _moved(within, 1.0, system.remainder(*direction))
        modelled, dHd = topology.dot(direction, within), topology.dot(direction, image)
        gradient, positive = topology.dot(residual, direction), dHd > 0
        reciprocal = jnp.where(positive & ~first, 1 / dHd, 0)
        # Along negative curvature, it goes as if that were positive, and no further than at first.
        most = jnp.sqrt(old.first / modelled)
        mirrored = gradient / jnp.maximum(-dHd, settings.CURVATURE_MIN * modelled)
        length = jnp.where(positive, gradient * reciprocal, jnp.clip(mirrored, -most, most))
        # The first step is taken whole, since it has the defects to remove.
        length = jnp.where(first, 1, jnp.where(modelled > 0, length, 0))
        residual, point = _moved(residual, -length, image), solves.point
        going = ((first & ~self.hasty) | positive) & (old.steps < settings.MAX_CG_STEPS)
        return Solves(
            point=Point.of(
                _moved(point.primal, self.unit * length, direction),
                [a + self.unit * b for a, b in zip(point.dual, step.dual, strict=True)],
            ),
            rhs=Point.of(residual, list(map(jnp.zeros_like, step.dual))),
            forcing=solves.forcing,
            pending=going & (scaled_norm(residual, self.scaling, topology) > self.forcing),
            memory=Conjugates(
                direction,
                jax.tree.map(lambda a: reciprocal * a, image),
                jnp.where(first, modelled, old.first),
                first | positive | (modelled <= 0),
                old.steps + 1,
            ),
        )


class _State(NamedTuple):
    solves: Solves
    able: Flag  # the present method has not failed
    progress: Progress


_after = jax.jit(lambda direction, solves, step: direction.after(solves, step))


@jax.jit
def newton_direction(
    solver: Solver,
    kkt: KKT,
    direction: Direction,
    start: Solves,
    stalls: Count,
    max_steps: Count,
    progress: Progress,
) -> tuple[Solves, Progress]:
    """All of its solves share one factorisation, by the first method that works."""
    system, scaling = kkt.system.blocks_alone(), kkt.scaling
    # `newton_system` has made R definite, so the methods need no shift of their own.
    kkt, method = KKT(system, scaling._replace(least_R=scaling.R)), solver._kkt_solver(system)

    @jax.jit
    def share_left(rhs: Point, step: Point) -> Scalar:
        """A method measures its residual in a norm of its own, and does not see its rounding."""
        left = jax.tree.map(jnp.subtract, rhs, system(step))
        size = functools.partial(scaled_norm, scaling=scaling, topology=system.topology)
        return jnp.where(size(rhs) == 0, 0, size(left) / size(rhs))

    def attempt(method: Attempt, state: _State) -> _State:
        def going(state: _State) -> Flag:
            return state.solves.pending & state.able & (state.progress.steps < method.max_steps)

        def advance(state: _State) -> _State:
            solves = state.solves
            # Under vmap, finished members pass through here too, and must not hold up the rest.
            budget = jnp.where(going(state), method.max_steps, 0)
            stop = StoppingRule(solves.forcing, solves.forcing, 0.0, budget)
            step, reached, progress = method.solve(solves.rhs, stop, state.progress)
            verify = reached & (stalls >= settings.VERIFY_AFTER_STALLS)
            left = when(verify, lambda _: share_left(solves.rhs, step), 0 * solves.forcing)
            reached &= left <= 1
            usable = reached | method.last | (progress.steps >= method.max_steps)
            usable &= jnp.isfinite(total(map(system.topology.sum, step)))
            # Where only the norms differ, it is enough to ask the same method for that much more.
            forcing = solves.forcing * settings.FORCING_MAX / left
            again = ~usable & (left > 1) & (forcing > eps_of(left) ** settings.FORCING_MIN_EXP)
            solves = solves._replace(forcing=jnp.where(again, forcing, solves.forcing))
            solves = when(usable, lambda solves: _after(direction, solves, step), solves)
            return _State(solves, (usable & (reached | direction.tolerant)) | again, progress)

        return while_loop(going, advance, state._replace(able=jnp.array(True)))

    work = Work(attempt, lambda state: state.solves.pending, max_steps)
    end = method.run(factorise(method, kkt), kkt, work, _State(start, jnp.array(True), progress))
    return end.solves, end.progress
