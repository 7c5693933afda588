"""Where each number of a `System` goes in its sparse matrix. This runs on the host, in NumPy.

The system's arrays lie end to end in one vector of *values*. An entry of the matrix is a sum of
products of two values, so a new matrix with the same zeros takes only a gather.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

from .._ocp.border import Border
from .._ocp.system import Point, System
from .._topology.grid import CENTRE, Grid
from .._topology.stencil import Couplings

Values = Float[np.ndarray, " values"]
_Nonzero = Bool[np.ndarray, " values"]
# Integers in NumPy, which stand where a `System` or a `Point` usually has JAX's floats.
Places = Any
# The values end with these, and so they have these places.
CONSTANTS, _ZERO, _ONE, _MINUS_ONE = (0.0, 1.0, -1.0), -3, -2, -1


class _Term(NamedTuple):
    """Arrays of places that broadcast together. A column of -1 is a cell outside the grid."""

    row: Places
    column: Places
    value: Places
    factor: Places = _ONE


def _senders(topology: Grid, field: Places, edge: tuple[int, int]) -> Places:
    if edge == CENTRE:
        return field
    cells = topology.senders(edge)
    return np.where(cells >= 0, field.reshape(*field.shape[:-2], -1)[..., cells], -1)


def _stencil(
    topology: Grid, rows: Places, blocks: Couplings, columns: Places, factor: Places = _ONE
) -> Iterator[_Term]:
    for edge, M in blocks.items():
        yield _Term(rows[:, :, None], _senders(topology, columns, edge)[:, None], M, factor)


def _symmetric(places: Places, M: Places) -> _Term:
    """Its upper triangle."""
    rows, columns = places[:, :, None], places[:, None]
    return _Term(rows, np.where(rows <= columns, columns, -1), M)


def _at(M: Places, t: Places) -> Places:
    """Indices for the time axis of M."""
    return t if len(M) > 1 else 0 * t


def _of_border(border: Border, z: Point, nonzero: _Nonzero) -> Iterator[_Term]:
    own, nu, shared = z.border.ravel(), z.nu.ravel(), border.shared
    count = 0 if shared is None else len(shared.R)
    yield _Term(own, own, border.diagonal.ravel())
    yield _Term(nu[count:], own[count:], _MINUS_ONE)
    if border.delta is not None:
        yield _Term(nu, nu, border.delta.ravel(), _MINUS_ONE)
    if shared is not None:
        yield _symmetric(own[None, :count], shared.R[None])
    if shared is not None and shared.B is not None:
        e, t, k = np.nonzero(nonzero[shared.applies])
        v, applies = (a[:, None, None, None] for a in (own[e], shared.applies[e, t, k]))
        yield _Term(z.costate[1 + t], v, shared.B[_at(shared.B, t), :, k], applies)
    first = count
    for totals in border.totals:
        shape = totals.shape
        rows = nu[first : (first := first + np.prod(shape))].reshape(shape)
        if totals.V is not None:
            yield _Term(rows[:, None], own[None, :count, None, None], totals.V)
        counted = np.array(np.nonzero(nonzero[totals.counts]))
        for stencil, columns in [(totals.C, z.x), (totals.D, z.u)]:
            e, t, p = counted[:, counted[1] < len(columns)]
            blocks = {edge: M[_at(M, t), p][:, None] for edge, M in stencil.blocks.items()}
            counts = totals.counts[e, t, p].reshape(-1, 1, 1, 1, 1)
            yield from _stencil(border.topology, rows[e][:, None], blocks, columns[t], counts)


def _terms(system: System, z: Point, nonzero: _Nonzero) -> Iterator[_Term]:
    """Of one triangle. The arrays of `system` hold places among the values, and z's hold rows."""
    topology, later, gate = system.topology, z.costate[1:], system.A.gate
    yield _symmetric(z.x, system.Q)
    yield _symmetric(z.u, system.R)
    if system.S is not None:
        yield _Term(z.x[:-1, :, None], z.u[:, None], system.S)
    on = _ONE if gate is None else gate[..., None]
    yield from _stencil(topology, later, system.A.blocks, z.x[:-1], on)
    yield from _stencil(topology, later, system.input_blocks, z.u)
    if system.mass is None:
        yield _Term(z.costate, z.x, _MINUS_ONE)
    else:
        yield _Term(z.costate[0], z.x[0], _MINUS_ONE)
        yield from _stencil(topology, later, system.mass.E.blocks, z.x[1:], _MINUS_ONE)
    if system.border is not None:
        yield from _of_border(system.border, z, nonzero)


class Pattern(NamedTuple):
    upper: sp.csc_matrix
    slots: Int[np.ndarray, " products"]  # the entry that each product is added to
    operands: Int[np.ndarray, "2 products"]
    unused: Int[np.ndarray, " zeros"]  # the values that it takes to be zero

    @staticmethod
    def of(system: System, z: Point, nonzero: _Nonzero) -> "Pattern":
        """For the places that `_terms` takes. The diagonal is kept, since penalties go there."""
        size = sum(each.size for each in z)
        whole = np.arange(size)
        found = []
        for term in [_Term(whole, whole, _ZERO), *_terms(system, z, nonzero)]:
            kept = (nonzero[term.value] & nonzero[term.factor]) | (term.row == term.column)
            *term, kept = np.broadcast_arrays(*term, kept & (term.column >= 0))
            found.append(np.stack([each[kept] for each in term]))
        rows, columns, *operands = np.concatenate(found, 1)
        keys = np.maximum(rows, columns) * size + np.minimum(rows, columns)
        keys, slots = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(keys, size * np.arange(size + 1))
        upper = sp.csc_matrix((np.zeros(len(keys)), keys % size, starts), (size, size))
        # The first products only made room for the diagonal.
        operands, unused = np.array(operands)[:, size:], ~nonzero
        unused[operands] = False
        return Pattern(upper, slots[size:], operands, np.flatnonzero(unused))

    def entries(self, values: Values) -> Float[np.ndarray, " entries"]:
        products = values[self.operands[0]] * values[self.operands[1]]
        return np.bincount(self.slots, products, self.upper.nnz)
