"""The parts of a problem. They hold what the user passed, in the user's shapes.

The order of the fields is the order of the leaves that `eqx.tree_serialise_leaves` stores.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY
from typing import Any

import equinox as eqx
from equinox import field
from jaxtyping import Array, ArrayLike, Float

from .._topology.grid import CENTRE, NEIGHBOURS, Offset
from .shapes import as_count, as_real, optional_real, split_global

Data = ArrayLike | Sequence[Any]
# The leading axes of a plan's arrays, by the names that `sum_over` takes.
AXES = ("time", "rows", "columns")
# The fields of `Dynamics` that act on states, on inputs and on next states, each with its edge.
LINKS: dict[str, Offset] = {f"B_{side}": at for side, at in NEIGHBOURS.items()}
LEFT_LINKS: dict[str, Offset] = {f"E_{side}": at for side, at in NEIGHBOURS.items()}
ON_STATES, ON_INPUTS = NEIGHBOURS | {"A": CENTRE}, LINKS | {"B": CENTRE}
ON_NEXT = LEFT_LINKS | {"E": CENTRE}
# The fields of any part that hold matrices, and those of `Cost` and `Bounds` that have T+1 times.
MATRICES = (*ON_STATES, *ON_INPUTS, *ON_NEXT, "Q", "R", "S", "Q_final", "C", "D", "V")
WITH_STATE = ("Q", "q", "x_ref", "x_min", "x_max", "x_penalty", "x_l1_penalty")
# The arrays of an `Outputs` that apply to y itself.
OUTPUT_TERMS = ("weight", "y_ref", "y_min", "y_max", "penalty", "l1_penalty")


def needed(name: str) -> Callable[[Data], Array]:
    """The converter of a field that has this name in an error."""
    return functools.partial(as_real, name)


def optional(name: str) -> Callable[[Data | None], Array | None]:
    return functools.partial(optional_real, name)


def _as_size(size: int | None) -> int | None:
    return None if size is None else as_count("shared.size", size)


def as_axes(sum_over: str | Sequence[str] | None) -> tuple[str, ...]:
    names = (sum_over,) if isinstance(sum_over, str) else () if sum_over is None else sum_over
    known = isinstance(names, tuple | list) and all(isinstance(k, str) and k in AXES for k in names)
    if not known or len(set(names)) < len(names):
        raise ValueError(
            f'sum_over: expected any of "time", "rows" and "columns", each once; got {sum_over!r}.'
        )
    return tuple(name for name in AXES if name in names)


class Dynamics(eqx.Module):
    """x[t+1] = A x + B u + offset + each neighbour's blocks times its state and input.

    A matrix is `(a, b)` shared, `(K, N, a, b)` per cell or `(T, K, N, a, b)`; any of T, K and N
    may be 1. Every block belongs to the receiving cell. All but A and B are optional keywords.

    With `E` or its kin the dynamics are implicit: the left side is E x[t+1], plus each neighbour's
    block times its x[t+1]. Over the whole grid, that side must be invertible.

    Attributes:
        A: The cell's own state, `(n, n)`.
        B: Its input, `(n, m)`.
        west: The state of cell (i, j-1), `(n, n)`.
        east: The state of cell (i, j+1).
        north: The state of cell (i-1, j).
        south: The state of cell (i+1, j).
        offset: A known disturbance: a scalar, `(n,)`, `(K, N, n)` or `(T, K, N, n)`.
        B_west: The input of cell (i, j-1) at the same time, `(n, m)`. Inputs outside the grid are
            zero.
        B_east: The input of cell (i, j+1).
        B_north: The input of cell (i-1, j).
        B_south: The input of cell (i+1, j).
        E: The cell's own next state, `(n, n)`. By default it is the identity.
        E_west: The next state of cell (i, j-1), `(n, n)`. Outside the grid that is `Boundary`'s
            value at t+1, or its last.
        E_east: The next state of cell (i, j+1).
        E_north: The next state of cell (i-1, j).
        E_south: The next state of cell (i+1, j).
    """

    A: Float[Array, "... n n"] = field(converter=needed("A"))
    B: Float[Array, "... n m"] = field(converter=needed("B"))
    _: KW_ONLY
    west: Float[Array, "... n n"] | None = field(default=None, converter=optional("west"))
    east: Float[Array, "... n n"] | None = field(default=None, converter=optional("east"))
    north: Float[Array, "... n n"] | None = field(default=None, converter=optional("north"))
    south: Float[Array, "... n n"] | None = field(default=None, converter=optional("south"))
    offset: Float[Array, "..."] | None = field(default=None, converter=optional("offset"))
    B_west: Float[Array, "... n m"] | None = field(default=None, converter=optional("B_west"))
    B_east: Float[Array, "... n m"] | None = field(default=None, converter=optional("B_east"))
    B_north: Float[Array, "... n m"] | None = field(default=None, converter=optional("B_north"))
    B_south: Float[Array, "... n m"] | None = field(default=None, converter=optional("B_south"))
    E: Float[Array, "... n n"] | None = field(default=None, converter=optional("E"))
    E_west: Float[Array, "... n n"] | None = field(default=None, converter=optional("E_west"))
    E_east: Float[Array, "... n n"] | None = field(default=None, converter=optional("E_east"))
    E_north: Float[Array, "... n n"] | None = field(default=None, converter=optional("E_north"))
    E_south: Float[Array, "... n n"] | None = field(default=None, converter=optional("E_south"))

    def __check_init__(self) -> None:
        state_and_input_sizes(self)

    @staticmethod
    def from_global(
        A: Any,
        B: Any,
        *,
        grid: tuple[int, int],
        periodic: tuple[bool, bool] = (False, False),
        E: Any = None,
    ) -> "Dynamics":
        """Cut the matrices of E x[t+1] = A x + B u for the whole grid into blocks.

        Args:
            A: `(K N n, K N n)`, dense or SciPy sparse. States are ordered as in `x.ravel()` for
                `x` of shape `(K, N, n)`. An entry that joins two cells that are not neighbours is
                refused.
            B: `(K N n, K N m)`. An input may act on its own cell and on that cell's neighbours.
            grid: `(K, N)`.
            periodic: Which axes are rings. Give the problem the same.
            E: Shaped as A is. By default it is the identity.
        """
        return Dynamics(**split_global(A, B, E, grid, periodic, (ON_STATES, ON_INPUTS, ON_NEXT)))

    @property
    def _is_implicit(self) -> bool:
        return any(getattr(self, name) is not None for name in ("E", *LEFT_LINKS))


def state_and_input_sizes(dynamics: Dynamics) -> tuple[int, int]:
    A, B = as_real("A", dynamics.A).shape, as_real("B", dynamics.B).shape
    if len(A) < 2 or A[-1] != A[-2] or A[-1] == 0:
        raise ValueError(f"A: expected square blocks, of shape (..., n, n); got {A}.")
    n = A[-1]
    if len(B) < 2 or B[-2] != n or B[-1] == 0:
        hint = ""
        if B[-1:] == (n,):
            hint = " Is it transposed?" if len(B) > 1 else " For one input, write B[:, None]."
        raise ValueError(
            f"B: expected shape (..., {n}, m) with m >= 1, since A has n = {n}; got {B}.{hint}"
        )
    return n, B[-1]


class Cost(eqx.Module):
    """J = sum of 1/2 dx'Q dx + q'x over t = 0..T, plus 1/2 du'R du + r'u + dx'S du over 0..T-1.

    Here dx = x - x_ref and du = u - u_ref. Only the symmetric parts of Q and R count. Q, R and
    Q_final may also be a scalar or a diagonal. Q, q and x_ref have T+1 times; the rest have T.
    All but Q and R are optional keywords.

    Attributes:
        Q: `(n, n)`, with [[Q, S], [S', R]] positive semidefinite.
        R: `(m, m)`. `PCG` and `NBJM` need it positive definite.
        S: `(n, m)`.
        q: `(n,)`.
        r: `(m,)`.
        x_ref: `(n,)`.
        u_ref: `(m,)`.
        Q_final: Replaces Q at the last time.
    """

    Q: Float[Array, "..."] = field(converter=needed("Q"))
    R: Float[Array, "..."] = field(converter=needed("R"))
    _: KW_ONLY
    S: Float[Array, "... n m"] | None = field(default=None, converter=optional("S"))
    q: Float[Array, "..."] | None = field(default=None, converter=optional("q"))
    r: Float[Array, "..."] | None = field(default=None, converter=optional("r"))
    x_ref: Float[Array, "..."] | None = field(default=None, converter=optional("x_ref"))
    u_ref: Float[Array, "..."] | None = field(default=None, converter=optional("u_ref"))
    Q_final: Float[Array, "..."] | None = field(default=None, converter=optional("Q_final"))


class Boundary(eqx.Module):
    """The states of the cells just outside the grid, by keyword; zero where not given.

    Attributes:
        north: `(n,)`, `(N, n)` or `(T, N, n)`.
        south: The same shapes.
        west: `(n,)`, `(K, n)` or `(T, K, n)`.
        east: The same shapes.
    """

    _: KW_ONLY
    north: Float[Array, "..."] | None = field(default=None, converter=optional("boundary.north"))
    south: Float[Array, "..."] | None = field(default=None, converter=optional("boundary.south"))
    west: Float[Array, "..."] | None = field(default=None, converter=optional("boundary.west"))
    east: Float[Array, "..."] | None = field(default=None, converter=optional("boundary.east"))


class Bounds(eqx.Module):
    """Limits on inputs, their rates, and states. They may be infinite, and lower may equal upper.

    Each is an optional keyword: a scalar, `(a,)`, `(K, N, a)` or `(time, K, N, a)`, with T+1 times
    for x and T for the rest.

    Attributes:
        u_min: The least input.
        u_max: The greatest input.
        x_min: The least state, for t = 1..T.
        x_max: The greatest state, for t = 1..T.
        x_penalty: Makes the state bounds soft: J gains 1/2 x_penalty violation^2. An infinite
            entry is hard.
        du_min: The least u[t] - u[t-1], where u[-1] is the `u_previous` given to `solve`.
        du_max: The greatest u[t] - u[t-1].
        x_l1_penalty: Makes the state bounds soft too: J gains x_l1_penalty |violation|. A bound
            then holds exactly unless its multiplier would exceed this price. With both penalties,
            both are added, and an infinite entry of either is hard.
    """

    _: KW_ONLY
    u_min: Float[Array, "..."] | None = field(default=None, converter=optional("u_min"))
    u_max: Float[Array, "..."] | None = field(default=None, converter=optional("u_max"))
    x_min: Float[Array, "..."] | None = field(default=None, converter=optional("x_min"))
    x_max: Float[Array, "..."] | None = field(default=None, converter=optional("x_max"))
    x_penalty: Float[Array, "..."] | None = field(default=None, converter=optional("x_penalty"))
    du_min: Float[Array, "..."] | None = field(default=None, converter=optional("du_min"))
    du_max: Float[Array, "..."] | None = field(default=None, converter=optional("du_max"))
    x_l1_penalty: Float[Array, "..."] | None = field(
        default=None, converter=optional("x_l1_penalty")
    )

    def __check_init__(self) -> None:
        _check_softened(self, "x", "x_penalty", "x_l1_penalty")


def _check_softened(part: Any, what: str, *penalties: str) -> None:
    given = [name for name in penalties if getattr(part, name) is not None]
    if given and getattr(part, f"{what}_min") is None and getattr(part, f"{what}_max") is None:
        raise ValueError(
            f"{given[0]}: expected {what}_min or {what}_max to soften, but got neither."
        )


class Outputs(eqx.Module):
    """For each cell, y = C x + D u + each side's block times that neighbour's state.

    Without `D`, y goes with x: its data has T+1 times, its cost counts at 0..T, and its bounds hold
    at 1..T. With `D`, y goes with u, and both count at 0..T-1. A neighbour outside the grid takes
    its state from `Boundary`. Shapes are as in `Dynamics` and `Bounds`. All but C are optional
    keywords.

    With `sum_over`, y is a total: the weight, the reference, the bounds and penalties apply to
    the sum, and have length 1 on the axes that are summed.

    Attributes:
        C: The cell's own state, `(p, n)`.
        D: Its input, `(p, m)`.
        west: The state of cell (i, j-1), `(p, n)`.
        east: The state of cell (i, j+1).
        north: The state of cell (i-1, j).
        south: The state of cell (i+1, j).
        weight: A vector, `(p,)`: J gains 1/2 weight (y - y_ref)^2, row by row.
        y_ref: `(p,)`.
        y_min: The least y.
        y_max: The greatest y.
        penalty: Makes the bounds soft, as `x_penalty` does.
        V: `(p, k)`: y gains V times the problem's shared inputs, after any sum over cells and
            before one over time. So it has length 1 on the axes of cells that are summed. With it,
            y goes with u, unless those inputs are constant.
        sum_over: Any of "time", "rows" and "columns". A sum over time is over the times at which
            the bounds would hold.
        l1_penalty: Makes the bounds soft, as `x_l1_penalty` does.
    """

    C: Float[Array, "... p n"] = field(converter=needed("C"))
    _: KW_ONLY
    D: Float[Array, "... p m"] | None = field(default=None, converter=optional("D"))
    west: Float[Array, "... p n"] | None = field(default=None, converter=optional("west"))
    east: Float[Array, "... p n"] | None = field(default=None, converter=optional("east"))
    north: Float[Array, "... p n"] | None = field(default=None, converter=optional("north"))
    south: Float[Array, "... p n"] | None = field(default=None, converter=optional("south"))
    weight: Float[Array, "..."] | None = field(default=None, converter=optional("weight"))
    y_ref: Float[Array, "..."] | None = field(default=None, converter=optional("y_ref"))
    y_min: Float[Array, "..."] | None = field(default=None, converter=optional("y_min"))
    y_max: Float[Array, "..."] | None = field(default=None, converter=optional("y_max"))
    penalty: Float[Array, "..."] | None = field(default=None, converter=optional("penalty"))
    V: Float[Array, "... p k"] | None = field(default=None, converter=optional("V"))
    sum_over: tuple[str, ...] = field(static=True, default=(), converter=as_axes)
    l1_penalty: Float[Array, "..."] | None = field(default=None, converter=optional("l1_penalty"))

    def __check_init__(self) -> None:
        output_size(self)
        check_output_terms(self)

    def _goes_with_x(self, shared: Any) -> bool:
        """Whether y has T+1 times, in a problem with these shared inputs."""
        return self.D is None and (self.V is None or (shared is not None and shared.constant))

    @property
    def _rows(self) -> int:
        return output_size(self)


def check_output_terms(outputs: Any) -> None:
    _check_softened(outputs, "y", "penalty", "l1_penalty")
    if outputs.y_ref is not None and outputs.weight is None:
        raise ValueError("y_ref: expected a weight on y - y_ref, but got none.")


def output_size(outputs: Outputs) -> int:
    return rows_of_C(outputs.C)


def rows_of_C(C: Data) -> int:
    shape = as_real("C", C).shape
    if len(shape) < 2 or shape[-2] == 0:
        hint = " For one output, write C[None]." if len(shape) == 1 else ""
        raise ValueError(f"C: expected shape (..., p, n) with p >= 1; got {shape}.{hint}")
    return shape[-2]


class SharedInputs(eqx.Module):
    """k inputs v that belong to no cell. J gains 1/2 v'R v + r'v once for each time 0..T-1.

    Every argument is optional, and all but B are keywords.

    Attributes:
        B: Each cell's next state gains this times v: `(n, k)`, `(K, N, n, k)` or `(T, K, N, n, k)`.
            `None` is zero. A `GridNLP` takes none, and passes v to its functions instead.
        R: A scalar, a diagonal `(k,)` or `(k, k)`, positive semidefinite. The default is 0.
        r: A scalar, `(k,)` or `(T, k)`. The default is 0.
        v_min: The least v, in the shapes of `r`.
        v_max: The greatest v.
        size: k. It is needed only without `B`.
        constant: Whether v is one vector for all times, whose cost counts once: a design
            parameter, or a peak.
    """

    B: Float[Array, "... n k"] | None = field(default=None, converter=optional("shared.B"))
    _: KW_ONLY
    R: Float[Array, "..."] | None = field(default=None, converter=optional("shared.R"))
    r: Float[Array, "..."] | None = field(default=None, converter=optional("shared.r"))
    v_min: Float[Array, "..."] | None = field(default=None, converter=optional("shared.v_min"))
    v_max: Float[Array, "..."] | None = field(default=None, converter=optional("shared.v_max"))
    size: int | None = field(static=True, default=None, converter=_as_size)
    constant: bool = field(static=True, default=False)

    def __check_init__(self) -> None:
        if not isinstance(self.constant, bool):
            raise TypeError(f"shared.constant: expected True or False, got {self.constant!r}.")
        shared_size(self)


def shared_size(shared: SharedInputs) -> int:
    if shared.B is None:
        if shared.size is None:
            raise ValueError("shared.size: expected the number of inputs without a B, got None.")
        return shared.size
    shape = as_real("shared.B", shared.B).shape
    if len(shape) < 2 or shape[-1] == 0 or shared.size not in (None, shape[-1]):
        raise ValueError(
            f"shared.B: expected shape (..., n, {shared.size or 'k'}) with a column for each "
            f"shared input; got {shape}."
        )
    return shape[-1]


def shared_shape(shared: SharedInputs, T: int) -> tuple[int, int]:
    """That of v in a solution."""
    return 1 if shared.constant else T, shared_size(shared)
