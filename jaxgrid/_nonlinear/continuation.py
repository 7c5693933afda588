"""Whether a root of an implicit step lies on the branch that starts at the present state.

The step over a share s of dt solves F(x) = x - x[t] - s (known - x[t] + arriving(x)) = 0. Newton's
method may leap from one branch of its roots to another, across a pole or a fold. So each move from
one s to the next is judged by what F does along it, and one that is in doubt is made shorter.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._grid.blocks import Blocks, Field, identity, largest, matvec, total
from .._grid.stencil import CENTRE, Stencil

# An equation is nearly linear along a move if its tangent misses by at most this share.
_LINEAR = 0.25
# An entry below this share of the largest is judged as if it had that size.
_SMALL = 1e-2


def _monotone(change: Field, move: Field) -> Bool[Array, "n K N"]:
    """Whether F rises at least half as fast as x does, which leaves it only one root."""
    return ~(change * move < move**2 / 2)


def _is_smooth(
    F: Callable[[Field], Field], E: Stencil, ends: tuple[Field, Field], size: Field
) -> Array:
    """Whether each equation is nearly linear or monotone, from one end of the move to the other.

    It is sampled halfway, or where a state changes sign, since that is where rate laws have poles.
    Linear couplings such as diffusion say nothing about branches, and are taken out.
    """
    halo, (start, end), eps = E.halo, ends, float(jnp.finfo(size.dtype).eps)
    own, move, residual = total(E.within_grid().blocks.values()), end - start, F(start)
    crossing = (start * end < 0) & (jnp.abs(move) > eps**0.75 * size)
    middle = jnp.where(crossing, 0, start + move / 2)
    missed_halfway, missed = F(middle) - residual - E(middle - start), -residual - E(move)

    terms = jnp.maximum(matvec(jnp.abs(own), jnp.abs(move)), jnp.abs(residual))
    least = _SMALL * jnp.maximum(halo.max(terms, (1, 2))[:, None, None], _SMALL * halo.max(terms))
    rounding = 100 * eps * jax.tree.map(jnp.abs, E)(halo.spread(size))
    allowed = _LINEAR * jnp.where(crossing, terms, jnp.maximum(terms, least)) + rounding
    # A tangent misses more the further it goes, except across a pole, which strong coupling hides.
    pole = jnp.abs(missed_halfway) > jnp.abs(missed) + _LINEAR * jnp.abs(move) + rounding
    linear = ~(jnp.abs(missed_halfway) > allowed) & (jnp.abs(missed) <= allowed)
    linear &= ~(crossing & pole)

    first, second = middle - start, end - middle
    monotone = (
        _monotone(matvec(own, move), move)
        & _monotone(matvec(own, first) + missed_halfway, first)
        & _monotone(matvec(own, second) + missed - missed_halfway, second)
    )
    # No shorter move would look any smoother across a kink.
    negligible = halo.all(jnp.abs(move) <= eps ** (1 / 3) * size) & ~crossing
    return halo.all(linear | monotone | negligible)


def _may_be_singular(E: Stencil) -> Bool[Array, "K N"]:
    """Whether a cell, with its neighbours' help, grows by a factor of e within the step."""
    links = [M for at, M in E.within_grid().blocks.items() if at != CENTRE]
    M = E.blocks[CENTRE]
    M = total([M, *(jnp.where(identity(M) > 0, -jnp.abs(link), link) for link in links)])

    def eliminate(M: Blocks, k: Int[Array, ""]) -> tuple[Blocks, Array]:
        row, column = (lax.dynamic_slice_in_dim(M, k, 1, axis) for axis in (0, 1))
        pivot = lax.dynamic_slice_in_dim(row, k, 1, 1)
        return M - column * row / pivot, pivot[0, 0]

    return ~jnp.all(lax.scan(eliminate, M, jnp.arange(len(M), dtype=jnp.int32))[1] > 0, 0)


def _passes_infinity(E: Stencil, earlier: Float[Array, ""], move: Field, force: Field) -> Array:
    """Whether E turned singular on the way, so that the move goes against the force behind it.

    `earlier` is the last s over the new one.
    """
    against = jnp.sum((move + earlier * (E(move) - move)) * force, 0) < 0
    felt = largest(jnp.abs(force), 0) > _SMALL * E.halo.norm(force)
    return ~E.halo.all(~(against & felt & _may_be_singular(E)))


def continues(
    F: Callable[[Field], Field],
    E: Stencil,
    ends: tuple[Field, Field],
    earlier: Float[Array, ""],
    size: Field,
) -> Bool[Array, ""]:
    """For a move from the root at the last s to a root of F, whose slope at the first end is E.

    `size` is that of each component of the states. No field has a time axis.
    """
    flipped = _passes_infinity(E, earlier, ends[1] - ends[0], -F(ends[0]))
    return E.halo.all(jnp.isfinite(ends[1])) & ~flipped & _is_smooth(F, E, ends, size)
