"""`Dynamics` from a nonlinear model, or from continuous-time blocks.

Holding the neighbours' states over a step can make a stable grid grow. To see whether it does, the
eigenvalues of the plant and of the model are compared on the host. Along an axis on which the cells
are alike, the grid's size is not known, so that is done for waves of every length. Along one on
which they differ, it is done on the patch of cells where the model grows fastest.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Complex, Float

from .._jax.control import vary
from .._jax.programs import compiled
from .._jax.traced import full_precision
from .._jax.trees import unwrapped
from .._linalg.blocks import (
    Blocks,
    identity,
    inverse_of,
    largest,
    matmul,
    pivoted_inverse,
    total,
    transpose,
)
from .._linalg.fields import grid_first, moved_last
from .._topology.grid import CENTRE, NEIGHBOURS, Offset
from .functions import with_sides_by_name
from .parts import ON_NEXT, ON_STATES, Boundary, Data, Dynamics
from .shapes import Shapes, as_periodic, as_real, as_sample_time, check_type, unmasked
from .stages import neighbour_states, outside_of


def linearise(
    function: Callable[..., Float[Array, " n"]],
    x: Data,
    u: Data,
    *,
    boundary: Boundary | None = None,
    cell_data: Any = None,
    periodic: tuple[bool, bool] = (False, False),
) -> Dynamics:
    """Linearise one cell's update along a trajectory, or about one point. It is differentiable.

    The result acts on x and u themselves, not on deviations: its `offset` makes it exact on the
    trajectory. If `function` returns a time derivative, pass the result to `discretise`.

    Args:
        function: `function(x, u, west, east, north, south)` returns a cell's next state from its
            own state and input and its neighbours' states.
        x: `(T+1, K, N, n)` or `(T, K, N, n)` along a trajectory; `(K, N, n)` at a point.
        u: `(T, K, N, m)` along a trajectory; `(K, N, m)` at a point.
        boundary: The states outside the grid. Give the problem the same ones.
        cell_data: A pytree of `(K, N, ...)` arrays. If given, each cell's part is passed to
            `function` as a last argument.
        periodic: Which axes are rings. Give the problem the same.
    """
    if not callable(function):
        raise TypeError(f"function: expected a function, got {type(function).__name__}.")
    x, u = as_real("x", x), as_real("u", u)
    at_point = x.ndim == u.ndim == 3
    states, inputs = (x[None], u[None]) if at_point else (x, u)
    if not (
        states.ndim == inputs.ndim == 4
        and states.shape[1:3] == inputs.shape[1:3]
        and len(states) - len(inputs) in (0, 1)
    ):
        raise ValueError(
            "x and u: expected shapes (T+1, K, N, n) and (T, K, N, m), or (K, N, n) and (K, N, m); "
            f"got {x.shape} and {u.shape}."
        )
    states = states[: len(inputs)]
    T, K, N, n = states.shape
    boundary, periodic = Boundary() if boundary is None else boundary, as_periodic(periodic)
    outside = outside_of(boundary, n, Shapes(K, N, T), periodic)
    cell_data = jax.tree.map(lambda leaf: unwrapped(unmasked("cell_data", leaf)), cell_data)
    for leaf in jax.tree.leaves(cell_data):
        if jnp.shape(leaf)[:2] != (K, N):
            raise ValueError(f"cell_data: expected shapes ({K}, {N}, ...), got {jnp.shape(leaf)}.")

    names = ["x", "u", *NEIGHBOURS] + ([] if cell_data is None else ["cell_data"])
    call = with_sides_by_name("function", function, names)

    def neighbours(edge: Offset) -> Array:
        return neighbour_states(states, outside.get(edge, 0), edge, periodic)

    def cell(point: tuple[Array, ...], data: Any) -> tuple[tuple[Array, ...], Array]:
        def update(point: tuple[Array, ...]) -> tuple[Array, Array]:
            value = jnp.asarray(call(*point) if cell_data is None else call(*point, data))
            if value.shape != (n,):
                raise ValueError(
                    f"function: expected it to return shape ({n},), got {value.shape}."
                )
            return value, value

        jacobian, value = jax.jacfwd(update, has_aux=True)(point)
        return jacobian, value - sum(
            jnp.sum(M * v[None], 1) for M, v in zip(jacobian, point, strict=True)
        )

    point = (states, inputs, *map(neighbours, NEIGHBOURS.values()))
    with full_precision():
        found = jax.vmap(jax.vmap(jax.vmap(cell)), (0, None))(point, cell_data)
    (A, B, *sides), offset = jax.tree.map(lambda a: a[0], found) if at_point else found
    return Dynamics(A, B, offset=offset, **dict(zip(NEIGHBOURS, sides, strict=True)))


_Cells = dict[Offset, Float[np.ndarray, "K N n n"]]

_WAVES = np.linspace(0, np.pi, 9)  # the phases between neighbours that are tried, with either sign
_PATCH = 200  # the most states in a patch
_STEPS = 300  # of the power method that finds it
_GROWTH = 1e-6  # in one step; less cannot be told from the rounding of a double eigenvalue
_UNSTABLE = (
    "dt: expected one at which the explicit model is as stable as the plant; got {}, at which it "
    'grows although the plant does not. Give method="crank_nicolson", which is stable at any dt, '
    'or shorten dt. To have this model all the same, give method="zero_order_hold".'
)


def _is_cooperative(plant: _Cells) -> bool:
    """If no state lowers another, as in diffusion, the model is stable just when the plant is."""
    own = np.eye(plant[CENTRE].shape[-1], dtype=bool)
    return all(np.all((M >= 0) | (own & (at == CENTRE))) for at, M in plant.items())


def _held_on_host(plant: _Cells) -> _Cells:
    """The model, in float64, for a plant whose unit of time is the step."""
    import scipy.linalg

    A, n = plant[CENTRE], plant[CENTRE].shape[-1]
    both = np.zeros((*A.shape[:2], 2 * n, 2 * n))
    both[..., :n, :n], both[..., :n, n:] = A, np.eye(n)
    own, mean = np.split(scipy.linalg.expm(both)[..., :n, :], 2, -1)
    return {at: own if at == CENTRE else mean @ M for at, M in plant.items()}


def _fastest_patch(model: _Cells) -> tuple[slice, ...]:
    *grid, n, _ = model[CENTRE].shape
    x = np.random.default_rng(0).normal(size=(*grid, n))
    cells = max(_PATCH // n // (len(_WAVES) if 1 in grid else 1) ** 0.5, 4)
    rows = int(min(grid[0], max(cells**0.5, cells / grid[1])))
    sizes = rows, int(min(grid[1], cells / rows))
    for _ in range(_STEPS * (sizes != tuple(grid))):
        beside = np.pad(x, [(1, 1), (1, 1), (0, 0)])
        x = sum(
            np.einsum("knab,knb->kna", M, beside[1 + i :, 1 + j :][: grid[0], : grid[1]])
            for (i, j), M in model.items()
        )
        x = np.divide(x, np.abs(x).max() or 1)
    peak = np.unravel_index(np.abs(x).argmax(), x.shape)
    corner = np.clip(np.subtract(peak[:2], np.floor_divide(sizes, 2)), 0, np.subtract(grid, sizes))
    return tuple(slice(first, first + size) for first, size in zip(corner, sizes, strict=True))


def _matrices(blocks: _Cells, alike: list[bool]) -> Complex[np.ndarray, "waves states states"]:
    """Those of the whole patch, one for each wave along the axes on which cells are alike."""
    *grid, n, _ = blocks[CENTRE].shape
    both_ways = np.r_[_WAVES, -_WAVES[1:-1]] if all(alike) else _WAVES
    phases = np.array(
        [*itertools.product(_WAVES if alike[0] else [0], both_ways if alike[1] else [0])]
    )
    whole = 0
    for at, M in blocks.items():
        shifts = [
            np.eye(size, k=0 if same else k) for size, same, k in zip(grid, alike, at, strict=True)
        ]
        dense = np.einsum("cd,cab->cadb", np.kron(*shifts), M.reshape(-1, n, n))
        whole = whole + np.exp(1j * phases @ at)[:, None, None] * dense.reshape(len(dense) * n, -1)
    return np.real_if_close(whole)


def _grows_falsely(given: dict[str, Array], held: dict[str, Array], dt: Array) -> np.bool_:
    def cells(blocks: dict[str, Array], scale: float) -> _Cells:
        arrays = np.broadcast_arrays(*(np.asarray(M, float) for M in blocks.values()))
        whole = (scale * M.reshape((1,) * (5 - M.ndim) + M.shape) for M in arrays)
        return dict(zip(map(ON_STATES.__getitem__, blocks), whole, strict=True))

    plant, model = cells(given, float(dt)), cells(held, 1)
    if not all(np.isfinite(M).all() for M in model.values()) or _is_cooperative(plant):
        return np.False_
    # Of several times, the one with the strongest coupling stands for all.
    t = np.argmax(sum(np.abs(M).sum((1, 2, 3, 4)) for at, M in plant.items() if at != CENTRE))
    patch = _fastest_patch({at: M[t] for at, M in model.items()})
    alike = [size == 1 for size in plant[CENTRE].shape[1:3]]
    plant = {at: M[t][patch] for at, M in plant.items()}
    growth = np.abs(np.linalg.eigvals(_matrices(_held_on_host(plant), alike))).max(1)
    if growth.max() < 1 + _GROWTH:
        return np.False_
    rates = np.linalg.eigvals(_matrices(plant, alike)).real.max(1)
    # Where the plant grows in other waves, only a growth that outruns those is the model's fault.
    return np.any((rates < _GROWTH) & (np.log(growth + 1e-300) > max(rates.max(), 0) + _GROWTH))


def stable_dt(dt: Float[Array, ""], plant: Dynamics, held: Dynamics) -> Float[Array, ""]:
    """`dt`, or an error if `held`, the explicit model at that dt, grows and `plant` does not."""
    names = [name for name in ON_STATES if getattr(plant, name) is not None]
    if names == ["A"]:
        return dt
    blocks = [{name: getattr(part, name) for name in names} for part in (plant, held)]
    given = jax.lax.stop_gradient((blocks[0], blocks[1], dt))
    if not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(given)):
        if _grows_falsely(*given):
            raise ValueError(_UNSTABLE.format(f"{float(given[-1]):g}"))
        return dt
    flag = jax.ShapeDtypeStruct((), jnp.bool_)
    grows = jax.pure_callback(_grows_falsely, flag, *given, vmap_method="sequential")
    return eqx.error_if(dt, grows, _UNSTABLE.format("one"))


_TERMS = 14  # of the Taylor series, which is exact to rounding below a norm of 1/2
_MAX_SQUARINGS = 40
_HOLD = "zero_order_hold"
# The share of the derivative that each implicit method takes at the end of a step.
_THETA = {"backward_euler": 1.0, "crank_nicolson": 0.5}


def _exponential(A: Float[Array, "... n n"]) -> tuple[Array, Array]:
    """exp(A), and the integral of exp(A s) over 0..1, by scaling and squaring.

    Plain products serve here where `jax.scipy.linalg.expm` would need a batched LAPACK solve.
    """
    M = jnp.moveaxis(A.reshape(-1, 1, *A.shape[-2:]), (0, 1), (-2, -1))
    norm = lax.stop_gradient(largest(jnp.sum(jnp.abs(M), 0, keepdims=True), 1, keepdims=True))
    squarings = jnp.maximum(jnp.ceil(jnp.log2(2 * norm)), 0)
    M = jnp.where(squarings <= _MAX_SQUARINGS, M * 0.5**squarings, jnp.nan)
    eye = vary(jnp.broadcast_to(identity(M), M.shape), like=M)
    orders = jnp.arange(_TERMS + 1, 1, -1, dtype=M.dtype)
    mean = lax.scan(lambda mean, k: (eye + matmul(M, mean) / k, None), eye, orders)[0]

    # Carrying exp(M) - I keeps the slow modes of a stiff system from rounding away.
    def double(pair: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        growth, mean = pair
        mean = jnp.where(k < squarings, mean + 0.5 * matmul(growth, mean), mean)
        return (jnp.where(k < squarings, 2 * growth + matmul(growth, growth), growth), mean), None

    counts = jnp.arange(_MAX_SQUARINGS, dtype=M.dtype)
    growth, mean = lax.scan(double, (matmul(M, mean), mean), counts)[0]
    growth, mean = (
        jnp.moveaxis(X, (-2, -1), (0, 1)).reshape(A.shape) for X in (eye + growth, mean)
    )
    return growth, mean


def discretise(
    dynamics: Dynamics, dt: Float[ArrayLike, ""], *, method: str | None = None
) -> Dynamics:
    """From continuous-time blocks to discrete ones. The result is differentiable, in `dt` too.

    "zero_order_hold" integrates each cell exactly, holding its input, offset and neighbours over a
    step. It is accurate when `dt` is short beside the coupling's time scale. It is the default, but
    unless it is named, a `dt` at which the model would grow although the plant does not is refused.

    The other two give implicit dynamics, which are stable at any `dt` if the continuous grid is.
    With them an `E` multiplies dx/dt, and a row of zeros in it is an algebraic equation.

    Args:
        dynamics: The blocks of dx/dt = A x + B u + offset + the neighbours' terms.
        dt: The sample time.
        method: "zero_order_hold", "backward_euler" or "crank_nicolson".
    """
    check_type("dynamics", dynamics, Dynamics)
    if method not in (None, *(methods := (_HOLD, *_THETA))):
        raise ValueError(f"method: expected one of {methods}, got {method!r}.")
    dynamics, step = dataclasses.replace(dynamics), as_sample_time(dt)
    if method in _THETA:
        return _theta_method(dynamics, step, _THETA[method])
    if dynamics._is_implicit:
        raise ValueError(
            f"method: expected one of {methods[1:]} for dynamics that have an E, got {method!r}."
        )
    if method is None:
        step = stable_dt(step, dynamics, _held(dynamics, step))
    return _held(dynamics, step)


def _as_matrices(dynamics: Dynamics) -> dict[str, Array]:
    """Its arrays, checked against each other. The offset is a column."""
    n, given = dynamics.A.shape[-1], {k: v for k, v in vars(dynamics).items() if v is not None}
    if (offset := given.get("offset")) is not None:
        offset = jnp.atleast_1d(offset)
        given["offset"] = (offset.repeat(n, -1) if offset.shape[-1] == 1 else offset)[..., None]
    cells = ()
    for name, value in given.items():
        try:
            cells = jnp.broadcast_shapes(cells, value.shape[:-2])
            if value.ndim not in (2, 4, 5) or value.shape[-2] != n:
                raise ValueError("a matrix has 2, 4 or 5 axes, and n rows")
            if name in (*ON_STATES, *ON_NEXT) and value.shape[-1] != n:
                raise ValueError("it is not square")
        except ValueError as error:
            raise ValueError(
                f"{name}: expected a shared, per-cell or time-varying shape that goes with A "
                f"{dynamics.A.shape}, got {getattr(dynamics, name).shape}."
            ) from error
    return given


def _as_dynamics(blocks: dict[str, Array]) -> Dynamics:
    return Dynamics(**{name: M[..., 0] if name == "offset" else M for name, M in blocks.items()})


@compiled
def _held(dynamics: Dynamics, step: Float[Array, ""]) -> Dynamics:
    given = _as_matrices(dynamics)
    A, mean = _exponential(given.pop("A") * step)

    def held(M: Array) -> Array:
        return jnp.einsum("...ab,...bc->...ac", mean * step, M, precision="highest")

    return _as_dynamics(jax.tree.map(held, given) | {"A": A})


def _in_one_rank(*arrays: Array) -> list[Array]:
    return [lax.broadcast_to_rank(array, max(a.ndim for a in arrays)) for array in arrays]


def _extrapolation(A: dict[str, Blocks], E: dict[str, Blocks]) -> tuple[Blocks, Array]:
    """P, such that the state in the middle of a step is x[t+1] - P (x[t+1] - x[t]) / 2.

    P drops the algebraic states, whose values at t went with the last input. Where the cell's own
    algebraic equations give them, it finds their change from those, which then hold at t+1. Else it
    leaves them at their values in the middle. Also returns which rows are algebraic.
    """
    own, eye = E["E"], identity(E["E"])
    rows = total(jnp.abs(M).sum(2, keepdims=True) for M in E.values()) == 0
    used = (jnp.roll(jnp.abs(M).sum(1, keepdims=True), ON_NEXT[k], (-2, -1)) for k, M in E.items())
    columns = total(used) == 0
    linked = total(jnp.abs(M).sum(2, keepdims=True) * (k != "A") for k, M in A.items()) > 0

    def solved(M: Blocks, right: Blocks, wanted: Array, otherwise: Blocks) -> Blocks:
        wanted &= pivoted_inverse(lax.stop_gradient(M))[1] > jnp.finfo(M.dtype).eps ** 0.75
        return jnp.where(wanted, matmul(inverse_of(jnp.where(wanted, M, eye)), right), otherwise)

    def count(flags: Array) -> Array:
        return jnp.sum(flags, (1, 2), keepdims=True)

    # If E mixes the states, the algebraic ones are the directions that it maps to zero.
    gram = matmul(own, transpose(own)) + jnp.where(rows, eye, 0)
    mixed = count(rows) > count(columns)
    P = matmul(transpose(own), solved(gram, own, mixed, 0 * own))
    P = jnp.where(mixed & (count(P != 0) > 0), P, jnp.where(columns, 0, eye))
    local = (count(rows) > 0) & (count(rows & linked) == 0)
    return solved(jnp.where(rows, A["A"], own), own, local, P), rows


def _earlier_terms(given: dict[str, Array]) -> dict[str, Array]:
    """Crank-Nicolson's blocks on the state at t, less E and over dt / 2."""
    if not given.keys() & ON_NEXT:
        return {name: given[name] for name in ON_STATES if name in given}
    rank = max(given[name].ndim for name in (*ON_STATES, *ON_NEXT) if name in given)
    blocks = {name: moved_last(lax.broadcast_to_rank(M, 5)) for name, M in given.items()}
    A, E = ({k: blocks[k] for k in side if k in blocks} for side in (ON_STATES, ON_NEXT))
    P, algebraic = _extrapolation(A, {"E": identity(A["A"])} | E)
    theirs = {k: jnp.roll(P, (-ON_STATES[k][0], -ON_STATES[k][1]), (-2, -1)) for k in A}
    earlier = {name: matmul(M, theirs[name]) for name, M in A.items()}
    # An equation among differential states alone holds at t+1, or an error in it would never decay.
    missed = total(jnp.abs(A[k] - earlier[k]).sum(2, keepdims=True) for k in A)
    kept = total(jnp.abs(M).sum(2, keepdims=True) for M in earlier.values())
    small = jnp.finfo(P.dtype).eps ** 0.75 * (missed + kept)
    at_the_end = algebraic & (jnp.minimum(missed, kept) <= small)
    earlier = {name: grid_first(jnp.where(at_the_end, 0, M)) for name, M in earlier.items()}
    return {name: M.reshape(M.shape[5 - rank :]) for name, M in earlier.items()}


@compiled
def _theta_method(dynamics: Dynamics, step: Float[Array, ""], theta: float) -> Dynamics:
    given = _as_matrices(dynamics)
    blocks = {name: M * step for name, M in given.items() if name not in (*ON_STATES, *ON_NEXT)}
    terms = _earlier_terms(given) if theta < 1 else {}
    given.setdefault("E", jnp.eye(dynamics.A.shape[-1], dtype=bool) + 0 * step)
    for right, left in zip(ON_STATES, ON_NEXT, strict=True):
        if right not in given and left not in given:
            continue
        zero = 0 * given[right if right in given else left]
        parts = given.get(right, zero), given.get(left, zero), terms.get(right, zero)
        A, E, earlier = _in_one_rank(*parts)
        earlier = (1 - theta) * step * earlier
        blocks[left] = E - (step * A - earlier)
        if theta < 1 or left in given:
            blocks[right] = E + earlier
    return _as_dynamics(blocks)
