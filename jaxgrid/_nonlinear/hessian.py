"""The Hessian of what the user's functions add to the Lagrangian."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._grid.blocks import Blocks, Field, materialise, matvec, pad_time, symmetric, total
from .._grid.stencil import LINKS, NEIGHBOURS
from .._problem.border import ALL_CELLS
from .._problem.point import Point
from .._problem.shared import SHARED_R
from .._problem.stages import times
from .cells import Cells
from .terms import Terms


def _spread(M: Blocks, places: list[int], size: int, axis: int) -> Blocks:
    """With its rows or columns at these places among `size`, and zeros between."""
    if len(places) == size:
        return M
    parts = dict(zip(places, jnp.split(M, len(places), axis), strict=True))
    zero = jnp.zeros_like(parts[places[0]])
    return jnp.concatenate([parts.get(k, zero) for k in range(size)], axis)


def _within_cells(cells: Cells, H: Blocks, n: int, m: int) -> dict[str, Blocks]:
    """The part of one function's that joins no two cells, where it is finite."""

    def part(rows: slice, columns: slice) -> Blocks:
        return jnp.where(jnp.isfinite(M := H[:, rows, columns]), M, 0)

    sides, places, first = cells.sides, {}, n + m
    for name, read in sides.items():
        places[name] = slice(first, first := first + len(read))
    x, u = slice(n), slice(n, n + m)
    blocks = {"Q": part(x, x), "S": part(x, u), "R": part(u, u)}
    for (side, (i, j)), link in zip(NEIGHBOURS.items(), LINKS, strict=True):
        for name, row, column in [("Q", side, side), ("S", side, link), ("R", link, link)]:
            if row in sides and column in sides:
                theirs = cells.halo.neighbour(part(places[row], places[column]), (-i, -j))
                theirs = _spread(theirs, sides[row], blocks[name].shape[1], 1)
                blocks[name] += _spread(theirs, sides[column], blocks[name].shape[2], 2)
    if first < H.shape[1]:
        v = slice(first, None)
        blocks[SHARED_R] = cells.halo.sum_along(part(v, v), ALL_CELLS)
    return blocks


class Hessian(eqx.Module):
    """It is stored, since a product would repeat all the functions' work."""

    terms: Terms
    steps: Sequence[Blocks]  # for each of `terms.all_cells`
    final: Blocks | None

    @staticmethod
    def at(terms: Terms, point: Point) -> "Hessian":
        variables = terms.variables(point)
        parts = terms.all_cells, terms.arguments(variables), terms.multipliers(point)
        steps = list(map(Cells.hessian, *parts))
        return Hessian(terms, steps, terms.cells.final_hessian(variables.x))

    def __call__(self, *primal: Field) -> tuple[Field, ...]:
        def gather(*primal: Field) -> tuple[list[Field], Field]:
            variables = self.terms.linear_variables(*primal)
            each = map(Cells.gathered, self.terms.all_cells, self.terms.arguments(variables))
            return list(each), variables.x[-1:]

        (each, last), scatter = jax.vjp(gather, *primal)
        last = jnp.zeros_like(last) if self.final is None else matvec(self.final, last)
        each = map(materialise, map(matvec, self.steps, map(materialise, each)))
        return scatter((list(each), last))

    def blocks(self) -> dict[str, Blocks]:
        """The part within cells, and that among the shared inputs, where it is finite."""
        T, n, m = self.terms.sizes
        pairs = zip(self.terms.all_cells, self.steps, strict=True)
        parts = [_within_cells(cells, H, n, m) for cells, H in pairs]
        if self.terms.arriving is not None:
            # No block joins an input to the next state.
            parts[-1] |= {"Q": pad_time(parts[-1]["Q"], 1, 0), "S": jnp.zeros_like(parts[-1]["S"])}
        Q = total(pad_time(part["Q"], 0, T + 1 - len(part["Q"])) for part in parts)
        if self.final is not None:
            Q += pad_time(jnp.where(jnp.isfinite(self.final), self.final, 0), T, 0)
        with_inputs = [part for part in parts if len(part["R"]) == T]
        blocks = {k: Q if k == "Q" else total(part[k] for part in with_inputs) for k in parts[0]}
        return {name: M if name == "S" else symmetric(M) for name, M in blocks.items()}

    def felt(self, stepping: Bool[Array, ""]) -> "Hessian":
        """If `stepping`, without x0 and what is infinite; see `felt`."""
        _, n, m = self.terms.sizes

        def of(cells: Cells, H: Blocks) -> Blocks:
            kinds = [name in LINKS for name, read in cells.sides.items() for _ in read]
            kinds = [False] * n + [True] * m + kinds
            is_input = np.array(kinds + [True] * (H.shape[1] - len(kinds)))
            at_first = (is_input[:, None] & is_input) | (cells is self.terms.arriving)
            return felt(H, at_first[None, :, :, None, None], stepping)

        final = None if self.final is None else felt(self.final, True, stepping)
        return Hessian(self.terms, list(map(of, self.terms.all_cells, self.steps)), final)


def felt(M: Blocks, at_first: np.ndarray | bool, stepping: Bool[Array, ""]) -> Blocks:
    """A step moves neither x0 nor what an infinite slope holds on a limit, so it feels neither.

    `at_first` says which entries count at the first time.
    """
    moves = (times(len(M)) > 0)[:, None, None] | at_first
    return jnp.where(~stepping | (moves & jnp.isfinite(M)), M, 0)
