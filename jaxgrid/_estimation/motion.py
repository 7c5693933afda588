"""What an estimator takes from a problem: how its states move, and any drifting offset."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._grid.blocks import Blocks, Field, identity
from .._grid.halo import Halo
from .._grid.stencil import NEIGHBOURS
from .._grid.traced import Traced, full_precision
from .._lq.problem import Problem, table_of
from .._nonlinear.terms import Cells, Functions
from .._problem.stages import ON_INPUTS, ON_STATES, grown, next_state
from .._problem.table import EDGES, Table


class Motion(NamedTuple):
    """Every array but those of `dynamics` has a time axis first, of length 1 or T."""

    table: Table  # the blocks, the offset and the edges; on a device, the inputs "u" too
    cell_data: list[Array]
    forecast: list[Array]
    dynamics: Traced | None

    @staticmethod
    def of(problem: Problem, times: int) -> "Motion":
        """Over the first `times` steps of a snapshot."""
        table, functions = table_of(problem), problem._functions
        if functions is None:
            names = [*ON_STATES, *ON_INPUTS, "offset", *EDGES]
            return Motion({k: table[k][:times] for k in names if k in table}, [], [], None)
        data, count = problem._data, len(jax.tree.leaves(getattr(problem, "cell_data", None)))
        edges = {k: table[k][:times] for k in EDGES if k in table}
        return Motion(edges, data[:count], [a[:times] for a in data[count:]], functions.dynamics)

    def following(self, other: "Motion", moves: Any) -> "Motion":
        """With the parts of `other` that move. `moves` has a flag for each of its leaves."""
        alike = (self.dynamics is None) == (other.dynamics is None)
        moved = {k: v for k, v in other.table.items() if moves.table[k] and (alike or k in EDGES)}
        source = other if alike and any(jax.tree.leaves(moves[1:])) else self
        return source._replace(table=self.table | moved)

    @full_precision()
    def advanced(self, x: Field, halo: Halo) -> tuple[Field, dict[str, Blocks]]:
        """For one step, with the grid last: the next state, and its slopes in the states."""
        u = halo.spread(self.table["u"])
        if self.dynamics is None:
            moved, slopes = next_state(self.table, halo, x, u), self.table
        else:
            table = self.table | {"x0": x, "u_previous": u, "B": u[:, None]}
            functions, data = Functions(self.dynamics, None, None), self.cell_data + self.forecast
            cells = Cells.of(functions, data, table, halo)
            moved, slopes = cells.next_state(x, u), cells.jacobians(jnp.concatenate([x, x]), u)
        return moved, {name: slopes[name] for name in ON_STATES if name in slopes}


def block_diagonal(first: Blocks, second: Blocks) -> Blocks:
    n = first.shape[1]
    return grown(first, n, n) + grown(second, (n, 0), (n, 0))


def with_drift(slopes: dict[str, Blocks]) -> dict[str, Blocks]:
    """Those of the state followed by an offset, which is added to the state and stays as it is."""
    n, one = slopes["A"].shape[1], identity(slopes["A"])
    A = block_diagonal(slopes["A"], one) + grown(one, n, (n, 0))
    return {side: grown(slopes[side], n, n) for side in NEIGHBOURS if side in slopes} | {"A": A}
