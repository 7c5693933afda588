"""When a residual counts as small.

Each component of each condition is compared with the terms that are summed in it. That is a
backward error, so it does not depend on the units of the states, the inputs or the cost.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._blocks import Blocks, Field, matvec, settle, total, transpose
from .._halo import Halo
from .._stencil import Stencil
from .survey import Survey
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
    return jnp.abs(data) if len(data) == 1 else jnp.max(jnp.abs(data), axis=0, keepdims=True)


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
    return matvec(transpose(settle(sizes)), peak)


def term_sizes(system: System, point: Point) -> Sizes:
    """The size of the terms in `system(point)`."""
    x, u, costate = map(_over_time, point)
    on_x = [_product(system.Q, point.x, x), costate, _pull(system.A, costate)]
    on_u = [_product(system.R, point.u, u), matvec(transpose(_over_time(system.B)), costate)]
    dynamics = [x, _pull(system.A_transposed, x), matvec(_over_time(system.B), u)]
    if system.S is not None:
        on_x.append(matvec(_over_time(system.S), u))
        on_u.append(matvec(transpose(_over_time(system.S)), x))
    return component_norms(
        tuple(settle(total(terms)) for terms in (on_x, on_u, dynamics)), system.halo
    )


def with_floor(scale: Sizes, survey: Survey) -> Sizes:
    """Lift the scale of components whose true value is zero, which no iterate reaches exactly."""
    Q, R = survey.Q, survey.R
    n, m = len(Q), len(R)
    # Entry (i, j) converts a size of kind j to kind i, by the extreme weight that gives the least.
    cheap, dear = (
        jnp.concatenate([jnp.full(n, f(Q)), jnp.full(m, f(R))]) ** 0.5 for f in (jnp.min, jnp.max)
    )
    cheap, dear = jnp.concatenate([cheap, 1 / dear[:n]]), jnp.concatenate([dear, 1 / cheap[:n]])
    kind = np.repeat([0, 1, 2], [n, m, n])
    rates = jnp.where(kind[:, None] == kind[None, :], 1, cheap[:, None] / dear[None, :])
    floor = jnp.max(rates * scale[None, :], axis=1)
    limits = jnp.finfo(scale.dtype)
    return jnp.maximum(scale, limits.eps**0.5 * floor + limits.tiny)
