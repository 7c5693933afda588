"""The arrays of a problem that vary in time: which they are, and a window of them."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.core import Tracer
from jaxtyping import Array

from .._grid.trees import with_fields
from .._problem.parts import Boundary, Bounds, Cost, Dynamics
from .._problem.shapes import as_count, as_real
from .._problem.shared import SHARED_B, SharedInputs
from .._problem.stages import repeated
from .._problem.table import MATRICES, each_output, shaped_like
from .arguments import as_time
from .problem import Problem

AnyProblem = TypeVar("AnyProblem", bound=Problem)

# Known inputs and targets, which belong to a moment. Blocks, weights and bounds may instead go by
# their place in the horizon, as a terminal limit does.
_MODEL_SIGNALS = ("dynamics.offset", "boundary.", "forecast")
_COST_SIGNALS = (".q", ".r", "_ref")


def _timed_rank(part: eqx.Module, field: str) -> int:
    """The number of axes that this field has if the first is time."""
    if isinstance(part, Boundary):
        return 3
    if isinstance(part, SharedInputs):
        return {SHARED_B: 5, "shared.R": -1}.get(f"shared.{field}", 2)
    return 5 if field in MATRICES else 4


def _map_timed(change: Callable[[str, Array], Array], problem: AnyProblem) -> AnyProblem:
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


def window_of(problem: AnyProblem, start: Any, horizon: int) -> AnyProblem:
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
