"""Leave a saddle or a maximum.

Conjugate gradients cannot shrink the part of a residual that lies along negative curvature. So for
a force that is scattered over every input, they either converge, or meet such a direction.
"""

import jax.numpy as jnp

from .._constrained.conjugate import Move
from .._grid.blocks import Field, scattered, total
from .._linear.accuracy import Scalar
from .._linear.curvature import Curvature
from .._problem.lower import Limits, Multipliers
from .._problem.point import BORDER, Point
from .._problem.system import System


def scattered_force(system: System, curvature: Curvature, held: Multipliers) -> Point:
    """`held` is zero where no limit holds a variable."""
    zero, border, inputs = system.zero(), system.border, {"u": system.halo.inside()[None, None]}
    if border is not None and border.shared is not None:
        inputs[BORDER] = border.joined(border.kept(jnp.ones_like(border.shared.R[0]))) > 0

    def force(key: str) -> Field:
        size = curvature.weight(key) ** 0.5
        return jnp.where(inputs[key] & (held[key] == 0), scattered(getattr(zero, key)) * size, 0)

    return zero._replace(**{key: force(key) for key in inputs})


def along_negative_curvature(
    direction: Move, point: Point, limits: Limits, system: System, size: Scalar
) -> Point:
    """A step that would change the cost by about its `size`, away from the limits it touches."""
    halo, moves = system.halo, dict(zip(point.keys, direction, strict=True))

    def inwards(key: str) -> Scalar:
        w, (lower, upper, _) = getattr(point, key), limits[key]
        side = (w == lower).astype(w.dtype) - (w == upper).astype(w.dtype)
        return halo.sum(side * moves[key] * jnp.abs(moves[key]))

    curvature = jnp.abs(halo.dot(direction, system.hessian(*direction)))
    length = jnp.sqrt(jnp.where(size > 0, size, 1) / curvature)
    length *= jnp.where(total(map(inwards, limits)) < 0, -1, 1)
    return Point.of([length * each for each in direction], list(map(jnp.zeros_like, point.dual)))
