"""Outputs as further states: y[t] is stored at t+1, where the five-point product puts it.

An output that goes with x needs one more step for y[T]. The states after that step have no weight.
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._grid.blocks import Field, add_diagonal, identity, matvec, total
from .._grid.stencil import LINKS
from .left import with_more_states
from .shared import CONSTANT, SHARED_B, SHARED_R
from .stages import (
    ON_INPUTS,
    ON_NEXT,
    ON_STATES,
    Stages,
    during,
    grown,
    is_proper,
    joined,
    known_terms,
    masked,
    next_state,
    repeated,
    times,
)
from .table import (
    EDGES,
    OVER_TIME,
    SUMS,
    WITH_STATE,
    Table,
    absent_value,
    has_bounds,
    outputs_in,
    summed_axes,
    with_final,
)

# What does not count in the further step.
_ENDING = ("Q", "S", "W", "q", "r", "x_min", "x_max", "u_min", "u_max", "du_min", "du_max")
# What each array of an output joins.
_JOINS = {"x_ref": "y_ref", "x_min": "y_min", "x_max": "y_max", "x_penalty": "penalty"}


def _matters(output: Table) -> bool:
    """Whether the optimum depends on it."""
    return "weight" in output or has_bounds(output, "y")


def is_stored(output: Table) -> bool:
    """Whether it becomes a state."""
    return _matters(output) and not output.keys() & SUMS


def is_total(output: Table) -> bool:
    """Whether it goes in the border."""
    return _matters(output) and not is_stored(output)


def edges_at(stages: Stages, count: int) -> Table:
    """The boundary at T or T+1 times. Unless the last has its own, it takes the one before."""

    def at_times(name: str) -> Array:
        edge = stages.data[name]
        if count == stages.T:
            return edge
        last = edge if len(edge) == 1 else edge[jnp.minimum(jnp.arange(count), stages.end - 1)]
        return stages.data.get(with_final(name), last)

    return {name: at_times(name) for name in EDGES if name in stages.data}


def as_dynamics(output: dict[str, Any]) -> dict[str, Any]:
    """Its arrays, with C and D under the names of A and B."""
    return {{"C": "A", "D": "B"}.get(name, name): array for name, array in output.items()}


def in_cells(stages: Stages, output: Table, x: Field, u: Field, v: Field | None) -> Field:
    """An output's values, before any sum."""
    states, inputs = (x[:-1], u) if "D" in output else (x, None)
    data = as_dynamics(output) | edges_at(stages, len(states))
    return next_state(data, stages.halo, states, inputs, v)


def known_part(stages: Stages, output: Table) -> Field:
    """What the boundary adds to those values."""
    count = stages.T + ("D" not in output)
    terms = known_terms(as_dynamics(output) | edges_at(stages, count), stages.halo)
    zero = jnp.zeros((count, output["C"].shape[1], *stages.halo.tile), output["C"].dtype)
    return total([zero, *terms])


def summed(stages: Stages, output: Table, y: Field, v: Field | None) -> Field:
    """An output, from its values in the cells."""
    halo, with_state = stages.halo, "D" not in output
    if axes := summed_axes(output):
        y = halo.sum_along(masked(halo.inside()[None], y, 0), axes)
    if v is not None and "V" in output:
        y += matvec(output["V"], v)
    if OVER_TIME in output:
        y = during(y, len(y), int(with_state), stages.end + with_state).sum(0, keepdims=True)
    return y


def _one_step_longer(stages: Stages) -> Stages:
    """The further input has no term but R, so it rests at `u_ref` and costs nothing."""
    data, longer = stages.data, edges_at(stages, stages.T + 1)
    for name in data.keys() & {
        *ON_STATES,
        *ON_INPUTS,
        SHARED_B,
        "offset",
        "R",
        "u_ref",
        "x_ref",
        "x_penalty",
    }:
        longer[name] = repeated(data[name], 0, 1)
    if SHARED_B in data and CONSTANT in data:
        # A constant v lasts into the further step for the outputs, and must move no state there.
        longer[SHARED_B] = during(longer[SHARED_B], stages.T + 1, 0, stages.end)
    for name in data.keys() & ON_NEXT:
        explicit, real = identity(data[name]) * (name == "E"), times(stages.T + 1) < stages.end
        longer[name] = masked(real, repeated(data[name], 0, 1), explicit)
    for name in data.keys() & _ENDING:
        extra, array = int(name in WITH_STATE), repeated(data[name], 0, 1)
        longer[name] = during(
            array, stages.T + 1 + extra, 0, stages.end + extra, absent_value(name)
        )
    return stages.changed(data | longer, 1)


def with_output_states(given: Stages) -> tuple[Stages, Bool[Array, ""]]:
    """Also says whether the outputs' bounds are in order."""
    outputs = list(filter(is_stored, outputs_in(given.data)))
    longer = any("D" not in output for output in outputs)
    stages = _one_step_longer(given) if longer else given
    data, (n, m), count = stages.data, stages.sizes, stages.T + 1
    sizes = [output["C"].shape[1] for output in outputs]
    p = sum(sizes)

    def rows(name: str, columns: int) -> list[Array]:
        return [
            repeated(stages.matrix(name, size, columns, output), 0, longer and "D" in output)
            for output, size in zip(outputs, sizes, strict=True)
        ]

    def stored(name: str) -> Field:
        parts = []
        for output, size in zip(outputs, sizes, strict=True):
            with_state = int("D" not in output)
            array = repeated(stages.vector(name, size, output), 1, longer and not with_state)
            first = 1 + (with_state and name in ("y_min", "y_max"))
            parts.append(
                during(array, count, first, given.end + 1 + with_state, absent_value(name))
            )
        return joined(parts)

    def is_used(name: str, own: str) -> bool:
        return name in data or any(own in output for output in outputs)

    new = {k: grown(data[k], p) for k in (*EDGES, "offset", "x0", "S", "q") if k in data}
    for name in ON_STATES:
        if is_used(name, own := "C" if name == "A" else name):
            new[name] = grown(joined([stages.matrix(name, n, n), *rows(own, n)]), 0, p)
    new |= with_more_states(data, p)
    new["B"] = joined([data["B"], *rows("D", m)])
    for name in (*LINKS, SHARED_B):
        if is_used(name, name):
            columns = data[SHARED_R].shape[1] if name == SHARED_B else m
            new[name] = joined([stages.matrix(name, n, columns), *rows(name, columns)])
    new["Q"] = add_diagonal(grown(data["Q"], p, p), grown(stored("weight"), (n, 0)))
    for name, own in _JOINS.items():
        if is_used(name, own):
            new[name] = joined([stages.vector(name, n), stored(own)])
    new["sinks"] = (jnp.arange(n + p) >= n).reshape(1, -1, 1, 1) | (times(count) > given.end)[
        :, None
    ]
    ordered = given.halo.all(is_proper(stored("y_min"), stored("y_max")))
    return stages.changed(data | new), ordered
