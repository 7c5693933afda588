"""All that differs between a CPU and an accelerator.

Inside a program, it goes by the platform that the program is lowered for, and outside by the device
that the arrays are on. Neither need be JAX's default.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import eval_jaxpr
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jax.tree_util import Partial
from jaxtyping import Array, Bool

from .control import Tree, cond, when
from .ordering import in_order

_Function = Callable[..., list[Array]]


# The bytes of scratch space that tiles may take. XLA reserves it whether or not they are used.
SCRATCH = 2**29
# What they should keep to in a quick solve on a CPU. The C library maps a block of over 32 MiB
# afresh for each call, which can double its time.
QUICK_SCRATCH = 32.5e6


class Platform(NamedTuple):
    mixed_from: int  # the states in a plan from which steps in float32 pay for their further lift
    # Whether more arithmetic is worth fewer loops and branches: a library's Cholesky factorisation
    # for elimination row by row, and matrix products for Gram-Schmidt.
    few_kernels: bool
    steps_from_python: int  # that a closed loop may take, before it is compiled as a whole


CPU = Platform(
    mixed_from=50_000,
    few_kernels=False,
    # Each costs a millisecond or so more than inside a program, so these take as long as compiling.
    steps_from_python=2000,
)
ACCELERATOR = Platform(
    # Below this, starting a kernel takes longer than moving its bytes at 1 TB/s.
    mixed_from=2_000_000,
    few_kernels=True,
    # Each would wait for the device.
    steps_from_python=0,
)

_OPTIONS: dict[str, dict[str, Any]] = {
    # These halve the time to compile a solve, and it runs no slower.
    "cpu": {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 1,
        "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
    },
    # XLA's own list and WHILE, with which the loops of a solve run inside one CUDA graph.
    "gpu": {
        "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,"
        "DYNAMIC_SLICE_FUSION,CONDITIONAL,WHILE"
    },
}


def default_device() -> Any:
    """The one for arrays that are not committed to any."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def committed_devices(arrays: Any) -> set[Any]:
    """For a tree of concrete arrays."""
    placed = (a for a in jax.tree.leaves(arrays) if isinstance(a, jax.Array) and a.committed)
    return set().union(*(a.sharding.addressable_devices for a in placed))


def devices_of(arrays: Any) -> list[Any]:
    """Those of this process on which work on these arrays runs."""
    return list(committed_devices(arrays)) or [default_device()]


def platform_of(arrays: Any) -> Platform:
    return CPU if devices_of(arrays)[0].platform == "cpu" else ACCELERATOR


def _is_option(name: str, value: Any) -> bool:
    """Whether this version of XLA knows it."""
    try:
        with jax.disable_jit(False):
            jax.jit(lambda: 0, compiler_options={name: value})()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def compiler_options(platform: str) -> dict[str, Any]:
    """For a device's `platform`. What the user has set in XLA_FLAGS stays as it is."""
    flags = os.environ.get("XLA_FLAGS", "")
    return {
        name: value
        for name, value in _OPTIONS.get(platform, {}).items()
        if name not in flags and _is_option(name, value)
    }


def for_platform(function: Callable[[Platform], Tree]) -> Tree:
    """It is traced for both kinds, and compiled for one."""
    return lax.platform_dependent(cpu=lambda: function(CPU), default=lambda: function(ACCELERATOR))


def cheap_cond(
    condition: Bool[Array, ""], if_true: Callable[[], Array], if_false: Callable[[], Array]
) -> Array:
    """`cond`, for branches that take an accelerator less time than a wait for the host."""
    return for_platform(
        lambda each: (
            jnp.where(condition, if_true(), if_false())
            if each.few_kernels
            else cond(condition, if_true, if_false)
        )
    )


_either = Primitive("either_platform")
_either.multiple_results = True
_either.def_impl(lambda *arrays, on_cpu, elsewhere: jaxpr_as_fun(on_cpu)(*arrays))
_either.def_effectful_abstract_eval(
    lambda *_, on_cpu, elsewhere: (on_cpu.out_avals, on_cpu.effects)
)
mlir.register_lowering(_either, mlir.lower_fun(_either.impl), platform="cpu")
mlir.register_lowering(_either, mlir.lower_fun(lambda *a, on_cpu, elsewhere: elsewhere(*a)))


def on_cpu_or(on_cpu: _Function, elsewhere: _Function, *arrays: Array) -> list[Array]:
    """For functions that take seconds to trace, since `elsewhere` is traced only if it is lowered.

    So it must close over no tracer. The call cannot be batched or differentiated.
    """
    return _either.bind(*arrays, on_cpu=jax.make_jaxpr(on_cpu)(*arrays), elsewhere=elsewhere)


def _by_platform(
    on_cpu: _Function, elsewhere: _Function | None = None, *, in_turn: bool
) -> _Function:
    """A function whose batches run together, or on a CPU perhaps `in_turn`."""

    @custom_vmap
    def function(*arrays: Array) -> list[Array]:
        return on_cpu(*arrays) if elsewhere is None else on_cpu_or(on_cpu, elsewhere, *arrays)

    @function.def_vmap
    def _(size: int, batched: list[bool], *arrays: Array) -> tuple[list[Array], list[bool]]:
        axes = tuple(0 if flag else None for flag in batched)
        ways = sequential_vmap(on_cpu) if in_turn else on_cpu, elsewhere or on_cpu
        ways = (jax.vmap(way, axes, axis_size=size) for way in ways)
        found = _by_platform(*ways, in_turn=in_turn)(*arrays)
        return found, [True] * len(found)

    return function


def _batched_by(
    rule: Callable[..., _Function], function: Callable[[], Tree], other: Partial | None = None
) -> Tree:
    """`function()`, with this rule for `vmap`. It cannot be differentiated.

    The rule also gets any `other` way to the same result, which is not traced here.
    """
    # What `function` closes over is what may be batched, so it has to become an argument.
    closed, result = jax.make_jaxpr(function, return_shape=True)()
    (more, structure), jaxpr, count = jax.tree.flatten(other), closed.jaxpr, len(closed.consts)
    ways = [lambda *arrays: eval_jaxpr(jaxpr, arrays[:count])]
    if other is not None:
        ways.append(lambda *arrays: jax.tree.leaves(structure.unflatten(arrays[count:])()))
    return jax.tree.structure(result).unflatten(rule(*ways)(*closed.consts, *more))


def one_at_a_time(condition: Bool[Array, ""], update: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`when`, but the members of a batch share `update`'s scratch space."""

    def in_turn(value: Tree) -> Tree:
        return _batched_by(
            sequential_vmap, lambda: cond(condition, lambda: update(value), lambda: value)
        )

    return when(condition, in_turn, value)


def per_member(
    solve: Callable[[], Tree], data: Any, *, tiny: bool = False, elsewhere: Partial | None = None
) -> Tree:
    """`solve()`, which works on `data`. On one CPU device, a batch runs it member by member.

    One grid fills a CPU's vectors already, unless it is `tiny`. Alone, it stays in the cache, and
    does not wait for the batch's slowest member in every loop. An accelerator may have a solve of
    its own, `elsewhere`.
    """
    if jax.sharding.get_abstract_mesh().manual_axes:
        solve = functools.partial(in_order, solve)
    meshes = {jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(data)}
    spread = any(mesh.size > 1 and not mesh.manual_axes for mesh in meshes)
    if (tiny or spread) and elsewhere is None:
        return solve()
    return _batched_by(functools.partial(_by_platform, in_turn=not spread), solve, elsewhere)
