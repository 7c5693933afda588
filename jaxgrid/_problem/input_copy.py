"""A copy of the last input as a further state, s[t+1] = u[t], which serves three purposes.

For links, the other states run one step late, and take the inputs from the copies. For rate limits,
the input becomes the change u - s, and its bounds those of the copy. A rate penalty weighs u - s.
"""

import jax.numpy as jnp
from jax import lax

from .._grid.blocks import (
    Blocks,
    Field,
    add_diagonal,
    diagonal,
    drop_last,
    invert,
    matmul,
    matvec,
    pad_time,
    symmetric,
    total,
    transpose,
)
from .._grid.stencil import LINKS
from .stages import (
    ON_INPUTS,
    ON_STATES,
    Stages,
    during,
    grown,
    joined,
    known_terms,
    masked,
    repeated,
    stencil_of,
    with_idle_input,
)
from .system import rounding_slack
from .table import EDGES, Table, absent_value, has_bounds

_PER_STATE = (*EDGES, "offset", "q", "x_min", "x_max", "x_penalty", "sinks")


def has_links(table: Table) -> bool:
    return any(name in table for name in LINKS)


def needs_previous(table: Table) -> bool:
    return has_bounds(table, "du") or "W" in table


def needs_copy(table: Table) -> bool:
    return has_links(table) or needs_previous(table)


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


def _identity(stages: Stages) -> Blocks:
    m = stages.sizes[1]
    return jnp.eye(m, dtype=stages.data["B"].dtype).reshape(1, m, m, 1, 1)


def _in_step(stages: Stages) -> Stages:
    """With a copy that nothing reads yet."""
    data, (n, m), spare = stages.data, stages.sizes, _spare_weight(stages.data)
    new = {name: grown(data[name], m, m) for name in ON_STATES if name in data}
    new["B"] = joined([data["B"], _identity(stages)])
    new["Q"] = grown(data["Q"], m, m) + grown(repeated(spare, 1, 0), (n, 0), (n, 0))
    new["R"] = data["R"] - spare
    if "S" in data:
        new["S"] = grown(data["S"], m)
    return stages.changed(data | new)


def _one_step_late(stages: Stages) -> Stages:
    """With x[t] stored at t+1, beside the copy of u[t]. The first step puts x0 in place."""
    (n, m), halo, T = stages.sizes, stages.halo, stages.T
    data = stages.data | with_idle_input(stages)
    spare, new = repeated(_spare_weight(stages.data), 0, 1), {}
    for (state, _), (link, _) in zip(ON_STATES.items(), ON_INPUTS.items(), strict=True):
        if state in data or link in data:
            row = joined([stages.matrix(state, n, n), stages.matrix(link, n, m)], 2)
            new[state] = grown(repeated(row, 1, 0), m)
    new["B"] = grown(_identity(stages), (n, 0))
    Q, S, R = data["Q"], stages.matrix("S", n, m, data), data["R"] - spare
    new["Q"] = repeated(joined([joined([Q, S], 2), joined([transpose(S), R], 2)]), 1, 0)
    new["R"] = spare

    first = data["x0"]
    if "u_previous" in data:
        links = stencil_of(data, ON_INPUTS, halo).at_time(0)
        first -= links(halo.spread(data["u_previous"][0]))[None]
    known = total([jnp.zeros((T, n, 1, 1), first.dtype), *known_terms(data, halo)])
    new["offset"], new["x0"] = joined([first, known], 0), jnp.zeros_like(data["x0"])
    for name, start in [("q", 1), ("x_ref", 1), ("x_min", 2), ("x_max", 2)]:
        if name in data:
            new[name] = during(repeated(data[name], 1, 0), T + 2, start, T + 2, absent_value(name))
    new |= {name: repeated(data[name], 1, 0) for name in ("x_penalty", "sinks") if name in data}
    kept = {name: array for name, array in data.items() if name not in (*LINKS, *EDGES, "S")}
    return stages.changed(kept | new, 1)


def _before_the_end(stages: Stages, array: Blocks | Field) -> Blocks | Field:
    """A term of each step's cost, at the times of the states."""
    return during(repeated(array, 0, 1), stages.T + 1, 0, stages.end)


def _in_changes(stages: Stages) -> Stages:
    """Substitute s + change for u."""
    data, (size, m) = dict(stages.data), stages.sizes
    own = (size - m, 0)
    S, R = stages.matrix("S", size, m), data["R"]
    data["A"] = data["A"] + grown(data["B"], 0, own)
    data["S"] = S + grown(R, own)
    cross = grown(S, 0, own)
    data["Q"] = data["Q"] + _before_the_end(stages, cross + transpose(cross) + grown(R, own, own))
    if "r" in data:
        data["q"] = stages.vector("q", size) + _before_the_end(stages, grown(data["r"], own))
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


def with_input_copy(given: Stages) -> Stages:
    """`given` may hold "u_previous", and "W" for 1/2 (u[t] - u[t-1])' W (u[t] - u[t-1])."""
    (n, m), limited = given.sizes, has_bounds(given.data, "du")
    stages = _one_step_late(given) if has_links(given.data) else _in_step(given)
    data, previous = dict(stages.data), stages.vector("u_previous", m)
    for name in data.keys() & _PER_STATE:
        data[name] = grown(data[name], m, fill=absent_value(name))
    data["x0"] = joined([data["x0"], previous])
    if data.keys() & {"x_ref", "u_ref", "u_previous"}:
        u_ref = stages.vector("u_ref", m)
        following = pad_time(jnp.broadcast_to(u_ref, (stages.T, *u_ref.shape[1:])), 1, 0)
        data["x_ref"] = joined(
            [stages.vector("x_ref", n), following + pad_time(previous, 0, stages.T)]
        )
    stages = stages.changed(data)
    if limited:
        stages = _in_changes(stages)
    return _with_rate_penalty(stages, limited) if "W" in data else stages
