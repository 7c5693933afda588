"""A copy of the last input as a further state, s[t+1] = u[t], for costs and limits on its changes.

With rate limits, the input becomes the change u - s, and its bounds become those of the copy.
"""

import jax.numpy as jnp
from jax import lax

from .._grid.blocks import (
    Blocks,
    Field,
    add_diagonal,
    diagonal,
    drop_last,
    identity,
    invert,
    matmul,
    matvec,
    symmetric,
    transpose,
)
from .._grid.stencil import LINKS
from .left import with_more_states
from .shared import SHARED_B
from .stages import (
    ON_INPUTS,
    ON_STATES,
    Stages,
    during,
    grown,
    joined,
    masked,
    repeated,
)
from .system import rounding_slack
from .table import EDGES, Table, absent_value, has_bounds

# What gains rows for the copy, with entries that have no effect.
_PER_STATE = (*EDGES, *LINKS, SHARED_B, "S", "offset", "q", "x_min", "x_max", "x_penalty", "sinks")


def needs_previous(table: Table) -> bool:
    return has_bounds(table, "du") or "W" in table


def _spare_weight(data: Table) -> Blocks:
    """Half of the weight on u that its cross term with x does not need.

    An input and its copy share R, so that both have a definite weight if u had one.
    """
    R = data["R"]
    if "S" not in data:
        return R / 2
    Q, S, R = lax.stop_gradient((drop_last(data["Q"]), data["S"], R))
    needed = matmul(transpose(S), matmul(invert(add_diagonal(Q, rounding_slack(Q)))[0], S))
    spare = R - symmetric(needed)
    clear = invert(spare)[1] > jnp.finfo(R.dtype).eps ** 0.5 * jnp.abs(diagonal(R))
    return masked(jnp.all(clear, 1), spare / 2, 0)


def _with_copy(stages: Stages) -> Stages:
    """With a copy that nothing reads yet."""
    data, (n, m), spare = stages.data, stages.sizes, _spare_weight(stages.data)
    new = {name: grown(data[name], m, m) for name in ON_STATES if name in data}
    new |= {k: grown(data[k], m, fill=absent_value(k)) for k in _PER_STATE if k in data}
    new |= with_more_states(data, m)
    new["B"] = joined([data["B"], identity(data["R"])])
    new["Q"] = grown(data["Q"], m, m) + grown(repeated(spare, 1, 0), (n, 0), (n, 0))
    new["R"] = data["R"] - spare
    new["x0"] = joined([data["x0"], data["u_previous"]])
    u_ref = stages.vector("u_ref", m)
    u_ref = jnp.broadcast_to(u_ref, (stages.T, *u_ref.shape[1:]))
    new["x_ref"] = joined([stages.vector("x_ref", n), joined([data["u_previous"], u_ref], 0)])
    return stages.changed(data | new)


def _before_the_end(stages: Stages, array: Blocks | Field) -> Blocks | Field:
    """A term of each step's cost, at the times of the states."""
    return during(repeated(array, 0, 1), stages.T + 1, 0, stages.end)


def _in_changes(stages: Stages) -> Stages:
    """Substitute s + change for u."""
    data, (size, m) = dict(stages.data), stages.sizes
    own = (size - m, 0)
    S, R = stages.matrix("S", size, m), data["R"]
    for on_state, on_input in zip(ON_STATES, ON_INPUTS, strict=True):
        if on_input in data:
            data[on_state] = data.get(on_state, 0) + grown(data[on_input], 0, own)
    data["S"] = S + grown(R, own)
    cross = grown(S, 0, own)
    data["Q"] = data["Q"] + _before_the_end(stages, cross + transpose(cross) + grown(R, own, own))
    if "r" in data:
        # The price goes on the copy, beside the input's bounds.
        on_copy = repeated(grown(data.pop("r"), own), 1, 0)
        data["q"] = stages.vector("q", size) + during(on_copy, stages.T + 1, 1, stages.end + 1)
    data["u_ref"] = stages.vector("u_ref", m) - data["x_ref"][:-1, -m:]
    for side in ("min", "max"):
        if (bound := data.pop(f"u_{side}", None)) is not None:
            others = stages.vector(f"x_{side}", size)[:, :-m]
            data[f"x_{side}"] = joined([others, repeated(bound, 1, 0)])
        if (limit := data.pop(f"du_{side}", None)) is not None:
            data[f"u_{side}"] = limit
    return stages.changed(data)


def _with_rate_penalty(stages: Stages, in_changes: bool) -> Stages:
    """The weights act on deviations, so the change of the reference gives terms of lower order."""
    data, (size, m) = dict(stages.data), stages.sizes
    own, W, drift = (size - m, 0), symmetric(data["W"]), stages.vector("u_ref", m)
    if not in_changes:
        drift -= data["x_ref"][:-1, -m:]
    slope = matvec(W, drift)
    data["R"], data["r"] = data["R"] + W, stages.vector("r", m) + slope
    data["constant"] = -0.5 * slope * drift
    if not in_changes:
        data["Q"] = data["Q"] + _before_the_end(stages, grown(W, own, own))
        data["S"] = stages.matrix("S", size, m) - grown(W, own)
        data["q"] = stages.vector("q", size) - _before_the_end(stages, grown(slope, own))
    return stages.changed(data)


def with_input_copy(stages: Stages) -> Stages:
    """The data holds "u_previous", and may hold "W" for 1/2 (u[t] - u[t-1])' W (u[t] - u[t-1])."""
    limited, stages = has_bounds(stages.data, "du"), _with_copy(stages)
    if limited:
        stages = _in_changes(stages)
    return _with_rate_penalty(stages, limited) if "W" in stages.data else stages
