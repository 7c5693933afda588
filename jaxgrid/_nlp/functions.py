"""The user's functions over one device's cells and times, and their terms in the Lagrangian."""

import dataclasses
import itertools
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.control import vary
from .._jax.traced import Traced
from .._jax.trees import with_fields
from .._linalg.blocks import Blocks, Field, contiguous, materialise, total
from .._linalg.fields import at_time, masked, pad_time, repeated, times
from .._ocp.border import Border, output_name, segments_of
from .._ocp.data import LinearMap, Outside, StageData
from .._ocp.system import Point
from .._qp import settings
from .._topology.grid import CENTRE, Grid, Offset
from .._topology.stencil import Couplings


def inside(value: Field, low: Field | float, high: Field | float) -> Field:
    """A model may have no value or no derivative on a bound itself."""

    def room(bound: Field | float) -> Field:
        room = settings.BOUND_PUSH * jnp.minimum(high - low, jnp.maximum(jnp.abs(bound), 1))
        return jnp.where(jnp.isfinite(room), room, 0)

    return jnp.clip(value, low + room(low), high - room(high))


def first_input(data: StageData) -> Field:
    zero = data.zeros(data.sizes[1])
    held = next(a for a in (data.u_previous, data.u_ref, zero) if a is not None)
    return inside(held, *data.u_box.ends(zero))


class Argument(NamedTuple):
    """One vector that a cell's function takes."""

    kind: str  # "x", "u" or "v"
    edge: Offset = CENTRE


class Functions(NamedTuple):
    """Each takes vectors, and then the leaves of the data.

    For `dynamics` and `outputs` those are x, u, the four neighbours' x, then their u if the problem
    has `neighbour_inputs`, and v if it has shared inputs. For `cost` they are x, u and any v.
    """

    dynamics: Traced
    cost: Traced | None
    final_cost: Traced | None
    outputs: tuple[Traced | None, ...] = ()  # `None` for a linear one
    # Of implicit dynamics: it is added to `dynamics`, and takes the next states in place of x.
    arriving: Traced | None = None


def takes_neighbour_inputs(function: Traced, data: list[Array], topology: Grid) -> bool:
    return len(function.argument_types) - len(data) >= 2 + 2 * len(topology.edges)


class Arguments(NamedTuple):
    x: Field
    u: Field
    v: Float[Array, "time k 1 1"] | None = None


def over_cells(function: Callable[..., Any], fields: tuple[Field, ...], data: list[Array]) -> Any:
    """`function(*vectors, *data)` at every time and cell, with the grid last.

    `data` has the axes (time, K, N, ...), of which any may be 1.
    """

    def mapped(*values: Array) -> Any:
        return function(*vary(values))

    for axis, inward, outward in [(2, 1, -1), (1, 1, -2), (0, 0, 0)]:
        varies = [None if leaf.shape[axis] == 1 else 0 for leaf in data]
        mapped = jax.vmap(mapped, (*[inward] * len(fields), *varies), outward)
    shared = ([axis for axis in range(3) if leaf.shape[axis] == 1] for leaf in data)
    found = mapped(*fields, *map(lax.squeeze, data, shared))
    return jax.tree.map(contiguous, found)


class Cells(eqx.Module):
    """The functions, on the user's own states and inputs."""

    functions: Functions
    data: list[Array]  # the leaves of `cell_data` and `forecast`
    outside: Outside
    idle: tuple[Field, Field] | None  # a state and an input for the places that do not count
    topology: Grid = eqx.field(static=True)
    left: Int[Array, "time 1 1"] | None = None  # the steps from each time to a cut, if there is one

    @staticmethod
    def of(functions: Functions, data: list[Array], given: StageData) -> "Cells":
        idle = left = None
        if given.cut is not None:
            # The last data that counts is held, since `final_cost` takes it.
            left, held = given.cut - times(given.T), jnp.minimum(times(given.T), given.cut - 1)
            data = [leaf[held.ravel()] if len(leaf) > 1 else leaf for leaf in data]
        if given.topology.padded or given.cut is not None:
            idle = lax.stop_gradient((given.x0, first_input(given)))
        return Cells(functions, data, given.boundary_at(given.T), idle, given.topology, left)

    def final(self) -> "Cells":
        """For `final_cost`."""
        data, idle = [leaf[-1:] for leaf in self.data], jax.tree.map(lambda a: a[:1], self.idle)
        return with_fields(self, data=data, idle=idle, left=None)

    def last(self, x: Field) -> Field:
        """The final state."""
        return x[-1:] if self.left is None else at_time(x, self.left[0, 0, 0])[None]

    def at_last(self, array: Array, T: int) -> Array:
        """With T+1 times, and zeros at all but the final state's."""
        if self.left is None:
            return pad_time(array, T, 0)
        return masked(times(T + 1) == self.left[:1], array, 0)

    def arriving(self, given: StageData) -> "Cells | None":
        """With that function in the place of the dynamics, if there is one."""
        if (function := self.functions.arriving) is None:
            return None
        return with_fields(
            self, functions=Functions(function, None, None), outside=given.next_boundary
        )

    @property
    def _counts(self) -> Array:
        """All but the cells that pad a device, and the times after a cut."""
        inside = self.topology.inside()[None]
        return inside if self.left is None else inside & (self.left > 0)

    def _padded(self, field: Field, kind: int = 0) -> Field:
        """The functions may have no value at the zeros that do not count."""
        return field if self.idle is None else masked(self._counts, field, self.idle[kind])

    def _real(self, field: Array) -> Array:
        return field if self.idle is None else masked(self._counts, field, 0)

    @property
    def _beside(self) -> list[Argument]:
        """The neighbours' vectors that the dynamics take."""
        kinds = (
            "xu"
            if takes_neighbour_inputs(self.functions.dynamics, self.data, self.topology)
            else "x"
        )
        return [Argument(kind, edge) for kind in kinds for edge in self.topology.edges]

    def _neighbours(self, given: Arguments, wanted: Collection[Argument]) -> dict[Argument, Field]:
        """Zero outside the grid."""
        around = {
            k: self.topology.around(getattr(given, k)) for k in sorted({a.kind for a in wanted})
        }
        return {each: around[each.kind](each.edge) for each in wanted}

    def _own(self, given: Arguments) -> tuple[Field, ...]:
        """Those of the cost."""
        v = [] if given.v is None else [self.topology.spread(given.v)]
        if self.left is not None:
            v = [masked(self.left > 0, each, lax.stop_gradient(each[:1])) for each in v]
        return self._padded(given.x), self._padded(given.u, 1), *v

    def _vectors(self, given: Arguments) -> dict[Argument, Field]:
        """Those of the dynamics, in order."""
        x, u, *v = self._own(given)
        vectors = {Argument("x"): x, Argument("u"): u}
        for each, field in self._neighbours(given, self._beside).items():
            outside = self.outside.get(each.edge, 0) if each.kind == "x" else 0
            field = masked(self.topology.inside(each.edge)[None], field, outside)
            vectors[each] = self._padded(field, each.kind == "u")
        return vectors | dict(zip([Argument("v")], v, strict=False))

    def _at_the_end(self, function: Callable[..., Any], x: Field) -> Any:
        final = self.final()
        return final._real(over_cells(function, (final._padded(self.last(x)),), final.data))

    def next_state(self, x: Field, u: Field, v: Field | None = None) -> Field:
        vectors = tuple(self._vectors(Arguments(x, u, v)).values())
        return self._real(over_cells(self.functions.dynamics, vectors, self.data))

    def at_time(self, t: Int[Array, ""]) -> "Cells":
        timed = {"data": self.data, "outside": self.outside, "idle": self.idle, "left": self.left}
        return dataclasses.replace(self, **jax.tree.map(lambda a: at_time(a, t)[None], timed))

    def costs(self, x: Field, u: Field, v: Field | None) -> Float[Array, "T+1 K N"]:
        cost, final = self.functions.cost, self.functions.final_cost
        found = jnp.zeros_like(x[:, 0])
        if cost is not None:
            each = over_cells(cost, self._own(Arguments(x[:-1], u, v)), self.data)
            found += pad_time(self._real(each), 0, 1)
        return found if final is None else found + self.at_last(self._at_the_end(final, x), len(u))

    @property
    def sides(self) -> dict[Argument, list[int]]:
        """The components that the dynamics read of each neighbour that some cell has."""
        used = (
            (k, each) for k, each in enumerate(self._beside, 2) if self.topology.is_used(each.edge)
        )
        return {each: read for k, each in used if (read := self.functions.dynamics.reads(k))}

    def jacobians(self, given: Arguments) -> LinearMap:
        vectors, sides = self._vectors(given), self.sides
        used = [each for each in vectors if each in sides or each.edge == CENTRE]
        # In reverse mode, an infinite derivative at a state outside the grid spoils no other block.
        jacobian = jax.jacrev(self.functions.dynamics, tuple(map(list(vectors).index, used)))
        found: dict[str, Couplings] = {"x": {}, "u": {}, "v": {}}
        for each, M in zip(
            used, over_cells(jacobian, tuple(vectors.values()), self.data), strict=True
        ):
            found[each.kind][each.edge] = self._real(
                masked(self.topology.inside(each.edge)[None], M, 0)
            )
        return LinearMap(found["x"], found["u"], found["v"].get(CENTRE))

    def _moving(self, vectors: dict[Argument, Field]) -> Field:
        read = [vectors[side][:, k : k + 1] for side, some in self.sides.items() for k in some]
        x, u, *v = (field for each, field in vectors.items() if each.edge == CENTRE)
        return jnp.concatenate([x, u, *read, *map(self.topology.spread, v)], 1)

    def gathered(self, given: Arguments) -> Field:
        """All that moves in each cell's arguments: x, u, its `sides` and v, one after another."""
        own = dict(zip(map(Argument, "xuv"), jax.tree.leaves(given), strict=False))
        return self._moving(own | self._neighbours(given, self.sides))

    def hessian(self, given: Arguments, costate: Field) -> Blocks:
        """Of each cell's terms at each step, in what is `gathered` for it."""
        functions, vectors, sides = self.functions, self._vectors(given), self.sides

        def lagrangian(moving: list[Array], costate: Array, *rest: Array) -> Array:
            entries, data = iter(moving), rest[len(vectors) :]

            def vector(each: Argument, fixed: Array) -> Array:
                read = range(len(fixed)) if each.edge == CENTRE else sides.get(each, [])
                return jnp.stack(
                    [next(entries) if k in read else fixed[k] for k in range(len(fixed))]
                )

            named = dict(zip(vectors, map(vector, vectors, rest), strict=True))
            value = jnp.sum(costate * functions.dynamics(*named.values(), *data))
            own = [a for each, a in named.items() if each.edge == CENTRE]
            return value if functions.cost is None else value + functions.cost(*own, *data)

        def gradient(moving: Field) -> Field:
            def of_cell(moving: Array, *rest: Array) -> Array:
                return jnp.stack(jax.grad(lagrangian)(list(moving), *rest))

            return over_cells(of_cell, (moving, costate, *vectors.values()), self.data)

        moving = vary(self._moving(vectors), like=(costate, self))
        product, size = jax.linearize(gradient, moving)[1], moving.shape[1]
        # One column after another, so that no intermediate result is larger than the gradient's.
        scales = jnp.eye(size, dtype=moving.dtype)[:, None, :, None, None]
        H = jnp.moveaxis(lax.map(lambda unit: product(jnp.zeros_like(moving) + unit), scales), 0, 1)
        inside = self.gathered(jax.tree.map(lambda a: jnp.ones_like(a[:1]), given)) > 0
        return self._real(jnp.where(inside[:, None] & inside[:, :, None], contiguous(H), 0))

    def final_hessian(self, x: Field) -> Blocks | None:
        final = self.functions.final_cost
        return None if final is None else self._at_the_end(jax.hessian(final), x)


class Affine(Traced):
    """An `arriving` that stands for a constant mass matrix, and so leaves a step only one root."""


class WithMass(Traced):
    """An `arriving` that holds (1 - mass) x. That term does not shrink with dt."""

    mass: Float[Array, "n n"]


class Place(NamedTuple):
    """Where an output's equations are: among the states, or in one of the border's `totals`."""

    totals: int | None
    rows: tuple[int, int]


class Output(eqx.Module):
    """A nonlinear one. Its function takes the place of the dynamics in `cells`."""

    cells: Cells
    index: int = eqx.field(static=True)  # among the problem's outputs
    with_state: bool = eqx.field(static=True)
    place: Place | None = eqx.field(static=True)  # `None` if it is only reported

    def arguments(self, x: Field, u: Field, v: Field | None) -> Arguments:
        """One that goes with x has one more time, and inputs that it does not read."""
        if self.with_state:
            return Arguments(x, jnp.zeros((len(x), *u.shape[1:]), u.dtype), None)
        return Arguments(x[:-1], u, v)


def _places(given: StageData) -> dict[str, Place]:
    """By the name of each output's y, for those on which the optimum depends."""
    places, row = {}, given.sizes[0]
    for index, output in enumerate(given.constraints):
        if output.is_stored:
            rows = row, (row := row + output.map.rows)
            places[output_name(index, "y")] = Place(None, rows)
    segments = [pair for pair in segments_of(given).items() if pair[1].output is not None]
    for totals, (_, group) in enumerate(itertools.groupby(segments, lambda pair: pair[1].axes)):
        row = 0
        for name, segment in group:
            places[name] = Place(totals, (row, row := row + segment.shape[1]))
    return places


class Terms(eqx.Module):
    """The cost, and each equation's function times its multiplier, of the lowered unknowns."""

    cells: Cells
    arriving: Cells | None
    every_output: tuple[Output, ...]
    border: Border | None
    sizes: tuple[int, int, int] = eqx.field(static=True)  # T, n and m
    in_changes: bool = eqx.field(static=True)  # whether the lowered inputs are changes

    @staticmethod
    def of(
        functions: Functions, data: list[Array], given: StageData, border: Border | None
    ) -> "Terms":
        cells, outputs, places = Cells.of(functions, data, given), [], _places(given)
        for index, (function, y) in enumerate(
            zip(functions.outputs, given.constraints, strict=False)
        ):
            if function is not None:
                own = with_fields(cells, functions=Functions(function, None, None))
                if y.with_state:
                    own = with_fields(
                        own,
                        data=[repeated(leaf, 0, 1) for leaf in cells.data],
                        outside=given.boundary_at(given.T + 1),
                        idle=cells.final().idle,
                        left=None if given.cut is None else given.cut + 1 - times(given.T + 1),
                    )
                outputs.append(
                    Output(own, index, y.with_state, places.get(output_name(index, "y")))
                )
        sizes, arriving = (given.T, *given.sizes), cells.arriving(given)
        return Terms(cells, arriving, tuple(outputs), border, sizes, given.du_box.bounded)

    @property
    def outputs(self) -> list[Output]:
        """Those on which the optimum depends."""
        return [output for output in self.every_output if output.place is not None]

    @property
    def all_cells(self) -> list[Cells]:
        """Those of the dynamics, then of `outputs`, and last any `arriving`."""
        found = [self.cells, *(output.cells for output in self.outputs)]
        return found if self.arriving is None else [*found, self.arriving]

    def linear_variables(self, x: Field, u: Field, *border: Field) -> Arguments:
        """The user's states, with T+1 times, and inputs."""
        (T, n, m), v = self.sizes, None
        if self.border is not None and self.border.shared is not None:
            v = self.border.inputs(*border)[:T]
        return Arguments(x[: T + 1, :n], u[:T] + x[:T, -m:] if self.in_changes else u[:T], v)

    def variables(self, point: Point) -> Arguments:
        """The same, with values that obey every limit exactly."""
        (T, _, m), (x, u, v) = self.sizes, self.linear_variables(*point.primal)
        if self.in_changes:
            u = lax.stop_gradient(point.x[1 : T + 1, -m:]) + (u - lax.stop_gradient(u))
        return Arguments(x, u, v)

    def arguments(self, variables: Arguments) -> list[Arguments]:
        """For each of `all_cells`."""
        steps = variables._replace(x=variables.x[:-1])
        found = [steps, *(output.arguments(*variables) for output in self.outputs)]
        return found if self.arriving is None else [*found, steps._replace(x=variables.x[1:])]

    def multipliers(self, point: Point) -> list[Field]:
        """For each of `all_cells`."""
        T, n, _ = self.sizes
        found = [point.costate[1 : T + 1, :n]]
        for output in self.outputs:
            assert output.place is not None
            (totals, rows), each_time = output.place, point.costate[1:]
            if totals is not None and self.border is not None:
                each_time = self.border.totals[totals].spread(
                    self.border.split(point.nu)[1][totals]
                )
            found.append(each_time[: T + output.with_state, slice(*rows)])
        return found if self.arriving is None else [*found, found[0]]

    def outputs_at(self, point: Point) -> dict[int, Field]:
        """In each cell, by their places among the problem's outputs."""
        variables = self.variables(point)
        return {
            output.index: output.cells.next_state(*output.arguments(*variables))
            for output in self.every_output
        }

    def with_costs(self, point: Point) -> tuple[Float[Array, ""], Float[Array, "T+1 K N"]]:
        variables = self.variables(point)
        costs = self.cells.costs(*variables)
        parts = zip(self.all_cells, self.arguments(variables), self.multipliers(point), strict=True)
        products = (materialise(y * cells.next_state(*given)) for cells, given, y in parts)
        return jnp.sum(costs) + total(map(jnp.sum, products)), costs

    def __call__(self, point: Point) -> Float[Array, ""]:
        return self.with_costs(point)[0]
