"""The left side of implicit dynamics, as lowering treats it.

Each cell's equations are divided by its own block of E. Then row i is an equation for state i, in
that state's units, as it is in explicit dynamics. Without links, nothing of E is left.
"""

import collections
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._grid.blocks import Blocks, Field, identity, materialise, matmul, matvec, total, transpose
from .._grid.halo import Halo
from .._grid.inverse import condition, inverse_of, left_divided, peaks, pivoted_inverse
from .._grid.left_side import Conditioning, LeftSide, conditioning_of
from .._grid.loops import vary
from .._grid.stencil import CENTRE, LEFT_LINKS, NEIGHBOURS, Stencil
from .results import RESULTS, first_failure
from .shared import SHARED_B
from .stages import ON_INPUTS, ON_NEXT, ON_STATES, Stages, grown, masked, next_state, stencil_of
from .table import Table, edge_name, following

# Dividing by a block that is small beside its links inflates the terms of the equations. Their
# rounding grows with them, and so does what the success test allows. Beyond one digit of growth,
# each row is only brought to size 1. Diffusion has a growth of 2.
_GROWTH = 10
# A step has failed if rounding alone may have put it off by this share.
_STEP_ERROR = 1e-3


class Division(NamedTuple):
    """What each cell's equations have been multiplied by, and its inverse."""

    factor: Blocks
    divisor: Blocks

    def costate(self, lowered: Field) -> Field:
        """The user's, for the equations as they were given."""
        return lowered.at[1:].set(matvec(transpose(self.factor), lowered[1:]))

    def lowered_costate(self, given: Field) -> Field:
        return given.at[1:].set(matvec(transpose(self.divisor), given[1:]))


def left_stencil(data: Table, halo: Halo) -> Stencil:
    """A cell that only pads a tile has the identity."""
    E = stencil_of(data, ON_NEXT, halo)
    if not halo.padded:
        return E
    own = masked(halo.inside()[None], E.blocks[CENTRE], identity(data["E"]))
    return Stencil(E.blocks | {CENTRE: own}, None, halo)


def with_edges_moved(data: Table, halo: Halo) -> Table:
    """What the boundary adds to the left side goes into the offset."""
    terms = []
    for (side, at), link in zip(NEIGHBOURS.items(), LEFT_LINKS, strict=True):
        if link in data and (name := following(edge_name(side))) in data:
            terms.append(-matvec(data[link], masked(~halo.inside(at)[None], data[name], 0)))
    return data | {"offset": data.get("offset", 0) + total(terms)} if terms else data


def with_more_states(data: Table, count: int) -> Table:
    """The blocks of E, if there are any, for further states whose dynamics are explicit."""
    blocks = {name: grown(data[name], count, count) for name in ON_NEXT if name in data}
    if blocks:
        blocks["E"] += identity(blocks["E"]) - grown(identity(data["E"]), count, count)
    return blocks


def _division(E: Stencil) -> Division:
    own = E.blocks[CENTRE]
    if len(E.blocks) == 1:
        return Division(inverse_of(own), own)
    E, own = lax.stop_gradient((E, own))
    # With links, any factor gives the same equations, so it needs no derivative.
    rows = peaks(total(map(jnp.abs, E.blocks.values())), -3)
    inverse, pivot = pivoted_inverse(own)
    links = (jnp.abs(matmul(inverse, M)) for at, M in E.blocks.items() if at != CENTRE)
    terms = materialise(identity(own) + total(links))
    eps = jnp.finfo(own.dtype).eps
    sound = (pivot > eps) & (16 * eps * condition(own, inverse) < 1)
    sound &= condition(terms, terms) < _GROWTH**2
    scaled = identity(own) * rows
    return Division(jnp.where(sound, inverse, identity(own) / rows), jnp.where(sound, own, scaled))


def _divided(data: Table, halo: Halo) -> tuple[Table, Division, Conditioning]:
    data, E = dict(data), left_stencil(data, halo)
    division, linked = _division(E), len(E.blocks) > 1
    blocks = {k: data[k] for k in (*ON_NEXT, *ON_STATES, *ON_INPUTS, SHARED_B) if k in data}
    blocks |= {"offset": data["offset"][:, :, None]} if "offset" in data else {}
    blocks = {name: M for name, M in blocks.items() if linked or name not in ON_NEXT}
    # Blocks with the same times and cells are divided side by side, which compiles only once.
    groups = collections.defaultdict(list)
    for name, M in blocks.items():
        groups[len(M), *M.shape[-2:]].append(name)
    for names in groups.values():
        whole = jnp.concatenate([blocks[name] for name in names], 2)
        ends = np.cumsum([blocks[name].shape[2] for name in names])[:-1]
        parts = jnp.split(left_divided(division.divisor, division.factor, whole), ends, 2)
        data |= {k: M[:, :, 0] if k == "offset" else M for k, M in zip(names, parts, strict=True)}
    if "compliance" in data:
        half = matmul(division.factor, data["compliance"])
        data["compliance"] = matmul(half, transpose(division.factor))
    if linked:
        return data, division, conditioning_of(left_stencil(data, halo))
    return {k: a for k, a in data.items() if k not in ON_NEXT}, division, conditioning_of(E)


def divided(given: Stages) -> tuple[Stages, Division, Conditioning]:
    data, division, conditioning = _divided(given.data, given.halo)
    return given.changed(data), division, conditioning


def step_result(conditioning: Conditioning, found: Field, given: Any, halo: Halo) -> RESULTS:
    """Of a step that `found` this. As in an explicit one, NaN in what was `given` just spreads."""
    excused = ~halo.all(jnp.isfinite(total(map(jnp.sum, jax.tree.leaves(given)))))
    accurate = conditioning.amplification * jnp.finfo(found.dtype).eps < _STEP_ERROR
    return first_failure(
        (~conditioning.singular, RESULTS.singular_dynamics),
        (excused | (accurate & halo.all(jnp.isfinite(found))), RESULTS.failed_step),
    )


def linear_step(data: Table, halo: Halo, x: Field, u: Field) -> tuple[Field, RESULTS]:
    """The next state by the dynamics that `data` holds for one time, with its derivatives."""
    data = with_edges_moved(data, halo)
    if "E" not in data:
        return next_state(data, halo, x, u, data.get("v")), RESULTS.successful
    left = left_stencil(data, halo).within_grid().blocks
    data, _, conditioning = _divided(data, halo)
    found = known = next_state(data, halo, x, u, data.get("v"))
    if "E" in data:
        now = left_stencil(data, halo).at_time(0)
        known, now = vary((masked(halo.inside()[None], known, 0), now))
        found = LeftSide.of(now).linear_solve(now, known[0])[None]
    return found, step_result(conditioning, found, (known, left), halo)
