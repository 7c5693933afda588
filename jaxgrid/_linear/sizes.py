"""The sizes that the success test compares: of residuals, of their terms, and of the data."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._grid.blocks import Field, largest, magnitude, materialise, pad_time, smallest
from .._grid.halo import Halo
from .._problem.lower import Limits
from .._problem.point import BORDER, Point
from .._problem.system import System
from .curvature import Curvature

# One number for each component of each condition: n on x, m on u, and n in the dynamics.
Sizes = Float[Array, " components"]
# For each of those, one number for each time 0..T, and then one for each of a device's cells.
# In an `Accuracy`, one more follows for each entry of a border.
Groups = Float[Array, "components groups"]

# The share of the cost's slopes at which a costate counts. Without any, a costate of zero could not
# pass. At their whole size, one heavy weight would cost the inputs of lighter cells their digits.
# This is about the root of float32's rounding. Beyond 1, only what the usual weights give counts,
# so that a huge price or a heavy weight excuses nothing.
_CANCELLED = 3e-4
# A usual weight is at most this many times the inputs', or 1.
_HEAVIEST = 1e6
# Data of one size differs by up to this factor by chance.
_ALIKE = 10


def component_norms(fields: Iterable[Array], halo: Halo) -> Sizes:
    return halo.max(jnp.concatenate([magnitude(f, (0, 2, 3)) for f in fields]), ())


def _by_time(sizes: Sequence[Field], times: int, halo: Halo) -> Float[Array, "components times"]:
    """A field with fewer times repeats its last."""
    peaks = (jnp.max(field, (2, 3)).T for field in sizes)  # noqa: TID251
    padded = [jnp.pad(each, [(0, 0), (0, times - each.shape[1])], "edge") for each in peaks]
    return halo.max(jnp.vstack(padded), ())


def by_cell(sizes: Sequence[Field]) -> Float[Array, "components cells"]:
    peaks = jnp.vstack([jnp.max(field, 0) for field in sizes])  # noqa: TID251
    return peaks.reshape(len(peaks), -1)


def grouped(sizes: Point, halo: Halo) -> Groups:
    """The largest at each time, and in each cell. It may drop NaN."""
    fields = list(sizes.grid)
    return jnp.hstack([_by_time(fields, len(sizes.x), halo), by_cell(fields)])


def magnitudes(point: Point) -> Point:
    return jax.tree.map(jnp.abs, point)


def with_size_of(size: Field, datum: Field) -> Field:
    """`size + abs(datum)`. XLA would move that `abs` out of the loops, and store a copy."""
    return jnp.maximum(size + datum, size - datum)


def at_each_entry(groups: Groups, like: Point) -> Point:
    """The smaller of the numbers for each entry's time, and for its cell."""
    ends, times, border = np.cumsum([field.shape[1] for field in like.grid]), len(like.x), []
    if like.border is not None:
        groups, rows = jnp.split(groups, [groups.shape[1] - like.border.size], 1)
        border = [rows[row].reshape(like.border.shape) for row in (0, ends[1])]

    def spread(rows: Groups, field: Field) -> Field:
        by_time = rows[:, : len(field)].T[..., None, None]
        return jnp.minimum(by_time, rows[:, times:].reshape(1, *field.shape[1:]))

    return Point(*map(spread, jnp.split(groups, ends), like.grid), *border)


def term_sizes(
    system: System, rhs: Point, point: Point, most: Field | float, weights: Float[Array, " n"]
) -> Point:
    """The sum of the magnitudes of the terms in `rhs - system(point)`.

    A state or a costate is itself a sum, and is known only as well as its terms, which may cancel.
    So it counts at their size where that is larger: a state up to `most`, and a costate in part.
    """
    system = jax.tree.map(jnp.abs, dataclasses.replace(system, remainder=None, sinks=None))
    sizes, border = magnitudes(point), system.border
    x, u, costate = sizes.grid
    moved = pad_time(system.A(x[:-1]) + system.driven(u), 1, 0)
    moved = moved if border is None else moved + border.driven(sizes.border)
    moving = materialise(with_size_of(moved, rhs.costate))
    primal = jnp.maximum(x, jnp.minimum(moving, most)), *sizes.primal[1:]
    Hx, Hu, *own = system.hessian(*primal)
    if border is not None:
        Hx, Hu = map(jnp.add, (Hx, Hu), border.pulled(sizes.price))
    slopes = materialise(with_size_of(Hx, rhs.x))
    # A state near its reference has two terms of this size.
    usual = jnp.maximum(2 * weights[None, :, None, None] * primal[0], 1 / _CANCELLED)
    cancelled = _CANCELLED * jnp.minimum(slopes, usual)
    later = jnp.maximum(costate, cancelled)[1:]
    carried = materialise(pad_time(system.A_transposed(later), 0, 1))
    felt = jnp.maximum(costate, cancelled + carried)
    on_u = materialise(with_size_of(Hu + system.driven_transposed(felt[1:]), rhs.u))
    terms = Point(
        slopes + carried + system.arrived_transposed(costate), on_u, moving + system.arrived(x)
    )
    if border is None:
        return terms
    return terms._replace(
        border=with_size_of(own[0] + border.on_inputs(felt, sizes.price) + sizes.price, rhs.border),
        price=with_size_of(border.sums(*primal) + border.of_totals(sizes.border), rhs.price),
    )


class DataSize(NamedTuple):
    """What moves a plan away from zero: the right-hand side, and limits that exclude zero.

    The cost's weights convert it to the units of each condition.
    """

    largest: Sizes
    quietest: Sizes  # the largest at the time that has the least, of those that have any
    # `largest`, up to 1 or to data like that of the quietest time and the quietest component of a
    # cell. So a huge datum does not loosen conditions that it is absent from.
    ordinary: Sizes
    disturbance: Float[Array, ""]  # the root of what the largest of x0 and the offsets would cost
    weights: Float[Array, " n"]  # the usual ones of the states
    # `largest` and `quietest` again, for a border's stationarity and for its equations.
    border: Float[Array, "2 2 border"] | None = None

    @staticmethod
    def of(rhs: Point, limits: Limits, curvature: Curvature, halo: Halo) -> "DataSize":
        units, (n, m) = curvature.units(), (len(curvature.Q), len(curvature.R))
        nearest = {key: jnp.abs(jnp.clip(0, *limit[:2])) for key, limit in limits.items()}
        demanded = nearest.pop(BORDER, None)
        scaled = [size / getattr(units, key) for key, size in nearest.items()]
        fields = [*magnitudes(rhs.grid), *scaled]
        sizes = jnp.hstack(
            [
                _by_time(fields, len(rhs.x), halo),
                by_cell([jnp.broadcast_to(f, (*f.shape[:2], *rhs.x.shape[2:])) for f in fields]),
            ]
        )
        sizes = sizes.at[: 2 * n + m].multiply(jnp.concatenate(list(units.grid), None)[:, None])
        sizes = jnp.where(jnp.isfinite(sizes), sizes, 0)
        sizes, series = jnp.split(sizes, [len(rhs.x)], 1)
        each_time = largest(sizes, 0)
        if demanded is not None:
            more = jnp.stack(
                [rhs.border * units.border, rhs.price * units.price, demanded * units.price]
            )
            each_time = jnp.append(each_time, halo.norm(jnp.where(jnp.isfinite(more), more, 0)))
        most = largest(each_time)
        least = smallest(jnp.where(each_time > 0, each_time, most))
        back = 1 / jnp.concatenate(list(units.grid), None)
        common = jnp.minimum(least, -halo.max(jnp.where(series > 0, -series, -most)))
        ordinary = jnp.minimum(most * back, jnp.maximum(_ALIKE * common * back, 1))
        usual = jnp.minimum(curvature.Q, _HEAVIEST * jnp.maximum(smallest(curvature.least_R), 1))
        disturbance = largest(sizes[n + m : 2 * n + m])
        found = DataSize(most * back, least * back, ordinary, disturbance, usual)
        if demanded is None:
            return found
        back = 1 / jnp.stack([units.border.ravel(), units.price.ravel()])
        return found._replace(border=jnp.stack([most * back, least * back]))
