"""One device's part of a moving horizon: what it remembers of T steps, and each new step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._grid.blocks import Blocks, Field, at_time, matmul, transpose
from .._grid.halo import Halo
from .._grid.stencil import NEIGHBOURS, axis_of
from .._grid.trees import with_fields
from .._lq.solve import Options, Report
from .._problem.plans import Plan
from .._problem.results import RESULTS, Checks
from .._problem.stages import grid_first, grid_last, times
from .._problem.table import EDGES, Table, following
from .arrival import after_reading, after_step, consistent_mean, first_ceiling, next_ceiling
from .likelihood import most_likely
from .motion import Motion, Prior, with_drift
from .noise import first_covariance, reading_costs


class Window(NamedTuple):
    """Its newest time is the last. All but the forecast and the guess has the grid last."""

    readings: Int[Array, ""]  # how many so far, up to T+1
    y: Field
    table: Table  # the inputs, and the arrays of the model that may change from step to step
    forecast: list[Array]
    # The next window's prior, and each time's covariance before it was read.
    mean: Field
    covariances: Blocks
    ceiling: Field  # on the variances
    # What is believed of the newest.
    x: Field
    P: Blocks
    guess: Plan


def empty_window(
    model: Motion, timed: list[str], noise: Table, mean: Field, T: int, halo: Halo
) -> Window:
    """It will remember each step's value of the blocks that are `timed`."""

    def room(count: int, *shape: int) -> Array:
        return jnp.zeros((count, *shape), mean.dtype)

    tile, (p, n), size = halo.tile, noise["C"].shape[1:3], mean.shape[1]
    table = {name: room(T, *model.table[name].shape[1:-2], *tile) for name in ("u", *timed)}
    table |= {name: room(T, n, *tile) for name in model.optional}
    for name, at in zip(EDGES, NEIGHBOURS.values(), strict=True):
        if not halo.periodic[axis_of(at)]:
            table[name] = room(T, n, *((tile[0], 1) if axis_of(at) else (1, tile[1])))
            table |= {following(name): table[name]} if model.is_implicit else {}
    lengths = {"x": T + 2, "u": T + 1, "costate": T + 2}
    return Window(
        readings=jnp.int32(0),
        y=room(T + 1, p, *tile) + jnp.nan,
        table=table,
        forecast=[jnp.zeros((T, *tile, *a.shape[3:]), a.dtype) for a in model.forecast],
        mean=halo.spread(mean),
        covariances=room(T + 1, size, size, *tile),
        ceiling=halo.spread(first_ceiling(noise, T)),
        x=halo.spread(mean),
        P=halo.spread(first_covariance(noise)),
        guess={name: room(count, *tile, size) for name, count in lengths.items()},
    )


def _pushed(old: Array, new: Array) -> Array:
    return jnp.concatenate([old[1:], jnp.broadcast_to(new, old[:1].shape)])


def _predicted(window: Window, model: Motion, noise: Table, halo: Halo) -> tuple[Field, Blocks]:
    """The first prior concerns the first reading itself, so no step comes before that."""
    x, n = window.x, noise["C"].shape[2]
    drifts, ceiling = "drift_cov" in noise, window.ceiling
    moved, slopes, gain = model.advanced(x[:, :n], x[:, n:] if drifts else None, halo)
    if drifts:
        moved, slopes = jnp.concatenate([moved, x[:, n:]], 1), with_drift(slopes, gain)
    if gain is not None:
        noise = noise | {"process_cov": matmul(matmul(gain, noise["process_cov"]), transpose(gain))}
        ceiling = ceiling.at[:, :n].set(first_ceiling(noise, len(window.y) - 1)[:, :n])
    P = after_step(window.P, slopes, noise, ceiling, halo)
    started = window.readings > 0
    return jnp.where(started, moved, x), jnp.where(started, P, window.P)


def _shifted_guess(window: Window, expected: Field, prior: Prior) -> Plan:
    """The last estimate and then the prediction. Zeros ask for a cold start."""
    old, mean = window.guess, grid_first(prior.mean)
    guess = {name: _pushed(a, jnp.zeros_like(a[:1])) for name, a in old.items()}
    guess["x"] = guess["x"].at[-1:].set(grid_first(expected))
    first = (times(len(old["u"])) == prior.first)[..., None]
    guess["u"] = jnp.where(first, guess["x"][1:] - mean, guess["u"])
    return jax.tree.map(lambda a: jnp.where(window.readings > 0, a, 0), guess)


def advance(
    window: Window,
    model: Motion,
    noise: Table,
    y: Field,
    checks: Checks,
    *,
    halo: Halo,
    solver: Any,
    options: Options,
) -> tuple[Window, Array, Report]:
    """Take in a reading, and the step of `model` that led to it. Also returns the trajectory.

    Data that is not finite fails this solve, and is not remembered.
    """
    T = len(window.y) - 1
    old = window.table, window.forecast
    new = {k: model.table.get(k, jnp.zeros_like(a[:1])) for k, a in old[0].items()}, model.forecast

    def with_times(table: Table, forecast: list[Array]) -> Motion:
        return with_fields(model, table=model.table | table, forecast=forecast)

    def extended(old: Array, new: Array) -> Array:
        # The steps before the first real one are copies of it, at which the functions have values.
        return jnp.where(window.readings > 1, _pushed(old, new), new)

    usable = jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(b), b, a[-1:]), old, new)
    expected, P = _predicted(window, with_times(*usable), noise, halo)
    expected = jnp.where(jnp.isfinite(expected), expected, window.x)
    P = jnp.where(jnp.isfinite(P).all((1, 2), keepdims=True), P, first_covariance(noise))
    covariances, first = _pushed(window.covariances, P), jnp.maximum(T - window.readings, 0)
    prior = Prior(window.mean, at_time(covariances, first)[None], first)

    guess = lax.stop_gradient(_shifted_guess(window, expected, prior))
    record = with_times(*jax.tree.map(extended, old, new)), noise, _pushed(window.y, y)
    plan, report = most_likely(
        *record, prior, guess, checks, halo=halo, solver=solver, options=options
    )
    found, x = jnp.isfinite(report.residual), plan["x"][1:]

    kept = {name: jnp.where(found, plan[name], a) for name, a in guess.items()}
    # The prior would magnify an unfinished solve's errors in the noise, so its state alone counts.
    step_noise = jnp.where(report.status.result == RESULTS.successful, plan["u"][1:2], 0)
    second = grid_last(kept["x"][2:3]), grid_last(step_noise), covariances[1:2]
    Q = reading_costs(noise, y)[0]
    ceiling = next_ceiling(window.ceiling, noise, Q, halo)
    table, forecast = jax.tree.map(extended, old, usable)
    left = None
    if model.is_implicit:
        n = noise["C"].shape[2]
        left = with_times(table, forecast).first_step().left(second[0][:, :n], halo)
    new_window = Window(
        readings=jnp.minimum(window.readings + 1, T + 1),
        y=_pushed(window.y, jnp.where(jnp.isinf(y), jnp.nan, y)),
        table=table,
        forecast=forecast,
        mean=jnp.where(first > 0, window.mean, consistent_mean(*second, noise, left)),
        covariances=covariances,
        ceiling=jnp.where(found & (window.readings > 0), ceiling, window.ceiling),
        x=jnp.where(found, grid_last(x[-1:]), expected),
        P=jnp.where(found, after_reading(P, Q), P),
        guess=lax.stop_gradient(kept),
    )
    before = (times(T + 1) < first)[..., None]
    return new_window, jnp.where(before, at_time(x, first)[None], x), report
