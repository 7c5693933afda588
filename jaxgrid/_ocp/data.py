"""The problem as the solvers see it.

Every array has a time axis, of which length 1 stands for all times. Over the whole grid, the cells
come next, as users have them. On a device they come last; see `blocks.py`. `None` means absent.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._jax.trees import with_fields
from .._linalg.blocks import Blocks, Count, Field, matvec, total
from .._linalg.fields import during, joined, masked
from .._topology.grid import CENTRE, Grid, Offset
from .._topology.stencil import Couplings, Stencil, Time
from .limits import Box


def extreme(D: Blocks, low: Field, high: Field) -> Field:
    """The least D u for u between `low` and `high`; with those swapped, the greatest."""
    ends = jnp.where(D > 0, low[:, None], high[:, None])
    return jnp.sum(jnp.where(D == 0, 0, D * ends), 2)


def stencil_of(blocks: Couplings, topology: Grid, gate: Array | None = None) -> Stencil:
    merged: Couplings = {}
    for edge, M in blocks.items():
        edge = CENTRE if topology.is_loop(edge) else edge
        merged[edge] = merged[edge] + M if edge in merged else M
    if topology.padded:
        real = topology.inside()
        merged = {at: masked((real & topology.inside(at))[None], M, 0) for at, M in merged.items()}
    return Stencil(merged, gate, topology)


# For each edge that has any, the states just outside the grid.
Outside = dict[Offset, Field]


def from_outside(blocks: Couplings, outside: Outside, topology: Grid) -> list[Field]:
    """What those states add through these blocks."""
    edges = (edge for edge in topology.edges if edge in blocks and edge in outside)
    return [matvec(blocks[at], masked(~topology.inside(at)[None], outside[at], 0)) for at in edges]


class LinearMap(NamedTuple):
    """For each cell: the sum over its edges of A x + B u at the sender, plus G v."""

    A: Couplings
    B: Couplings
    G: Blocks | None = None

    @property
    def rows(self) -> int:
        return self.A[CENTRE].shape[1]

    def terms(
        self, topology: Grid, outside: Outside, x: Field, u: Field | None, v: Field | None
    ) -> list[Field]:
        found = [stencil_of(self.A, topology)(topology.spread(x))]
        if u is not None:
            found.append(stencil_of(self.B, topology)(topology.spread(u)))
        if v is not None and self.G is not None:
            found.append(matvec(self.G, v))
        return found + from_outside(self.A, outside, topology)

    @staticmethod
    def stacked(maps: Sequence["LinearMap"]) -> "LinearMap":
        """One below another."""

        def rows(blocks: list[Blocks | None]) -> Any:
            if (like := next((M for M in blocks if M is not None), None)) is None:
                return None
            shapes = ((1, each.rows, like.shape[2], 1, 1) for each in maps)
            pairs = zip(blocks, shapes, strict=True)
            return joined([jnp.zeros(shape, like.dtype) if M is None else M for M, shape in pairs])

        A, B = (
            {edge: rows([each.get(edge) for each in kind]) for edge in sorted(set().union(*kind))}
            for kind in ([each.A for each in maps], [each.B for each in maps])
        )
        return LinearMap(A, B, rows([each.G for each in maps]))


class Constraint(eqx.Module):
    """A box and a cost 1/2 weight (y - reference)^2 on y = C x + D u, or on a sum of that.

    Without blocks on u, y goes with x: it has T+1 times, and its box holds from time 1 on.
    """

    map: LinearMap
    box: Box
    weight: Field | None
    reference: Field | None
    V: Blocks | None  # on v, after the sum over cells
    over_time: bool = eqx.field(static=True)
    over_cells: tuple[int, ...] = eqx.field(static=True)  # the grid's axes that are summed

    @property
    def with_state(self) -> bool:
        return not self.map.B

    @property
    def is_summed(self) -> bool:
        return self.over_time or bool(self.over_cells)

    @property
    def _matters(self) -> bool:
        """Whether the optimum depends on it."""
        return self.weight is not None or self.box.bounded

    @property
    def is_stored(self) -> bool:
        """Whether lowering makes states of it."""
        return self._matters and not self.is_summed

    @property
    def is_total(self) -> bool:
        """Whether lowering puts it in the border."""
        return self._matters and self.is_summed

    @property
    def is_budget(self) -> bool:
        """Whether it is a limit on a total that the inputs take part in."""
        return self.is_summed and self.box.bounded and not self.with_state

    def times(self, T: int) -> int:
        return 1 if self.over_time else T + self.with_state


class SharedCost(eqx.Module):
    """Of the inputs v that belong to no cell: 1/2 v'R v + r'v at each of their times."""

    R: Blocks
    r: Field | None
    box: Box
    constant: bool = eqx.field(static=True)  # whether one v serves all times

    def times(self, T: int) -> int:
        return 1 if self.constant else T


class StageData(eqx.Module):
    """E x[t+1] = dynamics(x[t], u[t], v[t]) + offset, with the cost and the bounds of `GridLQ`."""

    topology: Grid = eqx.field(static=True)
    T: int = eqx.field(static=True)
    dynamics: LinearMap
    Q: Blocks
    R: Blocks
    x0: Field
    E: Couplings = eqx.field(default_factory=dict)  # empty for explicit dynamics
    offset: Field | None = None
    boundary: Outside = eqx.field(default_factory=dict)  # it may have a value for time T too
    next_boundary: Outside = eqx.field(default_factory=dict)  # at each step's end, for E
    Q_final: Blocks | None = None
    S: Blocks | None = None
    q: Field | None = None
    r: Field | None = None
    x_ref: Field | None = None
    u_ref: Field | None = None
    x_box: Box = Box()
    u_box: Box = Box()
    du_box: Box = Box()  # on u[t] - u[t-1]
    W: Blocks | None = None  # the weight on that change
    u_previous: Field | None = None
    constraints: tuple[Constraint, ...] = ()
    shared: SharedCost | None = None
    # A change of B R^-1 B' in each step. It is zero, and is here for its derivative: unlike the B
    # that stands for a covariance, it has one where that covariance is singular.
    covariance_change: Blocks | None = None
    # Lowering sets the rest.
    cut: Count | None = None  # the steps that count, if not all
    constant: Field | None = None  # terms of the cost
    output_states: Bool[Array, "time n K N"] | None = None  # the states that nothing reads

    def replace(self, **changes: Any) -> "StageData":
        return with_fields(self, **changes)

    @property
    def end(self) -> Time:
        return self.T if self.cut is None else self.cut

    @property
    def dtype(self) -> Any:
        return self.R.dtype

    @property
    def sizes(self) -> tuple[int, int]:
        """n and m, on a device."""
        return self.dynamics.B[CENTRE].shape[1], self.dynamics.B[CENTRE].shape[2]

    @property
    def needs_previous(self) -> bool:
        return self.du_box.bounded or self.W is not None

    def zeros(self, *sizes: int) -> Array:
        """A vector or a block that is the same everywhere, on a device."""
        return jnp.zeros((1, *sizes, 1, 1), self.dtype)

    def or_zeros(self, array: Array | None, *sizes: int) -> Array:
        return self.zeros(*sizes) if array is None else array

    def boundary_at(self, count: int) -> Outside:
        """At T or T+1 times. Unless the last has its own value, it takes the one before."""

        def of(states: Field) -> Field:
            if len(states) == 1 or len(states) >= count:
                return states[:count]
            return states[jnp.minimum(jnp.arange(count), self.end - 1)]

        return {edge: of(states) for edge, states in self.boundary.items()}

    def known_terms(self) -> list[Field]:
        """Of the right side of the dynamics."""
        outside = from_outside(self.dynamics.A, self.boundary_at(self.T), self.topology)
        return outside if self.offset is None else [self.offset, *outside]

    def right_side(self, x: Field, u: Field, v: Field | None = None) -> Field:
        return total(self.dynamics.terms(self.topology, {}, x, u, v) + self.known_terms())

    def in_cells(self, y: Constraint, x: Field, u: Field, v: Field | None) -> Field:
        """A constraint's values, before any sum."""
        given = (x, None) if y.with_state else (x[:-1], u)
        return total(y.map.terms(self.topology, self.boundary_at(len(given[0])), *given, v))

    def summed(self, y: Constraint, values: Field, v: Field | None) -> Field:
        """A constraint's y, from its values in the cells."""
        if y.over_cells:
            values = self.topology.sum_along(
                masked(self.topology.inside()[None], values, 0), y.over_cells
            )
        if v is not None and y.V is not None:
            values += matvec(y.V, v)
        if not y.over_time:
            return values
        counted = during(values, len(values), int(y.with_state), self.end + int(y.with_state))
        return counted.sum(0, keepdims=True)

    def known_part(self, y: Constraint) -> Field:
        """Its y when every variable is zero, which the boundary makes."""
        count = self.T + y.with_state
        zero = jnp.zeros((count, y.map.rows, *self.topology.shape), self.dtype)
        known = total([zero, *from_outside(y.map.A, self.boundary_at(count), self.topology)])
        return self.summed(y, known, None)
