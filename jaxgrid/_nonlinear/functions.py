"""A user's functions of one cell: checked, and traced as they are now."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._grid.stencil import LINKS, NEIGHBOURS
from .._grid.traced import Traced, trace
from .runge_kutta import RungeKutta


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"


def _as_passed(arguments: dict[str, Any], unread: tuple[str, ...]) -> dict[str, Any]:
    """From the order of `Functions` to the one in which users' functions take them."""
    passed = {k: a for k, a in arguments.items() if k not in (*LINKS, "v", *unread)}
    for side, link in zip(NEIGHBOURS, LINKS, strict=True):
        if link in arguments:
            passed[side] = passed[side], arguments[link]
    return passed | {k: arguments[k] for k in arguments.keys() & {"v"}}


def _parameters(function: Callable) -> list[inspect.Parameter]:
    if isinstance(function, RungeKutta):
        return _parameters(function.derivative)
    try:
        return list(inspect.signature(function).parameters.values())
    except ValueError:  # as for a built-in function
        return []


def with_sides_by_name(function: Callable, names: Sequence[str]) -> Callable:
    """`function`, for arguments that come in the order of `names`.

    A parameter that is called west, east, north or south gets that neighbour, wherever it stands.
    The other parameters get the other arguments in turn.
    """
    places, keywords = {}, []
    for place, each in enumerate(_parameters(function)):
        if each.name in NEIGHBOURS and each.name in names:
            if each.kind == each.KEYWORD_ONLY and each.default is each.empty:
                keywords.append(each.name)
            elif each.kind <= each.POSITIONAL_OR_KEYWORD and place < len(names):
                places[each.name] = place
    order = [name for name in names if name not in (*places, *keywords)]
    for name, place in places.items():
        order.insert(place, name)

    def call(*values: Any) -> Any:
        given = dict(zip(names, values, strict=True))
        return function(*(given[name] for name in order), **{k: given[k] for k in keywords})

    return call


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
    names = list(_as_passed(arguments, unread))
    call, function = f"{name}({', '.join(names)})", with_sides_by_name(function, names)
    dtype, found = arguments["x"].dtype, []

    def checked(*values: Any) -> Array:
        passed = _as_passed(dict(zip(arguments, values, strict=True)), unread)
        found.append(jax.typeof(value := jnp.asarray(function(*passed.values()))))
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
    if not fits or jnp.issubdtype(value.dtype, jnp.complexfloating):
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
