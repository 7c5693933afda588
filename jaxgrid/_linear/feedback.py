"""CG on the inputs, in coordinates where each cell's own optimal feedback is already applied.

With z the five-point product, u = G z + v. Any gain G gives the same solution; this one makes
the Hessian in v exactly R + B'PB when the cells are uncoupled.
"""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._blocks import Field, at_time, matvec, settle, transpose
from .._halo import Halo
from .gains import Gains, cell_gains
from .iterate import Reduction
from .method import Preconditioner
from .system import Point, System


class ClosedLoop(Reduction):
    system: System
    gains: Gains

    @property
    def halo(self) -> Halo:
        return self.system.halo

    def _sweep(self, v: Field, rhs: Point | None) -> tuple[Point, Field]:
        """Run the closed loop forward and its adjoint back: the point, and the gradient in v.

        Without `rhs`, the gradient is linear in v.
        """
        system, T = self.system, self.system.horizon
        zero = jnp.zeros(system.Q.shape[1:2] + v.shape[2:], v.dtype)

        def less(value: Field, part: str, t: Array) -> Field:
            return value if rhs is None else value - at_time(getattr(rhs, part), t)

        def forward(x: Field, step: tuple) -> tuple[Field, tuple[Field, Field]]:
            t, gains, v = step
            z = settle(less(system.A.at_time(t)(x), "costate", t + 1))
            u = settle(gains.feedback(z) + v)
            x = z + matvec(at_time(system.B, t), u)
            return x, (x, u)

        def backward(pulled: Field, step: tuple) -> tuple[Field, tuple[Field, Field]]:
            t, gains, x, u = step
            costate = settle(less(pulled + matvec(at_time(system.Q, t + 1), x), "x", t + 1))
            B, R = at_time(system.B, t), at_time(system.R, t)
            gradient = settle(less(matvec(R, u) + matvec(transpose(B), costate), "u", t))
            on_z = costate + gains.feedback_transposed(gradient)
            return system.A_transposed.at_time(t)(on_z), (costate, gradient)

        times = jnp.arange(T)
        x0 = less(zero, "costate", times[0])
        x, u = lax.scan(forward, x0, (times, self.gains, v))[1]
        pulled, (costate, gradient) = lax.scan(
            backward, zero, (times, self.gains, x, u), reverse=True
        )
        first = less(pulled + matvec(system.Q[0], x0), "x", times[0])
        x, costate = jnp.concatenate([x0[None], x]), jnp.concatenate([first[None], costate])
        return Point(x, u, costate), gradient

    def zero(self) -> Field:
        return self.system.zero().u

    def operator(self, v: Field) -> Field:
        return self._sweep(v, None)[1]

    def precondition(self, r: Field) -> Field:
        return settle(self.gains.newton_step(r))

    def lift(self, v: Field, rhs: Point) -> tuple[Point, Field]:
        point, gradient = self._sweep(v, rhs)
        return point, -gradient


class Feedback(Preconditioner):
    """Iterate on the inputs, with each cell's own Riccati feedback built in.

    Usually the fastest method. Q may be semidefinite, and every iterate obeys the dynamics. It
    slows down or fails when the cells' feedbacks together leave the grid unstable.
    """

    _needs_definite_Q: ClassVar[bool] = False

    def _prepare(self, system: System) -> Reduction:
        return ClosedLoop(system, cell_gains(system))
