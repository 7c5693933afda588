"""What an estimator takes from a problem: how its states move, and any drifting offset.

The two kinds of motion hold all that differs between linear and nonlinear models.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._grid.blocks import Blocks, Field, identity
from .._grid.halo import Halo
from .._grid.loops import vary
from .._grid.stencil import LINKS, NEIGHBOURS
from .._grid.traced import Traced, full_precision, trace
from .._grid.trees import with_fields
from .._lq.problem import Problem, table_of
from .._lq.solve import Answer, Options, Task, solve_tile
from .._nonlinear.cells import Arguments, Cells, Functions, takes_neighbour_inputs
from .._nonlinear.grid_nlp import GridNLP
from .._nonlinear.solve import solve_nonlinear_tile
from .._problem.stages import (
    ON_INPUTS,
    ON_STATES,
    Time,
    grid_first,
    grown,
    masked,
    next_state,
    repeated,
    times,
)
from .._problem.table import EDGES, Table


class Prior(NamedTuple):
    """On the state at the record's time `first`, then on its offset if that drifts."""

    mean: Field
    covariance: Blocks
    first: Time  # earlier times have no readings, and mean nothing


class Steps(NamedTuple):
    """Dynamics whose inputs are the noise, with one more step in front, from the prior's mean."""

    table: Table
    origin: Field  # their states are the model's less this
    functions: Functions | None
    data: list[Array]


def check_known_inputs(problem: Problem) -> None:
    shared = problem.shared
    if shared is not None and (shared.B is not None or isinstance(problem, GridNLP)):
        raise ValueError(
            "problem: expected one whose states only u moves, since an estimator is told no v; got "
            "one with shared inputs. Give it a model that has them in its offset or forecast."
        )


class Motion(eqx.Module):
    """Every array but those of `dynamics` has a time axis first, of length 1 or T."""

    table: Table  # the blocks, the offset and the edges; on a device, the inputs "u" too
    cell_data: list[Array]
    forecast: list[Array]
    dynamics: Any
    # What a later step's problem may bring, though the first has none.
    optional: ClassVar[tuple[str, ...]] = ()

    @staticmethod
    def of(problem: Problem, count: int) -> "Motion":
        """Over the first `count` steps of a snapshot."""
        check_known_inputs(problem)
        table = {name: array[:count] for name, array in table_of(problem).items()}
        if not isinstance(problem, GridNLP):
            names = [*ON_STATES, *ON_INPUTS, "offset", *EDGES]
            return _LinearMotion({k: table[k] for k in names if k in table}, [], [], None)
        return _NonlinearMotion(
            {k: table[k] for k in EDGES if k in table},
            [leaf[None] for leaf in jax.tree.leaves(problem.cell_data)],
            [leaf[:count] for leaf in jax.tree.leaves(problem.forecast)],
            problem.dynamics,
        )

    def following(self, other: "Motion", moves: Any) -> "Motion":
        """With the parts of `other` that move. `moves` has a flag for each of its leaves."""
        alike = type(self) is type(other)
        moved = {k: v for k, v in other.table.items() if moves.table[k] and (alike or k in EDGES)}
        rest = jax.tree.leaves((moves.cell_data, moves.forecast, moves.dynamics))
        return with_fields(other if alike and any(rest) else self, table=self.table | moved)

    def precision(self, of_data: Any) -> Any:
        return of_data

    @abc.abstractmethod
    def advanced(self, x: Field, halo: Halo) -> tuple[Field, dict[str, Blocks]]:
        """For one step, with the grid last: the next state, and its slopes in the states."""

    @abc.abstractmethod
    def steps(self, prior: Prior, n: int, T: int, halo: Halo) -> Steps:
        """For a record of T steps."""

    @staticmethod
    @abc.abstractmethod
    def solve(task: Task, options: Options) -> Answer: ...


class _LinearMotion(Motion):
    optional: ClassVar[tuple[str, ...]] = ("offset",)
    solve = staticmethod(solve_tile)

    def advanced(self, x: Field, halo: Halo) -> tuple[Field, dict[str, Blocks]]:
        slopes = {name: self.table[name] for name in ON_STATES if name in self.table}
        return next_state(self.table, halo, x, halo.spread(self.table["u"])), slopes

    def steps(self, prior: Prior, n: int, T: int, halo: Halo) -> Steps:
        """The states are zero until the prior comes in, whatever A is."""
        # Tolerances are relative, so it is solved about the prior's mean, not about zero.
        origin, more, k = lax.stop_gradient(prior.mean), prior.mean.shape[1] - n, times(T + 1)
        moved, slopes = self.advanced(origin[:, :n], halo)
        known = moved - origin[:, :n]
        known = grown(repeated(known + origin[:, n:] if more else known, 1, 0), more)
        offset = masked(k > prior.first, known, masked(k == prior.first, prior.mean - origin, 0))
        slopes = {name: repeated(M, 1, 0) for name, M in slopes.items()}
        B = identity(prior.covariance)
        B = B if isinstance(prior.first, int) else masked(k >= prior.first, B, 0)
        table = {"B": B, "offset": offset, "x0": jnp.zeros_like(prior.mean)}
        return Steps(table | (with_drift(slopes) if more else slopes), origin, None, [])


class _NonlinearMotion(Motion):
    solve = staticmethod(solve_nonlinear_tile)

    def precision(self, of_data: Any) -> Any:
        return self.dynamics.argument_types[0].dtype

    @full_precision()
    def advanced(self, x: Field, halo: Halo) -> tuple[Field, dict[str, Blocks]]:
        u = halo.spread(self.table["u"])
        table = self.table | {"x0": x, "u_previous": u, "B": u[:, None]}
        functions, data = Functions(self.dynamics, None, None), self.cell_data + self.forecast
        cells = Cells.of(functions, data, table, halo)
        slopes = cells.jacobians(Arguments(x, u))
        return cells.next_state(x, u), {name: slopes[name] for name in ON_STATES if name in slopes}

    def steps(self, prior: Prior, n: int, T: int, halo: Halo) -> Steps:
        """States wait at the prior's mean, which is also where a cold solve starts."""
        given, more = self.table, prior.mean.shape[1] - n
        data, u = [*self.cell_data, *self.forecast], given["u"]
        if takes_neighbour_inputs(self.dynamics, data):
            beside = [
                masked(halo.inside(at)[None], halo.neighbour(u, at), 0) for at in LINKS.values()
            ]
            data = [*map(grid_first, beside), *data]
        data = [repeated(a, 1, 0) for a in [*data, grid_first(u)]]
        data.append(times(T + 1) - prior.first)
        step = _with_noise(self.dynamics, n, prior.mean[0, :, 0, 0], data)
        edges = {name: grown(repeated(given[name], 1, 0), more) for name in EDGES if name in given}
        zero = 0 * identity(prior.covariance)
        table = edges | {"A": zero, "B": zero, "x0": prior.mean}
        return Steps(table, jnp.zeros_like(prior.mean), Functions(step, None, None), data)


def _with_noise(dynamics: Traced, n: int, state: Array, data: list[Array]) -> Traced:
    """The step of a cell with this state, whose data ends with its input and its phase."""

    def moved(state: Array, noise: Array, *rest: Array) -> Array:
        sides, (*given, u, phase) = rest[:4], rest[4:]
        x = dynamics(state[:n], u, *(side[:n] for side in sides), *given)
        if len(state) > n:
            x = jnp.concatenate([x + state[n:], state[n:]])
        return jnp.where(phase > 0, x, state) + jnp.where(phase >= 0, noise, 0)

    arguments = vary([state] * 6 + [leaf[0, 0, 0] for leaf in data], like=dynamics)
    return trace(moved, tuple(arguments))


def block_diagonal(first: Blocks, second: Blocks) -> Blocks:
    n = first.shape[1]
    return grown(first, n, n) + grown(second, (n, 0), (n, 0))


def with_drift(slopes: dict[str, Blocks]) -> dict[str, Blocks]:
    """Those of the state followed by an offset, which is added to the state and stays as it is."""
    n, one = slopes["A"].shape[1], identity(slopes["A"])
    A = block_diagonal(slopes["A"], one) + grown(one, n, (n, 0))
    return {side: grown(slopes[side], n, n) for side in NEIGHBOURS if side in slopes} | {"A": A}
