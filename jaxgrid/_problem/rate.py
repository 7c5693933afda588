"""A penalty on input changes, by carrying the previous input in the state."""

import jax.numpy as jnp
from jaxtyping import Array

from .._grid.stencil import NEIGHBOURS
from .table import Table, edge_name


def _join(parts: list[Array], axis: int) -> Array:
    lead = jnp.broadcast_shapes(*(part.shape[:3] for part in parts))
    return jnp.concatenate([jnp.broadcast_to(part, lead + part.shape[3:]) for part in parts], axis)


def with_rate_penalty(table: Table, T: int) -> Table:
    """Add 1/2 (u[t] - u[t-1])' W (u[t] - u[t-1]), from the table's "W" and "u_previous".

    The copy of the last input is set to zero, so that it can have a definite weight at no cost.
    """
    table = dict(table)
    W, previous = table.pop("W"), table.pop("u_previous")
    W = (W + jnp.swapaxes(W, -1, -2)) / 2
    (n, m), dtype = table["B"].shape[-2:], W.dtype

    def grown(array: Array, *extra: tuple[int, int], fill: float = 0) -> Array:
        return jnp.pad(array, [(0, 0)] * 3 + list(extra), constant_values=fill)

    new = {name: grown(table[name], (0, m), (0, m)) for name in ("A", *NEIGHBOURS) if name in table}
    for name in {"Q", "Q_final"} & table.keys():
        new[name] = grown(table[name], (0, m), (0, m)) + grown(W, (n, 0), (n, 0))
    fills = dict.fromkeys(["offset", "q", "x_ref", *map(edge_name, NEIGHBOURS)], 0.0)
    fills |= {"x_min": -jnp.inf, "x_max": jnp.inf, "x_penalty": 0.0}
    new |= {name: grown(table[name], (0, m), fill=fills[name]) for name in fills if name in table}
    copied = (jnp.arange(T) < T - 1).reshape(T, 1, 1, 1, 1) * jnp.eye(m, dtype=dtype)[
        None, None, None
    ]
    new["B"] = _join([table["B"], copied], -2)
    new["R"] = table["R"] + W
    new["S"] = _join([table.get("S", jnp.zeros((1, 1, 1, n, m), dtype)), -W], -2)
    new["x0"] = _join([table["x0"], previous], -1)
    if "u_ref" in table:
        # With the same reference on u and on the copy, it cancels in their difference.
        u_ref = jnp.broadcast_to(table["u_ref"], (T, *table["u_ref"].shape[1:]))
        new["x_ref"] = new.get("x_ref", 0) + jnp.pad(u_ref, [(0, 1), (0, 0), (0, 0), (n, 0)])
    return table | new
