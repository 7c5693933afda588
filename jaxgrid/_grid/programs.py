"""The programs that the library runs outside `jit`: how they compile, and how many are kept."""

import collections
import dataclasses
import functools
import logging
import os
import threading
import time
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array

from .trees import is_traced

Value = TypeVar("Value")

_log = logging.getLogger("jaxgrid")

# With these, XLA compiles a solve for a CPU in about half the time, and it runs no slower.
_QUICK: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_QUICK |= {"xla_disable_hlo_passes": "while-loop-invariant-code-motion"}
# Each kernel on a CPU takes a few memory maps, and XLA aborts the process when Linux's 65,530 run
# out. The programs that are kept may take this many, and none counts as less than the second.
_MAPS, _LEAST_MAPS = 30_000, 100


def is_option(name: str, value: Any) -> bool:
    """Whether this version of XLA knows it."""
    try:
        with jax.disable_jit(False):
            jax.jit(lambda: 0, compiler_options={name: value})()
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


def maps_in_use() -> int:
    """Or zero, on a system that does not say."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


@dataclasses.dataclass(frozen=True)
class Call:
    """A function, with all that is known of its arguments before it is compiled."""

    function: Callable
    structure: Any
    leaves: tuple  # for an array its type, and for any other leaf its class and itself

    @staticmethod
    def of(function: Callable, *arguments: Any) -> tuple["Call", list[Array]]:
        """Also returns the arrays."""
        leaves, structure = jax.tree.flatten(arguments)
        known = (jax.typeof(a) if eqx.is_array(a) else (type(a), a) for a in leaves)
        return Call(function, structure, tuple(known)), list(filter(eqx.is_array, leaves))

    def arguments(self, arrays: Sequence[Array]) -> tuple:
        rest = iter(arrays)
        leaves = [leaf[1] if isinstance(leaf, tuple) else next(rest) for leaf in self.leaves]
        return self.structure.unflatten(leaves)

    def __call__(self, *arrays: Array) -> Any:
        return self.function(*self.arguments(arrays))


class _Kept(NamedTuple):
    program: Callable
    maps: int


# The one that was used last comes last.
_kept: collections.OrderedDict[Hashable, _Kept] = collections.OrderedDict()
_lock = threading.Lock()


def run(function: Callable[..., Value], arrays: Sequence[Array], announced: str = "") -> Value:
    """`function(*arrays)`, for concrete arrays. Functions that are equal share one program.

    If it has to be compiled, and is `announced` under some name, the log says so.
    """
    with _lock:
        if (found := _kept.get(function)) is not None:
            _kept.move_to_end(function)
    if found is not None:
        return found.program(*arrays)

    def jaxgrid(*arrays: Array) -> Value:
        return function(*arrays)

    # JAX keeps what it compiles for only as long as this function lives.
    program = jax.jit(jaxgrid, compiler_options=quick_options() or None)
    if announced:
        _log.info("Compiling %s. Later calls with the same shapes will not wait.", announced)
    maps, start = maps_in_use(), time.perf_counter()
    value = program(*arrays)
    if announced:
        _log.info("Compiled in %.1f s.", time.perf_counter() - start)
    with _lock:
        _kept[function] = _Kept(program, max(maps_in_use() - maps, _LEAST_MAPS))
        while len(_kept) > 1 and sum(each.maps for each in _kept.values()) > _MAPS:
            _kept.popitem(last=False)
    return value


def compiled(function: Callable[..., Value]) -> Callable[..., Value]:
    """`eqx.filter_jit`, but a call outside every transform goes through `run`."""
    inline = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Value:
        return inline(*arguments) if is_traced(arguments) else run(*Call.of(function, *arguments))

    return call
