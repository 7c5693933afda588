"""Bring the first input of an unfinished plan within the totals that only inputs make up."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._grid.blocks import Blocks, Field, matvec, total, transpose
from .._grid.halo import Halo
from .._grid.loops import while_loop
from .._grid.stencil import NEIGHBOURS
from .._problem.outputs import is_total, summed
from .._problem.shared import SHARED_B
from .._problem.stages import Stages, grid_first, grid_last, masked, times
from .._problem.table import OVER_TIME, Table, absent_value, has_bounds, outputs_in, summed_axes

# One total is met within a few turns. Several that share inputs are met in the limit.
_TURNS = 1000


def budgets_in(table: Table) -> list[Table]:
    return [y for y in outputs_in(table) if is_total(y) and has_bounds(y, "y") and "D" in y]


def _extreme(D: Blocks, low: Field, high: Field) -> Field:
    """The least D u for u between `low` and `high`; with those swapped, the greatest."""
    ends = jnp.where(D > 0, low[:, None], high[:, None])
    return jnp.sum(jnp.where(D == 0, 0, D * ends), 2)


def _room(stages: Stages, output: Table, v: Field | None) -> tuple[Field, Field]:
    """The limits on the sum of D u at the first time. They leave later inputs a way to comply."""
    halo, T, (p, m) = stages.halo, stages.T, output["D"].shape[1:3]
    on_states = total(jnp.abs(halo.spread(output[k])) for k in ("C", *NEIGHBOURS) if k in output)
    on_states = halo.sum_along(jnp.sum(on_states, (0, 2))[None], summed_axes(output))
    hard = (on_states == 0) & (stages.vector("penalty", p, output)[:1] == jnp.inf)
    known = jnp.zeros((T, p, *halo.tile), output["D"].dtype)
    if SHARED_B in output and v is not None:
        known += matvec(output[SHARED_B], v)

    def limit(name: str, *ends: Field) -> Field:
        later = masked(times(T) > 0, _extreme(output["D"], *ends), 0) if OVER_TIME in output else 0
        left = stages.vector(name, p, output)[:1] - summed(stages, output, known + later, v)[:1]
        return jnp.where(hard & jnp.isfinite(left), left, absent_value(name))

    low, high = stages.vector("u_min", m), stages.vector("u_max", m)
    return limit("y_min", high, low), limit("y_max", low, high)


def within_budgets(table: Table, u: Array, v: Array | None, halo: Halo, T: int) -> Array:
    """The first input `u`, projected in turn on each total within its own limits.

    The arrays have the grid first. `v` is taken as it is.
    """
    stages, u = Stages({k: grid_last(a) for k, a in table.items()}, halo, T, None), grid_last(u)
    v = None if v is None else jnp.broadcast_to(grid_last(v), (T, v.shape[-1], 1, 1))
    low, high, least, most = (
        stages.vector(name, u.shape[1])[:1] for name in ("u_min", "u_max", "du_min", "du_max")
    )
    previous, eps = stages.data["u_previous"], jnp.finfo(u.dtype).eps
    low, high = (jnp.clip(end, previous + least, previous + most) for end in (low, high))
    rows = []
    for output in budgets_in(stages.data):
        D, room = masked(halo.inside()[None], output["D"][:1], 0), _room(stages, output, v)
        for row in range(D.shape[1]):
            rows.append((summed_axes(output), *(a[:, row : row + 1] for a in (D, *room))))

    def projected(u: Field, axes: tuple[int, ...], D: Blocks, *room: Field) -> Field:
        """Michelot's step: the inputs that can still move share the excess."""
        y, size = (halo.sum_along(matvec(*pair), axes) for pair in [(D, u), (abs(D), abs(u))])
        excess = y - jnp.clip(y, *room)
        slope = matvec(
            transpose(D), jnp.where(jnp.abs(excess) > 8 * eps * size, jnp.sign(excess), 0)
        )
        slope = jnp.where(jnp.where(slope > 0, u > low, u < high), slope, 0)
        ease = halo.sum_along(jnp.sum(slope**2, 1, keepdims=True), axes)
        return jnp.clip(u - slope * jnp.abs(excess) / jnp.where(ease > 0, ease, 1), low, high)

    def turn(carry: tuple[Field, Bool[Array, ""], Array]) -> tuple[Field, Bool[Array, ""], Array]:
        u = before = carry[0]
        for row in rows:
            u = projected(u, *row)
        return u, halo.all(u == before), carry[2] + 1

    start = u, jnp.array(False), jnp.int32(0)
    return grid_first(while_loop(lambda carry: ~carry[1] & (carry[2] < _TURNS), turn, start)[0])
