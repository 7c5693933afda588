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
from .._problem.point import Point
from .._problem.system import System
from .accuracy import Scalar
from .progress import Correction, Progress, Rate, StoppingRule

Vector = Float[Array, " unknowns"]
Map = Callable[[Vector], Vector]


class Scaled(NamedTuple):
    """The system on flat vectors, in units where the weights are 1."""

    operator: Map
    halo: Halo

    def dot(self, a: Vector, b: Vector) -> Scalar:
        return self.halo.sum(a * b)


def _flat(point: Point, factors: Point) -> Vector:
    return ravel_pytree(jax.tree.map(lambda a, b: materialise(a * b), point, factors))[0]


class Scaling(NamedTuple):
    """Between the points of one solve and its flat vectors."""

    system: System
    units: Point  # the unknowns' natural sizes
    inverse: Point
    given: Point  # the right-hand side
    size: Scalar  # its scaled norm
    rhs: Vector  # at unit size, where the dot products can neither underflow nor overflow

    @staticmethod
    def of(system: System, units: Point, rhs: Point) -> "Scaling":
        inverse, b = jax.tree.map(jnp.reciprocal, units), _flat(rhs, units)
        size = system.halo.norm(b)
        return Scaling(system, units, inverse, rhs, size, b / jnp.where(size > 0, size, 1))

    def _shaped(self, vector: Vector, factors: Point) -> Point:
        point = ravel_pytree(self.given)[1](vector)
        return jax.tree.map(lambda a, b: materialise(a * b), point, factors)

    def point(self, vector: Vector) -> Point:
        return self._shaped(vector, self.units)

    def vector(self, point: Point) -> Vector:
        return _flat(point, self.inverse)

    def residual(self, vector: Vector) -> Point:
        return self._shaped(vector, self.inverse)

    @property
    def scaled(self) -> Scaled:
        return Scaled(lambda v: _flat(self.system(self.point(v)), self.units), self.system.halo)

    def target(self, stopping: StoppingRule) -> tuple[Scalar, Scalar]:
        """The squared length of `rhs`, and the length to which the residual is to fall."""
        first = self.scaled.dot(self.rhs, self.rhs)
        raw = self.system.halo.norm(ravel_pytree(self.given)[0])
        return first, stopping.reduction(jnp.where(raw > 0, raw, 1)) * jnp.sqrt(first)


class Best(NamedTuple):
    v: Vector
    r: Vector
    squared_norm: Scalar


# From the system, its preconditioner and the right-hand side: the iteration's own state, and its
# step. That takes and returns this state and the best iterate.
Iteration = Callable[[Scaled, Map, Vector], tuple[tuple, Callable]]


def _improved(system: Scaled, best: Best, direction: Vector, image: Vector) -> Best:
    """Minimise the residual along `direction`, which the operator takes to `image`."""
    length = system.dot(best.r, image) / system.dot(image, image)
    # A breakdown leaves the iterate as it is, and ends the iteration.
    sound = jnp.isfinite(length)
    r = materialise(jnp.where(sound, best.r - length * image, best.r))
    v = jnp.where(sound, best.v + length * direction, best.v)
    return Best(v, r, jnp.where(sound, system.dot(r, r), jnp.inf))


def symmetric_qmr(system: Scaled, precondition: Map, b: Vector) -> tuple[tuple, Callable]:
    """CG's recurrences, with minimal residual smoothing (Freund and Nachtigal; Zhou and Walker)."""

    def step(state: tuple, best: Best) -> tuple[tuple, Best]:
        v, r, direction, last_mu = state
        q = precondition(r)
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


class Basis(NamedTuple):
    """Flexible GMRES as conjugate residuals, with Jiránek and Rozložník's choice of directions."""

    directions: Float[Array, "restart unknowns"]
    images: Float[Array, "restart unknowns"]
    filled: Int[Array, ""]
    seed: Vector  # what the next direction is to be preconditioned from

    @staticmethod
    def empty(b: Vector, restart: int) -> "Basis":
        room = jnp.zeros((restart, len(b)), b.dtype)
        return Basis(room, room, jnp.int32(0), b)

    def extended(self, system: Scaled, best: Best, direction: Vector) -> tuple["Basis", Best]:
        directions, images, count, _ = self

        def orthogonalise(j: Int[Array, ""], pair: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            share = system.dot(images[j], pair[1])
            return pair[0] - share * directions[j], pair[1] - share * images[j]

        pair = fori_loop(count, orthogonalise, (direction, system.operator(direction)))
        size = jnp.sqrt(system.dot(pair[1], pair[1]))
        direction, image = (vector / size for vector in pair)
        new = _improved(system, best, direction, image)
        following = (count + 1) % len(images)
        # A residual that hardly moved would give the same direction again.
        stalled = (new.squared_norm > 0.8 * best.squared_norm) & (following > 0)
        vectors = directions.at[count].set(direction), images.at[count].set(image)
        return Basis(*vectors, following, jnp.where(stalled, image, new.r)), new


def gmres(system: Scaled, precondition: Map, b: Vector, *, restart: int) -> tuple[tuple, Callable]:
    def step(basis: Basis, best: Best) -> tuple[Basis, Best]:
        return basis.extended(system, best, precondition(basis.seed))

    return Basis.empty(b, restart), step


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
    scaling = Scaling.of(system, units, rhs)
    b, size, (first, target) = scaling.rhs, scaling.size, scaling.target(stopping)
    start, step = iteration(
        scaling.scaled, lambda r: scaling.vector(precondition(scaling.residual(r))), b
    )

    def unfinished(carry: tuple) -> Bool[Array, ""]:
        _, best, rate, progress = carry
        return stopping.pending(jnp.sqrt(best.squared_norm) / target, rate, progress)

    def advance(carry: tuple) -> tuple:
        state, best, rate, progress = carry
        state, best = step(state, best)
        # Without a history, nothing reads this and it is not computed.
        left = system.halo.norm(ravel_pytree(scaling.residual(best.r))[0])
        return state, best, rate.after(best.squared_norm), progress.record(size * left)

    carry = start, Best(jnp.zeros_like(b), b, first), Rate.start(first), progress
    _, best, _, end = while_loop(unfinished, advance, carry)
    # A breakdown in the first step means that the preconditioner overflows.
    overflow = ~jnp.isfinite(best.squared_norm) & (end.steps <= progress.steps + 1)
    point = scaling.point(jnp.where(overflow, jnp.nan, size) * best.v)
    return Correction(point, jnp.sqrt(best.squared_norm) <= target, end)
