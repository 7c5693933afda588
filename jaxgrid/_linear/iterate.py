"""The two iterations on a positive definite system: PCG (Algorithm 1) and block Jacobi."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._blocks import Field
from .._halo import Halo
from .accuracy import Scalar
from .system import Point


class Reduction(eqx.Module):
    """A positive definite system, with its preconditioner, that stands for the KKT system."""

    @property
    @abc.abstractmethod
    def halo(self) -> Halo: ...

    @abc.abstractmethod
    def zero(self) -> Field:
        """This system's unknown, set to zero."""

    @abc.abstractmethod
    def operator(self, v: Field) -> Field: ...

    @abc.abstractmethod
    def precondition(self, r: Field) -> Field: ...

    @abc.abstractmethod
    def lift(self, v: Field, rhs: Point) -> tuple[Point, Field]:
        """The KKT point that goes with `v`, and this system's residual there."""


class Progress(NamedTuple):
    """What one solve accumulates over all its inner iterations."""

    steps: Int[Array, ""]
    stage: Int[Array, ""]  # how many times a method has been given up
    history: Float[Array, " max_steps"] | None

    def record(self, residual: Scalar) -> "Progress":
        history = None if self.history is None else self.history.at[self.steps].set(residual)
        return Progress(self.steps + 1, self.stage, history)


class Goal(NamedTuple):
    """Shrink the residual by `factor`, and to at most `atol + rtol * (its first value)`."""

    factor: Scalar
    rtol: Scalar | float
    atol: Scalar
    max_steps: Int[Array, ""]
    patience: Int[Array, ""] | None = None  # give up after this many steps without a new digit
    hasty: Bool[Array, ""] | bool = False  # or as soon as that seems likely


class Correction(NamedTuple):
    point: Point
    reached: Bool[Array, ""]
    progress: Progress


class _State(NamedTuple):
    v: Field
    r: Field
    direction: Field
    mu: Scalar  # r' P^-1 r
    norm: Scalar
    milestone: Scalar  # mu when the last digit was gained
    waited: Int[Array, ""]
    foreseen: Int[Array, ""]
    progress: Progress


# Each returns the direction, the operator times it, the step length along it, and mu.
Step = Callable[[Reduction, _State], tuple[Field, Field, Scalar, Scalar]]


def conjugate_gradient(system: Reduction, state: _State) -> tuple[Field, Field, Scalar, Scalar]:
    q = system.precondition(state.r)
    mu = system.halo.sum(q * state.r)
    direction = q + (mu / state.mu) * state.direction
    y = system.operator(direction)
    return direction, y, mu / system.halo.sum(y * direction), mu


def jacobi(system: Reduction, state: _State) -> tuple[Field, Field, Scalar, Scalar]:
    q = system.precondition(state.r)
    return q, system.operator(q), jnp.ones_like(state.mu), system.halo.sum(q * state.r)


def _run(
    step: Step, system: Reduction, b: Field, goal: Goal, progress: Progress
) -> tuple[Field, Bool[Array, ""], Progress]:
    """Iterate from zero; returns the solution, and whether it reached the goal."""
    size = system.halo.norm(b)
    # At unit size, the dot products can neither underflow nor overflow.
    unit = jnp.where(size > 0, size, 1)
    # The margin covers the gap between the recurrence and the recomputed residual.
    target = 0.5 * jnp.minimum(goal.factor, goal.atol / unit + goal.rtol)
    target = jnp.maximum(target, jnp.finfo(b.dtype).eps)

    def unfinished(state: _State) -> Bool[Array, ""]:
        going = (state.norm > target) & jnp.isfinite(state.norm)
        going &= state.progress.steps < goal.max_steps
        if goal.patience is None:
            return going
        doomed = goal.hasty & (state.foreseen >= goal.patience)
        # So close to the goal, another method would lose more by starting afresh than it gains.
        patience = goal.patience * jnp.where(state.norm < 1000 * target, 4, 1)
        return going & (state.waited < patience) & ~doomed

    def advance(state: _State) -> _State:
        direction, y, length, mu = step(system, state)
        r = state.r - length * y
        norm = system.halo.norm(r)
        gained = mu < 0.01 * state.milestone
        # 1 / length is at most the largest eigenvalue, whose root is about the steps to a digit.
        foreseen = jnp.minimum(lax.rsqrt(length), 2.0**30).astype(jnp.int32)
        return _State(
            v=state.v + length * direction,
            r=r,
            direction=direction,
            mu=mu,
            norm=jnp.where(length > 0, norm, jnp.inf),
            milestone=jnp.where(gained, mu, state.milestone),
            waited=jnp.where(gained, 0, state.waited + 1),
            foreseen=foreseen,
            progress=state.progress.record(norm * unit),
        )

    zero, infinite = jnp.zeros_like(b), jnp.full_like(size, jnp.inf)
    none = jnp.int32(0)
    start = _State(zero, b / unit, zero, infinite, size / unit, infinite, none, none, progress)
    end = lax.while_loop(unfinished, advance, start)
    return end.v * unit, end.norm <= target, end.progress


def iterate(
    step: Step, system: Reduction, rhs: Point, goal: Goal, progress: Progress
) -> Correction:
    """Solve the KKT system approximately, by iterating on `system`."""

    # Lift zero to get the right-hand side, iterate, and lift the result. As two turns of a loop,
    # the second without steps, the lift is compiled once.
    def turn(index: Int[Array, ""], carry: tuple[Field, Correction]) -> tuple[Field, Correction]:
        v, (_, reached, progress) = carry
        point, residual = system.lift(v, rhs)
        allowed = goal._replace(max_steps=jnp.where(index == 0, goal.max_steps, 0))
        v, arrived, progress = _run(step, system, residual, allowed, progress)
        return v, Correction(point, jnp.where(index == 0, arrived, reached), progress)

    return lax.fori_loop(0, 2, turn, (system.zero(), Correction(rhs, jnp.array(False), progress)))[
        1
    ]
