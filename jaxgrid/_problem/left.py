"""The left side of implicit dynamics, as lowering treats it.

Each cell's equations are divided by its own block of E. Then row i is an equation for state i, in
that state's units, as it is in explicit dynamics. Without links, nothing of E is left.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._grid.blocks import Blocks, Field, identity, materialise, matmul, matvec, total, transpose
from .._grid.halo import Halo
from .._grid.inverse import inverse_of, peaks, pivoted_inverse
from .._grid.left_side import LeftSide, is_singular
from .._grid.loops import vary
from .._grid.stencil import CENTRE, LEFT_LINKS, NEIGHBOURS, Stencil
from .results import RESULTS, Checks, first_failure
from .shared import SHARED_B
from .stages import ON_INPUTS, ON_NEXT, ON_STATES, Stages, grown, masked, next_state, stencil_of
from .table import Table, edge_name, following

# Dividing by a block that is nearly singular, or small beside its links, inflates the terms of the
# equations. Their rounding grows with them, and so does what the success test allows. Beyond one
# digit of growth, each row is only brought to size 1. Diffusion has a growth of 2.
_GROWTH = 10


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
    magnitudes = total(map(jnp.abs, E.blocks.values()))
    rows = peaks(magnitudes, -3)
    inverse, pivot = pivoted_inverse(own)
    # The terms in each state, in the equation for that state. No choice of units changes them.
    growth = jnp.sum(jnp.abs(inverse) * transpose(magnitudes), -3, keepdims=True)
    sound = (pivot > jnp.finfo(own.dtype).eps) & (peaks(growth, -4) < _GROWTH)
    scaled = identity(own) * rows
    return Division(jnp.where(sound, inverse, identity(own) / rows), jnp.where(sound, own, scaled))


def divided(given: Stages) -> tuple[Stages, Division, Checks]:
    data, E = dict(given.data), left_stencil(given.data, given.halo)
    division = _division(E)
    for name in data.keys() & {*ON_NEXT, *ON_STATES, *ON_INPUTS, SHARED_B}:
        data[name] = materialise(matmul(division.factor, data[name]))
    if "compliance" in data:
        half = matmul(division.factor, data["compliance"])
        data["compliance"] = matmul(half, transpose(division.factor))
    if "offset" in data:
        data["offset"] = matvec(division.factor, data["offset"])
    if len(E.blocks) == 1:
        data = {name: array for name, array in data.items() if name not in ON_NEXT}
    return given.changed(data), division, [(~is_singular(E), RESULTS.singular_dynamics)]


def step_result(E: Stencil, found: Field, given: Any) -> RESULTS:
    """Of a step that `found` this. As in an explicit one, NaN in what was `given` just spreads."""
    halo = E.halo
    excused = ~halo.all(jnp.isfinite(total(map(jnp.sum, jax.tree.leaves(given)))))
    return first_failure(
        (~is_singular(E), RESULTS.singular_dynamics),
        (excused | halo.all(jnp.isfinite(found)), RESULTS.failed_step),
    )


def linear_step(data: Table, halo: Halo, x: Field, u: Field) -> tuple[Field, RESULTS]:
    """The next state by the dynamics that `data` holds for one time, with its derivatives."""
    known = next_state(with_edges_moved(data, halo), halo, x, u, data.get("v"))
    if "E" not in data:
        return known, RESULTS.successful
    E = left_stencil(data, halo)
    known, now = vary((masked(halo.inside()[None], known, 0), E.at_time(0)))
    found = LeftSide.of(now).linear_solve(now, known[0])[None]
    return found, step_result(E, found, (known, E.within_grid().blocks))
