"""One device's part of a moving horizon: what it remembers of T steps, and each new step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._grid.blocks import Blocks, Field, at_time, matmul, matvec, transpose
from .._grid.stencil import NEIGHBOURS, axis_of
from .._grid.trees import select, with_fields
from .._lq.solve import Report
from .._problem.plans import Plan
from .._problem.results import RESULTS
from .._problem.stages import ON_STATES, grid_first, masked, moved_last, stencil_of, times
from .._problem.table import EDGES, Table, following
from .arrival import (
    Spread,
    after_reading,
    after_step,
    first_ceiling,
    next_ceiling,
    prior_covariance,
)
from .likelihood import Setting, most_likely, no_guess, noise_at, step_covariances, within_bounds
from .motion import Motion, Prior, with_drift
from .noise import step_covariance


class Window(NamedTuple):
    """Its newest time is the last. Every array has the grid last."""

    readings: Int[Array, ""]  # how many so far, up to T+1
    y: Field
    table: Table  # the inputs, and the arrays of the model that may change from step to step
    forecast: list[Array]
    # The next window's prior, and each time's covariance before it was read.
    mean: Field
    covariances: Blocks
    # What is believed of the newest.
    x: Field
    spread: Spread
    guess: Plan


def empty_window(setting: Setting, timed: list[str], mean: Field, T: int) -> Window:
    """It will remember each step's value of the blocks that are `timed`."""

    def room(count: int, *shape: int) -> Array:
        return jnp.zeros((count, *shape), mean.dtype)

    model, noise, halo = setting.model, setting.noise, setting.halo
    tile, n, size = halo.tile, setting.states, mean.shape[1]
    table = {name: room(T, *model.table[name].shape[1:-2], *tile) for name in ("u", *timed)}
    table |= {name: room(T, n, *tile) for name in model.optional}
    for name, at in zip(EDGES, NEIGHBOURS.values(), strict=True):
        if not halo.periodic[axis_of(at)]:
            table[name] = room(T, n, *((tile[0], 1) if axis_of(at) else (1, tile[1])))
            table |= {following(name): table[name]} if model.is_implicit else {}
    return Window(
        readings=jnp.int32(0),
        y=room(T + 1, noise["sensor_cov"].shape[1], *tile) + jnp.nan,
        table=table,
        forecast=[jnp.zeros((T, *a.shape[3:], *tile), a.dtype) for a in model.forecast],
        mean=halo.spread(mean),
        covariances=room(T + 1, size, size, *tile),
        x=halo.spread(mean),
        spread=Spread.first(noise, T, halo),
        guess=no_guess(setting, mean, T),
    )


def _pushed(old: Array, new: Array) -> Array:
    return jnp.concatenate([old[1:], jnp.broadcast_to(new, old[:1].shape)])


def _predicted(window: Window, setting: Setting) -> tuple[Field, Spread, Blocks]:
    """The first prior concerns the first reading itself, so no step comes before that."""
    x, n, noise, halo = window.x, setting.states, setting.noise, setting.halo
    drifts, ceiling = "drift_cov" in noise, window.spread.ceiling
    moved, slopes, gain = setting.model.advanced(x[:, :n], x[:, n:] if drifts else None, halo)
    if drifts:
        moved, slopes = jnp.concatenate([moved, x[:, n:]], 1), with_drift(slopes, gain)
    if gain is not None:
        noise = noise | {"process_cov": matmul(matmul(gain, noise["process_cov"]), transpose(gain))}
        ceiling = ceiling.at[:, :n].set(first_ceiling(noise, len(window.y) - 1)[:, :n])
    A = stencil_of(slopes, ON_STATES, halo)
    spread = after_step(window.spread, A, step_covariance(noise), ceiling)
    moved, spread = select(window.readings > 0, (moved, spread), (x, window.spread))
    expected = within_bounds(jnp.where(jnp.isfinite(moved), moved, x), setting)
    return expected, spread, prior_covariance(spread, A)


def _shifted_guess(window: Window, expected: Field, prior: Prior, noise: Table) -> Plan:
    """The last estimate and then the prediction."""
    guess = {name: _pushed(a, jnp.zeros_like(a[:1])) for name, a in window.guess.items()}
    guess["x"] = guess["x"].at[-1:].set(expected)
    guess["u"] = noise_at(guess["costate"], step_covariances(noise, prior, len(window.y) - 1))
    return jax.tree.map(lambda a: jnp.where(window.readings > 0, a, 0), guess)


def advance(window: Window, setting: Setting, y: Field) -> tuple[Window, Field, Plan, Report]:
    """Take in a reading, and the step of the model that led to it. Also returns the trajectory,
    and the plan that it is from.

    Data that is not finite fails this solve, and is not remembered.
    """
    model, noise, halo = setting.model, setting.noise, setting.halo
    T, n, old = len(window.y) - 1, setting.states, (window.table, window.forecast)
    new = (
        {k: model.table.get(k, jnp.zeros_like(a[:1])) for k, a in window.table.items()},
        list(map(moved_last, model.forecast)),
    )

    def with_times(table: Table, forecast: list[Array]) -> Motion:
        return with_fields(
            model, table=model.table | table, forecast=list(map(grid_first, forecast))
        )

    def extended(old: Array, new: Array) -> Array:
        # The steps before the first real one are copies of it, at which the functions have values.
        return jnp.where(window.readings > 1, _pushed(old, new), new)

    usable = jax.tree.map(lambda a, b: jnp.where(jnp.isfinite(b), b, a[-1:]), old, new)
    expected, spread, P = _predicted(window, setting._replace(model=with_times(*usable)))
    covariances, first = _pushed(window.covariances, P), jnp.maximum(T - window.readings, 0)
    prior = Prior(window.mean, at_time(covariances, first)[None], first)

    guess = _shifted_guess(*lax.stop_gradient((window, expected, prior, noise)))
    whole = setting._replace(model=with_times(*jax.tree.map(extended, old, new)))
    plan, report, _ = most_likely(whole, _pushed(window.y, y), prior, guess)
    found, x = jnp.isfinite(report.residual), plan["x"][1:]
    kept = {name: jnp.where(found, plan[name], a) for name, a in guess.items()}
    newest = jnp.where(found, x[-1:], expected)
    table, forecast = jax.tree.map(extended, old, usable)

    # The next prior pulls on its state just as all that came before it does. Whatever its
    # covariance, the estimate then stays where it is until a new reading moves it. It would magnify
    # an unfinished solve's errors in that force, so of such a solve only the state counts.
    force = jnp.where(report.status.result == RESULTS.successful, plan["costate"][2:3], 0)
    if model.is_implicit:
        left = with_times(table, forecast).first_step().left(kept["x"][2:3, :n], halo)
        force = force.at[:, :n].set(left.transpose()(force[:, :n]))
    mean = kept["x"][2:3] + matvec(covariances[1:2], force)
    kept["costate"] = masked((times(T + 2) == 2) & (first == 0), force, kept["costate"])

    rows = setting.sensors.rows(noise["sensor_cov"], y, newest[:, :n])
    ceiling = jnp.where(
        window.readings > 0, next_ceiling(spread.ceiling, noise, rows, halo), spread.ceiling
    )
    read = spread._replace(P=after_reading(spread.P, rows), ceiling=ceiling)
    new_window = Window(
        readings=jnp.minimum(window.readings + 1, T + 1),
        y=_pushed(window.y, jnp.where(jnp.isinf(y), jnp.nan, y)),
        table=table,
        forecast=forecast,
        mean=jnp.where(first > 0, window.mean, mean),
        covariances=covariances,
        x=newest,
        spread=select(found, read, spread),
        guess=lax.stop_gradient(kept),
    )
    return new_window, masked(times(T + 1) < first, at_time(x, first)[None], x), plan, report
