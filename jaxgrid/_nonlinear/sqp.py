"""The solver of nonlinear problems, as users choose it."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from .._linear.accuracy import Tolerance
from .._linear.method import Solver, check_count, check_tolerances
from .._methods.auto import Auto


class SQP(eqx.Module):
    """Sequential quadratic programming, for a `GridNLP`. Each iteration is a grid LQ solve.

    Attributes:
        inner: The solver of those. Its `max_steps` limits their steps in all. They are only as
            accurate as is useful, unless it has a positive `rtol`, which each of them then meets.
        rtol: The residual allowed in each component of the nonlinear optimality conditions, as for
            `Solver`. The default is 1e-10 in float64 and 2e-6 in float32.
        atol: An absolute residual allowed on top. Derivative solves do not use it.
        max_iterations: The limit on the iterations. With 1 and `throw=False`, an `MPC` is the
            real-time iteration.
    """

    inner: Solver = Auto()
    _: dataclasses.KW_ONLY
    rtol: float | None = eqx.field(static=True, default=None)
    atol: float = eqx.field(static=True, default=0.0)
    max_iterations: int = eqx.field(static=True, default=500)

    def __check_init__(self) -> None:
        if not isinstance(self.inner, Solver):
            raise TypeError(f"inner: expected a solver such as jg.Auto(), got {self.inner!r}.")
        check_tolerances(self.rtol, self.atol)
        check_count("max_iterations", self.max_iterations)

    def _tolerance(self, dtype: Any) -> Tolerance:
        default = 1e-10 if dtype == jnp.float64 else 2e-6
        return Tolerance(default if self.rtol is None else float(self.rtol), float(self.atol))

    def _for_derivatives(self, dtype: Any) -> Solver:
        rtol = self.inner.rtol or self._tolerance(dtype).rtol
        return dataclasses.replace(self.inner, rtol=rtol)
