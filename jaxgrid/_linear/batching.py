"""How a batch of solves runs under `vmap`."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool

from .._grid.loops import Tree, cond, when
from .._problem.system import System

# Below this many states, starting a kernel costs more than running it.
_STATES = 32


def _in_turn(function: Callable[[], Tree]) -> Tree:
    """`function()`, but `vmap` loops over the members. It cannot be differentiated."""
    # What `function` closes over is what may be batched, so it has to become an argument.
    arrays, rest = eqx.partition(eqx.filter_closure_convert(function), eqx.is_array)
    return sequential_vmap(lambda arrays: eqx.combine(arrays, rest)())(arrays)


def one_at_a_time(condition: Bool[Array, ""], update: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`when`, but the members of a batch share `update`'s scratch space."""

    def in_turn(value: Tree) -> Tree:
        return _in_turn(lambda: cond(condition, lambda: update(value), lambda: value))

    return when(condition, in_turn, value)


def per_member(
    system: System, solve: Callable[[], Tree], *, rhs: Any = None, uneven: bool = False
) -> Tree:
    """`solve()`; on one CPU device, a batch runs it for one member after another.

    One grid fills a CPU's vectors already. Alone, it stays in the cache, and does not wait for the
    batch's slowest member in every loop. That always pays if their work is `uneven`.
    """
    small = math.prod(system.halo.tile) * system.B.shape[1] < _STATES and not uneven
    meshes = {jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves((system, rhs))}
    spread = any(mesh.size > 1 and not mesh.manual_axes for mesh in meshes)
    return solve() if small or spread or jax.default_backend() != "cpu" else _in_turn(solve)
