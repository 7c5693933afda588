"""One device's part of the most likely trajectory, posed as a control problem; and of draws.

Its inputs are the noise in each step, in standard deviations, and its cost is minus the
log-likelihood. It has one step more than the record, which leads from the prior's mean to the first
state. Index k of its steps therefore ends at the record's time k.

A draw is the estimate from a record in which every known term is moved by a draw of its own noise.
For a linear model, it then has just the covariance that the states have.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from .._jax.control import vary
from .._jax.trees import select, with_fields
from .._linalg.blocks import (
    Blocks,
    Field,
    diagonal,
    identity,
    invert,
    matvec,
    root,
    symmetric,
    total,
    transpose,
)
from .._linalg.fields import grid_first, grown, masked, moved_last, repeated, times
from .._nlp.functions import inside
from .._ocp.limits import Box
from .._ocp.plans import Plan
from .._ocp.results import RESULTS, Checks
from .._solve.solve import Answer, Factorisation, Options, Status, Task, set_up, solve_stages
from .._topology.grid import Grid
from .motion import Motion, Named, Noise, Prior, block_diagonal
from .sensors import SensorFunction, Sensors


def _is_definite(M: Blocks) -> Bool[Array, "..."]:
    """Beyond rounding. Every entry enters a pivot, so NaN and infinity fail too."""
    rounding = 4 * jnp.finfo(M.dtype).eps * M.shape[1]
    return invert(M)[1] > rounding * jnp.abs(diagonal(M))


def _is_semidefinite(M: Blocks) -> Bool[Array, "..."]:
    return root(M)[1] & jnp.isfinite(M).all((1, 2))


_TESTS = {
    "process_cov": (_is_semidefinite, RESULTS.invalid_process_cov),
    "sensor_cov": (_is_definite, RESULTS.invalid_sensor_cov),
    "prior_cov": (_is_definite, RESULTS.invalid_prior_cov),
    "drift_cov": (_is_semidefinite, RESULTS.invalid_drift_cov),
    "disturbance_cov": (_is_definite, RESULTS.invalid_disturbance_cov),
}


def checked(noise: Named, topology: Grid) -> tuple[Named, Checks]:
    """With symmetric covariances, and the identity for any that fails its test."""
    noise, checks = dict(noise), []
    for name, (test, fault) in _TESTS.items():
        if name in noise:
            M = symmetric(noise[name])
            checks.append((valid := topology.all(test(lax.stop_gradient(M))), fault))
            noise[name] = jnp.where(valid, M, identity(M))
    return noise, checks


def step_covariance(noise: Named) -> Blocks:
    """Of what each step adds to the state, and to its offset if that drifts."""
    W = noise["process_cov"]
    return block_diagonal(W, noise["drift_cov"]) if "drift_cov" in noise else W


def first_covariance(noise: Named) -> Blocks:
    P = noise["prior_cov"]
    return block_diagonal(P, noise.get("disturbance_cov", P)) if "drift_cov" in noise else P


BOUNDS = ("x_min", "x_max", "x_penalty", "x_l1_penalty")


class Setting(NamedTuple):
    """An estimator on one device, with the grid last."""

    model: Motion
    sensors: Sensors
    noise: Named  # the covariances
    bounds: Box
    record: Named  # the mean "prior" of the first state, and any readings "y" and inputs "u"
    checks: Checks
    topology: Grid
    solver: Any
    options: Options
    known: tuple[Plan, Status] | None  # the answer, if it needs only its derivatives

    @property
    def states(self) -> int:
        """n, which leaves out any disturbance."""
        return self.noise["process_cov"].shape[1]

    def at(self, t: int) -> "Setting":
        """Of its first step and reading, or with -1 of its last."""
        timed = {"sensors": self.sensors.data, "noise": self.noise, "record": self.record}
        timed = jax.tree.map(lambda a: a[t][None], timed)
        timed["sensors"] = with_fields(self.sensors, data=timed["sensors"])
        return self._replace(model=self.model.at(t), **timed)

    def first_prior(self) -> Prior:
        """The disturbance starts from zero."""
        mean = grown(self.record["prior"], self.states * ("drift_cov" in self.noise))
        return Prior(mean, first_covariance(self.noise), 0)


def step_covariances(noise: Named, prior: Prior, T: int) -> Blocks:
    """Of what each of the T+1 steps adds."""
    k, W = times(T + 1), repeated(step_covariance(noise), 1, 0)
    return masked(k > prior.first, W, masked(k == prior.first, prior.covariance, 0))


def _bounds_on(x: Field, setting: Setting) -> Box:
    """A disturbance has none."""
    return setting.bounds.each(lambda a, absent: grown(a, x.shape[1] - setting.states, fill=absent))


def within_bounds(x: Field, setting: Setting) -> Field:
    """On the nearest hard bound, if it is beyond one."""
    if not setting.bounds.bounded:
        return x
    box, zero = _bounds_on(x, setting), jnp.zeros_like(x[:1, :1, :1, :1])
    return jnp.where(box.hard(zero), jnp.clip(x, *box.ends(zero)), x)


def _posed(
    setting: Setting, y: Field, prior: Prior, pushed: Field | None = None
) -> tuple[Task, Field]:
    """An ordinary problem, and the origin of its states."""
    model, sensors, noise = setting.model, setting.sensors, setting.noise
    topology = setting.topology
    T, n, V = len(y) - 1, setting.states, noise["sensor_cov"]
    model = model.as_functions(topology) if isinstance(sensors, SensorFunction) else model
    W, box = step_covariances(noise, prior, T), _bounds_on(prior.mean, setting)
    lower, upper = box.ends(jnp.zeros_like(prior.mean[:, :1, :1, :1]))
    rest = lax.stop_gradient(inside(prior.mean, lower[:1], upper[:1]))
    given = Noise(root(lax.stop_gradient(W))[0], sensors.cost_data(V, y), rest)
    stages, origin, functions, data = sensors.with_cost(
        model.steps(prior, given, n, topology), V, y, n
    )
    started, box = times(T + 2) > prior.first, box.each(lambda a, _: repeated(a, 1, 0))
    box = box.each(lambda a, _: a - origin)._replace(penalty=box.penalty, l1=box.l1)
    stages = stages.replace(
        x_box=box.each(lambda a, absent: masked(started, a, absent)),
        offset=stages.offset if pushed is None else stages.or_zeros(stages.offset, 1) + pushed,
        covariance_change=W - lax.stop_gradient(W),
    )
    checks = [*setting.checks, (topology.all(~jnp.isinf(y)), RESULTS.infinite_reading)]
    # Sparse sensors make Q singular, and accurate ones make it large. So tiles are often needed.
    task = Task(jax.tree.map(grid_first, stages), setting.solver, checks=checks, roomy=True)
    return task._replace(functions=functions, data=jax.tree.leaves(data)), masked(
        started, origin, 0
    )


def no_factors(setting: Setting, y: Field, prior: Prior) -> Factorisation | None:
    """Room for what one solve keeps for the next, if anything. The first solve fills it."""

    types = jax.eval_shape(lambda: set_up(_posed(setting, y, prior)[0]))
    return jax.tree.map(jnp.zeros_like, types)


def no_guess(setting: Setting, mean: Field, T: int) -> Plan:
    """Zeros, which ask for a cold start."""
    lengths = {"x": T + 2, "u": T + 1, "costate": T + 2}
    lengths |= {"x_multiplier": T + 2} if setting.bounds.bounded else {}
    shape = mean.shape[1], *setting.topology.shape
    return {k: jnp.zeros((length, *shape), mean.dtype) for k, length in lengths.items()}


def noise_at(costate: Field, covariances: Blocks) -> Field:
    """The inputs that go with these costates, at an optimum."""
    return -matvec(transpose(root(covariances)[0]), costate[1:])


def most_likely(
    setting: Setting,
    y: Field,
    prior: Prior,
    guess: Plan | None = None,
    *,
    pushed: Field | None = None,
    kept: Factorisation | None = None,
) -> Answer:
    """The plan has the grid last, as the guess does. Each step may be `pushed` by a known noise."""
    task, origin = _posed(setting, y, prior, pushed)
    guess, known = setting.known or (guess, None)
    if guess is not None:
        blank = setting.topology.all(guess["x"] == 0) & setting.topology.all(guess["u"] == 0)
        guess = guess | {"x": guess["x"] - jnp.where(blank, 0, origin)}
    task = task._replace(guess=jax.tree.map(grid_first, guess), kept=kept, known=known)
    plan, report, kept = solve_stages(task, setting.options)
    plan = jax.tree.map(moved_last, plan)
    x = plan["x"] + origin
    if setting.bounds.bounded:
        # Adding the origin back can leave a state just beyond its bound.
        x = x.at[1:].add(lax.stop_gradient(within_bounds(x[1:], setting) - x[1:]))
    return plan | {"x": x}, report, kept


# The noise of the draw with this index, in standard deviations.
Numbers = Callable[[Int[Array, ""]], Field]


class Draw(NamedTuple):
    plan: Plan
    y: Field
    status: Status


def _random(setting: Setting, key: PRNGKeyArray, law: Callable[..., Array]) -> Field:
    """A number for each noise of each step and then of each reading, whatever device it is on."""
    y, topology = setting.record["y"], setting.topology
    shape = len(y), setting.first_prior().mean.shape[1] + y.shape[1]
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, topology.places().ravel())
    found = jax.vmap(lambda key: law(key, (math.prod(shape),), y.dtype), 0, 1)(keys)
    return found.reshape(*shape, *topology.shape)


def balanced_signs(setting: Setting, key: PRNGKeyArray, bits: int) -> Numbers:
    """For 2**bits draws whose mean square scatters far less than that of independent ones.

    They are random signs times Walsh functions, so that over all the draws, the products of two
    noises that are near in time and space cancel exactly.
    """
    signs, topology = _random(setting, key, jax.random.rademacher), setting.topology
    places = [lax.broadcasted_iota(jnp.int32, signs.shape, axis) for axis in range(4)]
    places[2:] = places[2] + topology.start(0), places[3] + topology.start(1)
    lengths = *signs.shape[:2], *topology.grid
    digits = [(k, axis) for k in range(bits) for axis in (1, 0, 2, 3) if 2**k < lengths[axis]]
    colour = total((places[axis] >> k & 1) << at for at, (k, axis) in enumerate(digits[:bits]))
    return lambda index: jnp.where(lax.population_count(colour & index) % 2, -signs, signs)


def each_draw(
    setting: Setting,
    roots: tuple[Blocks, Blocks],
    numbers: Numbers,
    count: int,
    take: Callable[[Any, Draw, Bool[Array, ""]], tuple[Any, Any]],
    start: Any,
) -> tuple[Any, Any, Status]:
    """Scan `take(carry, draw, is_first)` over the record itself, and then over `count` draws.

    `roots` are those of the covariances of the T+1 steps and of the readings. Each draw starts from
    the estimate, and all share what they can of one factorisation.
    """
    topology, prior = setting.topology, setting.first_prior()
    y, size = topology.spread(setting.record["y"]), prior.mean.shape[1]

    def turn(carry: tuple, index: Array) -> tuple[tuple, tuple]:
        (guess, kept, taken), noise = carry, jnp.where(index > 0, numbers(index), 0)
        pushed, read = matvec(roots[0], noise[:, :size]), y + matvec(roots[1], noise[:, size:])
        plan, report, kept = most_likely(setting, read, prior, guess, pushed=pushed, kept=kept)
        guess = select(index == 0, lax.stop_gradient({k: plan[k] for k in guess}), guess)
        taken, found = take(taken, Draw(plan, read, report.status), index == 0)
        return vary((guess, kept, taken), like=carry), (found, report.status)

    blank = no_guess(setting, prior.mean, len(y) - 1), no_factors(setting, y, prior)
    carry = vary((*blank, start), like=(y, roots))
    (*_, taken), (found, status) = lax.scan(turn, carry, jnp.arange(count + 1, dtype=jnp.int32))
    return taken, found, status.overall()


def sampled(setting: Setting, key: PRNGKeyArray, count: int) -> tuple[Field, Status]:
    """With the grid first, and the draws side by side in the last axis but one."""
    noise, n = setting.noise, setting.states
    W = step_covariances(noise, setting.first_prior(), len(setting.record["y"]) - 1)

    def take(_: None, draw: Draw, __: Any) -> tuple[None, Field]:
        return None, draw.plan["x"][1:, :n] + jnp.where(draw.status.failed, jnp.nan, 0)

    def numbers(index: Array) -> Field:
        return _random(setting, jax.random.fold_in(key, index), jax.random.normal)

    roots = root(W)[0], root(noise["sensor_cov"])[0]
    _, x, status = each_draw(setting, roots, numbers, count, take, None)
    return grid_first(jnp.moveaxis(x[1:], 0, 1)), status
