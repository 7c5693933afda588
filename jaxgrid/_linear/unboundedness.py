"""A certificate that the cost has no lower bound."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._grid.blocks import Field, materialise, total
from .._problem.point import Point
from .._problem.system import System
from .curvature import Curvature

# For each kind of variable: where there is a lower bound, and where an upper one.
Blocked = dict[str, tuple[Bool[Array, "..."], Bool[Array, "..."]]]


def curved_inputs(system: System, curvature: Curvature) -> Bool[Array, ""]:
    """Whether every input has a definite weight, the shared ones too."""
    shared = system.border and system.border.shared
    return curvature.definite_R if shared is None else curvature.definite_R & shared.definite


def _inputs(primal: Sequence[Field], units: Point) -> list[Field]:
    """All but the states, in their natural units."""
    return list(map(jnp.divide, primal[1:], units.primal[1:]))


@jax.jit
def proves_unbounded(
    system: System, curvature: Curvature, rhs: Point, step: Point, blocked: Blocked
) -> Bool[Array, ""]:
    """Whether the cost falls for ever along `step` or its opposite.

    To rounding, that direction has to obey the dynamics, have no curvature and meet no bound.
    """
    halo, units, eps = system.halo, curvature.units(), float(jnp.finfo(step.u.dtype).eps)
    size = functools.reduce(jnp.maximum, map(halo.norm, _inputs(step.primal, units)))
    slope = total(halo.sum(a * (b / size)) for a, b in zip(rhs.primal, step.primal, strict=True))

    def ray(key: str) -> Field:
        move = getattr(step, key) * (jnp.sign(slope) / size)
        below, above = blocked.get(key, (False, False))
        return materialise(jnp.where(jnp.where(move < 0, below, above), 0, move))

    moves = tuple(map(ray, step.keys))
    terms = list(map(jnp.multiply, system.hessian(*moves), moves))
    terms += [each**2 for each in map(jnp.multiply, system.equations(*moves), units.dual)]
    defect = total(halo.sum(materialise(term)) for term in terms)
    length = total(halo.sum(each**2) for each in _inputs(moves, units))
    descent = total(map(halo.sum, map(jnp.multiply, rhs.primal, moves)))
    slopes = map(halo.norm, map(jnp.multiply, rhs.primal, units.primal))
    # A cost with a lower bound can fall by the root of its curvature, along a nearly flat valley.
    valley = functools.reduce(jnp.maximum, slopes) * jnp.sqrt(jnp.maximum(defect, eps * length))
    return (
        ~curved_inputs(system, curvature) & (defect < 16 * eps * length) & (descent > 30 * valley)
    )
