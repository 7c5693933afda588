"""Export to a standard sparse QP."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._grid.blocks import total
from .._grid.halo import Halo, Offset
from .._grid.programs import compiled
from .._grid.stencil import CENTRE, axis_of
from .._problem.lower import lower, program_of
from .._problem.outputs import as_dynamics, output_values
from .._problem.results import RESULTS
from .._problem.stages import ON_INPUTS, ON_STATES
from .._problem.table import Table, absent_value, has_bounds, outputs_in


@dataclasses.dataclass(frozen=True)
class QP:
    """Minimise 1/2 w'P w + q'w + constant subject to l <= A w <= u.

    w is `x.ravel()`, then `u.ravel()`, then one slack for each soft bound. The first `x.size` rows
    of A are the dynamics, whose multipliers are the costate; the rest are the finite bounds on x,
    u, the rates and each output, in that order.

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


@compiled
def _prepared(table: Table, halo: Halo, T: int) -> tuple:
    """The program without outputs and rate limits, and what is needed to add them."""
    _, diagnosis, given, _ = lower(table, halo, T, None)
    program = program_of(given)[0]
    zero = program.system.zero()[:2]
    arrays = program.limits, program.rhs(), output_values(given, *zero), given.data
    return arrays, program.cost_terms(*zero), diagnosis


class _Rows(NamedTuple):
    """low <= matrix w <= high, with 1/2 violation^2 / softness in its place where that is not 0."""

    matrix: Any
    low: np.ndarray
    high: np.ndarray
    softness: np.ndarray

    @staticmethod
    def of(matrix: Any, shape: tuple[int, ...], *limits: Any) -> "_Rows":
        """Those that limit anything."""
        low, high, softness = (np.broadcast_to(limit, shape).ravel() for limit in limits)
        kept = np.isfinite(low) | np.isfinite(high)
        return _Rows(matrix[kept], low[kept], high[kept], softness[kept])


class _Variables:
    """The places of x and u in w, and matrices that act on them."""

    def __init__(self, x_shape: tuple[int, ...], u_shape: tuple[int, ...], halo: Halo):
        self.X = np.arange(math.prod(x_shape)).reshape(x_shape)
        self.U = self.X.size + np.arange(math.prod(u_shape)).reshape(u_shape)
        self.size, self.periodic = self.X.size + self.U.size, halo.periodic

    def times(self, blocks: np.ndarray, places: np.ndarray, at: Offset = CENTRE) -> Any:
        """The matrix that gives each cell's block times what is in these places, `at` that cell."""
        import scipy.sparse as sp

        places = np.roll(places, (-at[0], -at[1]), (1, 2))
        if at != CENTRE and not self.periodic[axis_of(at)]:
            np.moveaxis(places, 1 + axis_of(at), 0)[0 if sum(at) < 0 else -1] = -1
        shape = (*places.shape[:3], blocks.shape[-2], 1)
        rows = np.arange(math.prod(shape)).reshape(shape)
        values, i, j = np.broadcast_arrays(blocks, rows, places[..., None, :])
        kept = (values != 0) & (j >= 0)
        return sp.csr_matrix((values[kept], (i[kept], j[kept])), shape=(rows.size, self.size))

    def select(self, places: np.ndarray) -> Any:
        return self.times(np.eye(places.shape[-1]), places)

    def stencil(self, data: dict[str, np.ndarray], count: int) -> Any:
        """The blocks of the dynamics that `data` holds, at the first `count` times."""
        kinds = (ON_STATES, self.X[:count]), (ON_INPUTS, self.U)
        return total(
            self.times(data[name], places, at)
            for names, places in kinds
            for name, at in names.items()
            if name in data
        )


def _rate_rows(w: _Variables, data: dict[str, np.ndarray]) -> _Rows:
    earlier = np.concatenate([np.full_like(w.U[:1], -1), w.U[:-1]])
    known = np.where(earlier < 0, data["u_previous"], 0)
    low, high = (data.get(name, absent_value(name)) + known for name in ("du_min", "du_max"))
    return _Rows.of(w.select(w.U) - w.select(earlier), w.U.shape, low, high, 0.0)


def _output_rows(matrix: Any, output: dict[str, Any], known: np.ndarray) -> _Rows:
    penalty = np.broadcast_to(output.get("penalty", np.inf), known.shape)
    binding = penalty > 0
    binding[0] &= "D" in output
    low, high = (
        np.where(binding, output.get(name, absent_value(name)) - known, absent_value(name))
        for name in ("y_min", "y_max")
    )
    return _Rows.of(matrix, known.shape, low, high, 1 / np.where(binding, penalty, 1))


def assemble(table: Table, halo: Halo, T: int) -> QP:
    # SciPy takes a while to import, and only this path needs it.
    import scipy.sparse as sp

    arrays, constant, diagnosis = _prepared(table, halo, T)
    if diagnosis != RESULTS.successful:
        raise ValueError(RESULTS[diagnosis])
    limits, (on_x, on_u, offsets), at_zero, data = jax.tree.map(_cells_first, arrays)
    w = _Variables(on_x.shape, on_u.shape, halo)
    hessian = sp.vstack([w.times(data["Q"], w.X), w.times(data["R"], w.U)])
    if "S" in data:
        hessian += w.select(w.X[:-1]).T @ w.times(data["S"], w.U)
    linear, constant = -np.concatenate([on_x.ravel(), on_u.ravel()]), float(constant)

    dynamics = sp.vstack([sp.csr_matrix((w.X[0].size, w.size)), w.stencil(data, T)]) - w.select(w.X)
    rows = [_Rows.of(dynamics, offsets.shape, offsets, offsets, 0.0)]
    for key, places in [("x", w.X), ("u", w.U)]:
        if key in limits:
            rows.append(_Rows.of(w.select(places), places.shape, *limits[key]))
    if has_bounds(data, "du"):
        rows.append(_rate_rows(w, data))
    for output, y in zip(outputs_in(data), at_zero, strict=True):
        matrix = w.stencil(as_dynamics(output), len(y))
        rows.append(_output_rows(matrix, output, y))
        weight = np.broadcast_to(output.get("weight", 0.0), y.shape).ravel()
        error = (y - output.get("y_ref", 0.0)).ravel()
        hessian += matrix.T @ sp.diags(weight) @ matrix
        linear += matrix.T @ (weight * error)
        constant += float(weight @ error**2 / 2)

    matrices, *vectors = zip(*rows, strict=True)
    low, high, softness = map(np.concatenate, vectors)
    soft = softness > 0
    slacks = -sp.csc_matrix(sp.identity(len(soft)))[:, soft]
    P = sp.csc_matrix(sp.triu(sp.block_diag([hessian, sp.diags(1 / softness[soft])])))
    P.eliminate_zeros()
    return QP(
        P=P,
        q=np.concatenate([linear, np.zeros(soft.sum())]),
        A=sp.csc_matrix(sp.hstack([sp.vstack(matrices), slacks])),
        l=low,
        u=high,
        constant=constant,
        x_shape=on_x.shape,
        u_shape=on_u.shape,
    )
