"""Solve one implicit step of nonlinear dynamics for the next state, by Newton's method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._grid.blocks import Blocks, Field, identity, materialise, matvec
from .._grid.halo import Halo
from .._grid.left_side import LeftSide, is_enough, is_exact, relative_error
from .._grid.loops import vary, when, while_loop
from .._grid.stencil import NEIGHBOURS, Stencil
from .._problem.left import left_stencil, step_result
from .._problem.results import RESULTS
from .._problem.stages import masked
from .._problem.table import Table
from .cells import Arguments, Cells, Functions

# Far from the root of a cubic, a step takes only a third off; this many cross 17 digits.
_STEPS = 100
_SHORTEST = 2.0**-30


def left_blocks(slopes: dict[str, Blocks]) -> Table:
    """E and its kin, from the slopes of the half of a step that reads the next states."""
    links = {f"E_{side}": -slopes[side] for side in NEIGHBOURS if side in slopes}
    return links | {"E": identity(slopes["A"]) - slopes["A"]}


def left_at(arriving: Cells, given: Arguments) -> Stencil:
    return left_stencil(left_blocks(arriving.jacobians(given)), arriving.halo)


class _Iterate(NamedTuple):
    x: Field
    error: Float[Array, ""]
    going: Bool[Array, ""]
    steps: Int[Array, ""]


def _residual(arriving: Cells, known: Field, given: Arguments, x: Field) -> Field:
    return materialise(x - known - arriving.next_state(x, given.u, given.v))


@jax.jit
def newton(arriving: Cells, known: Field, given: Arguments) -> Field:
    """The x that is `known` plus `arriving` at x, sought from `given.x`; NaN if none is found."""
    halo, start = arriving.halo, masked(arriving.halo.inside()[None], given.x, 0)

    def advance(old: _Iterate) -> _Iterate:
        slopes = arriving.jacobians(given._replace(x=old.x))
        # An infinite slope, as of a root at zero, would hold its state still.
        slopes = jax.tree.map(lambda M: jnp.where(jnp.isfinite(M), M, 0), slopes)
        E = left_stencil(left_blocks(slopes), halo).at_time(0)
        residual = _residual(arriving, known, given, old.x)[0]
        terms = jax.tree.map(jnp.abs, E)(jnp.maximum(jnp.abs(old.x), jnp.abs(start))[0])
        terms += (jnp.abs(known) + matvec(jnp.abs(slopes["B"]), jnp.abs(given.u)))[0]
        error, sizes = relative_error(E, residual, materialise(terms))

        def moved(_: tuple) -> tuple[Field, Bool[Array, ""]]:
            direction = LeftSide.of(E).refined(residual, jnp.zeros_like(residual))[0][None]
            before = halo.sum((residual / sizes) ** 2)

            def too_long(trial: tuple[Array, Array]) -> Bool[Array, ""]:
                # At the level of rounding, a shorter step would be no better.
                return ~trial[1] & (trial[0] > jnp.where(is_enough(error), 1, _SHORTEST))

            def halved(trial: tuple[Array, Array]) -> tuple[Array, Array]:
                length = trial[0] / 2
                left = _residual(arriving, known, given, old.x - length * direction)[0]
                return length, halo.sum((left / sizes) ** 2) < (1 - length / 2) * before

            length, good = while_loop(too_long, halved, (2 + 0 * error, jnp.array(False)))
            return jnp.where(good, old.x - length * direction, old.x), good

        unfinished = ~is_exact(error) & (error < jnp.inf) & (old.steps < _STEPS)
        x, going = when(unfinished, moved, (old.x, jnp.array(False)))
        return _Iterate(x, error, going, old.steps + 1)

    first = _Iterate(start, jnp.ones((), start.dtype), jnp.array(True), jnp.int32(0))
    end = while_loop(lambda each: each.going, advance, vary(first, like=(arriving, known, given)))
    return jnp.where(is_enough(end.error), end.x, jnp.nan)


def implicit_step(arriving: Cells, known: Field, given: Arguments) -> tuple[Field, RESULTS]:
    """The same with its derivatives, and with how it ended."""
    x = newton(*(frozen := lax.stop_gradient((arriving, known, given))))
    E = left_at(frozen[0], frozen[2]._replace(x=x))
    side = LeftSide.of(E.at_time(0))
    root = lax.custom_root(
        lambda x: _residual(arriving, known, given, x[None])[0],
        x[0],
        lambda _, x: x,
        side.linear_solve,
    )
    return root[None], step_result(E, x, given)


def nonlinear_step(
    table: Table, halo: Halo, functions: Functions, data: list[Array]
) -> tuple[Field, RESULTS]:
    """For a table of one time with the grid last, which has "x", "u" and any "v"."""
    given = Arguments(table["x"], table["u"], table.get("v"))
    table = table | {"x0": given.x, "u_previous": given.u}
    known = Cells.of(functions, data, table, halo).next_state(*given)
    arriving = Cells.arriving(functions, data, table, halo)
    return (
        (known, RESULTS.successful) if arriving is None else implicit_step(arriving, known, given)
    )
