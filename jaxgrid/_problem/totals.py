"""Lower totals and shared inputs to a `Border`, and find a plan's fields in its vectors."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._grid.blocks import Blocks, Field, add_diagonal, diagonal, invert, symmetric
from .._grid.stencil import CENTRE, Stencil
from .border import ALL_CELLS, Border, Flat, Shared, Totals, contract
from .outputs import as_dynamics, is_total, known_part, summed
from .results import RESULTS, Checks
from .shared import CONSTANT, SHARED_B, SHARED_PRICE, SHARED_R
from .stages import (
    ON_INPUTS,
    ON_STATES,
    Stages,
    grown,
    is_proper,
    joined,
    masked,
    repeated,
    stencil_of,
    times,
)
from .system import rounding_slack
from .table import OVER_TIME, Table, absent_value, has_bounds, output_name, outputs_in, summed_axes


class Slot(NamedTuple):
    """The entries of v, or of one `Outputs`, in a vector of the border."""

    shape: tuple[int, ...]  # (time, rows, K, N)
    axes: tuple[int, ...]  # of the grid, that it is summed over
    output: Table | None


class BorderTerms(NamedTuple):
    """The border's part of a program, besides its matrices."""

    known: Flat  # what the boundary adds to each sum
    linear: Flat
    reference: Flat


def slots_of(given: Stages) -> dict[str, Slot]:
    """By the names of a plan's fields, in the order in which they lie."""
    data, halo, slots = given.data, given.halo, {}
    if SHARED_R in data:
        shape = 1 if CONSTANT in data else given.T, data[SHARED_R].shape[1], 1, 1
        slots["v"] = Slot(shape, ALL_CELLS, None)
    outputs = [pair for pair in enumerate(outputs_in(data)) if is_total(pair[1])]
    for index, output in sorted(outputs, key=lambda pair: summed_axes(pair[1])):
        count = 1 if OVER_TIME in output else given.T + ("D" not in output)
        shape = count, output["C"].shape[1], *halo.summed_tile(axes := summed_axes(output))
        slots[output_name(index, "y")] = Slot(shape, axes, output)
    return slots


def as_flat(given: Stages, fields: Mapping[str, Array | float], fill: float = 0) -> Flat:
    """These fields in their slots, with `fill` for the rest, and where another device owns them."""

    def part(name: str, slot: Slot) -> Array:
        field = jnp.asarray(fields.get(name, fill), given.data["B"].dtype)
        return given.halo.owned(jnp.broadcast_to(field, slot.shape), slot.axes, fill)

    parts = list(itertools.starmap(part, slots_of(given).items()))
    return jnp.concatenate(parts, None).reshape(1, 1, 1, -1)


def as_fields(given: Stages, flat: Flat) -> dict[str, Field]:
    """The inverse of `as_flat`."""
    slots = slots_of(given)
    ends = np.cumsum([math.prod(slot.shape) for slot in slots.values()])[:-1]
    parts = zip(slots.items(), jnp.split(flat.ravel(), ends), strict=True)
    return {name: part.reshape(slot.shape) for (name, slot), part in parts}


def _during(given: Stages, slot: Slot, count: int, bound: bool) -> Bool[Array, "time 1 1"]:
    """The times at which a slot's cost counts, or if `bound` those at which its limits hold."""
    with_state = slot.output is not None and "D" not in slot.output
    # A constant v also acts in any step that lowering has added after the last.
    more = count - given.T if slot.output is None and CONSTANT in given.data else with_state
    return (times(count) >= (bound and with_state)) & (times(count) < given.end + more)


def _membership(given: Stages, slot: Slot, count: int) -> Float[Array, "entries count rows"]:
    """Which of `count` times, and which row, each of a slot's entries stands for."""
    (length, rows), over_time = slot.shape[:2], OVER_TIME in (slot.output or {})
    when = np.ones((1, count)) if length == 1 else np.eye(length, count)
    ones = np.einsum("et,rs->erts", when, np.eye(rows)).reshape(-1, count, rows)
    counted = _during(given, slot, count, over_time).reshape(1, count, 1)
    return jnp.where(counted, jnp.asarray(ones, given.data["B"].dtype), 0)


def _shared(given: Stages, stages: Stages, slot: Slot) -> tuple[Shared, Bool[Array, ""]]:
    """Also says whether its cost is convex."""
    R, B = symmetric(given.data[SHARED_R]), stages.data.get(SHARED_B)
    (count, k), eps = slot.shape[:2], jnp.finfo(R.dtype).eps
    raised, pivots = invert(jnp.stack([add_diagonal(R, rounding_slack(R)), R]))[1]
    each_time = jnp.broadcast_to(R[..., 0, 0], (count, k, k))
    dense = each_time[:, :, None, :] * jnp.eye(count, dtype=R.dtype)[:, None, :, None]
    shared = Shared(
        None if B is None else masked(given.halo.inside()[None], B, 0),
        _membership(given, slot, stages.T),
        dense.reshape(count * k, count * k),
        jnp.all(pivots > eps * jnp.abs(diagonal(R))),
    )
    return shared, jnp.all(raised > 0)


def _lowered_blocks(given: Stages, stages: Stages, output: Table) -> Table:
    """Those of an output, on the lowered states and inputs, under the names of the dynamics."""
    blocks, (n, m), size = as_dynamics(output), given.sizes, stages.sizes[0]
    lowered = {}
    for on_state, on_input in zip(ON_STATES, ON_INPUTS, strict=True):
        if on_state in blocks:
            M = blocks[on_state]
            lowered[on_state] = grown(repeated(M, 0, stages.T + 1 - len(M)), 0, size - n)
        if (M := blocks.get(on_input)) is not None:
            lowered[on_input] = repeated(M, 0, stages.T - len(M))
            if has_bounds(given.data, "du"):
                # The lowered input is a change, which adds to the copy of the last one.
                on_copy = grown(repeated(M, 0, stages.T + 1 - len(M)), 0, (size - m, 0))
                lowered[on_state] = lowered.get(on_state, 0) + on_copy
    return lowered


def _totals(given: Stages, stages: Stages, slots: list[Slot], shared: Shared | None) -> Totals:
    halo, axes, outputs = given.halo, slots[0].axes, [slot.output or {} for slot in slots]
    rows = [slot.shape[1] for slot in slots]

    def stacked(name: str, columns: int, tables: list[Table]) -> Blocks:
        return joined(
            [stages.matrix(name, p, columns, t) for p, t in zip(rows, tables, strict=True)]
        )

    def stencil(names: dict, columns: int) -> Stencil:
        used = [k for k, at in names.items() if at == CENTRE or any(k in each for each in blocks)]
        return stencil_of({name: stacked(name, columns, blocks) for name in used}, names, halo)

    blocks = [_lowered_blocks(given, stages, output) for output in outputs]
    C, D = map(stencil, (ON_STATES, ON_INPUTS), stages.sizes)
    counts = [
        grown(_membership(given, slot, stages.T + 1), 0, (before, sum(rows) - before - p))
        for slot, p, before in zip(slots, rows, np.cumsum([0, *rows]).tolist(), strict=False)
    ]
    counts, V = jnp.concatenate(counts), None
    if shared is not None and any(output.keys() & {"V", SHARED_B} for output in outputs):
        (entries, T, k), real = shared.applies.shape, halo.inside()[None]
        applies = grown(shared.applies, 1)
        if CONSTANT in given.data:
            applies = jnp.broadcast_to(applies[:, :1], (entries, T + 1, k))
        in_cells = halo.sum_along(halo.spread(masked(real, stacked(SHARED_B, k, outputs), 0)), axes)
        each_time = repeated(in_cells + stacked("V", k, outputs), 0, T + 1 - given.T)
        each_time = jnp.broadcast_to(each_time, (T + 1, *each_time.shape[1:]))
        V = contract("etp,tpjkn,ftj->efkn", counts, each_time, applies)
        V = halo.owned(V, axes)
    return Totals(C, C.transpose(), D, D.transpose(), counts, V, axes)


def border_of(
    given: Stages, stages: Stages
) -> tuple[Border, BorderTerms, tuple[Flat, Flat, Flat], Checks]:
    """Also returns its lower limits, upper limits and softness. `stages` are the lowered ones."""
    slots, halo, shared, checks = slots_of(given), given.halo, None, []
    if "v" in slots:
        shared, convex = _shared(given, stages, slots["v"])
        checks.append((convex, RESULTS.nonconvex))
    outputs = [slot for slot in slots.values() if slot.output is not None]
    groups = itertools.groupby(outputs, lambda slot: slot.axes)
    totals = tuple(_totals(given, stages, list(group), shared) for _, group in groups)

    def vector(of_v: str, of_y: str, bound: bool = False) -> Flat:
        fill, fields = absent_value(of_y), {}
        for name, slot in slots.items():
            source = given.data.get(of_v) if slot.output is None else slot.output.get(of_y)
            if source is not None:
                count = slot.shape[0]
                counted = _during(given, slot, count, bound) | (count == 1)
                fields[name] = masked(counted, source, fill)
        return as_flat(given, fields, fill)

    weight, penalty = vector("", "weight"), vector("", "penalty", True)
    shapes = tuple(slot.shape for slot in slots.values())
    border = Border(shared, totals, weight, None, shapes, halo)
    low, high = vector("v_min", "y_min", True), vector("v_max", "y_max", True)
    proper, binding = is_proper(low, high), is_proper(low, high) & (penalty > 0)
    checks += [
        (halo.all(proper | border.is_total), RESULTS.crossed_v_bounds),
        (halo.all(proper), RESULTS.crossed_y_bounds),
        (halo.all((weight >= 0) & (penalty >= 0)), RESULTS.nonconvex),
    ]
    low, high = jnp.where(binding, low, -jnp.inf), jnp.where(binding, high, jnp.inf)
    known = {
        name: summed(given, slot.output, known_part(given, slot.output), None)
        for name, slot in slots.items()
        if slot.output is not None
    }
    terms = BorderTerms(as_flat(given, known), vector(SHARED_PRICE, ""), vector("", "y_ref"))
    return border, terms, (low, high, 1 / jnp.where(penalty > 0, penalty, 1)), checks
