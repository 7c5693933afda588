"""The two iterations on a positive definite system: PCG (Algorithm 1) and block Jacobi."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._grid.blocks import Field
from .._grid.halo import Halo
from .._grid.loops import cond, fori_loop, while_loop
from .._problem.point import Point
from .accuracy import Scalar
from .progress import Correction, Progress, Rate, StoppingRule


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


class _State(NamedTuple):
    v: Field
    r: Field
    direction: Field
    mu: Scalar  # r' P^-1 r
    norm: Scalar
    rate: Rate
    progress: Progress


# Each returns the direction, the operator times it, the step length along it, and mu.
Step = Callable[[Reduction, _State], tuple[Field, Field, Scalar, Scalar]]


def conjugate_gradient(system: Reduction, state: _State) -> tuple[Field, Field, Scalar, Scalar]:
    q = system.precondition(state.r)
    mu = system.halo.sum(q * state.r)
    direction = q + (mu / state.mu) * state.direction
    y = system.operator(direction)
    # Without curvature the step stays finite, so that the driver can see where the cost falls.
    curvature = system.halo.sum(y * direction)
    flat = jnp.abs(curvature) <= jnp.finfo(mu.dtype).eps * mu
    return direction, y, jnp.where(flat, 1 / jnp.finfo(mu.dtype).eps, mu / curvature), mu


def jacobi(system: Reduction, state: _State) -> tuple[Field, Field, Scalar, Scalar]:
    q = system.precondition(state.r)
    return q, system.operator(q), jnp.ones_like(state.mu), system.halo.sum(q * state.r)


def run(
    step: Step, system: Reduction, b: Field, stopping: StoppingRule, progress: Progress
) -> tuple[Field, Bool[Array, ""], Bool[Array, ""], Progress]:
    """Iterate from zero, in the system's precision.

    Returns the solution, whether it reached its target, and whether it got by without a breakdown.
    """
    size, zero = system.halo.norm(b), system.zero()
    # At unit size, the dot products can neither underflow nor overflow.
    unit = jnp.where(size > 0, size, 1)
    target = stopping.reduction(unit).astype(zero.dtype)

    def unfinished(state: _State) -> Bool[Array, ""]:
        return stopping.pending(state.norm / target, state.rate, state.progress)

    def advance(state: _State) -> _State:
        direction, y, length, mu = step(system, state)
        r = state.r - length * y
        # NaN anywhere in r reaches `length`, at the latest in the next step.
        norm = system.halo.norm(r, assume_no_nan=True)
        definite = (length > 0) & (length < 1 / jnp.finfo(zero.dtype).eps)
        return _State(
            v=state.v + length * direction,
            r=r,
            direction=direction,
            mu=mu,
            norm=jnp.where(definite, norm, jnp.inf),
            # 1 / length is at most the largest eigenvalue of the preconditioned system.
            rate=state.rate.after(mu, 1 / length),
            progress=state.progress.record(norm.astype(unit.dtype) * unit),
        )

    r, norm, infinite = (jnp.asarray(a, zero.dtype) for a in (b / unit, size / unit, jnp.inf))
    start = _State(zero, r, zero, infinite, norm, Rate.start(infinite), progress)
    end = while_loop(unfinished, advance, start)
    return end.v.astype(unit.dtype) * unit, end.norm <= target, jnp.isfinite(end.norm), end.progress


def iterate(
    step: Step, system: Reduction, rhs: Point, stopping: StoppingRule, progress: Progress
) -> Correction:
    """Solve the KKT system approximately, by iterating on `system`."""

    # Lift zero to get the right-hand side, iterate, and lift the result. As two turns of a loop,
    # the lift is compiled once.
    def turn(index: Int[Array, ""], carry: tuple) -> tuple:
        (v, reached, _, progress), _ = carry
        point, residual = system.lift(v, rhs)
        return cond(
            index == 0,
            lambda: run(step, system, residual, stopping, progress),
            lambda: (residual, reached, reached, progress),
        ), point

    no = jnp.array(False)
    start = (system.zero(), no, no, progress), jax.tree.map(jnp.zeros_like, rhs)
    (_, reached, _, progress), point = fori_loop(2, turn, start)
    return Correction(point, reached, progress)
