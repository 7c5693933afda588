"""From continuous-time blocks to discrete ones."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._grid.blocks import Blocks, identity, largest, matmul, total, transpose
from .._grid.inverse import inverse_of, pivoted_inverse
from .._grid.loops import vary
from .._grid.programs import compiled
from .._problem.parts import Dynamics
from .._problem.shapes import as_sample_time, check_type
from .._problem.stages import ON_NEXT, ON_STATES, grid_first, moved_last
from .stability import stable_dt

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
