"""The direct method for tiny grids: `Feedback` with the whole grid as one cell is exact."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from .._blocks import Blocks, Field, total
from .._halo import Halo, Offset
from .._stencil import CENTRE, Stencil
from .feedback import ClosedLoop
from .iterate import Reduction
from .method import Preconditioner, refuse_sharded
from .system import Point, System


def _merge(system: System) -> System:
    K, N = system.halo.grid

    def dense(M: Blocks, offset: Offset = CENTRE) -> Blocks:
        time, a, b = M.shape[:3]
        links = np.kron(np.eye(K, k=offset[0]), np.eye(N, k=offset[1])).astype(M.dtype)
        cells = system.halo.spread(M).reshape(time, a, b, K * N).transpose(0, 1, 3, 2)
        merged = cells[..., None] * links[None, None, :, None, :]
        return merged.reshape(time, a * K * N, b * K * N, 1, 1)

    own = total(dense(M, at) for at, M in system.A.blocks.items())
    A = Stencil({CENTRE: own}, system.A.gate, Halo((1, 1)))
    B, Q, R = dense(system.B), dense(system.Q), dense(system.R)
    return System(A, A.transpose(), B, Q, R, None, system.horizon)


def _as_one_cell(rhs: Point) -> Point:
    return Point(*(field.reshape(len(field), -1, 1, 1) for field in rhs))


class _Direct(Reduction):
    """The system in v, already solved by its block-diagonal Hessian: what is left is I."""

    loop: ClosedLoop

    @property
    def halo(self) -> Halo:
        return self.loop.halo

    def zero(self) -> Field:
        return self.loop.zero()

    def operator(self, v: Field) -> Field:
        return v

    def precondition(self, r: Field) -> Field:
        return r

    def lift(self, v: Field, rhs: Point) -> tuple[Point, Field]:
        merged, residual = self.loop.lift(v, _as_one_cell(rhs))
        point = Point(*(jnp.reshape(a, b.shape) for a, b in zip(merged, rhs, strict=True)))
        return point, self.loop.precondition(residual)


class Riccati(Preconditioner):
    """The exact dense Riccati recursion, with which PCG takes one step.

    Its time grows with the cube of the number of cells, so it is for tiny grids. Q may be
    semidefinite. It cannot be sharded.
    """

    _needs_definite_Q: ClassVar[bool] = False

    def _prepare(self, system: System) -> Reduction:
        refuse_sharded("Riccati", system)
        return _Direct(ClosedLoop(_merge(system)))
