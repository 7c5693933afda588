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
from jax.extend.core import Literal, jaxprs_in_params
from jaxtyping import Array

from .trees import is_traced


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

    @property
    def argument_types(self) -> list[jax.ShapeDtypeStruct]:
        types = (variable.aval for variable in self.operations.jaxpr.invars)
        return [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in types]

    def reads(self, index: int) -> list[int]:
        """The entries of this leaf of its arguments, a vector, on which the result may depend."""
        return sorted(_entries_read(self.operations.jaxpr, index))

    def moves(self) -> Any:
        """For each leaf of its result, whether that may depend on its arguments."""
        jaxpr = self.operations.jaxpr
        moving = set(map(id, jaxpr.invars))
        for eqn in jaxpr.eqns:
            if not moving.isdisjoint(map(id, eqn.invars)):
                moving.update(map(id, eqn.outvars))
        return self.operations.structure.unflatten([id(v) in moving for v in jaxpr.outvars])

    def __call__(self, *arguments: Array) -> Any:
        """It takes the leaves of the arguments that it was traced with."""
        leaves = eval_jaxpr(self.operations.jaxpr, self.arrays, *arguments)
        return self.operations.structure.unflatten(leaves)


def _entries_read(jaxpr: Any, index: int) -> set[int]:
    """All of them, unless the vector is only sliced, here or in functions that it is passed to."""
    vector, found = jaxpr.invars[index], set()
    entries, needed = range(vector.aval.size), set(map(id, jaxpr.outvars))
    if id(vector) in needed:
        return set(entries)
    for eqn in reversed(jaxpr.eqns):
        if needed.isdisjoint(map(id, eqn.outvars)):
            continue
        needed.update(map(id, eqn.invars))
        name, given = eqn.primitive.name, eqn.params
        for place in (k for k, variable in enumerate(eqn.invars) if variable is vector):
            if name == "slice":
                found.update(entries[given["start_indices"][0] : given["limit_indices"][0]])
            elif name == "jit" or (name == "scan" and place < given.get("num_consts", 0)):
                found |= _entries_read(given["jaxpr"].jaxpr, place)
            else:
                found.update(entries)
    return found


def _is_custom(eqn: Any) -> bool:
    return eqn.primitive.name.startswith(("custom_jvp_call", "custom_vjp_call"))


def _of_jaxpr(jaxpr: Any, rules: bool) -> Hashable:
    numbers = {}

    def atom(variable: Any) -> Hashable:
        if isinstance(variable, Literal):
            return variable.aval, np.asarray(variable.val).tobytes()
        return variable.aval, numbers.setdefault(variable, len(numbers))

    def equation(eqn: Any) -> Hashable:
        parameters = eqn.params
        # A custom derivative rule is a new object at each trace, and idle unless it is used.
        if not rules and _is_custom(eqn):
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


def _traced(closed: Any, result: Any, fingerprint: Hashable) -> Traced:
    arrays = [jnp.asarray(constant) for constant in closed.consts]
    return Traced(arrays, _Operations(fingerprint, jax.tree.structure(result), closed.jaxpr))


def trace(function: Callable, arguments: tuple, differentiable: bool) -> Traced:
    """`function`, as it is now, for arguments of these types.

    Say whether the result may be differentiated on account of anything besides its own arrays.
    """
    # A new lambda gets past JAX's cache of traces.
    closed, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    rules = differentiable or is_traced(closed.consts)
    return _traced(closed, result, _of_jaxpr(closed.jaxpr, rules))


def _has_rules(jaxpr: Any) -> bool:
    return any(
        _is_custom(eqn) or any(map(_has_rules, jaxprs_in_params(eqn.params))) for eqn in jaxpr.eqns
    )


def trace_with_rules(function: Callable, arguments: tuple) -> Traced:
    """`trace`, for a function that is always differentiated.

    Its custom rules are known by what they compute, so that a new trace need not compile again.
    """
    closed, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
    fingerprint = _of_jaxpr(closed.jaxpr, False)
    if _has_rules(closed.jaxpr):

        def pulled_back(*arguments: Any) -> Any:
            value, pull = eqx.filter_vjp(lambda given: function(*given), arguments)
            return pull(value)

        fingerprint = fingerprint, _of_jaxpr(jax.make_jaxpr(pulled_back)(*arguments).jaxpr, False)
    return _traced(closed, result, fingerprint)
