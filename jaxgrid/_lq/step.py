"""One step of a problem's dynamics."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._grid.blocks import at_time
from .._grid.loops import vary
from .._grid.programs import compiled
from .._grid.sharding import on_tiles
from .._problem.results import MESSAGES, code_of
from .._problem.shared import SHARED_B
from .._problem.stages import ON_INPUTS, ON_NEXT, ON_STATES, grid_first, grid_last
from .._problem.table import EDGES, NEXT_EDGES, Table
from .arguments import halo_of, initial_state
from .errors import after, raise_unless_zero
from .launch import launch
from .problem import Problem, shapes_of, table_of
from .solve import Options, Status

_USED = ("x", "u", "v", "offset", SHARED_B, *ON_STATES, *ON_INPUTS, *ON_NEXT, *EDGES, *NEXT_EDGES)


def next_state_of(
    problem: Problem, x: Array, u: Array, t: Array | int, shared: Table, options: Options
) -> tuple[Float[Array, "K N n"], Status]:
    """For a snapshot. Only a step of implicit dynamics can fail."""
    halo, m = halo_of(problem), problem._sizes[1]
    x, u = initial_state(problem, "x", x), shapes_of(problem).vector("u", u, m, None)
    table = table_of(problem, x=x, u=u, **shared)
    table = {k: at_time(v[: problem.horizon], t)[None] for k, v in table.items() if k in _USED}
    data = [at_time(leaf, t)[None] for leaf in problem._data]

    def advance(gridded: tuple[Table, list[Array]], functions: object, _: None) -> tuple:
        arrays = {name: grid_last(array) for name, array in gridded[0].items()}
        states = vary({key: halo.spread(arrays[key]) for key in "xu"}, like=functions)
        x, result = problem._next_state(arrays | states, halo, functions, gridded[1])
        if options.throw and problem._is_implicit:
            mark = raise_unless_zero(code_of(result), MESSAGES)
            x, result = x + mark.astype(x.dtype), after(mark, result)
        return grid_first(x), result, None

    x, result, _ = on_tiles(advance, halo, problem.mesh, (table, data), problem._functions)
    return x[0], Status(result, jnp.int32(0), jnp.array(False))


@compiled
def _explicit(problem: Problem, x: Array, u: Array, t: Array, shared: Table) -> Array:
    return next_state_of(problem, x, u, t, shared, Options(False))[0]


def step(problem: Problem, x: Array, u: Array, t: Array, shared: Table) -> Float[Array, "K N n"]:
    """The same as users call it: it raises if it fails."""
    if problem._is_implicit:
        return launch(next_state_of, True, problem, x, u, t, shared)[0]
    return _explicit(problem, x, u, t, shared)
