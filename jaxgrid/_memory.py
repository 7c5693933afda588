"""Refuse a solve that cannot fit, before the operating system ends the process for it."""

import functools
import os

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.sharding import Mesh
from jaxtyping import Array

# No method holds fewer copies of the unknowns than this, so nothing that fits is refused.
_COPIES = 4


@functools.cache
def _device_memory() -> int | None:
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    try:
        return limit or os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        return None


def check_memory(grid: tuple[int, int], T: int, B: Array, x0: Array, mesh: Mesh | None) -> None:
    # A traced solve may be meant for another machine.
    if isinstance(x0, Tracer) or (available := _device_memory()) is None:
        return
    n, m = jnp.shape(B)[-2:]
    unknowns = grid[0] * grid[1] * T * (2 * n + m)
    needed = _COPIES * unknowns * jnp.result_type(B, x0).itemsize / (mesh.size if mesh else 1)
    if needed > available:
        raise MemoryError(
            f"grid {grid} with horizon {T} has {unknowns:.2e} unknowns and needs over "
            f"{needed / 1e9:.0f} GB on each device, but there are {available / 1e9:.0f} GB. Use a "
            "smaller grid or horizon, float32, or problem.shard(mesh) over more devices."
        )
