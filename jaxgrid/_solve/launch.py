"""What is compiled, and when.

Under a transform, a program holds both of `Auto`'s methods. A plain call first tries a program that
holds only the cheap one. That takes the same steps, so the answer does not depend on which is used.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, Int

from .._jax import programs
from .._jax.control import errors_raise
from .._jax.platforms import platform_of
from .._jax.programs import Call, Value
from .._jax.trees import is_staged, is_traced
from .._kkt.methods.auto import Auto, FirstOnly
from .._ocp.results import code_of
from .._topology.sharding import refuse_explicit_batch
from .solve import Options, Status

# It takes any arguments, which hold the solvers, and then `Options`. It has no side effects.
_Function = Callable[..., tuple[Value, Status]]
# From the value of a call that has failed, and its arguments: the text of the error.
Explain = Callable[..., str] | None


@dataclasses.dataclass(eq=False)
class _Record:
    """What has been learned about one call."""

    first_only: bool
    steps_from_python: int = 0


def _is_auto(node: Any) -> bool:
    return isinstance(node, Auto)


@functools.lru_cache(maxsize=1024)
def _record_of(call: Call) -> _Record:
    nodes = jax.tree.leaves(call.structure.unflatten([0] * len(call.leaves)), is_leaf=_is_auto)
    return _Record(any(map(_is_auto, nodes)))


@dataclasses.dataclass(frozen=True)
class _Version:
    call: Call
    first_only: bool
    options: Options  # all of them are part of the key, since `jit` does not see `debug_nans`

    def __call__(self, *arrays: Array) -> tuple[Any, Int[Array, " 2"]]:
        def chosen(node: Any) -> Any:
            return FirstOnly(**vars(node)) if self.first_only and _is_auto(node) else node

        arguments = jax.tree.map(chosen, self.call.arguments(arrays), is_leaf=_is_auto)
        found = _, status = self.call.function(*arguments, self.options)
        # As one array, these are read in one transfer.
        return found, jnp.stack(
            [a.astype(jnp.int32) for a in (code_of(status.result), status.gave_up)]
        )


def _run(
    function: _Function[Value], asked: Options, arguments: tuple, complete: bool, explain: Explain
) -> Any:
    """A failure is raised from here, since JAX's persistent cache takes no program that raises."""
    call, arrays = Call.of(function, *arguments)
    # With another setting of EQX_ON_ERROR, it does as a call under `jit` would.
    record, options = _record_of(call), Options(asked.throw and not errors_raise(), asked.kind)
    record.first_only &= not (complete or options.throw)
    first_only, throw = record.first_only, asked.throw and errors_raise()
    found, ending = programs.run(_Version(call, first_only, options), arrays, "the solver")
    code, gave_up = jax.device_get(ending) if first_only or throw else (0, False)
    if gave_up:
        return _run(function, asked, arguments, True, explain)
    if throw and code:
        raise eqx.EquinoxRuntimeError(
            options.messages[code] if explain is None else explain(found[0], *arguments)
        )
    return found


@jax.custom_jvp
def _with_tangent_of(value: Array, source: Array) -> Array:
    return value


_with_tangent_of.defjvp(lambda primals, tangents: (_with_tangent_of(*primals), tangents[1]))


@eqx.filter_jit
def _differentiable(recall: Callable, arguments: tuple, options: Options, found: Any) -> Any:
    # Nothing is computed before it is known which derivatives are wanted.
    again = eqx.filter_checkpoint(recall, prevent_cse=False)(*arguments, options, found)
    return jax.tree.map(
        lambda a, b: _with_tangent_of(a, b) if eqx.is_inexact_array(a) else a, found, again
    )


@functools.cache
def _inline(function: Callable) -> Callable:
    return eqx.filter_jit(function)


def _values(arguments: tuple) -> tuple:
    """Outside `jit` and `vmap` they are concrete, even under `grad`."""
    return jax.tree.map(lambda a: lax.stop_gradient(a) if isinstance(a, Tracer) else a, arguments)


def launch(
    function: _Function[Value],
    options: Options,
    *arguments: Any,
    recall: Callable | None = None,
    complete: bool = False,
    explain: Explain = None,
) -> tuple[Value, Status]:
    """The result of `function(*arguments, options)`.

    `recall(*arguments, options, result)` gives the same with its derivatives, without a solve. With
    one, a gradient outside `jit` reuses the program that gives the value. A call that must never
    stop to compile again, as a running controller's, asks for the `complete` program at once.
    """
    if not is_traced(arguments):
        return _run(function, options, arguments, complete, explain)
    refuse_explicit_batch(arguments)
    if recall is None or is_staged() or is_traced(values := _values(arguments)):
        return _inline(function)(*arguments, options)
    found = _run(function, options, values, complete, explain)
    return _differentiable(recall, arguments, options, found)


def loops_from_python(steps: int, *arguments: Any) -> bool:
    """Whether to take these steps of a loop one by one, so that they share a solve's program."""
    if is_staged() or is_traced(values := _values(arguments)) or jax.debug_nans.value:
        return False
    record = _record_of(Call.of(loops_from_python, *arguments)[0])
    record.steps_from_python += steps
    return record.steps_from_python <= platform_of(values).steps_from_python
