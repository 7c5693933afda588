"""Raise from inside a compiled program, on all of its devices.

A device that goes on while another has raised waits for it in their next exchange, until XLA aborts
the process.
"""

import os
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array, Float, Int

from .._grid.loops import Tree, cond, varying_axes


def errors_raise() -> bool:
    """Whether a program ends at an error, which Equinox lets users turn off."""
    return os.environ.get("EQX_ON_ERROR", "raise") == "raise"


@custom_vmap
def _worst_in_batch(code: Int[Array, ""]) -> Int[Array, ""]:
    return code


_worst_in_batch.def_vmap(lambda size, batched, code: (_worst_in_batch(code.max(initial=0)), False))


def _lower_raise(context: Any, code: Any, *, messages: tuple[str, ...]) -> Sequence[Any]:
    # Under `shard_map`, and on one device, Equinox's own callback does the job.
    if getattr(context.module_context.axis_context, "num_devices", 1) == 1:
        return [code]

    def fail(code: Any) -> Any:
        raise eqx.EquinoxRuntimeError(messages[int(code)])

    avals = context.avals_in, context.avals_out
    options = {"has_side_effect": False, "returns_token": False}
    return mlir.emit_python_callback(context, fail, None, [code], *avals, **options)[0]


# Where the compiler splits a program, JAX pins each of its callbacks to the first device. This one
# is left without a layout, so every device runs it.
_raise_everywhere = Primitive("raise_everywhere")
_raise_everywhere.def_impl(lambda code, messages: code)
_raise_everywhere.def_abstract_eval(lambda code, messages: code)
mlir.register_lowering(_raise_everywhere, _lower_raise, cacheable=False)


def raise_unless_zero(code: Int[Array, ""], messages: Sequence[str]) -> Float[Array, ""]:
    """Zero, or an error with `messages[code]`. Only a value that is used can raise.

    With `EQX_ON_ERROR=nan` the error is a NaN instead, and with `off` it is zero too.
    """
    worst = _worst_in_batch(code)
    if axes := varying_axes(worst):
        worst = lax.pmax(worst, tuple(sorted(axes)))
    checked = worst
    if errors_raise():
        bound = tuple(messages)
        checked = cond(
            worst > 0, lambda: _raise_everywhere.bind(worst, messages=bound), lambda: worst
        )
    mark = eqx.branched_error_if(jnp.zeros((), jnp.float32), checked > 0, checked, messages)
    return jnp.where(code > 0, mark, 0)


def after(mark: Float[Array, ""], tree: Tree) -> Tree:
    """The same values, which cannot be had without computing `mark`, a zero or a NaN."""
    return jax.tree.map(lambda a: jnp.where(mark > 0, jnp.zeros_like(a), a), tree)
