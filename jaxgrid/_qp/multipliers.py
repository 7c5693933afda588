"""The least multiplier of a limit on an output or a total, where it is not unique.

If every variable that such a limit reads is on a hard bound of its own, as under a budget of zero,
those bounds can take over any part of its multiplier. A ratio test then lowers it until one of them
would let go. What is left is the price of one more unit.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from .._jax.control import when, while_loop
from .._linalg.blocks import Count, Field, Flag, eps_of, materialise, total
from .._linalg.fields import pad_time, times
from .._ocp.limits import Flags, Limits, Multipliers
from .._ocp.results import RESULTS
from .._ocp.system import BORDER, Point, System
from . import settings
from .optimality import Iterate


def _own(system: System, limits: Limits) -> dict[str, Any]:
    """The variables that stand for outputs and totals. Each is alone in an equation."""
    own: dict[str, Any] = {}
    if system.augmented.outputs and "x" in limits:
        own["x"] = system.is_output[None, :, None, None]
    if system.border is not None and system.border.totals:
        own[BORDER] = system.border.is_total
    return own


def _room(limits: Limits, iterate: Iterate, key: str) -> tuple[Field, Field]:
    """How far the multipliers of these variables' bounds may fall and rise."""
    w = getattr(iterate.point, key)
    if key not in limits:
        return jnp.zeros_like(w), jnp.zeros_like(w)
    limit, y = limits[key], iterate.multipliers[key]
    down = jnp.where((y < 0) | (w <= limit.lower) | limit.fixed, -jnp.inf, -y)
    up = jnp.where((y > 0) | (w >= limit.upper) | limit.fixed, jnp.inf, -y)
    return jnp.where(limit.hard, down, 0), jnp.where(limit.hard, up, 0)


class _Search(NamedTuple):
    changes: Multipliers  # of the outputs' and totals', which are those of their equations' too
    unsettled: Flag
    rounds: Count


def _by_key(equations: Iterable[Field]) -> dict[str, Field]:
    return dict(zip(("x", BORDER), equations, strict=False))


def _dual(point: Point, changes: Multipliers) -> list[Field]:
    return [changes.get(key, jnp.zeros_like(each)) for key, each in _by_key(point.dual).items()]


def _ratio_test(system: System, limits: Limits, iterate: Iterate, copies: int) -> Multipliers:
    """The changes, by Dinkelbach's iteration: each round scales them by the mean ratio that fails.

    With rate limits, the inputs' bounds are on their `copies`.
    """
    (point, y), own, topology = iterate, _own(system, limits), system.topology
    room = {key: _room(limits, iterate, key) for key in point.keys}
    # The first costate takes up whatever falls on x0.
    exempt: dict[str, Any] = own | {"x": own.get("x", False) | (times(len(point.x)) == 0)[:, None]}
    if copies:
        room["u"] = room["x"][0][1:, -copies:], room["x"][1][1:, -copies:]
        exempt["x"] |= (jnp.arange(point.x.shape[1])[::-1] < copies)[None, :, None, None]

    def anywhere(flags: dict[str, Flags]) -> Flag:
        return total(topology.sum(each.astype(point.x.dtype)) for each in flags.values()) > 0

    def scaled(search: _Search) -> _Search:
        pulls = zip(point.keys, system.transposed(*_dual(point, search.changes)), strict=True)
        wanted = {key: materialise(jnp.where(exempt.get(key, False), 0, -a)) for key, a in pulls}
        taken = {key: jnp.clip(a, *room[key]) for key, a in wanted.items()}
        most = 1 + settings.RATIO_ROUNDINGS * eps_of(point.x)
        failing = {key: jnp.abs(a) > most * jnp.abs(taken[key]) for key, a in wanted.items()}
        # Most limits read a free variable. They are all settled in the first round.
        failing = {key: a & ((search.rounds > 0) | (taken[key] == 0)) for key, a in failing.items()}
        both = (jnp.where(a[None], jnp.stack([taken[k], wanted[k]]), 0) for k, a in failing.items())
        sums = _by_key(jax.vmap(system.equations)(*both))

        def ratio(part: Field, whole: Field) -> Field:
            return jnp.clip(jnp.where(whole == 0, 1, part / jnp.where(whole == 0, 1, whole)), 0, 1)

        changes = {key: a * ratio(*sums[key]) for key, a in search.changes.items()}
        left = anywhere({key: a != 0 for key, a in changes.items()})
        return _Search(
            changes, left & ((search.rounds == 0) | anywhere(failing)), search.rounds + 1
        )

    def whole(key: str) -> Field:
        limit = limits[key]
        firm = limit.hard if limit.l1 is None else (limit.softness == 0) & ~limit.gives_way(y[key])
        return jnp.where(own[key] & firm, -y[key], 0)

    end = while_loop(
        lambda search: search.unsettled & (search.rounds < settings.MAX_RATIO_ROUNDS),
        scaled,
        _Search({key: whole(key) for key in own}, jnp.array(True), jnp.int32(0)),
    )
    return {key: jnp.where(end.unsettled, 0, a) for key, a in end.changes.items()}


def _changed(system: System, iterate: Iterate, changes: Multipliers, copies: int) -> Iterate:
    """With the other multipliers that then leave every residual as it is."""
    (point, y), dual = iterate, _dual(iterate.point, changes)
    pulls = dict(zip(point.keys, system.transposed(*dual), strict=True))
    if copies:
        dual[0] = dual[0].at[1:, -copies:].set(-pulls["u"])
        pulls["x"] = pulls["x"].at[:, -copies:].set(pad_time(pulls["u"], 1, 0))
        pulls["u"] = jnp.zeros_like(point.u)
    dual[0], pulls["x"] = dual[0].at[0].add(pulls["x"][0]), pad_time(pulls["x"][1:], 1, 0)

    def moved(key: str) -> Field:
        new, rounding = y[key] - pulls[key], 2 * settings.RATIO_ROUNDINGS * eps_of(point.x)
        return jnp.where(jnp.abs(new) <= rounding * jnp.abs(y[key]), 0, new)

    point = Point.of(point.primal, list(map(jnp.add, point.dual, dual)))
    return Iterate(point, {key: moved(key) for key in y})


# That of either loop.
_State = TypeVar("_State", bound=Any)


def with_least_multipliers(state: _State, system: System, limits: Limits, rates: bool) -> _State:
    """Once, after a success. If any is lowered the loop goes on, and so tests the answer again."""
    if not _own(system, limits):
        return state
    copies = system.augmented.copies * rates

    def lowered(state: _State) -> _State:
        changes = _ratio_test(system, limits, state.iterate, copies)
        same = total(map(system.topology.norm, changes.values())) == 0
        iterate = when(~same, lambda old: _changed(system, old, changes, copies), state.iterate)
        return state._replace(iterate=iterate, ended=same, lowered=jnp.array(True))

    solved = state.ended & (state.result == RESULTS.successful)
    return when(solved & ~state.lowered, lowered, state)
