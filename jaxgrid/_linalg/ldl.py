"""Sparse LDL' for a KKT matrix, on the host. Nothing here may call JAX, which would deadlock.

QDLDL does not pivot. It factorises [[H + p, C'], [C, -d]], which any ordering suits (Vanderbei,
1995), and an iteration on the true matrix makes up for p and d.
"""

import math

import numpy as np
import qdldl
import scipy.sparse as sp
from jaxtyping import Bool, Float
from scipy.sparse.csgraph import reverse_cuthill_mckee

Vector = Float[np.ndarray, " size"]

# p and d, as shares of each pivot's natural size. Rounding swamps the pivots unless their product
# is above eps. The multipliers of a long chain magnify d, and a nearly flat cost magnifies p. So if
# a solve falls short with one pair, it goes on with the other.
_PAIRS = (1e-4, 1e-11), (1e-6, 1e-9)
_MAX_REFINEMENTS = 10
# A refinement costs far less than the Newton step that it may save. So they go beyond what is asked
# by this factor, but not below the second figure.
_MARGIN, _LEAST = 1e-3, 1e-14
# A refinement that leaves more than this share of the residual is the last.
_STALLED = 0.7
# The parts from which the fill is extrapolated start at so many rows, grow by the factor, and end
# once their factor has so many entries.
_FIRST_PART, _GROWTH, _LAST_FILL = 2000, 3, 1e6


def _fill(pattern: sp.csr_array) -> int:
    dominant = sp.triu(pattern, 1) + sp.diags_array((sums := pattern.sum(1)) + 1.0)
    return qdldl.Solver(sp.csc_matrix(dominant), upper=True).factors()[0].nnz + len(sums)


def estimated_fill(upper: sp.csc_matrix, dense: Bool[np.ndarray, " size"]) -> float:
    """About the entries of the factor. The rows that may be `dense` belong to every part.

    QDLDL counts them only as it factorises. So this factorises ever larger connected parts of the
    matrix while that is quick, and goes on by the power law of the last two.
    """
    pattern = sp.csr_array(sp.csc_array((np.ones(upper.nnz), upper.indices, upper.indptr)))
    pattern, local = sp.csr_array(pattern + pattern.T), np.flatnonzero(~dense)
    order = local[reverse_cuthill_mckee(pattern[local][:, local], symmetric_mode=True)[::-1]]
    sizes, fills = [], []
    while len(sizes) < 2 or (fills[-1] < _LAST_FILL and _GROWTH * sizes[-1] < len(order)):
        sizes.append(min(_FIRST_PART * _GROWTH ** len(sizes), len(order)))
        part = np.sort(np.concatenate([order[: sizes[-1]], np.flatnonzero(dense)]))
        fills.append(_fill(pattern[part][:, part]))
        if sizes[-1] == len(order):
            return fills[-1]
    power = np.clip(math.log(fills[-1] / fills[-2], _GROWTH), 1, 2)
    return fills[-1] * (len(order) / sizes[-1]) ** power


class LDL:
    """The factors of matrices that share a pattern, which has the whole diagonal."""

    def __init__(self, upper: sp.csc_matrix, primal: Bool[np.ndarray, " size"]):
        self.primal, self.diagonal = primal, upper.indptr[1:] - 1
        self.regularised = upper.copy()
        # The ordering is found with the identity. A later zero pivot raises nothing, and shows in
        # the residual.
        self.regularised.data[:], self.regularised.data[self.diagonal] = 0, 1
        self.factors = qdldl.Solver(self.regularised, upper=True)
        # Where each entry of the whole matrix lies in its upper triangle.
        places = sp.csc_array((np.arange(1, upper.nnz + 1), upper.indices, upper.indptr))
        whole = sp.csr_array(places + sp.triu(places, 1).T)
        self.places, self.matrix = whole.data.astype(int) - 1, whole.astype(float)
        self.squares = self.matrix.copy()

    def factorise(self, entries: Float[np.ndarray, " entries"], weights: Vector) -> None:
        """No pivot of H counts as less than its entry of `weights`."""
        self.matrix.data = entries[self.places]
        self.squares.data = self.matrix.data**2
        pivots = np.maximum(entries[self.diagonal], weights)
        # The diagonal of C H^-1 C'. A row without entries still needs a pivot.
        schur = self.squares @ np.where(self.primal, 1 / pivots, 0)
        self.entries, self.sizes = entries, np.where(self.primal, weights, -schur - (schur == 0))
        self._update(0)

    def _update(self, pair: int) -> None:
        self.pair, self.regularised.data[:] = pair, self.entries
        self.regularised.data[self.diagonal] += np.where(self.primal, *_PAIRS[pair]) * self.sizes
        self.factors.update(self.regularised, upper=True)

    def solve(self, rhs: Vector, scales: Vector, factor: float) -> tuple[Vector, Vector, bool]:
        """Shrink `scales * residual` by this factor.

        Also returns that residual, and whether it has shrunk so far.
        """
        z, residual, left = self._refined(rhs, scales, factor)
        if left > factor:
            self._update(1 - self.pair)
            step, residual, share = self._refined(residual, scales, factor / left)
            z, left = z + step, left * share
        return z, residual, left <= factor

    def _refined(self, rhs: Vector, scales: Vector, factor: float) -> tuple[Vector, Vector, float]:
        """By the generalised conjugate residual method. It ends with the share that is left."""
        z, residual, basis = np.zeros_like(rhs), scales * rhs, []
        if not 0 < (unit := np.abs(residual).max()) < np.inf:
            return z + 0 * unit, rhs, 0 * unit
        residual /= unit
        left = first = _length(residual)
        aim = min(factor, max(_MARGIN * factor, _LEAST))
        while left > aim * first and len(basis) < _MAX_REFINEMENTS:
            step = self.factors.solve(residual / scales)
            image = scales * (self.matrix @ step)
            for earlier, its_image, square in basis:
                share = _dot(its_image, image) / square
                step -= share * earlier
                image -= share * its_image
            if not 0 < (square := _dot(image, image)) < np.inf:
                break
            basis.append((step, image, square))
            length = _dot(image, residual) / square
            z += length * step
            residual -= length * image
            before, left = left, _length(residual)
            if left > _STALLED * before and len(basis) > 2:
                break
        return unit * z, unit * residual / scales, left / first


def _dot(a: Vector, b: Vector) -> float:
    # Unlike `a @ b`, this wakes no BLAS threads, which would compete with XLA's.
    return np.einsum("i,i", a, b)


def _length(a: Vector) -> float:
    return math.sqrt(_dot(a, a))
