"""From a continuous-time cell to a discrete one."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._problem.shapes import as_count, as_sample_time


class RungeKutta(eqx.Module):
    """A cell's next state, by the classical fourth-order method. It is a `GridNLP`'s `dynamics`.

    The input and the neighbours' states are held over the whole step, as in `discretise`. So the
    coupling between cells is only of first order in `dt`, however many substeps there are.

    Attributes:
        derivative: Returns dx/dt, from the arguments that `dynamics` takes.
        dt: The sample time. The result is differentiable in it.
        substeps: The Runge-Kutta steps in one sample time. A fast cell needs several.
    """

    derivative: Callable[..., Any]
    dt: Float[Array, ""]
    substeps: int = eqx.field(static=True)

    def __init__(
        self, derivative: Callable[..., Any], dt: Float[ArrayLike, ""], *, substeps: int = 1
    ):
        if not callable(derivative):
            raise TypeError(f"derivative: expected a function, got {type(derivative).__name__}.")
        self.derivative = derivative
        self.dt = as_sample_time(dt)
        self.substeps = as_count("substeps", substeps)

    def __call__(self, x: Float[Array, " n"], *held: Any, **sides: Any) -> Float[Array, " n"]:
        h = jnp.asarray(self.dt / self.substeps, x.dtype)

        def slope(x: Array) -> Array:
            if (value := jnp.asarray(self.derivative(x, *held, **sides), x.dtype)).shape != x.shape:
                raise ValueError(
                    f"derivative: expected it to return shape {x.shape}, got {value.shape}."
                )
            return value

        def advance(x: Array, _: None = None) -> tuple[Array, None]:
            first = slope(x)
            second = slope(x + h / 2 * first)
            third = slope(x + h / 2 * second)
            return x + h / 6 * (first + 2 * second + 2 * third + slope(x + h * third)), None

        return (advance(x) if self.substeps == 1 else lax.scan(advance, x, length=self.substeps))[0]
