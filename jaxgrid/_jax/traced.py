"""A user's function as an argument of a jitted one.

`jit` knows a function by its identity. It would miss a change in what the function closes over, and
compile again for a new function that does the same. A `Traced` is known by the operations that it
performs, and the arrays that it closes over are its leaves.

Equinox's closure conversion finds the same arrays, but it too is known by identity, and it does not
see into custom derivative rules.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_jaxpr
from jax.extend.core import Literal
from jaxtyping import Array

from .trees import is_traced

# The custom rules that led to a piece of code; None where no derivative is taken.
Rules = tuple[Hashable, ...] | None
# Rules are followed to this order of derivative. A solve takes two, and its Hessian one more.
_ORDERS = 4


@dataclasses.dataclass(frozen=True)
class _Operations:
    fingerprint: Hashable
    structure: Any  # of the result
    jaxpr: Any = dataclasses.field(compare=False)  # its inputs: the arrays, then the arguments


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
    def _arguments(self) -> list[Any]:
        return self.operations.jaxpr.invars[len(self.arrays) :]

    @property
    def argument_types(self) -> list[jax.ShapeDtypeStruct]:
        types = (variable.aval for variable in self._arguments)
        return [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in types]

    @property
    def result_shape(self) -> tuple[int, ...]:
        """Of its first leaf."""
        return self.operations.jaxpr.outvars[0].aval.shape

    def reads(self, index: int) -> list[int]:
        """The entries of this leaf of its arguments, a vector, on which the result may depend."""
        return sorted(_entries_read(self.operations.jaxpr, len(self.arrays) + index))

    def moves(self) -> Any:
        """For each leaf of its result, whether that may depend on its arguments."""
        jaxpr = self.operations.jaxpr
        moving = set(map(id, self._arguments))
        for eqn in jaxpr.eqns:
            if not moving.isdisjoint(map(id, eqn.invars)):
                moving.update(map(id, eqn.outvars))
        return self.operations.structure.unflatten([id(v) in moving for v in jaxpr.outvars])

    def __call__(self, *arguments: Array) -> Any:
        """It takes the leaves of the arguments that it was traced with."""
        leaves = eval_jaxpr(self.operations.jaxpr, [], *self.arrays, *arguments)
        return self.operations.structure.unflatten(leaves)


def _scan_constants(parameters: dict[str, Any]) -> int:
    """How many of a scan's inputs are the same in every turn. JAX 0.11 moved that count."""
    return len(parameters["ft_in"].elts[0]) if "ft_in" in parameters else parameters["num_consts"]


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
            elif name == "jit" or (name == "scan" and place < _scan_constants(given)):
                found |= _entries_read(given["jaxpr"].jaxpr, place)
            else:
                found.update(entries)
    return found


def code_like(inputs: list, outputs: list, eqns: list, like: Any) -> Any:
    """A jaxpr without constants, which has the effects and the name of another."""
    names = like.debug_info.with_unknown_names()
    return like.replace(constvars=[], invars=inputs, outvars=outputs, eqns=eqns, debug_info=names)


def _has_rule(eqn: Any) -> bool:
    """From JAX 0.11 on, `lax.custom_root` is a "high" primitive, whose rules are its methods."""
    names = "custom_jvp_call", "custom_vjp_call", "call_hi_primitive"
    return eqn.primitive.name.startswith(names)


def _value_code(eqn: Any) -> Any:
    """What an operation with a custom rule computes, when it is not differentiated."""
    if (high := eqn.params.get("_prim")) is None:
        return eqn.params["call_jaxpr"]
    return jax.make_jaxpr(high.expand)(*high.in_avals)


def _derivative(eqn: Any, moving: set[int]) -> Any:
    """The code of a custom rule, for the inputs with these ids; or the error that it raises."""
    variables = list(dict.fromkeys(v for v in eqn.invars if not isinstance(v, Literal)))
    alone = code_like(variables, eqn.outvars, [eqn], _value_code(eqn).jaxpr)

    def derivative(*arguments: Array) -> Any:
        varied, fixed = eqx.partition(list(arguments), [id(v) in moving for v in variables])

        def call(varied: list) -> list[Array]:
            results = eval_jaxpr(alone, [], *eqx.combine(varied, fixed))
            return eqx.filter(results, eqx.is_inexact_array)

        if "vjp" not in eqn.primitive.name:
            return jax.jvp(call, (varied,), (varied,))
        value, pull = jax.vjp(call, varied)
        return value, pull(value)

    try:
        return jax.make_jaxpr(derivative)(*(v.aval for v in variables))
    except Exception as error:
        # The user gets this error later, if a derivative needs the rule.
        return error


def _of_rule(eqn: Any, outer: tuple[Hashable, ...]) -> Hashable:
    """What a custom rule computes, and from what arrays; then the same for the rules that it uses.

    The rule itself is a new object at each trace, and JAX compiles in the arrays that it closes
    over. `outer` are the rules that led to this one. A rule often calls its own function.
    """
    inputs = eqn.invars[eqn.params.get("num_consts", 0) :]
    moving = [id(v) for v in inputs if jnp.issubdtype(v.aval.dtype, jnp.inexact)]
    found = [_derivative(eqn, set(moving))]
    if isinstance(found[0], Exception):
        # A rule may serve only some of its inputs.
        each = (_derivative(eqn, {one}) for one in moving)
        found = [closed for closed in each if not isinstance(closed, Exception)]
    own = tuple((_of_jaxpr(c.jaxpr, None), *map(_of_constant, c.consts)) for c in found)
    if own in outer or len(outer) + 1 == _ORDERS:
        return own
    return own, *(_of_jaxpr(closed.jaxpr, (*outer, own)) for closed in found)


def _of_constant(value: Any) -> Hashable:
    readable = not isinstance(value, Tracer) and getattr(value, "is_fully_addressable", True)
    if readable and not jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = np.asarray(value)
    return _fingerprint(value, None)


def _of_jaxpr(jaxpr: Any, rules: Rules) -> Hashable:
    numbers = {}

    def atom(variable: Any) -> Hashable:
        if isinstance(variable, Literal):
            return variable.aval, np.asarray(variable.val).tobytes()
        return variable.aval, numbers.setdefault(variable, len(numbers))

    def equation(eqn: Any) -> Hashable:
        parameters, rule = tuple(eqn.params.items()), None
        if _has_rule(eqn):
            parameters, rule = _value_code(eqn), None if rules is None else _of_rule(eqn, rules)
        variables = tuple(map(atom, [*eqn.invars, *eqn.outvars]))
        # The context holds the settings that the operation was traced under.
        return eqn.primitive, eqn.ctx, variables, _fingerprint(parameters, rules), rule

    inputs = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))


def _fingerprint(value: Any, rules: Rules) -> Hashable:
    """Equal only for values that behave the same, in any derivatives that are taken too."""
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


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """For users' matrix products, unless they have chosen a precision.

    A GPU's default rounds float32 factors to ten bits, and no solve converges on such a function.
    Whatever differentiates a function needs this too, since JAX traces a custom rule only then.
    """
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        yield


def trace(function: Callable, arguments: tuple, differentiable: bool = True) -> Traced:
    """`function`, as it is now, for arguments of these types.

    Say whether the result may be differentiated on account of anything besides its own arrays.
    """
    with full_precision():
        # A new lambda gets past JAX's cache of traces.
        closed, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments)
        rules = () if differentiable or is_traced(closed.consts) else None
        fingerprint = _of_jaxpr(closed.jaxpr, rules)
    arrays = [jnp.asarray(constant) for constant in closed.consts]
    # The operations outlive this call as a cache's key, so they must not hold the arrays.
    code = closed.jaxpr
    code = code_like([*code.constvars, *code.invars], code.outvars, code.eqns, code)
    return Traced(arrays, _Operations(fingerprint, jax.tree.structure(result), code))
