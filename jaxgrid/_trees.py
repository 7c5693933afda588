"""Operations on whole pytrees."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")
Result = TypeVar("Result")


def traceable(tree: Tree) -> Tree:
    """Make arrays of Python numbers, which `eqx.filter_jit` would otherwise compile in."""
    return jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, int | float) else a, tree)


def select(condition: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def when(condition: Bool[Array, ""], update: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`update(value)` if `condition` holds, else `value`.

    Under `vmap`, `lax.cond` always runs both branches; a loop runs only if some member needs it.
    """
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.array(False), update(carry[1])),
        (condition, value),
    )[1]


def in_turn(function: Callable[[Tree], Result], value: Tree) -> Result:
    """`function(value)`, but `vmap` loops over the members. It cannot be differentiated."""
    # What `function` closes over may be batched too, so it has to become an argument.
    arrays, rest = eqx.partition((eqx.filter_closure_convert(function, value), value), eqx.is_array)

    @sequential_vmap
    def alone(arrays: Any) -> Result:
        converted, value = eqx.combine(arrays, rest)
        return converted(value)

    return alone(arrays)


def one_at_a_time(condition: Bool[Array, ""], update: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`when`, but the members of a batch share `update`'s scratch space."""

    def alone(value: Tree) -> Tree:
        return lax.cond(condition, update, lambda value: value, value)

    return when(condition, lambda value: in_turn(alone, value), value)
