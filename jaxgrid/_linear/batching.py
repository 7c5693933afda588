"""How a batch of solves runs under `vmap`."""

import math
from collections.abc import Callable

import jax

from .._trees import Result, in_turn
from .system import System

# Below this many states, starting a kernel costs more than running it.
_STATES = 32


def per_member(system: System, solve: Callable[[], Result], *, uneven: bool = False) -> Result:
    """`solve()`; on a CPU, a batch runs it for one member after another.

    One grid fills a CPU's vectors already. Alone, it stays in the cache, and does not wait for the
    batch's slowest member in every loop. That always pays if their work is `uneven`.
    """
    states = math.prod(system.halo.tile) * system.B.shape[1]
    if (states < _STATES and not uneven) or jax.default_backend() != "cpu":
        return solve()
    return in_turn(lambda _: solve(), None)
