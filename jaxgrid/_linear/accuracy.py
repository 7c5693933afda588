"""When a residual counts as small.

Each component of each condition is compared with the terms that are summed in it. That is a
backward error, so it does not depend on the units of the states, the inputs or the cost.

A point can have a small backward error just by being huge, as on the way to an unbounded cost. So
the duality gap, which is the error in the cost, is compared with the cost's terms as well.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._grid.blocks import (
    Blocks,
    Field,
    diagonal,
    largest,
    magnitude,
    materialise,
    matvec,
    smallest,
    total,
    transpose,
)
from .._grid.halo import Halo
from .._grid.stencil import Stencil
from .._problem.system import Point, System
from .curvature import Curvature

# One number for each component of each condition.
Sizes = Float[Array, " components"]
Scalar = Float[Array, ""]

# The relative duality gap may be this many times the tolerance.
_GAP = 100
# A guess is dropped if its residual is this many times that of zero. A shifted plan is worth
# keeping although its last step is far off.
_GUESS_LIMIT = 1e3


class Tolerance(NamedTuple):
    rtol: float | Scalar
    atol: float | Scalar

    def allowed(self, scale: Sizes) -> Sizes:
        # Numbers near underflow have no relative accuracy to ask for.
        return self.atol + self.rtol * scale + 100 * jnp.finfo(scale.dtype).tiny


def component_norms(fields: tuple[Array, ...], halo: Halo) -> Sizes:
    return halo.max(jnp.concatenate([magnitude(f, (0, 2, 3)) for f in fields]), ())


def _over_time(data: Array) -> Array:
    # What is NaN here is NaN in the residual too, and is caught there.
    size = jnp.abs(data)
    return size if len(data) == 1 else jnp.max(size, 0, keepdims=True)  # noqa: TID251


def _product(M: Blocks, field: Field, peak: Field) -> Field:
    """The largest |M| |field| over time, given the largest |field|."""
    if M.shape[0] == 1:
        return matvec(jnp.abs(M), peak)
    return _over_time(matvec(jnp.abs(M), jnp.abs(field)))


def _pull(A: Stencil, peak: Field) -> Field:
    """The size of the terms in A' applied to `peak`, counted at the cell that they come from."""
    sizes = total(
        jnp.where(A.halo.inside(at)[None, None, None], _over_time(M), 0)
        for at, M in A.blocks.items()
    )
    return matvec(transpose(materialise(sizes)), peak)


def _gathered(B: Stencil, peak: Field) -> Field:
    """The size of the terms in B applied to `peak`."""
    return Stencil(jax.tree.map(_over_time, B.blocks), None, B.halo)(peak)


def _term_sizes(system: System, point: Point) -> Sizes:
    """The size of the terms in `system(point)`."""
    x, u, costate = map(_over_time, point)
    on_x = [_product(system.Q, point.x, x), costate, _pull(system.A, costate)]
    on_u, dynamics = [_product(system.R, point.u, u)], [x, _pull(system.A_transposed, x)]
    if system.links is None:
        on_u.append(matvec(transpose(_over_time(system.B)), costate))
        dynamics.append(matvec(_over_time(system.B), u))
    else:
        on_u.append(_gathered(system.links.B_transposed, costate))
        dynamics.append(_gathered(system.links.B, u))
    if system.S is not None:
        on_x.append(matvec(_over_time(system.S), u))
        on_u.append(matvec(transpose(_over_time(system.S)), x))
    return component_norms(
        tuple(materialise(total(terms)) for terms in (on_x, on_u, dynamics)), system.halo
    )


def _with_floor(scale: Sizes, curvature: Curvature) -> Sizes:
    """Lift the scale of components whose true value is zero, which no iterate reaches exactly."""
    Q, R = curvature.Q, curvature.R
    n, m = len(Q), len(R)
    # Entry (i, j) converts a size of kind j to kind i, by the extreme weight that gives the least.
    kind, weights = np.repeat([0, 1, 2], [n, m, n]), jnp.concatenate([Q, R, 1 / Q]) ** 0.5
    same = kind[:, None] == kind[None, :]
    cheap = smallest(jnp.where(same, weights[None, :], jnp.inf), 1)
    dear = largest(jnp.where(same, weights[None, :], 0), 1)
    rates = jnp.where(same, 1, cheap[:, None] / dear[None, :])
    sizes = rates * scale[None, :]
    # Where bounds hold a nearly linear cost, its slope over its weight says nothing about x.
    sizes = jnp.where((kind[:, None] == 2) & (kind[None, :] < 2), jnp.minimum(sizes, 1), sizes)
    limits = jnp.finfo(scale.dtype)
    floor = limits.eps**0.5 * largest(sizes, 1)
    # Nor do huge states without a weight excuse an error that is large beside every force.
    force = largest(jnp.where((kind[:, None] == 2) | (kind[None, :] < 2), sizes, 0), 1)
    return jnp.maximum(scale, jnp.clip(force, 0.02 * floor, floor) + limits.tiny)


class Accuracy(NamedTuple):
    """The residual's components, then the duality gap; and what each is compared with.

    Anything that is not finite makes a size infinite, and so fails every test here.
    """

    sizes: Sizes
    scale: Sizes

    @staticmethod
    def of_zero(data: Sizes, curvature: Curvature) -> "Accuracy":
        """For the point zero, where `data` are the right-hand side's norms."""
        return Accuracy(jnp.append(data, 0), jnp.append(_with_floor(data, curvature), 1))

    @property
    def residual(self) -> Scalar:
        return largest(self.sizes[:-1])

    @property
    def error(self) -> Scalar:
        return largest(self.sizes / self.scale)

    def relative(self, other: Sizes) -> Scalar:
        """The largest of another residual's components, on this scale."""
        count = len(self.scale) - 1
        return largest(other[:count] / self.scale[:count])

    def excess(self, tolerance: Tolerance) -> Scalar:
        """At most 1 if the tolerance is met."""
        return largest(self.sizes / tolerance.allowed(self.scale))

    def less_rounding(self, residual: Point, tolerance: Tolerance, wanted: Array) -> Point:
        """If `wanted`, without the components that pass and are only rounding, unless all are.

        Correcting them spills errors of their size into conditions whose own terms are tiny. But it
        also helps cells with light weights, so they are left out only once the solve has stalled.
        """
        rounding = 16 * jnp.finfo(self.scale.dtype).eps * self.scale
        noise = (self.sizes <= jnp.minimum(rounding, tolerance.allowed(self.scale) / 2))[:-1]
        ends = np.cumsum([field.shape[1] for field in residual[:2]])
        pairs = zip(jnp.split(wanted & noise & ~jnp.all(noise), ends), residual, strict=True)
        return Point(*(jnp.where(part[:, None, None], 0, field) for part, field in pairs))

    def beats_zero(self, data: Sizes) -> Bool[Array, ""]:
        """Whether the point is worth starting from."""
        return self.relative(self.sizes) < _GUESS_LIMIT * self.relative(data)


class OffBounds(NamedTuple):
    """What state bounds add to the conditions."""

    distance: Field  # of x from where the multiplier puts it
    multiplier: Field
    softness: Field


def _slopes(data: Sizes, scale: Sizes, curvature: Curvature) -> Sizes:
    """The size of the cost's slopes, as far as the data accounts for it.

    Those of its quadratic part cancel where the optimum costs nothing, as when a steady input
    offsets a load. They count only up to those of a plan as large as x0 and the offsets.
    """
    n, roots = len(curvature.Q), jnp.concatenate([curvature.Q, curvature.R]) ** 0.5
    implied = roots * largest(roots[:n] * data[-n:])
    return jnp.maximum(_with_floor(data, curvature)[:-n], jnp.minimum(scale[:-n], implied))


def _duality_gap(
    system: System,
    rhs: Point,
    slopes: Sizes,
    point: Point,
    residual: Point,
    off: OffBounds | None,
    terms: Sizes,
) -> tuple[Scalar, Scalar]:
    """The gap, and the cost's terms; `slopes` bound them, in case they cancel.

    Both are divided by the point's size, which makes the gap a mean residual that `atol` can bound.
    `terms` are the sizes of those in the dynamics.
    """
    halo, limits = system.halo, jnp.finfo(slopes.dtype)

    def product(left: Sequence[Field], right: Sequence[Field]) -> Scalar:
        return jnp.abs(halo.sum(total(jnp.sum(a * b) for a, b in zip(left, right, strict=True))))

    cost = product(point[:2], tuple(map(materialise, system.hessian(point.x, point.u)))) + product(
        point[:2], rhs[:2]
    )
    if off is None:
        gap = product(point, residual)
    else:
        gap = product((*point, -off.multiplier), (*residual, off.distance))
        cost += product([off.multiplier], [off.softness * off.multiplier])
    if system.added.outputs:
        # An output in which huge states cancel is known only to their rounding, and so is its cost.
        weights = halo.max(diagonal(system.Q), (0, 2, 3))
        gap += jnp.sum(jnp.where(system.is_output, weights * (limits.eps * terms) ** 2, 0))
    amounts = halo.sum(jnp.concatenate([jnp.sum(jnp.abs(f), (0, 2, 3)) for f in point]), ())
    cost += limits.eps**0.3 * jnp.sum(amounts[: len(slopes)] * slopes)
    size = jnp.maximum(jnp.sum(amounts), limits.tiny**0.5)
    return gap / size, cost / size


@jax.jit
def accuracy_of(
    system: System,
    curvature: Curvature,
    rhs: Point,
    data: Sizes,
    point: Point,
    residual: Point,
    off: OffBounds | None = None,
) -> Accuracy:
    """`data` are the right-hand side's norms."""
    halo, n = system.halo, point.x.shape[1]
    sizes = component_norms(residual, halo)
    if off is not None:
        sizes = sizes.at[-n:].max(component_norms((off.distance,), halo))
    scale = _with_floor(data + _term_sizes(system, point), curvature)
    slopes = _slopes(data, scale, curvature)
    gap, cost = _duality_gap(system, rhs, slopes, point, residual, off, scale[-n:])
    sizes = jnp.append(sizes, gap)
    scale = jnp.append(scale, _GAP * cost + jnp.finfo(sizes.dtype).tiny)
    sound = jnp.isfinite(sizes) & jnp.isfinite(scale)
    return Accuracy(jnp.where(sound, sizes, jnp.inf), jnp.where(sound, scale, 1))
