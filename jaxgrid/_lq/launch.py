"""Run a solve's program; outside every JAX transform, compile no more of it than is needed."""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._grid.sharding import refuse_explicit_batch
from .._grid.trees import is_traced
from .._problem.results import RESULTS
from .solve import Options

Value = TypeVar("Value")

# The depth that each program has needed, where that is more than 1.
_DEPTHS: dict[Any, int | None] = {}
# With these, XLA compiles a solve for a CPU in about half the time, and it runs no slower.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


class Status(NamedTuple):
    result: RESULTS
    failed: Bool[Array, ""]
    stage: Int[Array, ""]

    @staticmethod
    def of(result: RESULTS, stage: Int[Array, "..."]) -> "Status":
        """For one solve or a run of them: the first failure, and the furthest stage."""
        failed = jnp.ravel(result != RESULTS.successful)
        first = jax.tree.map(lambda code: jnp.ravel(code)[jnp.argmax(failed)], result)
        return Status(first, jnp.any(failed), stage.max())


def is_option(name: str, value: Any) -> bool:
    """Whether this version of XLA knows it."""
    try:
        with jax.disable_jit(False):
            jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def quick_options() -> dict[str, Any]:
    """What the user has set in XLA_FLAGS stays as it is."""
    flags = os.environ.get("XLA_FLAGS", "")
    chosen = _QUICK if jax.default_backend() == "cpu" else {}
    return {
        name: value
        for name, value in chosen.items()
        if name not in flags and is_option(name, value)
    }


@functools.cache
def _at_top_level(program: Callable[..., Value]) -> Callable[..., Value]:
    """Only a program that is not part of another can have compiler options."""
    if not (options := quick_options()):
        return program
    return eqx.filter_jit(program, compiler_options=options)  # pyright: ignore[reportCallIssue]


def launch(
    program: Callable[..., tuple[Value, Status]], solver: Any, throw: bool, *args: Any
) -> Value:
    """The value of `program(*args, options)`, which is jitted and has no side effects.

    With concrete arguments, it starts with the solver's first method alone, and starts again with
    more if that gives up. Each try retraces the steps of the last, so the answer does not depend on
    what has been compiled. A failure is raised from here, since JAX's persistent cache takes no
    program that can raise.
    """
    if is_traced(args):
        refuse_explicit_batch(args)
        return program(*args, Options(solver, throw))[0]
    leaves, structure = jax.tree.flatten((args, solver))
    key = program, structure, *((a.shape, a.dtype) if eqx.is_array(a) else a for a in leaves)
    while True:
        depth = _DEPTHS.get(key, 1)
        value, status = _at_top_level(program)(*args, Options(solver, False, depth))
        if depth is None or (stage := int(status.stage)) < depth:
            break
        # Beyond the second method, a further program would cost more than it could save.
        _DEPTHS[key] = 2 if stage == 1 else None
    if throw and status.failed:
        status.result.error_if(status.stage, status.failed)
        # EQX_ON_ERROR has turned errors off, so do as a transformed call would.
        return program(*args, Options(solver, True, depth))[0]
    return value
