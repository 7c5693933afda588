"""A plan to start from."""

import equinox as eqx
from jaxtyping import Array, Float

from .._problem.parts import Data
from .._problem.shapes import optional_real


class Guess(eqx.Module):
    """States, inputs or both, for `guess=` in `solve` and in `MPC.init`.

    Each is a scalar, `(a,)`, `(K, N, a)` or `(time, K, N, a)`, where any of time, K and N may be 1.

    Attributes:
        x: The states at T+1 times. If `None`, they are simulated from `u`.
        u: The inputs at T times. If `None`, they start as they would without a guess.
    """

    x: Float[Array, "..."] | None
    u: Float[Array, "..."] | None

    def __init__(self, x: Data | None = None, u: Data | None = None):
        self.x = optional_real("x", x)
        self.u = optional_real("u", u)
