"""Two iterations on the KKT system itself, which is symmetric but indefinite.

The residual of either never rises. `symmetric_qmr` needs a symmetric preconditioner and keeps a few
vectors; `gmres` takes any preconditioner, and keeps two vectors for each step since its restart.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from .._grid.blocks import materialise
from .._grid.halo import Halo
from .._grid.loops import fori_loop, while_loop
from .._problem.system import Point, System
from .accuracy import Scalar
from .progress import Correction, Progress, Rate, StoppingRule

Vector = Float[Array, " unknowns"]


class Scaled(NamedTuple):
    """The system and its preconditioner on flat vectors, in units where the weights are 1."""

    operator: Callable[[Vector], Vector]
    precondition: Callable[[Vector], Vector]
    halo: Halo

    def dot(self, a: Vector, b: Vector) -> Scalar:
        return self.halo.sum(a * b)


class _Best(NamedTuple):
    v: Vector
    r: Vector
    squared_norm: Scalar


# From the system and the right-hand side: the iteration's own state, and its step. That takes and
# returns this state and the best iterate.
Iteration = Callable[[Scaled, Vector], tuple[tuple, Callable[[tuple, _Best], tuple[tuple, _Best]]]]


def _improved(system: Scaled, best: _Best, direction: Vector, image: Vector) -> _Best:
    """Minimise the residual along `direction`, which the operator takes to `image`."""
    length = system.dot(best.r, image) / system.dot(image, image)
    # A breakdown leaves the iterate as it is, and ends the iteration.
    sound = jnp.isfinite(length)
    r = materialise(jnp.where(sound, best.r - length * image, best.r))
    v = jnp.where(sound, best.v + length * direction, best.v)
    return _Best(v, r, jnp.where(sound, system.dot(r, r), jnp.inf))


def symmetric_qmr(system: Scaled, b: Vector) -> tuple[tuple, Callable]:
    """CG's recurrences, with minimal residual smoothing (Freund and Nachtigal; Zhou and Walker)."""

    def step(state: tuple, best: _Best) -> tuple[tuple, _Best]:
        v, r, direction, last_mu = state
        q = system.precondition(r)
        mu = system.dot(q, r)
        # Being indefinite, the preconditioner can give mu = 0. A plain step gets past that.
        breakdown = mu == 0
        direction = materialise(q + (mu / last_mu) * direction)
        image = system.operator(direction)
        length = jnp.where(breakdown, 1, mu / system.dot(image, direction))
        v, r = v + length * direction, r - length * image
        state = v, r, direction, jnp.where(breakdown, jnp.inf, mu)
        return state, _improved(system, best, v - best.v, materialise(best.r - r))

    return (jnp.zeros_like(b), b, jnp.zeros_like(b), jnp.full((), jnp.inf, b.dtype)), step


def gmres(system: Scaled, b: Vector, *, restart: int) -> tuple[tuple, Callable]:
    """Flexible GMRES as conjugate residuals, with Jiránek and Rozložník's choice of directions."""

    def step(state: tuple, best: _Best) -> tuple[tuple, _Best]:
        directions, images, count, seed = state

        def orthogonalise(j: Int[Array, ""], pair: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            share = system.dot(images[j], pair[1])
            return pair[0] - share * directions[j], pair[1] - share * images[j]

        direction = system.precondition(seed)
        pair = fori_loop(count, orthogonalise, (direction, system.operator(direction)))
        size = jnp.sqrt(system.dot(pair[1], pair[1]))
        direction, image = (vector / size for vector in pair)
        new = _improved(system, best, direction, image)
        following = (count + 1) % restart
        # A residual that hardly moved would give the same direction again.
        seed = jnp.where(
            (new.squared_norm > 0.8 * best.squared_norm) & (following > 0), image, new.r
        )
        return (
            directions.at[count].set(direction),
            images.at[count].set(image),
            following,
            seed,
        ), new

    basis = jnp.zeros((restart, len(b)), b.dtype)
    return (basis, basis, jnp.int32(0), b), step


def minimise_residual(
    iteration: Iteration,
    system: System,
    precondition: Callable[[Point], Point],
    units: Point,
    rhs: Point,
    stopping: StoppingRule,
    progress: Progress,
) -> Correction:
    """Solve `system(point) = rhs` approximately. `units` are the unknowns' natural sizes."""
    halo, unravel = system.halo, ravel_pytree(rhs)[1]

    def flat(point: Point, factors: Point) -> Vector:
        return ravel_pytree(jax.tree.map(lambda a, b: materialise(a * b), point, factors))[0]

    def shaped(vector: Vector, factors: Point) -> Point:
        return jax.tree.map(lambda a, b: materialise(a * b), unravel(vector), factors)

    inverse = jax.tree.map(jnp.reciprocal, units)
    scaled = Scaled(
        lambda v: flat(system(shaped(v, units)), units),
        lambda r: flat(precondition(shaped(r, inverse)), inverse),
        halo,
    )
    # At unit size, the dot products can neither underflow nor overflow.
    b = flat(rhs, units)
    size = halo.norm(b)
    b = b / jnp.where(size > 0, size, 1)
    first = scaled.dot(b, b)
    raw = halo.norm(ravel_pytree(rhs)[0])
    target = stopping.reduction(jnp.where(raw > 0, raw, 1)) * jnp.sqrt(first)
    start, step = iteration(scaled, b)

    def unfinished(carry: tuple) -> Bool[Array, ""]:
        _, best, rate, progress = carry
        return stopping.pending(jnp.sqrt(best.squared_norm) / target, rate, progress)

    def advance(carry: tuple) -> tuple:
        state, best, rate, progress = carry
        state, best = step(state, best)
        # Without a history, nothing reads this and it is not computed.
        progress = progress.record(size * halo.norm(flat(unravel(best.r), inverse)))
        return state, best, rate.after(best.squared_norm), progress

    carry = start, _Best(jnp.zeros_like(b), b, first), Rate.start(first), progress
    _, best, _, end = while_loop(unfinished, advance, carry)
    # A breakdown in the first step means that the preconditioner overflows.
    overflow = ~jnp.isfinite(best.squared_norm) & (end.steps <= progress.steps + 1)
    point = shaped(jnp.where(overflow, jnp.nan, size) * best.v, units)
    return Correction(point, jnp.sqrt(best.squared_norm) <= target, end)
