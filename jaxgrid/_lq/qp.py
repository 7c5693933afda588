"""Export to a standard sparse QP."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._grid.halo import Halo
from .._problem.lower import lower
from .._problem.results import RESULTS
from .._problem.table import Table


@dataclasses.dataclass(frozen=True)
class QP:
    """Minimise 1/2 w'P w + q'w + constant subject to l <= A w <= u.

    w is `x.ravel()`, then `u.ravel()`, then one slack for each soft bound. The first `x.size` rows
    of A are the dynamics, whose multipliers are the costate; the rest are the finite bounds.

    Attributes:
        P: The upper triangle of the Hessian, a SciPy CSC matrix.
        q: The linear cost.
        A: The constraints, a SciPy CSC matrix.
        l: Their lower limits.
        u: Their upper limits.
        constant: What makes the objective equal J.
        x_shape: `(T+1, K, N, n)`.
        u_shape: `(T, K, N, m)`.
    """

    P: Any
    q: Float[np.ndarray, " variables"]
    A: Any
    l: Float[np.ndarray, " rows"]  # noqa: E741
    u: Float[np.ndarray, " rows"]
    constant: float
    x_shape: tuple[int, ...]
    u_shape: tuple[int, ...]

    def unpack(self, w: Float[np.ndarray, " variables"]) -> tuple[np.ndarray, np.ndarray]:
        """The states and inputs in a solution `w`."""
        if np.shape(w) != self.q.shape:
            raise ValueError(f"w: expected shape {self.q.shape}, got {np.shape(w)}.")
        x, u, _ = np.split(
            np.asarray(w), np.cumsum([math.prod(self.x_shape), math.prod(self.u_shape)])
        )
        return x.reshape(self.x_shape), u.reshape(self.u_shape)


def _cells_first(array: Any) -> np.ndarray:
    return np.moveaxis(np.asarray(array, np.float64), (-2, -1), (1, 2))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _lowered(table: Table, grid: tuple[int, int], T: int) -> tuple:
    program, diagnosis = lower(table, Halo(grid), T, None)
    return program, program.rhs(), program.cost_terms(*program.system.zero()[:2]), diagnosis


def assemble(table: Table, grid: tuple[int, int], T: int) -> QP:
    # SciPy takes a while to import, and only this path needs it.
    import scipy.sparse as sp

    program, rhs, constant, diagnosis = _lowered(table, grid, T)
    if diagnosis != RESULTS.successful:
        raise ValueError(RESULTS[diagnosis])
    system, (on_x, on_u, known) = program.system, map(_cells_first, rhs)
    X = np.arange(on_x.size).reshape(on_x.shape)
    U = X.size + np.arange(on_u.size).reshape(on_u.shape)
    size = X.size + U.size

    def sparse(rows: np.ndarray, columns: np.ndarray, blocks: np.ndarray) -> Any:
        values, i, j = np.broadcast_arrays(blocks, rows[..., :, None], columns[..., None, :])
        kept = (values != 0) & (j >= 0)
        return sp.csr_matrix((values[kept], (i[kept], j[kept])), shape=(size, size))

    hessian = sparse(X, X, _cells_first(system.Q)) + sparse(U, U, _cells_first(system.R))
    if system.S is not None:
        hessian += sparse(X[:-1], U, _cells_first(system.S))
    dynamics = sparse(X[1:], U, _cells_first(system.B)) - sparse(X, X, np.eye(system.B.shape[1]))
    ring = np.pad(X[:-1], [(0, 0), (1, 1), (1, 1), (0, 0)], constant_values=-1)
    for (i, j), M in system.A.blocks.items():
        dynamics += sparse(
            X[1:], ring[:, 1 + i :, 1 + j :][:, : grid[0], : grid[1]], _cells_first(M)
        )

    low, high, softness = np.full(size, -np.inf), np.full(size, np.inf), np.zeros(size)
    for key, limit in program.limits.items():
        for vector, values in zip((low, high, softness), limit, strict=True):
            vector[X if key == "x" else U] = _cells_first(values)
    bounded = np.isfinite(low) | np.isfinite(high)
    soft = bounded & (softness > 0)
    eye = sp.csr_matrix(sp.identity(size))
    rows = sp.vstack([dynamics[: X.size], eye[bounded]])
    slacks = sp.vstack([sp.csr_matrix((X.size, soft.sum())), -eye[bounded][:, soft]])
    return QP(
        P=sp.csc_matrix(sp.triu(sp.block_diag([hessian, sp.diags(1 / softness[soft])]))),
        q=np.concatenate([-on_x.ravel(), -on_u.ravel(), np.zeros(soft.sum())]),
        A=sp.csc_matrix(sp.hstack([rows, slacks])),
        l=np.concatenate([known.ravel(), low[bounded]]),
        u=np.concatenate([known.ravel(), high[bounded]]),
        constant=float(constant),
        x_shape=X.shape,
        u_shape=U.shape,
    )
