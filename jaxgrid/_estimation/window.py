"""One device's part of a moving horizon: what it believes, and each new step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._jax.control import after, raise_unless_zero
from .._jax.trees import select
from .._linalg.blocks import Blocks, Field, matmul, matvec, transpose
from .._linalg.fields import at_time, masked, pushed, times
from .._ocp.data import stencil_of
from .._ocp.plans import Plan
from .._ocp.results import RESULTS, code_of
from .._solve.solve import Report
from .._topology.stencil import Stencil
from .arrival import (
    BlockCovariance,
    after_reading,
    after_step,
    capped,
    first_ceiling,
    gain_factors,
    is_coupled,
    next_ceiling,
    prior_covariance,
)
from .kalman import Arrival
from .likelihood import (
    Setting,
    most_likely,
    no_guess,
    noise_at,
    step_covariance,
    step_covariances,
    within_bounds,
)
from .modes import Modes, Predicted, Reading, Watch
from .motion import Named, Prior, with_drift


class Approximation(NamedTuple):
    """What stands in for a Kalman filter, where there is none."""

    cov: BlockCovariance
    modes: Modes
    corrections: Field  # by the modes, as what each of the window's T steps adds
    watch: Watch
    steps: Int[Array, ""]  # so far


class Window(NamedTuple):
    """Its newest time is the last. Every array has the grid last."""

    readings: Int[Array, ""]  # how many so far, up to T+1
    # The next window's prior, and each time's covariance before it was read.
    mean: Field
    covariances: Blocks
    x: Field  # the newest state
    guess: Plan
    approximation: Approximation | None


def empty_window(setting: Setting, T: int, exact: bool) -> Window:
    """Say whether a Kalman filter will give its arrival cost."""
    topology, mean = setting.topology, setting.topology.spread(setting.first_prior().mean)
    covariances = jnp.zeros((T + 1, mean.shape[1], *mean.shape[1:]), mean.dtype)
    window = Window(none := jnp.int32(0), mean, covariances, mean, no_guess(setting, mean, T), None)
    if exact:
        return window
    cov = BlockCovariance.first(setting.noise, T, topology)
    modes, watch = Modes.first(cov.ceiling, topology), Watch.first(cov.ceiling, topology)
    corrections = jnp.zeros_like(window.guess["u"][1:])
    return window._replace(approximation=Approximation(cov, modes, corrections, watch, none))


class _Prediction(NamedTuple):
    x: Field
    A: Stencil
    noise: Named  # as it acts on the next state
    implicit: bool


def _predicted(window: Window, setting: Setting) -> _Prediction:
    """The first prior concerns the first reading itself, so no step comes before that."""
    x, n, noise, topology = window.x, setting.states, setting.noise, setting.topology
    drifts = "drift_cov" in noise
    moved, jacobian, gain = setting.model.advanced(x[:, :n], x[:, n:] if drifts else None, topology)
    if drifts:
        moved, jacobian = jnp.concatenate([moved, x[:, n:]], 1), with_drift(jacobian, gain)
    if gain is not None:
        noise = noise | {"process_cov": matmul(matmul(gain, noise["process_cov"]), transpose(gain))}
    moved = jnp.where((window.readings > 0) & jnp.isfinite(moved), moved, x)
    A = stencil_of(jacobian, topology)
    return _Prediction(within_bounds(moved, setting), A, noise, gain is not None)


def _before_reading(
    old: Approximation, step: _Prediction, window: Window
) -> tuple[Approximation, Blocks]:
    """Also returns the newest state's covariance."""
    ceiling, W, T = old.cov.ceiling, step_covariance(step.noise), len(window.covariances) - 1
    if step.implicit:
        n = step.noise["process_cov"].shape[1]
        ceiling = ceiling.at[:, :n].set(first_ceiling(step.noise, T)[:, :n])
    cov = select(window.readings > 0, after_step(old.cov, step.A, W, ceiling), old.cov)
    P = prior_covariance(cov, step.A, W, old.steps)
    return old._replace(cov=cov, steps=jnp.minimum(old.steps + 1, 2**30)), P


def _corrected(
    old: Approximation, step: _Prediction, P: Blocks, setting: Setting, full: Array
) -> tuple[Approximation, _Prediction]:
    """The modes take the newest reading first. P is that state's covariance."""
    if not is_coupled(step.A):
        return old, step
    topology, n, ceiling = setting.topology, setting.states, old.cov.ceiling
    given = setting.noise["sensor_cov"], topology.spread(setting.record["y"]), step.x[:, :n]
    H, _, precision = gain_factors(P, setting.sensors.rows(*given))
    reading = Reading(setting.sensors.innovation(*given), H, precision)
    W = step_covariance(step.noise)
    modes = old.modes.stepped(step.A, W, P, ceiling, old.steps)
    modes, correction = modes.read(reading, Predicted(step.A, after_reading(P, H), W), full)
    x = within_bounds(step.x + correction, setting)
    added = x - step.x
    if step.implicit:
        added = added.at[:, :n].set(setting.model.mass(x[:, :n], topology)(added[:, :n]))
    watch = old.watch.after(*lax.stop_gradient((step.A, reading, ceiling)))
    new = old._replace(modes=modes, corrections=pushed(old.corrections, added), watch=watch)
    return new, step._replace(x=x)


def _after_reading(old: BlockCovariance, new: Window, setting: Setting) -> BlockCovariance:
    y, x = setting.topology.spread(setting.record["y"]), new.x[:, : setting.states]
    rows = setting.sensors.rows(setting.noise["sensor_cov"], y, x)
    ceiling = next_ceiling(old.ceiling, setting.noise, rows, setting.topology)
    ceiling = jnp.where(new.readings > 1, ceiling, old.ceiling)
    return old._replace(P=after_reading(old.P, rows), ceiling=ceiling)


def _shifted_guess(window: Window, expected: Field, prior: Prior, noise: Named) -> Plan:
    """The last estimate and then the prediction."""
    guess = {name: pushed(a, jnp.zeros_like(a[:1])) for name, a in window.guess.items()}
    guess["x"] = guess["x"].at[-1:].set(expected)
    guess["u"] = noise_at(
        lax.stop_gradient(guess["costate"]), step_covariances(noise, prior, len(guess["u"]) - 1)
    )
    return jax.tree.map(lambda a: jnp.where(window.readings > 0, a, 0), guess)


def advance(
    window: Window, whole: Setting, usable: Setting, arrival: Arrival | None
) -> tuple[Window, Field, Plan, Report]:
    """Take in the last of the `whole` window's steps and readings. Also returns the trajectory, and
    the plan that it is from.

    Data that is not finite fails this solve. All else goes by the `usable` data in its place.
    """
    topology, n = whole.topology, whole.states
    T = len(window.covariances) - 1
    newest = usable.at(-1)
    step, first = _predicted(window, newest), jnp.maximum(T - window.readings, 0)
    if (approximation := window.approximation) is not None:
        approximation, P = _before_reading(approximation, step, window)
        approximation, step = _corrected(approximation, step, P, newest, window.readings > T)
        added = jnp.pad(approximation.corrections, [(1, 0), (0, 0), (0, 0), (0, 0)])
    else:
        assert arrival is not None
        # Beyond this, a variance would only make the solve harder.
        P, added = capped(arrival.covariance, first_ceiling(step.noise, T)), None
    covariances, mean = pushed(window.covariances, P), window.mean
    if arrival is not None:
        exact = arrival.x - matvec(covariances[:1], arrival.gradient)
        mean = jnp.where(arrival.exact & (window.readings > T), exact, mean)
    prior = Prior(mean, at_time(covariances, first)[None], first)

    guess = _shifted_guess(window, *lax.stop_gradient((step.x, prior, usable.noise)))
    y = topology.spread(whole.record["y"])
    plan, report, _ = most_likely(whole, y, prior, lax.stop_gradient(guess), pushed=added)
    found, x = jnp.isfinite(report.residual), plan["x"][1:]
    kept = {name: jnp.where(found, plan[name], a) for name, a in guess.items()}
    present = jnp.where(found, x[-1:], step.x)

    # The next prior pulls on its state just as all that came before it does. Whatever its
    # covariance, the estimate then stays where it is until a new reading moves it. It would magnify
    # an unfinished solve's errors in that gradient, so of such a solve only the state counts.
    gradient = jnp.where(report.status.result == RESULTS.successful, plan["costate"][2:3], 0)
    if usable.model.is_implicit:
        mass = usable.model.at(0).mass(kept["x"][2:3, :n], topology)
        gradient = gradient.at[:, :n].set(mass.transpose()(gradient[:, :n]))
    mean = jnp.where(first > 0, window.mean, kept["x"][2:3] + matvec(covariances[1:2], gradient))
    kept["costate"] = masked((times(T + 2) == 2) & (first == 0), gradient, kept["costate"])
    readings = jnp.minimum(window.readings + 1, T + 1)
    new = Window(readings, mean, covariances, present, kept, None)
    if approximation is not None:
        cov = approximation.cov
        cov = select(found, _after_reading(cov, new, newest), cov)
        new = new._replace(approximation=approximation._replace(cov=cov))
        lost = approximation.watch.lost & ~report.status.failed
        result = RESULTS.where(lost, RESULTS.diverged, report.status.result)
        if whole.options.throw:
            mark = raise_unless_zero(jnp.where(lost, code_of(result), 0), whole.options.messages)
            new, x, result = after(mark, (new, x, result))
        report = report._replace(status=report.status._replace(result=result))
    return new, masked(times(T + 1) < first, at_time(x, first)[None], x), plan, report
