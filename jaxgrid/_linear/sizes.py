"""The sizes that the success test compares: of residuals, of their terms, and of the data."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._grid.blocks import Field, largest, magnitude, materialise, pad_time, smallest
from .._grid.halo import Halo
from .._problem.lower import Limits
from .._problem.system import Point, System
from .curvature import Curvature

# One number for each component of each condition: n on x, m on u, and n in the dynamics.
Sizes = Float[Array, " components"]
# For each of those, one number for each time 0..T, and then one for each of a device's cells.
Groups = Float[Array, "components groups"]

# The share of the cost's slopes at which a costate counts. Without any, a costate of zero could not
# pass. At their whole size, one heavy weight would cost the inputs of lighter cells their digits.
# This is about the root of float32's rounding.
_CANCELLED = 3e-4


def component_norms(fields: tuple[Array, ...], halo: Halo) -> Sizes:
    return halo.max(jnp.concatenate([magnitude(f, (0, 2, 3)) for f in fields]), ())


def _by_time(fields: Sequence[Field], times: int, halo: Halo) -> Float[Array, "components times"]:
    """A field with fewer times repeats its last."""
    peaks = (jnp.max(jnp.abs(field), (2, 3)).T for field in fields)  # noqa: TID251
    padded = [jnp.pad(each, [(0, 0), (0, times - each.shape[1])], "edge") for each in peaks]
    return halo.max(jnp.vstack(padded), ())


def by_cell(fields: Sequence[Field]) -> Float[Array, "components cells"]:
    peaks = jnp.vstack([jnp.max(jnp.abs(field), 0) for field in fields])  # noqa: TID251
    return peaks.reshape(len(peaks), -1)


def grouped(point: Point, halo: Halo) -> Groups:
    """The largest magnitudes at each time, and in each cell. It may drop NaN."""
    return jnp.hstack([_by_time(point, len(point.x), halo), by_cell(point)])


def at_each_entry(groups: Groups, like: Point) -> Point:
    """The smaller of the numbers for each entry's time, and for its cell."""
    ends, times = np.cumsum([field.shape[1] for field in like]), len(like.x)

    def spread(rows: Groups, field: Field) -> Field:
        by_time = rows[:, : len(field)].T[..., None, None]
        return jnp.minimum(by_time, rows[:, times:].reshape(1, *field.shape[1:]))

    return Point(*map(spread, jnp.split(groups, ends), like))


def term_sizes(system: System, rhs: Point, point: Point, most: Field | float) -> Point:
    """The sum of the magnitudes of the terms in `rhs - system(point)`.

    A state or a costate is itself a sum, and is known only as well as its terms, which may cancel.
    So it counts at their size where that is larger: a state up to `most`, and a costate in part.
    """
    system = jax.tree.map(jnp.abs, dataclasses.replace(system, remainder=None, sinks=None))
    rhs, (x, u, costate) = jax.tree.map(jnp.abs, (rhs, point))
    moving = materialise(rhs.costate + pad_time(system.A(x[:-1]) + system.driven(u), 1, 0))
    Hx, Hu = system.hessian(jnp.maximum(x, jnp.minimum(moving, most)), u)
    slopes = materialise(rhs.x + Hx)
    later = jnp.maximum(costate, _CANCELLED * slopes)[1:]
    carried = materialise(pad_time(system.A_transposed(later), 0, 1))
    felt = jnp.maximum(costate, _CANCELLED * slopes + carried)[1:]
    on_u = materialise(rhs.u + Hu + system.driven_transposed(felt))
    return Point(slopes + carried + costate, on_u, moving + x)


class DataSize(NamedTuple):
    """What moves a plan away from zero: the right-hand side, and limits that exclude zero.

    The cost's weights convert it to the units of each condition.
    """

    largest: Sizes
    quietest: Sizes  # the largest at the time that has the least, of those that have any
    disturbance: Float[Array, ""]  # the root of what the largest of x0 and the offsets would cost

    @staticmethod
    def of(rhs: Point, limits: Limits, curvature: Curvature, halo: Halo) -> "DataSize":
        units, (n, m) = curvature.units(), (len(curvature.Q), len(curvature.R))
        nearest = [jnp.clip(0, *limit[:2]) / getattr(units, key) for key, limit in limits.items()]
        sizes = _by_time([*map(jnp.multiply, rhs, units), *nearest], len(rhs.x), halo)
        sizes = jnp.where(jnp.isfinite(sizes), sizes, 0)
        each_time, most = largest(sizes, 0), largest(sizes)
        least = smallest(jnp.where(each_time > 0, each_time, most))
        back = 1 / jnp.concatenate(units, None)
        return DataSize(most * back, least * back, largest(sizes[n + m : 2 * n + m]))

    def capped(self, terms: Sizes, n: int) -> Sizes:
        """`largest`, up to the largest of `terms` of its kind (in the dynamics or not), or to 1.

        A nearly linear cost converts a slope to a huge state, which no plan need come near.
        """
        in_dynamics = np.arange(len(terms)) >= len(terms) - n
        same_kind = in_dynamics[:, None] == in_dynamics[None, :]
        return jnp.minimum(self.largest, largest(jnp.where(same_kind, terms[None], 1).clip(1), 1))
