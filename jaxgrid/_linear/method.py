"""The interfaces between the driver, the solvers and the preconditioners."""

import abc
import math
import numbers
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from .accuracy import Tolerance
from .iterate import Correction, Goal, Progress, Reduction
from .survey import Survey
from .system import Point, System


class Method(eqx.Module):
    """A solver set up for one system without a cross term."""

    @abc.abstractmethod
    def correct(self, residual: Point, goal: Goal, progress: Progress) -> Correction:
        """An approximate solution for this right-hand side."""


class Preconditioner(eqx.Module):
    """The base class of what `PCG` takes: it picks the system to iterate on, and factorises it."""

    _needs_definite_Q: ClassVar[bool]

    @abc.abstractmethod
    def _prepare(self, system: System) -> Reduction: ...


class Solver(eqx.Module):
    """The base class of `Auto`, `PCG` and `NBJM`, which share these options.

    Attributes:
        rtol: The residual allowed in each component of the optimality conditions, relative to
            the terms summed in it. The default is 1e-11 in float64 and 1e-6 in float32.
        atol: An absolute residual allowed on top. Derivative solves do not use it.
        max_steps: The limit on the steps of one solve.
        history: Whether to fill `Solution.history`.
    """

    rtol: eqx.AbstractVar[float | None]
    atol: eqx.AbstractVar[float]
    max_steps: eqx.AbstractVar[int]
    history: eqx.AbstractVar[bool]

    def __check_init__(self) -> None:
        for name, value in [("rtol", 0 if self.rtol is None else self.rtol), ("atol", self.atol)]:
            if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
                raise ValueError(f"{name}: expected a finite Python number >= 0, got {value!r}.")
        check_count("max_steps", self.max_steps)

    @property
    @abc.abstractmethod
    def _needs_definite_Q(self) -> bool: ...

    @abc.abstractmethod
    def _prepare(self, system: System, survey: Survey) -> Method: ...

    def _tolerance(self, dtype: Any, *, derivative: bool = False) -> Tolerance:
        default = 1e-11 if dtype == jnp.float64 else 1e-6
        if derivative:
            # A tangent has a scale of its own, about which the user's atol says nothing.
            return Tolerance(float(self.rtol or default), 0.0)
        return Tolerance(default if self.rtol is None else float(self.rtol), float(self.atol))

    def _start(self, dtype: Any) -> Progress:
        history = jnp.full(self.max_steps, jnp.nan, dtype) if self.history else None
        return Progress(jnp.int32(0), jnp.int32(0), history)


def check_count(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name}: expected a positive Python integer, got {value!r}.")


def refuse_sharded(name: str, system: System) -> None:
    if system.halo.split:
        raise ValueError(
            f"solver: jg.{name}() needs the whole grid on one device, but the problem is sharded "
            f"over {system.halo.devices} devices. Use jg.Auto(), or PCG with jg.Feedback(), "
            "jg.TimeLine() or jg.NestedJacobi()."
        )
