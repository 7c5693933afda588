"""One device's part of the search for the most likely trajectory, posed as a control problem.

Its inputs are the noise in each step, and its cost is minus the log-likelihood. It has one step
more than the record, which leads from the prior's mean to the first state. Index k of its steps
therefore ends at the record's time k.
"""

from typing import Any

import jax
import jax.numpy as jnp

from .._grid.blocks import Field, invert, matvec, pad_time
from .._grid.halo import Halo
from .._lq.solve import Options, Report, Task
from .._methods.auto import expecting_tiles
from .._problem.plans import Plan
from .._problem.results import RESULTS, Checks
from .._problem.stages import grid_first, grown, masked, repeated, times
from .._problem.table import Table
from .motion import Motion, Prior
from .noise import reading_costs, step_covariance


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
    steps, more = model.steps(prior, n, T, halo), prior.mean.shape[1] - n
    Q, q = reading_costs(noise, y - matvec(noise["C"], steps.origin[:, :n]))
    R = repeated(invert(step_covariance(noise))[0], 1, 0)
    cost = {
        "Q": pad_time(grown(Q, more, more), 1, 0),
        "q": pad_time(grown(q, more), 1, 0),
        "R": masked(times(T + 1) == prior.first, invert(prior.covariance)[0], R),
    }
    checks = [*checks, (halo.all(~jnp.isinf(y)), RESULTS.infinite_reading)]
    table = jax.tree.map(grid_first, cost | steps.table)
    shift = grid_first(masked(times(T + 2) > prior.first, steps.origin, 0))
    guess = None if guess is None else guess | {"x": guess["x"] - shift}
    # Sparse sensors make Q singular, and accurate ones make it large.
    task = Task(table, halo, T + 1, expecting_tiles(solver), guess, checks=checks)
    plan, report, _ = model.solve(
        task._replace(functions=steps.functions, data=steps.data), options
    )
    return plan | {"x": plan["x"] + shift}, report
