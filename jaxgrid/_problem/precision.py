"""Which precision a problem is solved in."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike


def is_weak(array: ArrayLike) -> bool:
    """Whether it takes on the precision of what it is combined with, as a Python number does."""
    return jax.typeof(array).weak_type


def working_dtype(data: Any, *states: ArrayLike) -> Any:
    """JAX's promotion of a problem's arrays and the states given to it, and at least float32.

    The problem's scalars do not count beside its arrays. Equinox's files do not record that they
    were Python numbers, and a problem must solve the same once it is loaded.
    """
    leaves = filter(eqx.is_array_like, jax.tree.leaves(data))
    leaves = [a for a in leaves if jnp.issubdtype(jnp.result_type(a), jnp.floating)]
    arrays = [a for a in leaves if jnp.ndim(a) and not is_weak(a)]
    with jax.numpy_dtype_promotion("standard"):
        return jnp.promote_types(jnp.result_type(0.0, *(arrays or leaves), *states), jnp.float32)


def strongly_typed(data: Any, *states: Array) -> tuple[Array, ...]:
    """`states`, with the type that they will have once they have passed through the problem.

    Otherwise a loop that starts from `jnp.full(shape, 1.0)` would compile for both.
    """
    if not any(map(is_weak, states)):
        return states
    dtype = working_dtype(data, *states)
    return tuple(lax.convert_element_type(a, dtype) if is_weak(a) else a for a in states)
