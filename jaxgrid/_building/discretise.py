"""From continuous-time blocks to discrete ones."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._grid.blocks import identity, largest, matmul, total
from .._grid.loops import vary
from .._grid.programs import compiled
from .._problem.parts import Dynamics
from .._problem.shapes import as_sample_time, check_type
from .._problem.stages import ON_NEXT, ON_STATES

_TERMS = 14  # of the Taylor series, which is exact to rounding below a norm of 1/2
_MAX_SQUARINGS = 40
_DEFAULT = "zero_order_hold"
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
    dynamics: Dynamics, dt: Float[ArrayLike, ""], *, method: str = "zero_order_hold"
) -> Dynamics:
    """From continuous-time blocks to discrete ones. The result is differentiable, in `dt` too.

    The default method integrates each cell exactly, holding its input, offset and neighbours over
    a step. It is accurate when `dt` is short beside the coupling's time scale. With a longer `dt`
    it can make a stable grid unstable, as it does a lattice of lightly damped springs.

    The other two give implicit dynamics, which are stable at any `dt` if the continuous grid is.
    With them an `E` multiplies dx/dt, and a row of zeros in it is an algebraic equation, which
    holds at t+1.

    Args:
        dynamics: The blocks of dx/dt = A x + B u + offset + the neighbours' terms.
        dt: The sample time.
        method: "zero_order_hold", "backward_euler" or "crank_nicolson".
    """
    check_type("dynamics", dynamics, Dynamics)
    if method not in (methods := (_DEFAULT, *_THETA)):
        raise ValueError(f"method: expected one of {methods}, got {method!r}.")
    if method in _THETA:
        return _theta_method(dynamics, as_sample_time(dt), _THETA[method])
    if dynamics._is_implicit:
        raise ValueError(
            f"method: expected one of {methods[1:]} for dynamics that have an E, got {method!r}."
        )
    return _held(dynamics, as_sample_time(dt))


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


@compiled
def _theta_method(dynamics: Dynamics, step: Float[Array, ""], theta: float) -> Dynamics:
    given = _as_matrices(dynamics)
    blocks = {name: M * step for name, M in given.items() if name not in (*ON_STATES, *ON_NEXT)}
    given.setdefault("E", jnp.eye(dynamics.A.shape[-1], dtype=bool) + 0 * step)
    masses = [jnp.abs(M).sum(-1, keepdims=True) for name, M in given.items() if name in ON_NEXT]
    algebraic = total(_in_one_rank(*masses)) == 0
    for right, left in zip(ON_STATES, ON_NEXT, strict=True):
        if right not in given and left not in given:
            continue
        zero = 0 * given[right if right in given else left]
        A, E = _in_one_rank(given.get(right, zero) * step, given.get(left, zero))
        earlier = 0
        if theta < 1:
            A, E, rows = _in_one_rank(A, E, algebraic)
            earlier = jnp.where(rows, 0, (1 - theta) * A)
        blocks[left] = E - (A - earlier)
        if theta < 1 or left in given:
            blocks[right] = E + earlier
    return _as_dynamics(blocks)
