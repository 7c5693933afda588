"""What problems of either kind offer to solves, controllers and estimators."""

import abc
from typing import Any, ClassVar, Self

import equinox as eqx
from jax.sharding import Mesh
from jaxtyping import Array

from .._grid.blocks import Field
from .._grid.halo import Halo
from .._linear.curvature import Curvature
from .._problem.parts import Bounds
from .._problem.precision import working_dtype
from .._problem.results import RESULTS
from .._problem.shapes import Shapes, check_type
from .._problem.shared import SharedInputs, shared_shape
from .._problem.system import System
from .._problem.table import Table, each_output, tabulate
from .solve import Answer, Options, Task


class Problem(eqx.Module):
    """A linear problem, to which a `GridNLP` adds its functions."""

    bounds: eqx.AbstractVar[Bounds]
    outputs: eqx.AbstractVar[Any]
    shared: eqx.AbstractVar[SharedInputs | None]
    grid: eqx.AbstractVar[tuple[int, int]]
    horizon: eqx.AbstractVar[int]
    periodic: eqx.AbstractVar[tuple[bool, bool]]
    mesh: eqx.AbstractVar[Mesh | None]
    _default_solver: ClassVar[Any]

    @property
    @abc.abstractmethod
    def _sizes(self) -> tuple[int, int]:
        """n and m."""

    @staticmethod
    @abc.abstractmethod
    def _check_solver(solver: Any) -> None: ...

    @abc.abstractmethod
    def _snapshot(self, *states: Array, more_data: Any = None) -> Self:
        """With arrays for all its leaves: its functions are traced as they are now.

        They will work on these states, in a precision that `more_data` has a say in too.
        """

    @property
    @abc.abstractmethod
    def _is_implicit(self) -> bool: ...

    @property
    def _reads_final_boundary(self) -> bool:
        """Whether anything depends on the boundary at time T."""
        outputs = each_output(self.outputs)
        return self._is_implicit or any(part._goes_with_x(self.shared) for part in outputs)

    # The rest are for snapshots.

    @property
    @abc.abstractmethod
    def _linear(self) -> Any:
        """The `GridLQ` that is left without the functions."""

    @property
    def _functions(self) -> Any:
        return None

    @property
    def _data(self) -> list[Array]:
        """What the functions get, with the axes (time, K, N, ...)."""
        return []

    @staticmethod
    @abc.abstractmethod
    def _next_state(
        table: Table, halo: Halo, functions: Any, data: list[Array]
    ) -> tuple[Field, RESULTS]:
        """One device's part of a step, for a table of one time with the grid last."""

    @staticmethod
    @abc.abstractmethod
    def _solve(task: Task, options: Options) -> Answer:
        """One device's part."""

    @staticmethod
    @abc.abstractmethod
    def _system(task: Task) -> tuple[System, Curvature, bool]:
        """That of a step from the task's guess, and whether it has bounds."""


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem: expected a jg.GridLQ or a jg.GridNLP, got {type(problem).__name__}."
        )


def shapes_of(problem: Problem) -> Shapes:
    return Shapes(*problem.grid, problem.horizon)


def table_of(problem: Problem, more_data: Any = None, **states: Array) -> Table:
    """Its checked arrays and these states, in the precision that `more_data` joins in."""
    linear = problem._linear
    parts = linear.dynamics, linear.cost, linear.boundary, linear.bounds, linear.outputs
    table = tabulate(*parts, linear.shared, shapes_of(problem), problem.periodic) | states
    dtype = working_dtype((linear, more_data), *states.values())
    return {name: array.astype(dtype) for name, array in table.items()}


def layout(problem: Problem) -> dict[str, Any]:
    """What all the problems for one plant have in common."""
    n, m = problem._sizes
    return {
        "grid": problem.grid,
        "n": n,
        "m": m,
        "mesh": problem.mesh,
        "periodic": problem.periodic,
    }


def outline(problem: Problem) -> dict[str, Any]:
    """What the problems whose plans have the same shapes have in common."""
    outputs = [
        (part._rows, "x" if part._goes_with_x(problem.shared) else "u", *part.sum_over)
        for part in each_output(problem.outputs)
    ]
    shared = {"v": shared_shape(problem.shared, problem.horizon)} if problem.shared else {}
    return layout(problem) | {"horizon": problem.horizon, "outputs": outputs} | shared


def check_same_kind(name: str, problem: Any, other: Problem) -> None:
    check_type(name, problem, next(c for c in type(other).__mro__ if Problem in c.__bases__))


def check_same(name: str, found: dict[str, Any], owner: str, expected: dict[str, Any]) -> None:
    if found != expected:
        raise ValueError(f"{name}: expected the {owner}'s {expected}, got {found}.")
