"""Check what users pass to a problem's methods, and that its solve fits in memory."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from .._jax.platforms import devices_of
from .._jax.programs import compiled
from .._jax.trees import is_traced, working_dtype
from .._ocp.border import output_name
from .._ocp.plans import MISSING, Plan
from .parts import Data, shared_shape, shared_size
from .problem import Given, Problem, shapes_of
from .shapes import Shapes, as_real, optional_real
from .solution import Guess, Solution
from .stages import each_output

# The default solver holds 8 to 11 copies of the unknowns for one method, and 12 to 21 for all.
_COPIES = 12
# A plan of fewer numbers fits wherever JAX itself does.
_SMALL = 10**5


def _container_limits(root: Path) -> Iterator[int]:
    """The limits of this process's Linux control groups, of either version, and their parents."""
    listing = root / "proc/self/cgroup"
    for line in listing.read_text().splitlines() if listing.exists() else []:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        # Inside a container, the group's own folder is often mounted as the top one.
        for folder in (relative := PurePosixPath(group.lstrip("/")), *relative.parents):
            file = root / "sys/fs/cgroup" / mount / folder / name
            if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
                yield int(text)


@functools.cache
def host_memory(root: Path = Path("/")) -> float:
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):
        physical = math.inf
    return min([physical, *_container_limits(root)])


def device_memory(device: Any) -> float | None:
    """None for a device that uses the host's."""
    return (device.memory_stats() or {}).get("bytes_limit")


def check_memory(
    grid: tuple[int, int], T: int, sizes: tuple[int, int], data: Any, x0: Array, mesh: Mesh | None
) -> None:
    unknowns = grid[0] * grid[1] * T * (2 * sizes[0] + sizes[1])
    # A traced solve may be meant for another machine.
    if unknowns < _SMALL or is_traced((data, x0)):
        return
    devices = devices_of((data, x0)) if mesh is None else mesh.local_devices
    shares = len(devices) if mesh is None else mesh.size
    needed = _COPIES * unknowns * working_dtype(data, x0).itemsize / shares
    for device in devices:
        available = device_memory(device) or host_memory() / len(devices)
        if needed > available:
            raise MemoryError(
                f"grid {grid} with horizon {T} has {unknowns:.2e} unknowns and needs about "
                f"{needed / 1e9:.3g} GB on each device, but {device} has {available / 1e9:.3g} GB. "
                "Use a smaller grid or horizon, float32, or problem.shard(mesh) over more devices."
            )


@jax.jit
def zero() -> Float[Array, ""]:
    """Weakly typed, and made on the device."""
    return jnp.asarray(0.0)


def initial_state(problem: Problem, name: str, x: Data) -> Float[Array, "1 K N n"]:
    return shapes_of(problem).vector(name, x, problem._sizes[0], None)


def previous_input(problem: Problem, u: Data) -> Float[Array, "1 K N m"]:
    return shapes_of(problem).vector("u_previous", u, problem._sizes[1], None)


def _has_rate_limits(problem: Problem) -> bool:
    return problem.bounds.du_min is not None or problem.bounds.du_max is not None


def needs_u_previous(problem: Problem) -> bool:
    """Whether the first change is limited, or may be."""

    def limits_first(limit: Any) -> bool:
        if isinstance(limit := as_real("rate limit", limit), Tracer):
            return True
        return bool(np.isfinite(np.asarray(limit)[0] if limit.ndim == 4 else limit).any())

    limits = problem.bounds.du_min, problem.bounds.du_max
    return any(limits_first(limit) for limit in limits if limit is not None)


def as_previous(problem: Problem, u_previous: Data | None) -> Array:
    """Zero if it is not given, unless a limit depends on it."""
    if u_previous is None and needs_u_previous(problem):
        raise ValueError(
            "u_previous: expected the input that was last applied, since the problem has rate "
            "limits; got none. If the plant was off, give u_previous=0."
        )
    return zero() if u_previous is None else as_real("u_previous", u_previous)


def given_start(problem: Problem, x0: Data, u_previous: Data | None) -> Given:
    """`x0`, and `u_previous` if the problem depends on it. That is checked either way."""
    if _has_rate_limits(problem):
        return Given(as_real("x0", x0), as_previous(problem, u_previous))
    if u_previous is not None:
        previous_input(problem, u_previous)
    return Given(as_real("x0", x0))


def checked_given(problem: Problem, given: Given, name: str = "x0") -> Given:
    """In the precision of the solve, with a copy of each vector for each cell. `name` is x0's."""
    shapes, (n, m) = shapes_of(problem), problem._sizes
    vectors = zip((name, "u_previous", "disturbance"), given, (n, m, n), strict=False)
    vectors = [None if a is None else shapes.vector(k, a, size, None) for k, a, size in vectors]
    dtype = working_dtype((problem._linear, given.W), *jax.tree.leaves(vectors))
    vectors = jax.tree.map(lambda a: jnp.broadcast_to(a, (1, *problem.grid, a.shape[-1])), vectors)
    W = None if given.W is None else shapes.weight("rate_penalty", given.W, m, None)
    return jax.tree.map(lambda a: a.astype(dtype), Given(*vectors, W=W))


def check_fits(problem: Problem, x0: Array) -> None:
    n, m = problem._sizes
    rows = [
        part._rows or 1
        for part in each_output(problem.outputs)
        if not part.sum_over and jax.tree.leaves((part.weight, part.y_min, part.y_max))
    ]
    sizes = n + m * _has_rate_limits(problem) + sum(rows), m
    check_memory(problem.grid, problem.horizon, sizes, problem, x0, problem.mesh)


def check_throw(throw: Any) -> None:
    if not isinstance(throw, bool):
        raise TypeError(f"throw: expected True or False, got {throw!r}.")


@compiled
def _filled(guess: Guess, shapes: Shapes, sizes: tuple[int, int], shared: Any) -> Plan:
    cells, plan = (shapes.K, shapes.N), {}
    for name, value, size, time in [("x", guess.x, sizes[0], "T+1"), ("u", guess.u, sizes[1], "T")]:
        field = shapes.vector(f"guess.{name}", 0 if value is None else value, size, time)
        plan[name] = jnp.broadcast_to(field, (shapes.T + (name == "x"), *cells, size))
    if guess.v is not None:
        if shared is None:
            raise ValueError("guess.v: expected none, since the problem has no shared inputs.")
        if guess.v.shape not in [(), shared[1:], (1, shared[1]), shared]:
            raise ValueError(
                f"guess.v: expected a scalar, {shared[1:]} or {shared}; got shape {guess.v.shape}."
            )
        plan["v"] = jnp.broadcast_to(guess.v, shared)[:, None, None]
    missing = jnp.array([a is None for a in (guess.x, guess.u, guess.v)], plan["x"].dtype)
    return plan | {"costate": jnp.zeros_like(plan["x"]), MISSING: jnp.tile(missing, (1, *cells, 1))}


def as_guess(problem: Problem, guess: Solution | Guess | None) -> Plan | None:
    if guess is None:
        return None
    if isinstance(guess, Guess):
        shared = problem.shared and shared_shape(problem.shared, problem.horizon)
        return _filled(Guess(**vars(guess)), shapes_of(problem), problem._sizes, shared)
    if not isinstance(guess, Solution):
        raise TypeError(
            f"guess: expected a jg.Solution or a jg.Guess, got {type(guess).__name__}. For arrays, "
            "write jg.Guess(x=...) or jg.Guess(u=...)."
        )
    (n, m), T = problem._sizes, problem.horizon
    plan = {}
    for name in ("x", "u", "costate", "x_multiplier", "u_multiplier", "du_multiplier"):
        if (field := optional_real(f"guess.{name}", getattr(guess, name))) is not None:
            shape = (T + 1, *problem.grid, n) if name[0] in "xc" else (T, *problem.grid, m)
            if field.shape != shape:
                raise ValueError(f"guess.{name}: expected shape {shape}, got {field.shape}.")
            plan[name] = field
    # A guess from a problem with other outputs or shared inputs is still a guess: `whole_guess`
    # passes over those of its fields that do not fit.
    for index, field in enumerate(jax.tree.leaves(guess.y_multiplier)):
        plan[output_name(index, "y_multiplier")] = as_real("guess.y_multiplier", field)
    for name in ("v", "v_multiplier"):
        if (field := optional_real(f"guess.{name}", getattr(guess, name))) is not None:
            plan[name] = field[:, None, None] if field.ndim == 2 else field
    return plan


def given_shared(problem: Problem, v: Data | None, needed: bool) -> Array | None:
    """The shared inputs of one step."""
    if problem.shared is None or (v is None and not needed):
        if v is not None:
            raise ValueError("v: expected none, since the problem has no shared inputs; got one.")
        return None
    k = shared_size(problem.shared)
    if v is None or (value := as_real("v", v)).shape not in [(), (k,)]:
        got = None if v is None else f"shape {jnp.shape(as_real('v', v))}"
        raise ValueError(f"v: expected this step's shared inputs, of shape ({k},); got {got}.")
    return jnp.broadcast_to(value, (1, 1, 1, k))


def layout_of(problem: Problem) -> str:
    """For a problem's repr: its rings and devices."""
    rings = f", periodic={problem.periodic}" if any(problem.periodic) else ""
    if problem.mesh is None:
        return rings
    return f"{rings}, on {'x'.join(map(str, problem.mesh.axis_sizes))} devices"


def as_cut(horizon: Any, T: int) -> Int[Array, ""] | None:
    if horizon is None:
        return None
    given = isinstance(horizon, int | np.integer | np.ndarray) and np.ndim(horizon) == 0
    if given and not 1 <= horizon <= T:
        raise ValueError(f"horizon: expected an integer in 1..{T}, got {horizon}.")
    cut = jnp.asarray(horizon)
    if cut.ndim or not jnp.issubdtype(cut.dtype, jnp.integer):
        raise ValueError(
            f"horizon: expected one integer in 1..{T}, got {horizon!r}. For several, use jax.vmap."
        )
    # Just outside 1..T is as invalid as far outside, which could wrap round.
    return (cut if cut.dtype.itemsize <= 2 else jnp.clip(cut, 0, T + 1)).astype(jnp.int32)
