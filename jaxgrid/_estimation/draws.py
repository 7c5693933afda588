"""Draws of the states given the readings: each is the estimate from a record with fresh noise.

Every known term of the likelihood is moved by a draw of its own noise. For a linear model, the
estimate then has just the spread that the states have (Papandreou and Yuille, 2010).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from .._grid.blocks import Blocks, Field, matvec, root
from .._grid.loops import vary
from .._grid.trees import select
from .._lq.solve import Status
from .._problem.plans import Plan
from .._problem.stages import grid_first
from .likelihood import Setting, most_likely, no_factors, no_guess, step_covariances
from .setting import first_prior


class Draw(NamedTuple):
    plan: Plan
    y: Field
    status: Status


def each_draw(
    setting: Setting,
    roots: tuple[Blocks, Blocks],
    random: Callable[..., Any],
    key: PRNGKeyArray,
    count: int,
    take: Callable[[Any, Draw, Any], tuple[Any, Any]],
    start: Any,
) -> tuple[Any, Any, Status]:
    """Scan `take(carry, draw, is_first)` over the record itself, and then over `count` draws.

    `roots` are those of the covariances of the T+1 steps and of the readings. Each draw starts from
    the estimate, and all share what they can of one factorisation.
    """
    halo, prior, y = (
        setting.halo,
        first_prior(setting.noise),
        setting.halo.spread(setting.noise["y"]),
    )
    times, size = len(y), prior.mean.shape[1]

    def numbers(index: Any) -> Field:
        # A cell's depend on its place in the grid, and not on the device that it is on.
        keys = jax.vmap(jax.random.fold_in, (None, 0))(
            jax.random.fold_in(key, index), halo.places().ravel()
        )
        shape = times, size + y.shape[1]
        found = jax.vmap(lambda key: random(key, (shape[0] * shape[1],), y.dtype), 0, 1)(keys)
        return jnp.where(index > 0, found, 0).reshape(*shape, *halo.tile)

    def turn(carry: tuple, index: Any) -> tuple[tuple, tuple]:
        (guess, kept, taken), noise = carry, numbers(index)
        pushed, read = matvec(roots[0], noise[:, :size]), y + matvec(roots[1], noise[:, size:])
        plan, report, kept = most_likely(setting, read, prior, guess, pushed=pushed, kept=kept)
        guess = select(index == 0, lax.stop_gradient({k: plan[k] for k in guess}), guess)
        taken, found = take(taken, Draw(plan, read, report.status), index == 0)
        return vary((guess, kept, taken), like=carry), (found, report.status)

    blank = no_guess(setting.noise, prior.mean, times - 1, halo), no_factors(setting, y, prior)
    carry = vary((*blank, start), like=(y, key, roots))
    (*_, taken), (found, status) = lax.scan(turn, carry, jnp.arange(count + 1, dtype=jnp.int32))
    return taken, found, status.overall()


def sampled(setting: Setting, key: PRNGKeyArray, count: int) -> tuple[Field, Status]:
    """With the grid first, and the draws side by side in the last axis but one."""
    noise, n = setting.noise, setting.states
    W = step_covariances(noise, first_prior(noise), len(noise["y"]) - 1)

    def take(_: None, draw: Draw, __: Any) -> tuple[None, Field]:
        return None, jnp.where(draw.status.failed, jnp.nan, draw.plan["x"][1:, :n])

    roots = root(W)[0], root(noise["sensor_cov"])[0]
    _, x, status = each_draw(setting, roots, jax.random.normal, key, count, take, None)
    return grid_first(jnp.moveaxis(x[1:], 0, 1)), status
