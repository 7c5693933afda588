"""A user's functions of one cell: checked, and traced as they are now."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._grid.traced import Traced, trace


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"


def traced_cell(
    name: str, function: Callable, arguments: dict[str, Any], shape: tuple[int, ...]
) -> Traced:
    """`function`, which takes these arguments in order and returns an array of this shape."""
    call = f"{name}({', '.join(arguments)})"
    dtype, found = arguments["x"].dtype, []

    def checked(*values: Any) -> Array:
        found.append(value := jnp.asarray(function(*values)))
        return value if jnp.iscomplexobj(value) else value.astype(dtype)

    try:
        traced = trace(checked, tuple(arguments.values()))
    except Exception as error:
        raise TypeError(
            f"{name}: expected a function that JAX can trace, but {call} raised "
            f"{_first_line(error)} Use jax.numpy, and jnp.where in place of a Python `if`."
        ) from error
    value = found[0]
    if value.shape != shape or not jnp.issubdtype(jnp.result_type(value, 0.0), jnp.floating):
        hint = " Sum its terms." if value.shape and not shape else ""
        raise ValueError(
            f"{name}: expected {call} to return real numbers of shape {shape}, got {value.dtype} "
            f"of shape {value.shape}.{hint}"
        )
    return traced


def check_differentiable(name: str, function: Traced, count: int) -> None:
    """Whether it has two derivatives in its first `count` arguments."""
    types = function.argument_types

    def second(point: list[Array], data: list[Array]) -> Any:
        gradient = jax.grad(lambda point: jnp.sum(function(*point, *data)))
        return jax.jvp(gradient, (point,), (point,))

    try:
        jax.eval_shape(second, types[:count], types[count:])
    except Exception as error:
        raise TypeError(
            f"{name}: expected a function that JAX can differentiate twice, once in reverse mode, "
            f"but that raised {_first_line(error)}"
        ) from error
