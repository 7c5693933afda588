"""A user's functions of one cell: their time steps, their checks, and their traces."""

import inspect
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float

from .._jax.control import vary, varying_axes
from .._jax.traced import Traced, trace
from .._jax.trees import with_fields, working_dtype
from .._linalg.blocks import largest
from .._nlp.functions import WithMass
from .._topology.grid import NEIGHBOURS
from .parts import LINKS, Cost, Data, shared_size
from .shapes import as_count, as_real, as_sample_time, optional_real
from .stages import each_output, shaped_like


class RungeKutta(eqx.Module):
    """A cell's next state, by the classical fourth-order method. It is a `GridNLP`'s `dynamics`.

    The input and the neighbours' states are held over the whole step, as in `discretise`. So the
    coupling between cells is only of first order in `dt`, however many substeps there are.

    Attributes:
        derivative: Returns dx/dt, from the arguments that `dynamics` takes.
        dt: The sample time. The result is differentiable in it.
        substeps: The Runge-Kutta steps in one sample time. A fast cell needs several.
    """

    derivative: Callable[..., Any]
    dt: Float[Array, ""]
    substeps: int = eqx.field(static=True)

    def __init__(
        self, derivative: Callable[..., Any], dt: Float[ArrayLike, ""], *, substeps: int = 1
    ):
        if not callable(derivative):
            raise TypeError(f"derivative: expected a function, got {type(derivative).__name__}.")
        self.derivative = derivative
        self.dt = as_sample_time(dt)
        self.substeps = as_count("substeps", substeps)

    def __call__(self, x: Float[Array, " n"], *held: Any, **sides: Any) -> Float[Array, " n"]:
        h = jnp.asarray(self.dt / self.substeps, x.dtype)

        def slope(x: Array) -> Array:
            if (value := jnp.asarray(self.derivative(x, *held, **sides), x.dtype)).shape != x.shape:
                raise ValueError(
                    f"derivative: expected it to return shape {x.shape}, got {value.shape}."
                )
            return value

        def advance(x: Array, _: None = None) -> tuple[Array, None]:
            first = slope(x)
            second = slope(x + h / 2 * first)
            third = slope(x + h / 2 * second)
            return x + h / 6 * (first + 2 * second + 2 * third + slope(x + h * third)), None

        return (advance(x) if self.substeps == 1 else lax.scan(advance, x, length=self.substeps))[0]


class Implicit(eqx.Module):
    """An implicit step of the whole coupled grid. It is a `GridNLP`'s `dynamics`.

    (x[t+1] - x[t]) / dt is `theta` times `derivative` at the states of t+1, plus `1 - theta` times
    it at those of t. Both get the input and the forecast of t.

    Attributes:
        derivative: Returns dx/dt, from the arguments that `dynamics` takes.
        dt: The sample time. The result is differentiable in it.
        theta: A Python number from 0 to 1. 1 is backward Euler, and 0.5 is Crank-Nicolson.
        mass: A factor on dx/dt, `(n,)` or `(n, n)`; or `None`. A row of zeros makes that row of
            `derivative` an algebraic equation, which holds at t+1, and needs `theta=1`.
    """

    derivative: Callable[..., Any]
    dt: Float[Array, ""]
    theta: float = eqx.field(static=True)
    mass: Float[Array, "..."] | None = None

    def __init__(
        self,
        derivative: Callable[..., Any],
        dt: Float[ArrayLike, ""],
        theta: float = 1.0,
        *,
        mass: Data | None = None,
    ):
        if not callable(derivative):
            raise TypeError(f"derivative: expected a function, got {type(derivative).__name__}.")
        if not isinstance(theta, numbers.Real) or not 0 <= float(theta) <= 1:
            raise ValueError(f"theta: expected a Python number from 0 to 1, got {theta!r}.")
        self.derivative, self.dt, self.theta = derivative, as_sample_time(dt), float(theta)
        self.mass = optional_real("mass", mass)
        if (
            theta < 1
            and mass is not None
            and not any(isinstance(a, Tracer) for a in jax.tree.leaves(mass))
        ):
            rows = np.atleast_1d(mass).reshape(len(np.atleast_1d(mass)), -1)
            if not rows.any(1).all():
                raise ValueError(
                    f"theta: expected 1 with a row of zeros in mass, got {theta}. The earlier half "
                    "of the step would read algebraic states that went with the last input."
                )


class Halves(NamedTuple):
    """x[t+1] is `leaving` at the states of t, plus `arriving` at those of t+1."""

    leaving: Traced
    arriving: Traced | None = None

    @staticmethod
    def of(dynamics: "Traced | Halves") -> "Halves":
        return dynamics if isinstance(dynamics, Halves) else Halves(dynamics)


def _halves_with_mass(step: Implicit, mass: Array, derivative: Traced, types: tuple) -> Halves:
    """Each row is divided by its largest mass, so that it is in the units of a state."""
    (n,), dtype = types[0].shape, types[0].dtype
    if mass.shape not in [(n,), (n, n)]:
        raise ValueError(f"mass: expected shape ({n},) or ({n}, {n}), got {mass.shape}.")
    mass = (jnp.diag(mass) if mass.ndim == 1 else mass).astype(dtype)
    size = largest(jnp.abs(mass), 1)
    algebraic, size = size == 0, jnp.where(size == 0, 1, size)
    mass, dt = mass / size[:, None], jnp.asarray(step.dt, dtype) / size

    def leaving(x: Array, *rest: Array) -> Array:
        if step.theta == 1:
            return mass @ x
        # A mass that is traced has not been checked for rows of zeros.
        return mass @ x + jnp.where(algebraic, jnp.nan, 1 - step.theta) * dt * derivative(x, *rest)

    def arriving(x: Array, *rest: Array) -> Array:
        return x - mass @ x + jnp.where(algebraic, 1, step.theta * dt) * derivative(x, *rest)

    later = WithMass(**vars(trace(arriving, types)), mass=lax.stop_gradient(mass))
    return Halves(trace(leaving, types), later)


def halves(step: Implicit, derivative: Traced, types: list[jax.ShapeDtypeStruct]) -> Halves:
    """`types` are those of the traced derivative's arguments."""
    if step.mass is not None:
        return _halves_with_mass(step, as_real("mass", step.mass), derivative, (*types,))

    def change(share: float, x: Array, *rest: Array) -> Array:
        return jnp.asarray(share * step.dt, x.dtype) * derivative(x, *rest)

    def leaving(x: Array, *rest: Array) -> Array:
        return x if step.theta == 1 else x + change(1 - step.theta, x, *rest)

    def arriving(x: Array, *rest: Array) -> Array:
        return change(step.theta, x, *rest)

    return Halves(trace(leaving, (*types,)), trace(arriving, (*types,)) if step.theta else None)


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
        return [inspect.Parameter("arguments", inspect.Parameter.VAR_POSITIONAL)]


class ArgumentsError(TypeError):
    """A user's function does not take the arguments that it is given."""


def _takes(parameters: list[inspect.Parameter], arguments: dict, keywords: dict) -> bool:
    try:
        inspect.Signature(parameters).bind(*arguments, **keywords)
    except TypeError:
        return False
    return True


def called(name: str, function: Callable, arguments: dict[str, Any], **keywords: Any) -> Any:
    """`function(*arguments.values(), **keywords)`. If it cannot take those, it is told them."""
    try:
        return function(*arguments.values(), **keywords)
    except TypeError as error:
        if _takes(parameters := _parameters(function), arguments, keywords):
            raise
        wanted = ", ".join([*arguments, *(f"{key}={key}" for key in keywords)])
        found = ", ".join(str(a.replace(annotation=a.empty, default=a.empty)) for a in parameters)
        raise ArgumentsError(
            f"{name}: expected a function that can be called as {name}({wanted}); got one that "
            f"takes ({found})."
        ) from error


def with_sides_by_name(name: str, function: Callable, names: Sequence[str]) -> Callable:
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
    order = [key for key in names if key not in (*places, *keywords)]
    for side, place in places.items():
        order.insert(place, side)

    def call(*values: Any) -> Any:
        given = dict(zip(names, values, strict=True))
        return called(
            name, function, {k: given[k] for k in order}, **{k: given[k] for k in keywords}
        )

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
    call, function = f"{name}({', '.join(names)})", with_sides_by_name(name, function, names)
    dtype, found = arguments["x"].dtype, []

    def checked(*values: Any) -> Array:
        passed = _as_passed(dict(zip(arguments, values, strict=True)), unread)
        found.append(jax.typeof(value := jnp.asarray(function(*passed.values()))))
        return value if jnp.iscomplexobj(value) else value.astype(dtype)

    try:
        traced = trace(checked, tuple(arguments.values()))
    except ArgumentsError:
        raise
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


def one_cell(name: str, tree: Any, sizes: dict[str, int]) -> Any:
    """The types of what a function gets of it."""

    def item(path: tuple, leaf: Array) -> jax.ShapeDtypeStruct:
        shape = jnp.shape(leaf)
        fits = [size in (1, full) for size, full in zip(shape, sizes.values(), strict=False)]
        if len(fits) < len(sizes) or not all(fits):
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)}: expected shape ({', '.join(sizes)}, ...) = "
                f"({', '.join(map(str, sizes.values()))}, ...), in which any of those may be 1; "
                f"got {shape}."
            )
        return jax.ShapeDtypeStruct(shape[len(sizes) :], leaf.dtype)

    return jax.tree.map_with_path(item, tree)


def varying_like(types: dict[str, Any], others: Any) -> dict[str, Any]:
    """Inside a user's `shard_map`, these types as they are beside `others`."""
    if not varying_axes(others):
        return types
    zeros = jax.tree.map(jnp.zeros_like, types)
    varied = jax.eval_shape(lambda: vary(zeros, like=others))
    return {key: varied[key] for key in types}


def _output_names(problem: Any) -> dict[str, Any]:
    """Each of its outputs, by the name of its function."""
    shown = "outputs[{}].function" if isinstance(problem.outputs, tuple) else "outputs.function"
    return {shown.format(index): part for index, part in enumerate(each_output(problem.outputs))}


def named_functions(problem: Any) -> dict[str, Any]:
    named = problem._functions._asdict()
    if (arriving := named.pop("arriving")) is not None:
        named["dynamics"] = arriving
    needed = ["dynamics", *["cost"] * (not isinstance(problem.cost, Cost))]
    named |= zip(_output_names(problem), named.pop("outputs"), strict=True)
    return {name: f for name, f in named.items() if f is not None or name in needed}


def traced_functions(problem: Any, states: tuple[Array, ...], more_data: Any) -> dict[str, Any]:
    """The fields that hold functions, with those traced."""
    dtype, (K, N) = working_dtype((problem, more_data), *states), problem.grid
    x, u = (jax.ShapeDtypeStruct((size,), dtype) for size in (problem.states, problem.inputs))
    data = {
        name: one_cell(name, tree, times | {"K": K, "N": N})
        for name, times in [("cell_data", {}), ("forecast", {"T": problem.horizon})]
        if (tree := getattr(problem, name)) is not None
    }
    v = {"v": jax.ShapeDtypeStruct((shared_size(problem.shared),), dtype)} if problem.shared else {}
    around = {"x": x, "u": u} | dict.fromkeys(NEIGHBOURS, x)
    moving = around | dict.fromkeys(LINKS if problem.neighbour_inputs else (), u) | v
    kinds = {
        "dynamics": (moving, x.shape),
        "cost": ({"x": x, "u": u} | v, ()),
        "final_cost": ({"x": x}, ()),
    }
    outputs = _output_names(problem)
    kinds |= {
        name: (moving, None) if getattr(part, "inputs", False) else (around, None, ("u",))
        for name, part in outputs.items()
    }

    def traced_beside(others: Any) -> dict[str, Traced | Halves]:
        found = {}
        for name, function in named_functions(problem).items():
            vectors, *result = kinds[name]
            types = varying_like(vectors | data, others)
            if name == "dynamics" and isinstance(function, Implicit):
                derivative = traced_cell("derivative", function.derivative, types, *result)
                found[name] = halves(function, derivative, jax.tree.leaves(list(types.values())))
            elif callable(function):
                found[name] = traced_cell(name, function, types, *result)
            else:
                raise TypeError(f"{name}: expected a function, got {type(function).__name__}.")
        return found

    found: dict[str, Any] = traced_beside(known := (problem, states, more_data))
    # Under `shard_map`, a function that differs between devices makes its own arguments differ.
    if varying_axes(found) - varying_axes(known):
        found = traced_beside((known, found))
    parts = [with_fields(y, function=found.pop(k)) if k in found else y for k, y in outputs.items()]
    return found | {"outputs": shaped_like(problem.outputs, parts)}
