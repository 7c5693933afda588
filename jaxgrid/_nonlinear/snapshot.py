"""Trace all of a `GridNLP`'s functions, each with the arguments that the problem gives it."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._grid.loops import vary, varying_axes
from .._grid.stencil import LINKS, NEIGHBOURS
from .._grid.traced import Traced
from .._grid.trees import with_fields
from .._problem.parts import Cost
from .._problem.precision import working_dtype
from .._problem.shared import shared_size
from .._problem.table import each_output, shaped_like
from .functions import traced_cell
from .theta import Halves, Implicit, halves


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
