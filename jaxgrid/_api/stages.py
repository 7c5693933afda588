"""Between the parts that users write and `StageData`, with the axes (time, K, N, ...)."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.fields import grid_first, moved_last
from .._ocp.data import Constraint, LinearMap, Outside, SharedCost, StageData
from .._ocp.limits import Box
from .._topology.grid import CENTRE, NEIGHBOURS, Grid, Offset, axis_of
from .._topology.stencil import Couplings
from .parts import (
    AXES,
    ON_INPUTS,
    ON_NEXT,
    ON_STATES,
    OUTPUT_TERMS,
    Boundary,
    Bounds,
    Cost,
    Dynamics,
    Outputs,
    SharedInputs,
    output_size,
    shared_shape,
    shared_size,
    state_and_input_sizes,
)
from .shapes import Shapes, check_type, optional_real

AnyOutputs = Outputs | tuple[Outputs, ...] | None
_Output = TypeVar("_Output")  # linear or not


def each_output(outputs: _Output | tuple[_Output, ...] | None) -> tuple[_Output, ...]:
    return outputs if isinstance(outputs, tuple) else () if outputs is None else (outputs,)


def shaped_like(outputs: Any, values: list[Any]) -> Any:
    """One value for each of `outputs`, in their structure."""
    return tuple(values) if isinstance(outputs, tuple) else values[0] if values else None


class _Reader(NamedTuple):
    """Checks the fields of one part. Those that are absent stay `None`."""

    part: Any
    shapes: Shapes
    time: str | None = "T"
    prefix: str = ""  # of their names in an error

    def _read(self, check: Callable[..., Array], name: str, *sizes: int) -> Any:
        value = getattr(self.part, name)
        return None if value is None else check(self.prefix + name, value, *sizes, self.time)

    def vector(self, name: str, size: int) -> Any:
        return self._read(self.shapes.vector, name, size)

    def weight(self, name: str, size: int) -> Any:
        return self._read(self.shapes.weight, name, size)

    def matrix(self, name: str, rows: int, columns: int) -> Any:
        return self._read(self.shapes.matrix, name, rows, columns)

    def couplings(self, names: dict[str, Offset], rows: int, columns: int) -> Couplings:
        own_first = sorted(names, key=lambda name: names[name] != CENTRE)
        found = {names[name]: self.matrix(name, rows, columns) for name in own_first}
        return {edge: M for edge, M in found.items() if M is not None}

    def box(self, size: int, *names: str) -> Box:
        return Box.given(*(self.vector(name, size) for name in names))


def _shared_cost(shared: SharedInputs, shapes: Shapes) -> SharedCost:
    (times, k), R = shared_shape(shared, shapes.T), optional_real("shared.R", shared.R)
    if R is not None and R.shape not in [(), (k,), (k, k)]:
        raise ValueError(
            f"shared.R: expected a scalar, a diagonal ({k},) or shape ({k}, {k}); got {R.shape}."
        )

    def vector(name: str) -> Array | None:
        if (value := optional_real(f"shared.{name}", getattr(shared, name))) is None:
            return None
        if value.shape not in [(), (k,), (1, k), (times, k)]:
            over_time = f", or ({times}, {k}) over T times" if times > 1 else ""
            raise ValueError(
                f"shared.{name}: expected a scalar or shape ({k},){over_time}; got {value.shape}."
            )
        return (value if value.ndim else jnp.full(k, value)).reshape(-1, 1, 1, k)

    R = shapes.weight("shared.R", 0 if R is None else R, k, None)
    return SharedCost(R, vector("r"), Box(vector("v_min"), vector("v_max")), shared.constant)


def _constraint(
    shown: str, part: Outputs, sizes: tuple[int, int], shared: SharedInputs | None, shapes: Shapes
) -> Constraint:
    """`sizes` are n and m."""
    check_type(shown, part, Outputs)
    (n, m), p, k = sizes, output_size(part), 0 if shared is None else shared_size(shared)
    origin = f"The size p is taken from C (p, n), and this problem has n = {n} and m = {m}."
    origin += f" It has k = {k} shared inputs." if k else ""
    time = "T+1" if part._goes_with_x(shared) else "T"
    read = _Reader(part, dataclasses.replace(shapes, origin=origin), time, f"{shown}.")
    C, D = read.couplings(NEIGHBOURS | {"C": CENTRE}, p, n), read.matrix("D", p, m)
    weight, reference, *box = terms = [read.vector(name, p) for name in OUTPUT_TERMS]
    if part.V is not None and not k:
        raise ValueError(
            f"{shown}.V: expected a problem with shared inputs to act on; got one without."
        )
    V = read.matrix("V", p, k)
    # V comes in before a sum over time, so it may vary along that.
    for name, term in [*zip(OUTPUT_TERMS, terms, strict=True), ("V", None if V is None else V[:1])]:
        for axis, length in zip(AXES, () if term is None else term.shape, strict=False):
            if axis in part.sum_over and length > 1:
                raise ValueError(
                    f'{shown}.{name}: expected length 1 along "{axis}", since it applies to '
                    f"the sum over that axis; got shape {jnp.shape(getattr(part, name))}."
                )
    cells = tuple(axis for axis, name in enumerate(AXES[1:]) if name in part.sum_over)
    on_u = {} if time == "T+1" else {CENTRE: jnp.zeros((1, 1, 1, p, m)) if D is None else D}
    # Without a sum over cells, V acts in each cell as the shared inputs' B does.
    rows, V = LinearMap(C, on_u, None if cells else V), V if cells else None
    return Constraint(rows, Box.given(*box), weight, reference, V, "time" in part.sum_over, cells)


def outside_of(
    boundary: Boundary, n: int, shapes: Shapes, periodic: tuple[bool, bool], final: bool = False
) -> Outside:
    """Say whether anything reads its `final` value, at time T."""
    check_type("boundary", boundary, Boundary)
    outside = {}
    for side, edge in NEIGHBOURS.items():
        if (value := getattr(boundary, side)) is not None:
            if periodic[axis_of(edge)]:
                raise ValueError(
                    f"boundary.{side}: expected none, since periodic={periodic} leaves the grid "
                    f"no {side} edge; got shape {jnp.shape(value)}."
                )
            outside[edge] = shapes.edge(f"boundary.{side}", value, n, 1 - axis_of(edge), final)
    return outside


def checked_stages(problem: Any, shapes: Shapes) -> StageData:
    """Of a `GridLQ`, on one device, from x0 = 0 and in the precisions that it was given in."""
    for name, kind in [("dynamics", Dynamics), ("cost", Cost), ("bounds", Bounds)]:
        check_type(name, getattr(problem, name), kind)
    n, m = state_and_input_sizes(problem.dynamics)
    shared, outputs = problem.shared, problem.outputs
    dynamics, cost, bounds = (
        _Reader(a, shapes) for a in (problem.dynamics, problem.cost, problem.bounds)
    )
    A, E = (dynamics.couplings(names, n, n) for names in (ON_STATES, ON_NEXT))
    E = E and {CENTRE: jnp.eye(n, dtype=A[CENTRE].dtype)[None, None, None]} | E
    B, G = dynamics.couplings(ON_INPUTS, n, m), None
    if shared is not None:
        check_type("shared", shared, SharedInputs)
        sized = dataclasses.replace(shapes, origin=f"This problem has n = {n}.")
        G = _Reader(shared, sized, "T", "shared.").matrix("B", n, shared_size(shared))
    of_states = cost._replace(time="T+1")
    data = StageData(
        Grid(problem.grid, periodic=problem.periodic),
        shapes.T,
        LinearMap(A, B, G),
        E=E,
        offset=dynamics.vector("offset", n),
        x0=jnp.zeros((1, 1, 1, n)),
        Q=of_states.weight("Q", n),
        Q_final=cost._replace(time=None).weight("Q_final", n),
        R=cost.weight("R", m),
        S=cost.matrix("S", n, m),
        q=of_states.vector("q", n),
        x_ref=of_states.vector("x_ref", n),
        r=cost.vector("r", m),
        u_ref=cost.vector("u_ref", m),
        x_box=bounds._replace(time="T+1").box(n, "x_min", "x_max", "x_penalty", "x_l1_penalty"),
        u_box=bounds.box(m, "u_min", "u_max"),
        du_box=bounds.box(m, "du_min", "du_max"),
        shared=shared and _shared_cost(shared, shapes),
        constraints=tuple(
            _constraint(
                f"outputs[{k}]" if isinstance(outputs, tuple) else "outputs",
                part,
                (n, m),
                shared,
                shapes,
            )
            for k, part in enumerate(each_output(outputs))
        ),
    )
    final = bool(E) or any(y.with_state for y in data.constraints)
    boundary = outside_of(problem.boundary, n, shapes, problem.periodic, final)
    later = {at: jnp.concatenate([a[1:], a[-1:]])[: shapes.T] for at, a in boundary.items() if E}
    return data.replace(boundary=boundary, next_boundary=later)


def by_name(blocks: dict[Offset, Array], names: dict[str, Offset]) -> dict[str, Array]:
    return {name: blocks[edge] for name, edge in names.items() if edge in blocks}


def parts_of(data: StageData, outputs_like: AnyOutputs) -> dict[str, Any]:
    """The inverse of `checked_stages`, as arguments for `GridLQ`, without shared inputs."""

    def output(y: Constraint) -> Outputs:
        axes = [*["time"] * y.over_time, *(AXES[1 + axis] for axis in y.over_cells)]
        terms = dict(zip(OUTPUT_TERMS, (y.weight, y.reference, *y.box), strict=True))
        blocks = by_name(y.map.A, NEIGHBOURS | {"C": CENTRE}) | by_name(y.map.B, {"D": CENTRE})
        return Outputs(**blocks, **terms, sum_over=axes)

    (A, B, _), boxes = data.dynamics, {"x": data.x_box, "u": data.u_box, "du": data.du_box}
    ends = {
        f"{k}_{end}": a
        for k, box in boxes.items()
        for end, a in zip(("min", "max"), box, strict=False)
    }
    outside = {edge: jnp.squeeze(a, 1 + axis_of(edge)) for edge, a in data.boundary.items()}
    blocks = by_name(A, ON_STATES) | by_name(B, ON_INPUTS) | by_name(data.E, ON_NEXT)
    return {
        "dynamics": Dynamics(**blocks, offset=data.offset),
        "cost": Cost(
            **{field.name: getattr(data, field.name) for field in dataclasses.fields(Cost)}
        ),
        "bounds": Bounds(**ends, x_penalty=data.x_box.penalty, x_l1_penalty=data.x_box.l1),
        "boundary": Boundary(**by_name(outside, NEIGHBOURS)),
        "outputs": shaped_like(outputs_like, list(map(output, data.constraints))),
    }


def neighbour_states(
    x: Float[Array, "time K N n"], outside: Array | float, edge: Offset, periodic: tuple[bool, bool]
) -> Array:
    """`gather`, with the grid first, and with this value for a sender outside the grid."""
    topology = Grid((x.shape[1], x.shape[2]), periodic=periodic)
    found = grid_first(topology.gather(moved_last(x), edge))
    return jnp.where(topology.inside(edge)[None, ..., None], found, outside)
