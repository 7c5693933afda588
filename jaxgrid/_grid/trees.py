"""Operations on whole pytrees."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, Bool

from .loops import Tree


def traceable(tree: Tree) -> Tree:
    """Make arrays of Python numbers, which `eqx.filter_jit` would otherwise compile in."""
    return jax.tree.map(lambda a: jnp.asarray(a) if isinstance(a, int | float) else a, tree)


def is_staged() -> bool:
    """Whether even work on concrete arrays is traced, as inside `jit`, `scan` and `shard_map`."""
    return isinstance(jax.device_put(0), Tracer)


def is_traced(tree: Any) -> bool:
    """Whether work on `tree` happens under a JAX transform."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree)) or is_staged()


def select(condition: Bool[Array, ""], if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def with_fields(module: Tree, **changes: Any) -> Tree:
    """A copy of an Equinox module, made without its constructor and its checks."""
    copy = object.__new__(type(module))
    for name, value in (vars(module) | changes).items():
        object.__setattr__(copy, name, value)
    return copy
