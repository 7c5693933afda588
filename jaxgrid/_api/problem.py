"""What problems of either kind offer to solves, controllers and estimators."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.core import Tracer
from jax.sharding import Mesh
from jaxtyping import Array

from .._jax.trees import with_fields, working_dtype
from .._linalg.fields import repeated
from .._ocp.data import StageData
from .._topology.grid import Grid
from .._topology.sharding import grid_on
from .parts import MATRICES, Boundary, Bounds, Cost, Dynamics, SharedInputs, shared_shape
from .shapes import Shapes, as_count, as_real, as_time, check_type
from .stages import checked_stages, each_output, shaped_like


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
    _kind: ClassVar[str]  # for `MESSAGES`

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


def check_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem: expected a jg.GridLQ or a jg.GridNLP, got {type(problem).__name__}."
        )


def shapes_of(problem: Problem) -> Shapes:
    return Shapes(*problem.grid, problem.horizon)


def topology_of(problem: Problem) -> Grid:
    return grid_on(problem.grid, problem.mesh, problem.periodic)


class Given(NamedTuple):
    """What one solve adds to its problem."""

    x0: Any = None
    u_previous: Any = None
    disturbance: Any = None  # which is added to the offset
    W: Any = None  # a controller's `rate_penalty`


def stages_of(problem: Problem, given: Given = Given(), *states: Array) -> StageData:
    """For what is `given` with the axes (time, K, N, ...). All are in one precision, in which
    further `states` have a say too.
    """
    linear = problem._linear
    data, (x0, u_previous, disturbance, W) = checked_stages(linear, shapes_of(problem)), given
    dtype = working_dtype((linear, W), *jax.tree.leaves((x0, u_previous, disturbance, states)))
    data = data.replace(x0=data.x0 if x0 is None else x0, u_previous=u_previous, W=W)
    data, disturbance = jax.tree.map(lambda a: a.astype(dtype), (data, disturbance))
    if disturbance is not None:
        data = data.replace(
            offset=disturbance if data.offset is None else data.offset + disturbance
        )
    return data.replace(topology=topology_of(problem))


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


_Problem = TypeVar("_Problem", bound=Problem)

# Known inputs and targets, which belong to a moment. Blocks, weights and bounds may instead go by
# their place in the horizon, as a terminal limit does.
_MODEL_SIGNALS = ("dynamics.offset", "boundary.", "forecast")
_COST_SIGNALS = (".q", ".r", "_ref")


def _timed_rank(part: eqx.Module, field: str) -> int:
    """The number of axes that this field has if the first is time."""
    if isinstance(part, Boundary):
        return 3
    if isinstance(part, SharedInputs):
        return {"B": 5, "R": -1}.get(field, 2)
    return 5 if field in MATRICES else 4


def _map_timed(change: Callable[[str, Array], Array], problem: _Problem) -> _Problem:
    """With `change(name, array)` for each array that has more than one time. It is not checked."""

    def each(name: str, array: Array) -> Array:
        return change(name, array) if len(array) > 1 else array

    def of_part(name: str, part: Any) -> Any:
        arrays = {
            field: as_real(f"{name}.{field}", value)
            for field, value in vars(part).items()
            if eqx.is_array(value) or isinstance(value, list)
        }
        timed = {k: a for k, a in arrays.items() if a.ndim == _timed_rank(part, k)}
        return with_fields(part, **{k: each(f"{name}.{k}", a) for k, a in timed.items()})

    changes = {
        name: of_part(name, part)
        for name, part in vars(problem).items()
        if isinstance(part, Dynamics | Cost | Boundary | Bounds | SharedInputs)
    }
    outputs = [of_part("outputs", part) for part in each_output(problem.outputs)]
    changes["outputs"] = shaped_like(problem.outputs, outputs)
    if (forecast := getattr(problem, "forecast", None)) is not None:
        changes["forecast"] = jax.tree.map(lambda leaf: each("forecast", leaf), forecast)
    return with_fields(problem, **changes)


def timed_signals(problem: Problem, *, of_cost: bool = True) -> list[str]:
    """The names of the signals that have a time axis."""
    names = {}
    _map_timed(lambda name, array: names.setdefault(name, array), problem)
    return [
        name
        for name in names
        if name.startswith(_MODEL_SIGNALS) or (of_cost and name.endswith(_COST_SIGNALS))
    ]


def window_of(problem: _Problem, start: Any, horizon: int) -> _Problem:
    T, horizon = problem.horizon, as_count("horizon", horizon)
    first = as_time(start, T, "start")
    if not isinstance(start, Tracer) and start < 0:
        raise ValueError(f"start: expected a time from 0 on, got {start!r}.")

    def cut(name: str, array: Array) -> Array:
        # Where the boundary is read at the last state's time, the longer problem has its value.
        final = problem._reads_final_boundary if name.startswith("boundary.") else len(array) - T
        count = horizon + final
        held = repeated(array, 0, count - 1)
        return lax.dynamic_slice_in_dim(held, jnp.maximum(first, 0), count)

    return with_fields(_map_timed(cut, problem), horizon=horizon)
