"""A user's functions of one cell: checked, and traced as they are now."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._grid.stencil import LINKS, NEIGHBOURS
from .._grid.traced import Traced, trace


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"


def _as_passed(arguments: dict[str, Any], unread: tuple[str, ...]) -> dict[str, Any]:
    """From the order of `Functions` to the one in which users' functions take them."""
    passed = {k: a for k, a in arguments.items() if k not in (*LINKS, "v", *unread)}
    for side, link in zip(NEIGHBOURS, LINKS, strict=True):
        if link in arguments:
            passed[side] = passed[side], arguments[link]
    return passed | {k: arguments[k] for k in arguments.keys() & {"v"}}


def traced_cell(
    name: str,
    function: Callable,
    arguments: dict[str, Any],
    shape: tuple[int, ...] | None,
    unread: tuple[str, ...] = (),
) -> Traced:
    """`function`, which returns an array of this shape, or any vector if that is `None`.

    The result takes all the `arguments` in order, though `function` is not given those `unread`.
    """
    call = f"{name}({', '.join(_as_passed(arguments, unread))})"
    dtype, found = arguments["x"].dtype, []

    def checked(*values: Any) -> Array:
        passed = _as_passed(dict(zip(arguments, values, strict=True)), unread)
        found.append(value := jnp.asarray(function(*passed.values())))
        return value if jnp.iscomplexobj(value) else value.astype(dtype)

    try:
        traced = trace(checked, tuple(arguments.values()))
    except Exception as error:
        raise TypeError(
            f"{name}: expected a function that JAX can trace, but {call} raised "
            f"{_first_line(error)} Use jax.numpy, and jnp.where in place of a Python `if`."
        ) from error
    value = found[0]
    fits = value.shape == shape if shape is not None else value.ndim == 1 and value.size > 0
    if not fits or not jnp.issubdtype(jnp.result_type(value, 0.0), jnp.floating):
        hint = " Sum its terms." if value.shape and shape == () else ""
        hint += " For one output, write y[None]." if shape is None and not value.shape else ""
        wanted = "(p,)" if shape is None else shape
        raise ValueError(
            f"{name}: expected {call} to return real numbers of shape {wanted}, got {value.dtype} "
            f"of shape {value.shape}.{hint}"
        )
    return traced


def check_differentiable(name: str, function: Traced, leaves: int) -> None:
    """Whether it has two derivatives in its vectors, which so many `leaves` of data follow."""
    types = function.argument_types
    count = len(types) - leaves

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
