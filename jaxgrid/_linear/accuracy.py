"""When a residual counts as small.

Each component of each condition is compared with the terms that are summed in it. That is a
backward error, so it does not depend on the units of the states, the inputs or the cost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._blocks import Blocks, Field, matvec, total, transpose
from .._halo import Halo
from .._stencil import Stencil
from .system import Point, System

# One number for each component of each condition.
Sizes = Float[Array, " components"]
Scalar = Float[Array, ""]


class Tolerance(NamedTuple):
    rtol: float | Scalar
    atol: float | Scalar

    def allowed(self, scale: Sizes) -> Sizes:
        # Numbers near underflow have no relative accuracy to ask for.
        return self.atol + self.rtol * scale + 100 * jnp.finfo(scale.dtype).tiny


def component_norms(fields: tuple[Array, ...], halo: Halo) -> Sizes:
    return halo.max(jnp.concatenate([jnp.max(jnp.abs(f), axis=(0, 2, 3)) for f in fields]))


def _over_time(data: Array) -> Array:
    return jnp.max(jnp.abs(data), axis=0, keepdims=True)


def _product(M: Blocks, field: Field, peak: Field) -> Field:
    """The largest |M| |field| over time, given the largest |field|."""
    if M.shape[0] == 1:
        return matvec(jnp.abs(M), peak)
    return _over_time(matvec(jnp.abs(M), jnp.abs(field)))


def _stencil_product(A: Stencil, peak: Field) -> Field:
    return Stencil(jax.tree.map(_over_time, A.blocks), None, A.halo)(peak)


def term_sizes(system: System, point: Point) -> Sizes:
    """The size of the terms in `system(point)`."""
    x, u, costate = map(_over_time, point)
    on_x = [_product(system.Q, point.x, x), costate, _stencil_product(system.A_transposed, costate)]
    on_u = [_product(system.R, point.u, u), matvec(transpose(_over_time(system.B)), costate)]
    dynamics = [x, _stencil_product(system.A, x), matvec(_over_time(system.B), u)]
    if system.S is not None:
        on_x.append(matvec(_over_time(system.S), u))
        on_u.append(matvec(transpose(_over_time(system.S)), x))
    return component_norms((total(on_x), total(on_u), total(dynamics)), system.halo)


def with_floor(scale: Sizes, weights: tuple[Array, Array]) -> Sizes:
    """Lift the scale of components whose true value is zero, which no iterate reaches exactly."""
    Q, R = weights
    n, m = len(Q), len(R)
    on_x, on_u, dynamics = (jnp.max(part) for part in jnp.split(scale, [n, n + m]))
    # Units are converted with the extreme weight that gives the lowest floor.
    dynamics = jnp.maximum(dynamics, on_x / jnp.max(Q))
    dynamics = jnp.maximum(dynamics, on_u / jnp.sqrt(jnp.max(Q)) / jnp.sqrt(jnp.max(R)))
    on_x = jnp.maximum(on_x, dynamics * jnp.min(Q))
    on_u = jnp.maximum(on_u, dynamics * jnp.sqrt(jnp.min(Q)) * jnp.sqrt(jnp.min(R)))
    floor = jnp.concatenate([jnp.full(n, on_x), jnp.full(m, on_u), jnp.full(n, dynamics)])
    limits = jnp.finfo(scale.dtype)
    return jnp.maximum(scale, limits.eps**0.5 * floor + limits.tiny)
