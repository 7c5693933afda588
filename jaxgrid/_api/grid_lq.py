"""The grid LQ problem."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int

from .._jax.trees import strongly_typed, traceable, with_fields
from .._kkt.methods.auto import Auto
from .._kkt.options import Solver
from .._topology.sharding import grid_on, place
from .arguments import given_shared, given_start, layout_of
from .entry import best_solver, explain, model_step, request_of, solve
from .parts import (
    MATRICES,
    Boundary,
    Bounds,
    Cost,
    Data,
    Dynamics,
    Outputs,
    SharedInputs,
    state_and_input_sizes,
)
from .problem import Problem, stages_of, window_of
from .shapes import as_count, as_pair, as_periodic, as_real, as_time
from .solution import Guess, Solution
from .stages import each_output, shaped_like
from .to_qp import QP, assemble

_PARTS = ("dynamics", "cost", "boundary", "bounds")


class GridLQ(Problem):
    """A linear-quadratic control problem on a K x N grid of coupled cells.

    Attributes:
        dynamics: How each cell moves.
        cost: What is minimised.
        grid: `(K, N)`, the rows and columns.
        horizon: T, the number of inputs in a plan.
        boundary: The states just outside the grid.
        bounds: Limits on the inputs, their rates, and the states.
        outputs: One `Outputs` or a tuple of them, with their costs and bounds; or `None`.
        periodic: For `(rows, columns)`, whether the last neighbours the first.
        shared: Inputs that belong to no cell, or `None`.
        mesh: The devices that `shard` laid the problem out on, or `None`.
    """

    dynamics: Dynamics
    cost: Cost
    boundary: Boundary
    bounds: Bounds
    grid: tuple[int, int] = eqx.field(static=True)
    horizon: int = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    outputs: Outputs | tuple[Outputs, ...] | None = None
    periodic: tuple[bool, bool] = eqx.field(static=True, default=(False, False))
    shared: SharedInputs | None = None
    _default_solver: ClassVar[Solver] = Auto()
    _kind: ClassVar[str] = "linear"

    def __init__(
        self,
        dynamics: Dynamics,
        cost: Cost,
        *,
        grid: tuple[int, int],
        horizon: int,
        boundary: Boundary | None = None,
        bounds: Bounds | None = None,
        outputs: Outputs | tuple[Outputs, ...] | None = None,
        periodic: tuple[bool, bool] = (False, False),
        shared: SharedInputs | None = None,
        mesh: Mesh | None = None,
    ):
        self.dynamics = dynamics
        self.cost = cost
        self.boundary = Boundary() if boundary is None else boundary
        self.bounds = Bounds() if bounds is None else bounds
        self.grid = as_pair("grid", grid)
        self.horizon = as_count("horizon", horizon)
        self.mesh = mesh
        self.outputs = tuple(outputs) if isinstance(outputs, list) else outputs
        self.periodic = as_periodic(periodic)
        self.shared = shared

    def __check_init__(self) -> None:
        grid_on(self.grid, self.mesh)
        jax.eval_shape(lambda: stages_of(self))

    @property
    def _sizes(self) -> tuple[int, int]:
        return state_and_input_sizes(self.dynamics)

    @property
    def _is_implicit(self) -> bool:
        return self.dynamics._is_implicit

    @staticmethod
    def _check_solver(solver: Any) -> None:
        if not isinstance(solver, Solver):
            raise TypeError(
                f"solver: expected jg.Auto(), jg.PCG(preconditioner) or jg.NBJM(), got {solver!r}."
            )

    def _snapshot(self, *states: Array, more_data: Any = None) -> "GridLQ":
        return traceable(self)

    @property
    def _linear(self) -> "GridLQ":
        return self

    def replace(self, **changes: Any) -> "GridLQ":
        """A checked copy with other constructor arguments, such as `cost=` or `bounds=`."""
        return dataclasses.replace(self, **changes)

    def window(self, start: int | Int[ArrayLike, ""], horizon: int) -> "GridLQ":
        """The part of this problem that begins at `start`, which may be traced.

        Every array with a time axis is cut. Past the end, its last value is held.
        """
        return window_of(self, start, horizon)

    def solve(
        self,
        x0: Data,
        *,
        solver: Solver = Auto(),
        guess: Solution | Guess | None = None,
        horizon: int | Int[ArrayLike, ""] | None = None,
        u_previous: Data | None = None,
        throw: bool = True,
    ) -> Solution:
        """Find the optimal plan from `x0`. It is compiled once for each set of shapes.

        Args:
            x0: The initial state, `(K, N, n)`; or `(n,)` or a scalar for every cell.
            solver: The method and its tolerances.
            guess: A solution or a `Guess` to start from. It changes the work, never the answer.
            horizon: An integer in 1..T, which may be traced. The problem is cut there, with
                `Q_final` at the cut, and the plan is zero after it.
            u_previous: The input before the first. Rate limits need it.
            throw: Whether any result but `successful` raises, in derivative solves too. If not,
                read `result`; the derivatives of a failed solve are NaN.
        """
        return solve(request_of(self, solver, x0, u_previous, guess, horizon), throw)[0][0]

    def explain(self, x0: Data, sol: Solution, **options: Any) -> str:
        """A few lines on why `sol = solve(x0, **options)` failed, and where.

        Call it outside every JAX transform. There, an error from `solve` holds this text too.
        """
        return explain(self, x0, sol, **options)

    def choose_solver(self, x0: Data, *, u_previous: Data | None = None) -> Solver:
        """Try the named solvers from `x0`, and return the one that does the least work.

        Under `jit`, that solver compiles this method alone. It has no other to fall back on, so
        choose it on data like that which it will get. Call this outside every JAX transform.
        """
        return best_solver(request_of(self, Auto(), x0, u_previous))

    def step(
        self, x: Data, u: Data, t: int | Int[ArrayLike, ""] = 0, *, v: Data | None = None
    ) -> Float[Array, "K N n"]:
        """The model's next state from `x` and `u`, with the data of time `t`.

        From T on, it uses the data of the last time, T-1. Shared inputs that move the states are
        given as `v`, of shape `(k,)`. Implicit dynamics are solved, and raise if that fails.
        """
        shared = given_shared(self, v, self.shared is not None and self.shared.B is not None)
        x, u = strongly_typed(self, as_real("x", x), as_real("u", u))
        return model_step(traceable(self), x, u, as_time(t, self.horizon), shared)

    def shard(self, mesh: Mesh) -> "GridLQ":
        """This problem, laid out over a mesh whose two axes split rows and columns.

        Its `solve`, derivatives and `MPC` give the single-device answers. Leaves keep their shapes.
        """
        if mesh is None:
            raise ValueError("mesh: expected a jax.sharding.Mesh with two axes, got None.")
        topology = grid_on(self.grid, mesh)

        def lay_out(path: tuple, leaf: Array) -> Array:
            part, name = path[0].name, path[-1].name
            if part == "boundary":
                along = leaf.ndim - 2 if leaf.ndim >= 2 else None
                axes = (None, along) if name in ("north", "south") else (along, None)
            else:
                item = 2 if name in MATRICES else 1
                row = leaf.ndim - item - 2
                axes = (row, row + 1) if row >= 0 else (None, None)
            return place(leaf, axes, topology, mesh)

        # Built anew, the parts hold arrays even where `eqx.tree_at` has put numbers or lists.
        parts = {name: dataclasses.replace(getattr(self, name)) for name in _PARTS}
        outputs = shaped_like(
            self.outputs, list(map(dataclasses.replace, each_output(self.outputs)))
        )
        parts |= {"outputs": outputs, "shared": self.shared and dataclasses.replace(self.shared)}
        return jax.tree.map_with_path(lay_out, self.replace(mesh=mesh, **parts))

    def to_qp(self, x0: Data, *, u_previous: Data | None = None) -> QP:
        """This problem as a standard sparse QP, in the form that OSQP takes."""
        given = given_start(self, x0, u_previous)
        return assemble(*jax.device_get((with_fields(traceable(self), mesh=None), given)))

    def __repr__(self) -> str:
        named = [(name, getattr(self, name)) for name in (*_PARTS, "shared")]
        given = [
            (name, [key for key, value in vars(part).items() if _is_given(value)])
            for name, part in named + [("outputs", part) for part in each_output(self.outputs)]
            if part is not None
        ]
        B = self.dynamics.B
        if not eqx.is_array(B) or B.ndim < 2:
            return super().__repr__()
        head = f"{self.grid[0]}x{self.grid[1]} cells, T={self.horizon}"
        head += f", n={B.shape[-2]}, m={B.shape[-1]}, {B.dtype}{layout_of(self)}"
        parts = "".join(f"; {name}: {' '.join(keys)}" for name, keys in given if keys)
        return f"GridLQ({head}{parts})"


def _is_given(value: Any) -> bool:
    return bool(value) if isinstance(value, bool | tuple) else value is not None
