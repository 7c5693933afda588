"""The nonlinear problem on a grid."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, Int

from .._jax.control import vary
from .._jax.traced import Traced
from .._jax.trees import strongly_typed, traceable, unwrapped, with_fields
from .._nlp.functions import Functions
from .._nlp.loop import SQP
from .._topology.sharding import place
from .arguments import given_shared, layout_of
from .entry import best_solver, explain, model_step, request_of, solve
from .functions import Halves, Implicit, check_differentiable, named_functions, traced_functions
from .grid_lq import GridLQ
from .parts import (
    OUTPUT_TERMS,
    Boundary,
    Bounds,
    Cost,
    Data,
    Dynamics,
    Outputs,
    SharedInputs,
    as_axes,
    check_output_terms,
)
from .problem import Problem, topology_of, window_of
from .shapes import (
    as_count,
    as_pair,
    as_periodic,
    as_real,
    as_time,
    check_type,
    optional_real,
    unmasked,
)
from .solution import Guess, Solution
from .stages import each_output, shaped_like


class NonlinearOutputs(eqx.Module):
    """`Outputs` whose y comes from a function of one cell. It is for a `GridNLP`.

    A terminal constraint is a bound that is infinite before T.

    Attributes:
        function: Returns y, `(p,)`, from the arguments that the problem's `dynamics` takes.
        inputs: Whether y goes with u. If not, it goes with x, and the function takes no u and no
            v: it is `function(x, west, east, north, south)`, with any cell data and forecast.
        weight: A vector, `(p,)`: J gains 1/2 weight (y - y_ref)^2, row by row.
        y_ref: `(p,)`.
        y_min: The least y.
        y_max: The greatest y.
        penalty: Makes the bounds soft, as `x_penalty` does.
        sum_over: Any of "time", "rows" and "columns", as for `Outputs`.
        l1_penalty: Makes the bounds soft, as `x_l1_penalty` does.
    """

    function: Callable[..., Any]
    weight: Float[Array, "..."] | None
    y_ref: Float[Array, "..."] | None
    y_min: Float[Array, "..."] | None
    y_max: Float[Array, "..."] | None
    penalty: Float[Array, "..."] | None
    inputs: bool = eqx.field(static=True)
    sum_over: tuple[str, ...] = eqx.field(static=True)
    l1_penalty: Float[Array, "..."] | None = None

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        inputs: bool = True,
        weight: Data | None = None,
        y_ref: Data | None = None,
        y_min: Data | None = None,
        y_max: Data | None = None,
        penalty: Data | None = None,
        sum_over: str | Sequence[str] = (),
        l1_penalty: Data | None = None,
    ):
        self.function, self.inputs, self.sum_over = function, inputs, as_axes(sum_over)
        self.weight = optional_real("weight", weight)
        self.y_ref = optional_real("y_ref", y_ref)
        self.y_min = optional_real("y_min", y_min)
        self.y_max = optional_real("y_max", y_max)
        self.penalty = optional_real("penalty", penalty)
        self.l1_penalty = optional_real("l1_penalty", l1_penalty)

    def __check_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"function: expected a function, got {type(self.function).__name__}.")
        if not isinstance(self.inputs, bool):
            raise TypeError(f"inputs: expected True or False, got {self.inputs!r}.")
        check_output_terms(self)

    def _goes_with_x(self, shared: Any) -> bool:
        return not self.inputs

    @property
    def _rows(self) -> None:
        """They are known only once the function has been traced."""
        return None


def without_function(part: Any, n: int, m: int, dtype: Any) -> Outputs:
    """For an output of either kind in a snapshot: the `Outputs` that the function is added to."""
    if not isinstance(part, NonlinearOutputs):
        return part
    traced: Any = part.function
    C, D = (jnp.zeros((*traced.result_shape, size), dtype) for size in (n, m))
    terms = {name: getattr(part, name) for name in OUTPUT_TERMS}
    return Outputs(C, D=D if part.inputs else None, sum_over=part.sum_over, **terms)


AnyOutput = Outputs | NonlinearOutputs


class GridNLP(Problem):
    """A nonlinear control problem on a K x N grid of coupled cells.

    Each function is that of one cell. After the arguments below, it gets its part of `cell_data`
    and then of `forecast`, each only if that is given. With shared inputs, those that take u get v
    last. A function may be an Equinox module, whose arrays are then leaves of the problem.

    Attributes:
        dynamics: `dynamics(x, u, west, east, north, south)` returns the next state, `(n,)`. Or it
            is an `Implicit`.
        cost: `cost(x, u)` returns the cost at each t = 0..T-1, a scalar. Or it is a `Cost`.
        grid: `(K, N)`, the rows and columns.
        horizon: T, the number of inputs in a plan.
        states: n, the size of a cell's state.
        inputs: m, the size of its input.
        final_cost: `final_cost(x)` returns a further cost at T. It gets the forecast's last time.
        cell_data: A pytree of `(K, N, ...)` arrays, where K and N may be 1.
        forecast: A pytree of `(T, K, N, ...)` arrays, likewise.
        boundary: The states just outside the grid.
        bounds: Limits on the inputs, their rates, and the states.
        outputs: One `Outputs` or `NonlinearOutputs`, or a tuple of them; or `None`.
        periodic: For `(rows, columns)`, whether the last neighbours the first.
        shared: Inputs that belong to no cell, with `size=` in place of `B`; or `None`.
        neighbour_inputs: Whether each of west, east, north and south is a pair `(x, u)` in the
            functions that take u. Inputs outside the grid are zero.
        mesh: The devices that `shard` laid the problem out on, or `None`.
    """

    dynamics: Callable[..., Any] | Implicit
    cost: Callable[..., Any] | Cost
    final_cost: Callable[..., Any] | None
    cell_data: Any
    forecast: Any
    boundary: Boundary
    bounds: Bounds
    outputs: AnyOutput | tuple[AnyOutput, ...] | None
    grid: tuple[int, int] = eqx.field(static=True)
    horizon: int = eqx.field(static=True)
    states: int = eqx.field(static=True)
    inputs: int = eqx.field(static=True)
    periodic: tuple[bool, bool] = eqx.field(static=True)
    mesh: Mesh | None = eqx.field(static=True)
    shared: SharedInputs | None = None
    neighbour_inputs: bool = eqx.field(static=True, default=False)
    _default_solver: ClassVar[SQP] = SQP()
    _kind: ClassVar[str] = "nonlinear"

    def __init__(
        self,
        dynamics: Callable[..., Any] | Implicit,
        cost: Callable[..., Any] | Cost,
        *,
        grid: tuple[int, int],
        horizon: int,
        states: int,
        inputs: int,
        final_cost: Callable[..., Any] | None = None,
        cell_data: Any = None,
        forecast: Any = None,
        boundary: Boundary | None = None,
        bounds: Bounds | None = None,
        outputs: AnyOutput | tuple[AnyOutput, ...] | None = None,
        periodic: tuple[bool, bool] = (False, False),
        shared: SharedInputs | None = None,
        neighbour_inputs: bool = False,
        mesh: Mesh | None = None,
    ):
        self.dynamics, self.cost, self.final_cost = dynamics, cost, final_cost
        self.cell_data = _as_arrays("cell_data", cell_data)
        self.forecast = _as_arrays("forecast", forecast)
        self.boundary = Boundary() if boundary is None else boundary
        self.bounds = Bounds() if bounds is None else bounds
        self.outputs = tuple(outputs) if isinstance(outputs, list) else outputs
        self.grid = as_pair("grid", grid)
        self.horizon = as_count("horizon", horizon)
        self.states = as_count("states", states)
        self.inputs = as_count("inputs", inputs)
        self.periodic = as_periodic(periodic)
        self.shared, self.neighbour_inputs, self.mesh = shared, neighbour_inputs, mesh

    def __check_init__(self) -> None:
        if not isinstance(self.neighbour_inputs, bool):
            raise TypeError(
                f"neighbour_inputs: expected True or False, got {self.neighbour_inputs!r}."
            )
        if self.shared is not None:
            check_type("shared", self.shared, SharedInputs)
            if self.shared.B is not None:
                raise ValueError(
                    "shared.B: expected none in a GridNLP, whose functions take v instead; got "
                    f"shape {jnp.shape(self.shared.B)}. Give size= for the number of inputs."
                )
        now = self._snapshot()
        jax.eval_shape(lambda: now._linear)
        leaves = len(jax.tree.leaves((self.cell_data, self.forecast)))
        for name, function in named_functions(now).items():
            check_differentiable(name, function, leaves)

    @property
    def _sizes(self) -> tuple[int, int]:
        return self.states, self.inputs

    @staticmethod
    def _check_solver(solver: Any) -> None:
        if not isinstance(solver, SQP):
            raise TypeError(
                f"solver: expected jg.SQP() for a GridNLP, got {solver!r}. To choose the method of "
                "its steps, write jg.SQP(inner)."
            )

    def _snapshot(self, *states: Array, more_data: Any = None) -> "GridNLP":
        if isinstance(self.dynamics, Traced | Halves):
            return self
        return traceable(with_fields(self, **traced_functions(self, states, more_data)))

    @property
    def _functions(self) -> Functions:
        cost = None if isinstance(self.cost, Cost) else self.cost
        outputs = tuple(getattr(part, "function", None) for part in each_output(self.outputs))
        leaving, arriving = Halves.of(self.dynamics)  # pyright: ignore[reportArgumentType]
        return Functions(leaving, cost, self.final_cost, outputs, arriving)  # pyright: ignore[reportArgumentType]

    @property
    def _is_implicit(self) -> bool:
        if isinstance(self.dynamics, Implicit):
            return self.dynamics.theta > 0 or self.dynamics.mass is not None
        return self._functions.arriving is not None

    @property
    def _data(self) -> list[Array]:
        return [a[None] for a in jax.tree.leaves(self.cell_data)] + jax.tree.leaves(self.forecast)

    @property
    def _linear(self) -> GridLQ:
        n, dtype = self.states, self._functions.dynamics.argument_types[0].dtype
        names = "grid", "horizon", "boundary", "bounds", "periodic", "shared", "mesh"
        outputs = [without_function(y, n, self.inputs, dtype) for y in each_output(self.outputs)]
        E = jnp.eye(n, dtype=dtype) if self._is_implicit else None
        return GridLQ(
            Dynamics(jnp.zeros((n, n), dtype), jnp.zeros((n, self.inputs), dtype), E=E),
            self.cost if isinstance(self.cost, Cost) else Cost(0, 0),
            outputs=shaped_like(self.outputs, outputs),
            **{name: getattr(self, name) for name in names},
        )

    def replace(self, **changes: Any) -> "GridNLP":
        """A checked copy with other constructor arguments, such as `forecast=` or `bounds=`."""
        return dataclasses.replace(self, **changes)

    def window(self, start: int | Int[ArrayLike, ""], horizon: int) -> "GridNLP":
        """The part of this problem that begins at `start`, which may be traced.

        Every array with a time axis is cut. Past the end, its last value is held.
        """
        return window_of(self, start, horizon)

    def solve(
        self,
        x0: Data,
        *,
        solver: SQP = SQP(),
        guess: Solution | Guess | None = None,
        horizon: int | Int[ArrayLike, ""] | None = None,
        u_previous: Data | None = None,
        throw: bool = True,
    ) -> Solution:
        """Find a locally optimal plan from `x0`.

        It is compiled once for each set of shapes and each computation that the functions do.

        Args:
            x0: The initial state, `(K, N, n)`; or `(n,)` or a scalar for every cell.
            solver: The method and its tolerances.
            guess: A solution or a `Guess` to start from. It can change which optimum is found.
            horizon: An integer in 1..T, which may be traced. The problem is cut there, with its
                final cost at the cut, and the plan is zero after it.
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

    def choose_solver(self, x0: Data, *, u_previous: Data | None = None) -> SQP:
        """Try the named solvers from `x0`, and return an `SQP` with the one that does least work.

        Under `jit`, that solver compiles this method alone. It has no other to fall back on, so
        choose it on data like that which it will get. Call this outside every JAX transform.
        """
        return best_solver(request_of(self, SQP(), x0, u_previous), SQP)

    def step(
        self, x: Data, u: Data, t: int | Int[ArrayLike, ""] = 0, *, v: Data | None = None
    ) -> Float[Array, "K N n"]:
        """The model's next state from `x` and `u`, with the forecast and boundary of time `t`.

        From T on, it uses those of the last time, T-1. Shared inputs are given as `v`, `(k,)`.
        An `Implicit` step is solved by Newton's method from `x`, and raises if that fails.
        """
        time, shared = as_time(t, self.horizon), given_shared(self, v, True)
        x, u = vary(strongly_typed(self, as_real("x", x), as_real("u", u)), like=time)
        return model_step(self._snapshot(x, u, *jax.tree.leaves(shared)), x, u, time, shared)

    def shard(self, mesh: Mesh) -> "GridNLP":
        """This problem, laid out over a mesh whose two axes split rows and columns.

        Every device gets the whole of the functions' own arrays.
        """
        linear = self._snapshot()._linear.shard(mesh)

        def laid_out(tree: Any, row: int) -> Any:
            return jax.tree.map(lambda a: place(a, (row, row + 1), topology_of(linear), mesh), tree)

        def output(own: AnyOutput, placed: Outputs) -> AnyOutput:
            terms = {name: getattr(placed, name) for name in OUTPUT_TERMS}
            return with_fields(own, **terms) if isinstance(own, NonlinearOutputs) else placed

        outputs = list(map(output, each_output(self.outputs), each_output(linear.outputs)))
        return self.replace(
            outputs=shaped_like(self.outputs, outputs),
            cost=linear.cost if isinstance(self.cost, Cost) else self.cost,
            cell_data=laid_out(self.cell_data, 0),
            forecast=laid_out(self.forecast, 1),
            **{name: getattr(linear, name) for name in ("boundary", "bounds", "shared", "mesh")},
        )

    def __repr__(self) -> str:
        head = "{}x{} cells".format(*self.grid)
        head += f", T={self.horizon}, n={self.states}, m={self.inputs}{layout_of(self)}"
        names = ["final_cost", "cell_data", "forecast", "boundary", "bounds", "outputs"]
        used = [name for name in names if jax.tree.leaves(getattr(self, name))]
        given = ", ".join(used + [k for k in ("shared", "neighbour_inputs") if getattr(self, k)])
        return f"GridNLP({head}{given and '; '}{given})"


AnyProblem = GridLQ | GridNLP


def _as_arrays(name: str, tree: Any) -> Any:
    def array(path: tuple, leaf: Any) -> Array:
        leaf = unmasked(f"{name}{jax.tree_util.keystr(path)}", leaf)
        try:
            return jnp.asarray(unwrapped(leaf)) if not isinstance(leaf, jax.Array) else leaf
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)}: expected an array, got {leaf!r}."
            ) from error

    return jax.tree.map_with_path(array, tree)
