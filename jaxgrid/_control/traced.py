"""A user's function as an argument of a jitted one.

`jit` knows a function by its identity. It would miss a change in what the function closes over, and
compile again for a new function that does the same. A `Traced` is known by the operations that it
performs, and the arrays that it closes over are its leaves.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import Literal
from jaxtyping import Array

from .._grid.trees import is_traced


@dataclasses.dataclass(frozen=True)
class _Operations:
    fingerprint: Hashable
    structure: Any  # of the result
    jaxpr: Any = dataclasses.field(compare=False)


@dataclasses.dataclass(frozen=True)
class _ByIdentity:
    identity: int
    value: Any = dataclasses.field(compare=False)  # which keeps the identity from being reused


class Traced(eqx.Module):
    arrays: list[Array]
    operations: _Operations = eqx.field(static=True)

    @property
    def has_effects(self) -> bool:
        return bool(self.operations.jaxpr.effects)

    def __call__(self, *arguments: Array) -> Any:
        leaves = eval_jaxpr(self.operations.jaxpr, self.arrays, *arguments)
        return self.operations.structure.unflatten(leaves)


def _of_jaxpr(jaxpr: Any, rules: bool) -> Hashable:
    numbers = {}

    def atom(variable: Any) -> Hashable:
        if isinstance(variable, Literal):
            return variable.aval, np.asarray(variable.val).tobytes()
        return variable.aval, numbers.setdefault(variable, len(numbers))

    def equation(eqn: Any) -> Hashable:
        parameters = eqn.params
        # A custom derivative rule is a new object at each trace, and idle unless it is used.
        if not rules and eqn.primitive.name.startswith(("custom_jvp_call", "custom_vjp_call")):
            parameters = {"call": parameters.get("call_jaxpr", parameters)}
        variables = tuple(map(atom, [*eqn.invars, *eqn.outvars]))
        return eqn.primitive, variables, _fingerprint(tuple(parameters.items()), rules)

    inputs = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))


def _fingerprint(value: Any, rules: bool) -> Hashable:
    """Equal only for values that behave the same; with `rules`, in their derivatives too."""
    if hasattr(value, "eqns"):
        constants = _fingerprint(getattr(value, "consts", ()), rules)
        return _of_jaxpr(getattr(value, "jaxpr", value), rules), constants
    if isinstance(value, tuple | list):
        return tuple(_fingerprint(item, rules) for item in value)
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(id(value), value)
    return type(value), value


def trace(function: Callable, arguments: tuple, differentiable: bool) -> Traced:
    """`function`, as it is now, for arguments of these types.

    Say whether the result may be differentiated on account of anything besides its own arrays.
    """
    # A new lambda gets past JAX's cache of traces.
    closed, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    arrays = [jnp.asarray(constant) for constant in closed.consts]
    fingerprint = _of_jaxpr(closed.jaxpr, differentiable or is_traced(arrays))
    return Traced(arrays, _Operations(fingerprint, jax.tree.structure(result), closed.jaxpr))
