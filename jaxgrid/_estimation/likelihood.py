"""One device's part of the search for the most likely trajectory, posed as a control problem.

Its inputs are the noise in each step, and its cost is minus the log-likelihood. It has one step
more than the record, which leads from the prior's mean to the first state. Index k of its steps
therefore ends at the record's time k.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._grid.blocks import Blocks, Field, identity, invert, matvec, pad_time
from .._grid.halo import Halo
from .._grid.loops import vary
from .._grid.traced import Traced, trace
from .._lq.solve import Options, Report, Task, solve_tile
from .._methods.auto import expecting_tiles
from .._nonlinear.solve import solve_nonlinear_tile
from .._nonlinear.terms import Functions
from .._problem.plans import Plan
from .._problem.results import RESULTS, Checks
from .._problem.stages import (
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
from .motion import Motion, with_drift
from .noise import reading_costs, step_covariance


class Prior(NamedTuple):
    """On the state at the record's time `first`, then on its offset if that drifts."""

    mean: Field
    covariance: Blocks
    first: Time  # earlier times have no readings, and mean nothing


def _linear_steps(model: Motion, prior: Prior, origin: Field, n: int, T: int, halo: Halo) -> Table:
    """Of the states less `origin`. They are zero until the prior comes in, whatever A is."""
    table, more, k = model.table, prior.mean.shape[1] - n, times(T + 1)
    known = next_state(table, halo, origin[:, :n], halo.spread(table["u"])) - origin[:, :n]
    known = grown(repeated(known + origin[:, n:] if more else known, 1, 0), more)
    offset = masked(k > prior.first, known, masked(k == prior.first, prior.mean - origin, 0))
    slopes = {name: repeated(table[name], 1, 0) for name in ON_STATES if name in table}
    B = identity(prior.covariance)
    B = B if isinstance(prior.first, int) else masked(k >= prior.first, B, 0)
    steps = {"B": B, "offset": offset, "x0": jnp.zeros_like(prior.mean)}
    return steps | (with_drift(slopes) if more else slopes)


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


def _nonlinear_steps(
    model: Motion, dynamics: Traced, prior: Prior, n: int, T: int
) -> tuple[Table, Functions, list[Array]]:
    """States wait at the prior's mean, which is also where a cold solve starts."""
    table, more = model.table, prior.mean.shape[1] - n
    data = [repeated(a, 1, 0) for a in [*model.cell_data, *model.forecast, grid_first(table["u"])]]
    data.append(times(T + 1) - prior.first)
    step = _with_noise(dynamics, n, prior.mean[0, :, 0, 0], data)
    edges = {name: grown(repeated(table[name], 1, 0), more) for name in EDGES if name in table}
    zero = 0 * identity(prior.covariance)
    return edges | {"A": zero, "B": zero, "x0": prior.mean}, Functions(step, None, None), data


def most_likely(
    model: Motion,
    noise: Table,
    y: Field,
    prior: Prior,
    guess: Plan | None,
    checks: Checks,
    *,
    halo: Halo,
    solver: Any,
    options: Options,
) -> tuple[Plan, Report]:
    """For data with the grid last. The plan has the grid first, as a guess does."""
    T, n = len(y) - 1, noise["C"].shape[2]
    # Tolerances are relative, so a linear model is solved about the prior's mean, not about zero.
    origin, more = lax.stop_gradient(prior.mean), prior.mean.shape[1] - n
    at_origin = matvec(noise["C"], origin[:, :n]) if model.dynamics is None else 0
    Q, q = reading_costs(noise, y - at_origin)
    R = repeated(invert(step_covariance(noise))[0], 1, 0)
    cost = {
        "Q": pad_time(grown(Q, more, more), 1, 0),
        "q": pad_time(grown(q, more), 1, 0),
        "R": masked(times(T + 1) == prior.first, invert(prior.covariance)[0], R),
    }
    checks = [*checks, (halo.all(~jnp.isinf(y)), RESULTS.infinite_reading)]
    if model.dynamics is None:
        table = jax.tree.map(grid_first, cost | _linear_steps(model, prior, origin, n, T, halo))
        shift = grid_first(masked(times(T + 2) > prior.first, origin, 0))
        guess = None if guess is None else guess | {"x": guess["x"] - shift}
        # Sparse sensors make Q singular, and accurate ones make it large.
        task = Task(table, halo, T + 1, expecting_tiles(solver), guess, checks=checks)
        plan, report, _ = solve_tile(task, options)
        return plan | {"x": plan["x"] + shift}, report
    steps, functions, data = _nonlinear_steps(model, model.dynamics, prior, n, T)
    table = jax.tree.map(grid_first, cost | steps)
    task = Task(table, halo, T + 1, solver, guess, functions=functions, data=data, checks=checks)
    return solve_nonlinear_tile(task, options)[:2]
