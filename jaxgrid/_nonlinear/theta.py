"""The theta method: from a cell's time derivative to the two halves of an implicit step."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._grid.traced import Traced, trace
from .._problem.shapes import as_sample_time


class Implicit(eqx.Module):
    """An implicit step of the whole coupled grid. It is a `GridNLP`'s `dynamics`.

    (x[t+1] - x[t]) / dt is `theta` times `derivative` at the states of t+1, plus `1 - theta` times
    it at those of t. Both get the input and the forecast of t.

    Attributes:
        derivative: Returns dx/dt, from the arguments that `dynamics` takes.
        dt: The sample time. The result is differentiable in it.
        theta: A Python number from 0 to 1. 1 is backward Euler, and 0.5 is Crank-Nicolson.
    """

    derivative: Callable[..., Any]
    dt: Float[Array, ""]
    theta: float = eqx.field(static=True)

    def __init__(
        self, derivative: Callable[..., Any], dt: Float[ArrayLike, ""], theta: float = 1.0
    ):
        if not callable(derivative):
            raise TypeError(f"derivative: expected a function, got {type(derivative).__name__}.")
        if not isinstance(theta, numbers.Real) or not 0 <= float(theta) <= 1:
            raise ValueError(f"theta: expected a Python number from 0 to 1, got {theta!r}.")
        self.derivative, self.dt, self.theta = derivative, as_sample_time(dt), float(theta)


class Affine(Traced):
    """An `arriving` that stands for a linear left side, and so leaves a step only one root."""


class Halves(NamedTuple):
    """x[t+1] is `leaving` at the states of t, plus `arriving` at those of t+1."""

    leaving: Traced
    arriving: Traced | None = None

    @staticmethod
    def of(dynamics: "Traced | Halves") -> "Halves":
        return dynamics if isinstance(dynamics, Halves) else Halves(dynamics)


def halves(step: Implicit, derivative: Traced, types: list[jax.ShapeDtypeStruct]) -> Halves:
    """`types` are those of the traced derivative's arguments."""

    def change(share: float, x: Array, *rest: Array) -> Array:
        return jnp.asarray(share * step.dt, x.dtype) * derivative(x, *rest)

    def leaving(x: Array, *rest: Array) -> Array:
        return x if step.theta == 1 else x + change(1 - step.theta, x, *rest)

    def arriving(x: Array, *rest: Array) -> Array:
        return change(step.theta, x, *rest)

    return Halves(trace(leaving, (*types,)), trace(arriving, (*types,)) if step.theta else None)
