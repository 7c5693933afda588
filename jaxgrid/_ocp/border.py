"""Totals and shared inputs: a few dense rows and columns beside the grid's system.

The border's variables are the shared inputs v, and a variable s for each total, which an equation
ties to its sum. So a limit on a total is a limit on a variable, as every other is. They lie in one
vector, as do the multipliers of those equations, nu; in v's places, those stay zero.

Of the devices that a sum spans, the first owns its entries. The others hold zeros there.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._linalg.blocks import (
    Blocks,
    Field,
    add_diagonal,
    diagonal,
    invert,
    matvec,
    rounding_slack,
    symmetric,
    total,
    transpose,
)
from .._linalg.fields import grown, joined, masked, pad_time, repeated, times
from .._topology.grid import CENTRE, Grid
from .._topology.stencil import Stencil
from .data import Constraint, LinearMap, StageData, stencil_of
from .limits import NO_BOX, Box, Limit, is_proper
from .results import RESULTS, Checks
from .rewrite import in_changes

Flat = Float[Array, "1 1 1 border"]
_Inputs = Float[Array, " shared"]  # v, at all of its times
# Some totals at all of their times. An axis that they are summed over has length 1.
Entries = Float[Array, "entries K N"]
ALL_CELLS = (0, 1)

# The highest precision keeps accelerators from rounding float32 operands further.
contract = functools.partial(jnp.einsum, precision="highest")


class Totals(eqx.Module):
    """Those that are summed over the same axes of the grid, with the p rows of all their C."""

    C: Stencil
    C_transposed: Stencil
    D: Stencil
    D_transposed: Stencil
    counts: Float[Array, "entries T+1 p"]  # 1 where an entry takes in that row at that time
    V: Float[Array, "entries shared K N"] | None
    axes: tuple[int, ...] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.counts), *self.C.topology.summed_shape(self.axes)

    def collected(self, y: Field) -> Entries:
        """The sums of what each cell has at the first times."""
        topology = self.C.topology
        sums = contract("etp,tpkn->ekn", self.counts[:, : len(y)], topology.sum_along(y, self.axes))
        return topology.owned(sums, self.axes)

    def spread(self, nus: Entries) -> Field:
        """The transpose of `collected`, at every time."""
        topology = self.C.topology
        nus = topology.sum_along(topology.owned(nus, self.axes), self.axes)
        return topology.spread(contract("etp,ekn->tpkn", self.counts, nus))


class Shared(eqx.Module):
    B: Blocks | None
    applies: Float[Array, "shared T k"]  # 1 where an entry is that input at that time
    R: Float[Array, "shared shared"]
    definite: Bool[Array, ""]  # whether R is


class Border(eqx.Module):
    shared: Shared | None
    totals: tuple[Totals, ...]
    diagonal: Flat  # the Hessian, besides the R of the shared inputs
    delta: Flat | None  # in a Newton step: the dual regularisation of each equation
    # (time, rows, K, N) for v and then for each `Outputs`, as they lie in a vector.
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    topology: Grid = eqx.field(static=True)

    @property
    def _count(self) -> int:
        """Of the entries of v."""
        return 0 if self.shared is None else len(self.shared.R)

    @property
    def is_total(self) -> Bool[np.ndarray, "1 1 1 border"]:
        return np.arange(self.diagonal.size).reshape(self.diagonal.shape) >= self._count

    def split(self, flat: Flat) -> tuple[_Inputs, list[Entries]]:
        ends = np.cumsum([self._count, *(math.prod(each.shape) for each in self.totals)])
        v, *rest = jnp.split(flat.ravel(), ends[:-1])
        return v, [part.reshape(each.shape) for part, each in zip(rest, self.totals, strict=True)]

    def joined(self, v: _Inputs | None = None, totals: Sequence[Entries] = ()) -> Flat:
        """Zero where either is not given."""
        zero = self.split(jnp.zeros_like(self.diagonal))
        parts = [zero[0] if v is None else v, *(totals or zero[1])]
        return jnp.concatenate(parts, None).reshape(self.diagonal.shape)

    def row_peaks(self, sizes: Flat) -> Flat:
        """For each entry, the largest of its own row of v or y, over all times and places."""
        ends = np.cumsum(list(map(math.prod, self.shapes)))[:-1]

        def peaks(part: Array, shape: tuple[int, ...]) -> Array:
            found = self.topology.max(part.reshape(shape), (0, 2, 3))
            return jnp.broadcast_to(found[None, :, None, None], shape)

        parts = map(peaks, jnp.split(sizes.ravel(), ends), self.shapes)
        return jnp.concatenate(list(parts), None).reshape(sizes.shape)

    def kept(self, v: _Inputs) -> _Inputs:
        """On the device that owns it, and zero on the rest."""
        return self.topology.owned(v[:, None, None], ALL_CELLS)[:, 0, 0]

    def everywhere(self, flat: Flat) -> _Inputs:
        """Its v, on every device."""
        return self.topology.sum(self.kept(self.split(flat)[0]), ())

    def inputs(self, flat: Flat) -> Float[Array, "T k 1 1"]:
        assert self.shared is not None
        return contract("etk,e->tk", self.shared.applies, self.everywhere(flat))[..., None, None]

    def hessian(self, flat: Flat) -> Flat:
        if self.shared is None:
            return self.diagonal * flat
        on_v = contract("ef,f->e", self.shared.R, self.split(flat)[0])
        return self.diagonal * flat + self.joined(on_v)

    def driven(self, flat: Flat) -> Field | float:
        """What v adds to the dynamics, whose first row is that of x0."""
        if self.shared is None or self.shared.B is None:
            return 0.0
        return pad_time(self.topology.spread(matvec(self.shared.B, self.inputs(flat))), 1, 0)

    def sums(self, x: Field, u: Field, flat: Flat) -> Flat:
        def of(each: Totals) -> Entries:
            found = each.collected(each.C(x) + pad_time(each.D(u), 0, 1))
            if each.V is None:
                return found
            return found + contract("efkn,f->ekn", each.V, self.everywhere(flat))

        return self.joined(None, list(map(of, self.totals)))

    def pulled(self, nu: Flat) -> tuple[Field | float, Field | float]:
        """The totals' part of the Lagrangian's gradient in x and in u."""
        if not self.totals:
            return 0.0, 0.0
        spread = list(
            zip(self.totals, map(Totals.spread, self.totals, self.split(nu)[1]), strict=True)
        )
        on_x = total(each.C_transposed(y) for each, y in spread)
        return on_x, total(each.D_transposed(y[:-1]) for each, y in spread)

    def on_inputs(self, costate: Field, nu: Flat) -> Flat:
        """The equations' part of the Lagrangian's gradient in v."""
        if self.shared is None:
            return self.joined()
        multiplied = [jnp.zeros_like(self.shared.R[0])]
        if self.shared.B is not None:
            each_time = jnp.sum(matvec(transpose(self.shared.B), costate[1:]), (2, 3))
            multiplied.append(contract("etk,tk->e", self.shared.applies, each_time))
        for each, nus in zip(self.totals, self.split(nu)[1], strict=True):
            if each.V is not None:
                multiplied.append(contract("efkn,ekn->f", each.V, nus))
        return self.joined(self.kept(self.topology.sum(total(multiplied), ())))

    def of_totals(self, flat: Flat) -> Flat:
        """With zeros in the places of v."""
        return jnp.where(self.is_total, flat, 0)

    def with_diagonal(self, added: Flat, delta: Flat) -> "Border":
        return dataclasses.replace(
            self, diagonal=self.diagonal + added, delta=self.of_totals(delta)
        )


class Segment(NamedTuple):
    """The entries of v, or of one total, in a vector of the border."""

    shape: tuple[int, ...]  # (time, rows, K, N)
    axes: tuple[int, ...]  # of the grid, that it is summed over
    box: Box
    output: Constraint | None


class BorderTerms(NamedTuple):
    """The border's part of a program, besides its matrices."""

    known: Flat  # what the boundary adds to each sum
    linear: Flat
    reference: Flat


def output_name(index: int, name: str) -> str:
    """That of a constraint's "y" or "y_multiplier" in a plan."""
    return f"outputs[{index}].{name}"


def segments_of(given: StageData) -> dict[str, Segment]:
    """By the names of a plan's fields, in the order in which they lie."""
    segments = {}
    if (shared := given.shared) is not None:
        shape = shared.times(given.T), shared.R.shape[1], 1, 1
        segments["v"] = Segment(shape, ALL_CELLS, shared.box, None)
    totals = [pair for pair in enumerate(given.constraints) if pair[1].is_total]
    for index, y in sorted(totals, key=lambda pair: pair[1].over_cells):
        shape = y.times(given.T), y.map.rows, *given.topology.summed_shape(y.over_cells)
        segments[output_name(index, "y")] = Segment(shape, y.over_cells, y.box, y)
    return segments


def as_flat(given: StageData, fields: Mapping[str, Array | float], fill: float = 0) -> Flat:
    """These fields in their slots, with `fill` for the rest, and where another device owns them."""

    def part(name: str, segment: Segment) -> Array:
        field = jnp.asarray(fields.get(name, fill), given.dtype)
        return given.topology.owned(jnp.broadcast_to(field, segment.shape), segment.axes, fill)

    parts = list(itertools.starmap(part, segments_of(given).items()))
    return jnp.concatenate(parts, None).reshape(1, 1, 1, -1)


def as_fields(given: StageData, flat: Flat) -> dict[str, Field]:
    """The inverse of `as_flat`."""
    segments = segments_of(given)
    ends = np.cumsum([math.prod(segment.shape) for segment in segments.values()])[:-1]
    parts = zip(segments.items(), jnp.split(flat.ravel(), ends), strict=True)
    return {name: part.reshape(segment.shape) for (name, segment), part in parts}


def _during(given: StageData, segment: Segment, count: int, bound: bool) -> Bool[Array, "time 1 1"]:
    """The times at which a slot's cost counts, or if `bound` those at which its limits hold."""
    with_state = segment.output is not None and segment.output.with_state
    # A constant v also acts in any step that lowering has added after the last.
    constant = segment.output is None and given.shared is not None and given.shared.constant
    more = count - given.T if constant else int(with_state)
    return (times(count) >= (bound and with_state)) & (times(count) < given.end + more)


def _membership(
    given: StageData, segment: Segment, count: int
) -> Float[Array, "entries count rows"]:
    """Which of `count` times, and which row, each of a slot's entries stands for."""
    length, rows = segment.shape[:2]
    over_time = segment.output is not None and segment.output.over_time
    when = np.ones((1, count)) if length == 1 else np.eye(length, count)
    ones = np.einsum("et,rs->erts", when, np.eye(rows)).reshape(-1, count, rows)
    counted = _during(given, segment, count, over_time).reshape(1, count, 1)
    return jnp.where(counted, jnp.asarray(ones, given.dtype), 0)


def _shared(
    given: StageData, stages: StageData, segment: Segment
) -> tuple[Shared, Bool[Array, ""]]:
    """Also says whether its cost is convex."""
    assert given.shared is not None
    R, B = symmetric(given.shared.R), stages.dynamics.G
    (count, k), eps = segment.shape[:2], jnp.finfo(R.dtype).eps
    raised, pivots = invert(jnp.stack([add_diagonal(R, rounding_slack(R)), R]))[1]
    each_time = jnp.broadcast_to(R[..., 0, 0], (count, k, k))
    dense = each_time[:, :, None, :] * jnp.eye(count, dtype=R.dtype)[:, None, :, None]
    shared = Shared(
        None if B is None else masked(given.topology.inside()[None], B, 0),
        _membership(given, segment, stages.T),
        dense.reshape(count * k, count * k),
        jnp.all(pivots > eps * jnp.abs(diagonal(R))),
    )
    return shared, jnp.all(raised > 0)


def _lowered_map(given: StageData, stages: StageData, y: Constraint) -> LinearMap:
    """On the lowered states and inputs."""
    (n, m), size, T = given.sizes, stages.sizes[0], stages.T
    A = {at: grown(repeated(M, 0, T + 1 - len(M)), 0, size - n) for at, M in y.map.A.items()}
    B = {at: repeated(M, 0, T - len(M)) for at, M in y.map.B.items()}
    rows = LinearMap(A, B, None if y.map.G is None else repeated(y.map.G, 0, T + 1 - len(y.map.G)))
    rows = in_changes(rows, 1) if given.du_box.bounded else rows
    return rows._replace(B={CENTRE: given.zeros(rows.rows, m)} | B)


def _totals(
    given: StageData, stages: StageData, segments: list[Segment], shared: Shared | None
) -> Totals:
    topology, axes, rows = given.topology, segments[0].axes, [each.shape[1] for each in segments]
    outputs = [each.output for each in segments if each.output is not None]
    C, D, G = LinearMap.stacked([_lowered_map(given, stages, y) for y in outputs])
    counts = [
        grown(_membership(given, segment, stages.T + 1), 0, (before, sum(rows) - before - p))
        for segment, p, before in zip(segments, rows, np.cumsum([0, *rows]).tolist(), strict=False)
    ]
    counts, V = jnp.concatenate(counts), None
    if shared is not None and (G is not None or any(y.V is not None for y in outputs)):
        (entries, T, k), applies = shared.applies.shape, grown(shared.applies, 1)
        if given.shared is not None and given.shared.constant:
            applies = jnp.broadcast_to(applies[:, :1], (entries, T + 1, k))
        G = topology.spread(masked(topology.inside()[None], given.or_zeros(G, sum(rows), k), 0))
        own = (given.or_zeros(y.V, y.map.rows, k) for y in outputs)
        V = topology.sum_along(G, axes) + joined([repeated(M, 0, T + 1 - len(M)) for M in own])
        V = contract(
            "etp,tpjkn,ftj->efkn", counts, jnp.broadcast_to(V, (T + 1, *V.shape[1:])), applies
        )
        V = topology.owned(V, axes)
    C, D = stencil_of(C, topology), stencil_of(D, topology)
    return Totals(C, C.transpose(), D, D.transpose(), counts, V, axes)


def border_of(given: StageData, stages: StageData) -> tuple[Border, BorderTerms, Limit, Checks]:
    """Also returns the bounds on its variables. `stages` are the lowered ones."""
    segments, topology, shared, checks = segments_of(given), given.topology, None, []
    if "v" in segments:
        shared, convex = _shared(given, stages, segments["v"])
        checks.append((convex, RESULTS.nonconvex))
    outputs = {name: each.output for name, each in segments.items() if each.output is not None}
    groups = itertools.groupby(map(segments.__getitem__, outputs), lambda each: each.axes)
    totals = tuple(_totals(given, stages, list(group), shared) for _, group in groups)

    def vector(fields: Mapping[str, Field | None], fill: float = 0, bound: bool = False) -> Flat:
        def counted(segment: Segment, field: Field) -> Field:
            count = segment.shape[0]
            return masked(_during(given, segment, count, bound) | (count == 1), field, fill)

        used = {k: counted(segments[k], a) for k, a in fields.items() if a is not None}
        return as_flat(given, used, fill)

    weight = vector({name: y.weight for name, y in outputs.items()})
    border = Border(
        shared, totals, weight, None, tuple(a.shape for a in segments.values()), topology
    )
    low, high, penalty, l1 = (
        vector({name: each.box[index] for name, each in segments.items()}, fill, True)
        for index, fill in enumerate(NO_BOX)
    )
    elastic = any(each.box.l1 is not None for each in segments.values())
    box, proper = Box(low, high, penalty, l1 if elastic else None), is_proper(low, high)
    checks += [
        (topology.all(proper | border.is_total), RESULTS.crossed_v_bounds),
        (topology.all(proper), RESULTS.crossed_y_bounds),
        (topology.all(jnp.stack([weight, *box.penalties]) >= 0), RESULTS.nonconvex),
    ]
    terms = BorderTerms(
        as_flat(given, {name: given.known_part(y) for name, y in outputs.items()}),
        vector({"v": given.shared and given.shared.r}),
        vector({name: y.reference for name, y in outputs.items()}),
    )
    return border, terms, Limit.of(box, weight).only(proper), checks
