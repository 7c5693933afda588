"""The base classes of the solvers and preconditioners that users name, and `PCG`."""

import abc
import dataclasses
import math
import numbers
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from .._ocp.system import Point, System
from .accuracy import Tolerance
from .bordered import Bordered
from .iterations import Reduction, Step, conjugate_gradient, iterate
from .scaling import Scaling
from .solver import (
    KKT,
    TOO_LARGE,
    Correction,
    Fallback,
    KKTSolver,
    Progress,
    StoppingRule,
    WithoutCrossTerm,
)

_LONGEST_HISTORY = 10**8


class Solver(eqx.Module):
    """The base class of `Auto` and the named solvers, which share these options.

    Attributes:
        rtol: The residual allowed in each component of the optimality conditions, relative to
            the terms summed in it. Each cell and each time must meet ten times that on its own.
            The default is 1e-11 in float64 and 1e-6 in float32.
        atol: An absolute residual allowed on top. Derivative solves do not use it.
        max_steps: The limit on the steps of one solve.
        history: Whether to fill `Solution.history`.
        verbose: Whether to print a line for each Newton step as it is taken; or without bounds,
            for each refinement.
    """

    _: dataclasses.KW_ONLY
    rtol: float | None = eqx.field(static=True, default=None)
    atol: float = eqx.field(static=True, default=0.0)
    max_steps: int = eqx.field(static=True, default=50_000)
    history: bool = eqx.field(static=True, default=False)
    verbose: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        check_tolerances(self.rtol, self.atol)
        check_count("max_steps", self.max_steps)
        if self.history and self.max_steps > _LONGEST_HISTORY:
            raise ValueError(
                f"max_steps: expected at most {_LONGEST_HISTORY:,} with history=True, which sets "
                f"aside a number for each step; got {self.max_steps:,}."
            )

    @property
    def _step_limit(self) -> int:
        """`max_steps`, within the range of the counter."""
        return min(int(self.max_steps), TOO_LARGE - 1)

    @property
    def _needs_definite(self) -> tuple[bool, bool]:
        """Whether it needs a definite Q, and a definite R."""
        return False, False

    @abc.abstractmethod
    def _method(self, system: System, room: float) -> KKTSolver:
        """It need know nothing of a cross term or a border. See `_kkt_solver`."""

    def _kkt_solver(self, system: System, room: float = math.inf) -> KKTSolver:
        """It goes by the system's shapes alone, and keeps to `room` bytes where it can."""

        def completed(method: KKTSolver) -> KKTSolver:
            if isinstance(method, Fallback):
                second = method.second and completed(method.second)
                return Fallback(completed(method.first), second, method.patience)
            if method.takes_whole_system:
                return method
            method = method if system.S is None else WithoutCrossTerm(method)
            return method if system.border is None else Bordered(method)

        return completed(self._method(system, room))

    def _tolerance(self, dtype: Any, *, derivative: bool = False) -> Tolerance:
        default = 1e-11 if dtype == jnp.float64 else 1e-6
        if derivative:
            # A tangent has a scale of its own, about which the user's atol says nothing.
            return Tolerance(float(self.rtol or default), 0.0)
        return Tolerance(default if self.rtol is None else float(self.rtol), float(self.atol))

    def _start(self, dtype: Any, padding: float | None) -> Progress:
        """`padding` fills the history, if one is wanted."""
        history = None
        if self.history and padding is not None:
            history = jnp.full(self.max_steps, padding, dtype)
        return Progress(jnp.int32(0), jnp.int32(0), history, jnp.int32(0) if self.verbose else None)


def check_tolerances(rtol: Any, atol: Any) -> None:
    for name, value in [("rtol", 0 if rtol is None else rtol), ("atol", atol)]:
        if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
            raise ValueError(f"{name}: expected a finite Python number >= 0, got {value!r}.")


def check_count(name: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name}: expected a positive Python integer, got {value!r}.")


class Preconditioner(eqx.Module):
    """The base class of what `PCG` takes: it picks the system to iterate on, and factorises it."""

    _needs_definite_Q: ClassVar[bool]

    @abc.abstractmethod
    def _prepare(self, system: System) -> Reduction: ...

    def _reduction(self, system: System, scaling: Scaling) -> Reduction:
        refuse_implicit(system)
        return self._prepare(
            scaling.with_weighted_outputs(system) if self._needs_definite_Q else system
        )


def refuse_implicit(system: System) -> None:
    if system.mass is not None:
        raise ValueError(
            "solver: expected jg.Auto(), jg.Multigrid(), jg.Schwarz() or jg.Direct() for implicit "
            "dynamics; got PCG, NBJM or one of their preconditioners, which take only explicit "
            "ones."
        )


def refuse_sharded(name: str, system: System) -> None:
    if system.topology.split:
        raise ValueError(
            f"solver: jg.{name}() needs the whole grid on one device, but the problem is sharded "
            f"over {system.topology.devices} devices. Use jg.Auto(), jg.Schwarz(), or PCG with "
            "jg.Feedback(), jg.TimeLine() or jg.NestedJacobi()."
        )


class Reduced(KKTSolver):
    """An iteration on the positive definite system that a preconditioner sets up."""

    preconditioner: Preconditioner
    step: Step = eqx.field(static=True, default=conjugate_gradient)

    def init(self, kkt: KKT) -> Reduction:
        return self.preconditioner._reduction(*kkt)

    def solve(
        self, factors: Reduction, kkt: KKT, rhs: Point, stop: StoppingRule, progress: Progress
    ) -> Correction:
        return iterate(self.step, factors, rhs, stop, progress)


class PCG(Solver):
    """Preconditioned conjugate gradients, the paper's Algorithm 1. Options: see `Solver`.

    Attributes:
        preconditioner: `NestedJacobi()` for the paper's method; or `Feedback()`, `TimeLine()`,
            `Spectral()` or `Riccati()`.
    """

    preconditioner: Preconditioner

    def __check_init__(self) -> None:
        check_preconditioner(self.preconditioner)

    @property
    def _needs_definite(self) -> tuple[bool, bool]:
        return self.preconditioner._needs_definite_Q, True

    def _method(self, system: System, room: float) -> KKTSolver:
        return Reduced(self.preconditioner)


def check_preconditioner(value: object) -> None:
    if not isinstance(value, Preconditioner):
        raise TypeError(
            f"preconditioner: expected an instance such as jg.NestedJacobi(), got {value!r}."
        )
