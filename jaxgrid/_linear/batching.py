"""How a batch of solves runs under `vmap`."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.core import eval_jaxpr
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jaxtyping import Array, Bool

from .._grid.loops import Tree, cond, when
from .._problem.system import System

# Below this many states, starting a kernel costs more than running it.
_STATES = 32


Flat = Callable[..., list[Array]]

# A batch of calls, in turn on a CPU and together elsewhere. `lax.platform_dependent` would batch
# every loop of a solve just to discard it, which adds seconds of tracing.
_batch = Primitive("batch_of_solves")
_batch.multiple_results = True
_batch.def_impl(lambda *arrays, in_turn, together: jaxpr_as_fun(in_turn)(*arrays))
_batch.def_effectful_abstract_eval(
    lambda *_, in_turn, together: (in_turn.out_avals, in_turn.effects)
)
mlir.register_lowering(_batch, mlir.lower_fun(_batch.impl), platform="cpu")
mlir.register_lowering(_batch, mlir.lower_fun(lambda *arrays, in_turn, together: together(*arrays)))


def _by_platform(in_turn: Flat, together: Flat | None = None) -> Flat:
    """A function whose batches suit the platform that is lowered for, be it the default or not.

    If it is a batch already, it has a form for each way of running.
    """

    @custom_vmap
    def function(*arrays: Array) -> list[Array]:
        if together is None:
            return in_turn(*arrays)
        return _batch.bind(*arrays, in_turn=jax.make_jaxpr(in_turn)(*arrays), together=together)

    @function.def_vmap
    def _(size: int, batched: list[bool], *arrays: Array) -> tuple[list[Array], list[bool]]:
        axes = tuple(0 if flag else None for flag in batched)
        ways = sequential_vmap(in_turn), together or in_turn
        found = _by_platform(*(jax.vmap(way, axes, axis_size=size) for way in ways))(*arrays)
        return found, [True] * len(found)

    return function


def _batched_by(rule: Callable[[Flat], Flat], function: Callable[[], Tree]) -> Tree:
    """`function()`, with this rule for `vmap`. It cannot be differentiated."""
    # What `function` closes over is what may be batched, so it has to become an argument.
    closed, result = jax.make_jaxpr(function, return_shape=True)()
    leaves = rule(lambda *arrays: eval_jaxpr(closed.jaxpr, arrays))(*closed.consts)
    return jax.tree.structure(result).unflatten(leaves)


def one_at_a_time(condition: Bool[Array, ""], update: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`when`, but the members of a batch share `update`'s scratch space."""

    def in_turn(value: Tree) -> Tree:
        return _batched_by(
            sequential_vmap, lambda: cond(condition, lambda: update(value), lambda: value)
        )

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
    return solve() if small or spread else _batched_by(_by_platform, solve)
