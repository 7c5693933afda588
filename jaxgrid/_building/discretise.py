"""From continuous-time blocks to discrete ones."""

import jax.numpy as jnp
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float

from .._grid.blocks import identity, largest, matmul
from .._grid.loops import vary
from .._grid.programs import compiled
from .._problem.parts import Dynamics
from .._problem.shapes import as_real, check_type

_TERMS = 14  # of the Taylor series, which is exact to rounding below a norm of 1/2
_MAX_SQUARINGS = 40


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


def discretise(dynamics: Dynamics, dt: Float[ArrayLike, ""]) -> Dynamics:
    """Discretise each cell exactly, holding its input, offset and neighbours over a step.

    Holding the neighbours keeps the five-point structure, and is accurate when `dt` is short
    beside the coupling's time scale. The result is differentiable, in `dt` too.

    Args:
        dynamics: The blocks of dx/dt = A x + B u + offset + the neighbours' terms.
        dt: The sample time.
    """
    check_type("dynamics", dynamics, Dynamics)
    return _discretised(dynamics, as_sample_time(dt))


def as_sample_time(dt: Float[ArrayLike, ""]) -> Float[Array, ""]:
    step = as_real("dt", dt)
    if step.ndim or not (isinstance(dt, Tracer) or 0 < float(dt) < jnp.inf):  # pyright: ignore
        raise ValueError(f"dt: expected one positive number, got {dt!r}.")
    return step


@compiled
def _discretised(dynamics: Dynamics, step: Float[Array, ""]) -> Dynamics:
    A, mean = _exponential(dynamics.A * step)
    n = A.shape[-1]

    def held(name: str, value: Array) -> Array:
        if name == "offset":
            value = (value if value.ndim else jnp.full(n, value))[..., None]
        try:
            if value.ndim not in (2, 4, 5) or dynamics.A.ndim not in (2, 4, 5):
                raise ValueError("a matrix has 2, 4 or 5 axes")
            product = jnp.einsum("...ab,...bc->...ac", mean * step, value, precision="highest")
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name}: expected a shared, per-cell or time-varying shape that goes with A "
                f"{dynamics.A.shape}, got {getattr(dynamics, name).shape}."
            ) from error
        return product[..., 0] if name == "offset" else product

    given = {k: v for k, v in vars(dynamics).items() if k != "A" and v is not None}
    return Dynamics(A, **{name: held(name, value) for name, value in given.items()})
