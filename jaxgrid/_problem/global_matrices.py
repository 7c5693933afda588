"""Cut whole-grid matrices into per-cell blocks."""

from typing import Any

import numpy as np

from .._grid.halo import Offset
from .._grid.stencil import CENTRE, NEIGHBOURS
from .shapes import as_pair


def _entries(name: str, matrix: Any) -> Any:
    # SciPy takes a while to import, and only this path needs it.
    import scipy.sparse

    try:
        entries = scipy.sparse.coo_array(
            matrix if scipy.sparse.issparse(matrix) else np.asarray(matrix)
        )
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name}: expected a concrete dense or sparse matrix, got {type(matrix).__name__}."
        ) from error
    if entries.ndim != 2:
        raise ValueError(f"{name}: expected a matrix, got shape {entries.shape}.")
    entries = entries.copy()
    entries.sum_duplicates()
    entries.eliminate_zeros()
    return entries


def _blocks(
    name: str, entries: Any, grid: tuple[int, int], offsets: dict[str, Offset]
) -> dict[str, np.ndarray]:
    a, b = (size // (grid[0] * grid[1]) for size in entries.shape)
    i, j, row = np.unravel_index(entries.row, (*grid, a))
    from_i, from_j, column = np.unravel_index(entries.col, (*grid, b))
    blocks, stray = {}, np.ones(entries.nnz, bool)
    for key, offset in offsets.items():
        here = (from_i - i == offset[0]) & (from_j - j == offset[1])
        stray &= ~here
        if offset == CENTRE or here.any():
            blocks[key] = np.zeros((*grid, a, b), entries.dtype)
            blocks[key][i[here], j[here], row[here], column[here]] = entries.data[here]
    if stray.any():
        k = np.argmax(stray)
        allowed = "itself and its four neighbours" if len(offsets) > 1 else "its own inputs"
        raise ValueError(
            f"{name}: entry [{entries.row[k]}, {entries.col[k]}] couples cell ({i[k]}, {j[k]}) to "
            f"cell ({from_i[k]}, {from_j[k]}), but a cell may depend only on {allowed}. Expected "
            f"the order of x.ravel() for x of shape {(*grid, a)}."
        )
    return blocks


def split_global(A: Any, B: Any, grid: tuple[int, int]) -> dict[str, np.ndarray]:
    grid = as_pair("grid", grid)
    cells, A, B = grid[0] * grid[1], _entries("A", A), _entries("B", B)
    if A.shape[0] != A.shape[1] or A.shape[0] % cells:
        raise ValueError(
            f"A: expected shape ({cells} n, {cells} n) for grid {grid}, got {A.shape}."
        )
    if B.shape[0] != A.shape[0] or B.shape[1] % cells:
        raise ValueError(
            f"B: expected shape ({A.shape[0]}, {cells} m) for grid {grid}, got {B.shape}. Give "
            "every cell m inputs, with zero columns for those it lacks."
        )
    return _blocks("A", A, grid, {"A": CENTRE} | NEIGHBOURS) | _blocks("B", B, grid, {"B": CENTRE})
