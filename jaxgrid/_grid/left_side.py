"""Solve with the left side of implicit dynamics at one time, and tell whether it is singular."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .blocks import Field, largest, materialise, matmul, scattered, total
from .cycle import Cycle
from .inverse import inverse_of
from .krylov import Basis, Best, Scaled
from .loops import fori_loop, vary, when, while_loop
from .stencil import CENTRE, Stencil

Flag = Bool[Array, ""]

# A grid of up to this many states is solved directly, so it may have any left side.
_DIRECT = 256
# GMRES restarts after so many steps, at most so many times, and for as long as the residual falls
# to this share of what it was.
_RESTART, _ROUNDS, _PROGRESS = 30, 40, 0.9
# It aims at this many roundings of each equation's terms. It has failed above eps ** _ENOUGH.
_ROUNDINGS, _ENOUGH = 4, 0.75
# No component counts as less than this share of the largest, as in the success test.
_FLOOR = 1e-6
# What is left of a start may be mostly rounding, so a search for a null vector is repeated from it.
_TURNS = 3


class _Round(NamedTuple):
    x: Field
    residual: Field  # over the `sizes`
    sizes: Field  # of each component's terms
    error: Float[Array, ""]
    going: Flag
    rounds: Int[Array, ""]


def row_sizes(E: Stencil) -> Field:
    """The sum of the magnitudes in each row."""
    return total(jnp.sum(jnp.abs(M), -3) for M in E.within_grid().blocks.values())


def relative_error(E: Stencil, residual: Field, terms: Field) -> tuple[Float[Array, ""], Field]:
    """The largest residual over its component's terms, and those, in rows that have size 1."""
    rows = row_sizes(E)
    rows = jnp.where(rows > 0, rows, 1)
    peaks = E.halo.max(terms / rows, (1, 2))[:, None, None]
    least = _FLOOR * largest(peaks) + jnp.finfo(peaks.dtype).tiny ** 0.5
    sizes = materialise(rows * jnp.maximum(peaks, least))
    return E.halo.norm(residual / sizes), sizes


def is_exact(error: Float[Array, ""]) -> Flag:
    return error <= _ROUNDINGS * jnp.finfo(error.dtype).eps


def is_enough(error: Float[Array, ""]) -> Flag:
    return error <= float(jnp.finfo(error.dtype).eps) ** _ENOUGH


class LeftSide(eqx.Module):
    """E, ready to solve with: by GMRES around a multigrid cycle. Its fields have no time axis."""

    E: Stencil
    cycles: tuple[Cycle, Cycle]  # for E and for its transpose

    @staticmethod
    @jax.jit
    def of(E: Stencil) -> "LeftSide":
        E = lax.stop_gradient(E)
        return LeftSide(E, Cycle.pair(E, _DIRECT))

    def transposed(self) -> "LeftSide":
        return LeftSide(self.E.transpose(), (self.cycles[1], self.cycles[0]))

    def _corrected(self, old: _Round) -> Field:
        """After one run of GMRES."""
        halo, shape, eps = self.E.halo, old.x.shape, jnp.finfo(old.x.dtype).eps
        system = Scaled(lambda v: (self.E(v.reshape(shape)) / old.sizes).ravel(), halo)
        b = (old.residual / old.error).ravel()
        first = system.dot(b, b)
        target = first * jnp.maximum(eps / old.error, eps) ** 2

        def going(carry: tuple[Basis, Best, Array]) -> Flag:
            left = carry[1].squared_norm
            return old.going & (left > target) & (left < jnp.inf) & (carry[2] < _RESTART)

        def advance(carry: tuple[Basis, Best, Array]) -> tuple[Basis, Best, Array]:
            basis, best, count = carry
            direction = self.cycles[0](0, basis.seed.reshape(shape) * old.sizes)
            return *basis.extended(system, best, direction.ravel()), count + 1

        start = Basis.empty(b, _RESTART), Best(jnp.zeros_like(b), b, first), jnp.int32(0)
        return old.x + old.error * while_loop(going, advance, start)[1].v.reshape(shape)

    @jax.jit
    def refined(self, b: Field, start: Field) -> tuple[Field, Float[Array, ""]]:
        """The solution that `start` leads to, and its residual relative to the terms."""
        E, halo = self.E, self.E.halo
        magnitudes = jax.tree.map(jnp.abs, E)

        def advance(old: _Round) -> _Round:
            x = when(old.rounds > 0, lambda _: self._corrected(old), old.x)
            terms = magnitudes(jnp.maximum(jnp.abs(x), jnp.abs(start))) + jnp.abs(b)
            residual = materialise(b - E(x))
            error, sizes = relative_error(E, residual, materialise(terms))
            now, before = (halo.sum(r**2) for r in (residual / old.sizes, old.residual))
            going = (old.rounds == 0) | (now < _PROGRESS**2 * before) | (error < old.error / 2)
            going &= ~is_exact(error) & (error < jnp.inf) & (old.rounds < _ROUNDS)
            return _Round(x, residual / sizes, sizes, error, going, old.rounds + 1)

        one, yes = jnp.ones_like(b), jnp.array(True)
        first = vary(_Round(start, one, one, jnp.ones((), b.dtype), yes, jnp.int32(0)), (self, b))
        end = while_loop(lambda state: state.going, advance, first)
        return end.x, end.error

    def solve(self, b: Field) -> Field:
        """It is NaN if it fails, and has no derivative."""
        size = self.E.halo.norm(b)
        unit = jnp.where(size > 0, size, 1)
        x, error = self.refined(b / unit, jnp.zeros_like(b))
        return jnp.where(is_enough(error), unit * x, jnp.nan)

    def linear_solve(self, product: Callable[[Field], Field], b: Field) -> Field:
        """The same with derivatives, for a `product` that is E's."""
        # Under `shard_map`, `custom_linear_solve` breaks on a constant that no `jit` hides.
        return lax.custom_linear_solve(
            product, b, lambda _, b: _solve(self, b, False), lambda _, b: _solve(self, b, True)
        )

    def has_null_vector(self) -> Flag:
        """Solve E z = 0 from a start without a pattern. Only a null vector survives that."""
        E, halo = self.E, self.E.halo
        columns = row_sizes(E.transpose())
        empty = ~halo.all((row_sizes(E) > 0) & (columns > 0))
        z = halo.spread(1 / jnp.where(columns > 0, columns, 1))

        def going(carry: tuple) -> Flag:
            _, kept, found, count = carry
            return ~found & ~is_enough(kept) & (count < _TURNS)

        def turn(carry: tuple) -> tuple:
            z = self.refined(0 * carry[0], carry[0])[0]
            kept = halo.norm(z * columns)
            z /= jnp.where(kept > 0, kept, 1)
            error = relative_error(E, E(z), jax.tree.map(jnp.abs, E)(jnp.abs(z)))[0]
            return z, kept, (kept > 0) & is_exact(error / _ROUNDINGS), carry[3] + 1

        start = z * (1 + scattered(z)), jnp.ones((), z.dtype), empty, jnp.int32(0)
        return while_loop(going, turn, start)[2]


@eqx.filter_jit
def _solve(side: LeftSide, b: Field, transposed: bool) -> Field:
    return (side.transposed() if transposed else side).solve(b)


def _is_dominant(E: Stencil) -> Flag:
    """Whether each cell's own block outweighs its links beyond rounding, which proves E regular."""
    own = E.blocks[CENTRE]
    inverse, eye = inverse_of(own), jnp.eye(len(own), dtype=own.dtype)[..., None, None]
    blocks = {at: matmul(inverse, M) - (at == CENTRE) * eye for at, M in E.blocks.items()}
    rounding = 4 * _ROUNDINGS * jnp.finfo(own.dtype).eps
    spoilt = rounding * jnp.sum(matmul(jnp.abs(inverse), jnp.abs(own)), 1)
    return E.halo.all(row_sizes(Stencil(blocks, None, E.halo)) + spoilt < 1)


@jax.jit
def is_singular(E: Stencil) -> Flag:
    """At any of its times, to within rounding. It is true only if there is evidence."""
    E = lax.stop_gradient(E)

    def at(t: Int[Array, ""], found: Flag) -> Flag:
        now = E.at_time(t)
        doubt = ~found & E.halo.all(jnp.isfinite(row_sizes(now))) & ~_is_dominant(now)
        if len(now.blocks) == 1:
            return found | doubt
        return when(doubt, lambda _: LeftSide.of(now).has_null_vector(), found)

    return fori_loop(E.times, at, vary(jnp.array(False), like=E))
