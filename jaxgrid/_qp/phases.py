"""When an outer loop changes between an active set and the barrier.

On an active set, steps converge at once if the set is nearly right, as after a warm start, and the
answer lies exactly on its bounds. The barrier takes about 20 steps however many bounds are active,
but its systems grow ill-conditioned. So a loop turns to the barrier only if the active set stalls,
and always crosses over for the last steps.
"""

import enum
import functools
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.control import when
from .._jax.trees import select
from .._kkt.accuracy import Tolerance
from .._kkt.solver import Progress
from .._linalg.blocks import Count, Field, Flag, Scalar, eps_of, largest, total
from .._ocp.limits import Limit, Limits, Multipliers
from .._ocp.system import BORDER
from . import settings
from .complementarity import SlackDual
from .optimality import Iterate, Linearisation, less_multipliers


class Phase(enum.IntEnum):
    ACTIVE_SET = 0  # if it fails, the barrier starts afresh
    CENTRING = 1  # the next turn chooses the first mu, slacks and duals
    INTERIOR = 2
    CROSSOVER = 3  # on the barrier's active set; if it fails, the barrier goes on where it stopped


class Interior(NamedTuple):
    """The barrier's own variables."""

    pairs: dict[str, SlackDual]
    mu: Scalar
    shares: Field  # of mu, for each cell
    crossover_mu: Scalar  # at which the next crossover is due

    @staticmethod
    def blank(limits: Limits, like: Iterate) -> "Interior":
        pairs = {key: SlackDual.like(limits[key], y) for key, y in like.multipliers.items()}
        zero = jnp.zeros((), like.point.x.dtype)
        return Interior(pairs, zero, jnp.ones_like(like.point.x[:1, :1]), zero)

    def after_crossover(self, due: Flag) -> "Interior":
        lower = jnp.minimum(self.crossover_mu, settings.CROSSOVER_DECREASE * self.mu)
        return self._replace(crossover_mu=jnp.where(due, positive(lower), self.crossover_mu))


def positive(mu: Scalar) -> Scalar:
    """Far enough from underflow to divide by."""
    return jnp.maximum(mu, jnp.finfo(mu.dtype).tiny ** 0.75)


def mu_shares(limits: Limits, multipliers: Multipliers, here: Linearisation) -> Field:
    """A cell that has narrow bounds and small residuals needs a mu that is as much smaller."""
    topology, residual = here.system.topology, less_multipliers(here.residual, multipliers)

    def breadth(limit: Limit) -> Field:
        width = topology.spread(limit.upper - limit.lower)
        width = largest(jnp.where(width < jnp.inf, width, 0), 0, True)
        widest = topology.max(width, (0, 2, 3))[None, :, None, None]
        return largest(jnp.where(width > 0, width / widest, 0), 1, True)

    widths = [breadth(limit) for key, limit in limits.items() if key != BORDER]
    width = functools.reduce(jnp.maximum, widths or [jnp.zeros_like(limits[BORDER].lower[..., :1])])
    width = jnp.where(width > 0, jnp.maximum(width, eps_of(width)), 1)
    scaled = map(jnp.multiply, (residual.x, residual.u), here.scaling.scales())
    gradient = jnp.maximum(*(largest(jnp.abs(each), (0, 1), True) for each in scaled))
    return width * jnp.fmax(width, gradient / topology.max(gradient))


class Stalls(NamedTuple):
    """The steps since any of the error, the residual and mu was halved."""

    steps: Count
    best: Float[Array, " 3"]

    @staticmethod
    def none(dtype: Any) -> "Stalls":
        return Stalls(jnp.int32(0), jnp.full(3, jnp.inf, dtype))

    def after(self, here: Linearisation, mu: Scalar | float = jnp.inf) -> "Stalls":
        # On the way to a plan of zero, only the residual falls; in small cells, only the error.
        figures = jnp.stack([here.error, here.accuracy.residual, jnp.asarray(mu, self.best.dtype)])
        better = figures < self.best / 2
        count = jnp.where(jnp.any(better), 0, self.steps + 1)
        return Stalls(count, jnp.where(better, figures, self.best))

    def cleared(self, condition: Flag) -> "Stalls":
        return self._replace(steps=jnp.where(condition, 0, self.steps))


class Monitor(NamedTuple):
    """The phase, and what decides the next one."""

    phase: Count
    stalls: Stalls
    checkpoint: Iterate  # where the barrier stopped, or is to start
    checkpoint_residual: Scalar
    barrier_starts: Count
    barrier_method: Count  # the inner one that it last used

    @staticmethod
    def start(iterate: Iterate, interior: Flag, progress: Progress) -> "Monitor":
        stalls, starts = Stalls.none(iterate.point.x.dtype), interior.astype(jnp.int32)
        phase = jnp.where(interior, Phase.CENTRING.value, Phase.ACTIVE_SET.value).astype(jnp.int32)
        return Monitor(phase, stalls, iterate, stalls.best[0], starts, progress.method)

    def is_in(self, phase: Phase) -> Flag:
        return self.phase == phase.value

    @property
    def interior(self) -> Flag:
        return self.is_in(Phase.CENTRING) | self.is_in(Phase.INTERIOR)

    def entering(self, phase: Phase, condition: Flag | bool = True) -> "Monitor":
        stalls = select(jnp.asarray(condition), Stalls.none(self.stalls.best.dtype), self.stalls)
        return self._replace(phase=jnp.where(condition, phase.value, self.phase), stalls=stalls)

    def after(self, iterate: Iterate, here: Linearisation, mu: Scalar, method: Count) -> "Monitor":
        """Count a stall or none, and keep a checkpoint."""
        residual, old = here.accuracy.residual, self.checkpoint_residual
        at_checkpoint = self.interior | (old == jnp.inf)
        # Where an active set has come much further than the barrier, that would start afresh.
        further = ~at_checkpoint & (residual < settings.CROSSOVER_DECREASE * old)
        return self._replace(
            phase=jnp.where(further, Phase.ACTIVE_SET.value, self.phase),
            stalls=self.stalls.after(here, jnp.where(self.is_in(Phase.INTERIOR), mu, jnp.inf)),
            checkpoint=when(further, lambda _: iterate, self.checkpoint),
            checkpoint_residual=jnp.where(at_checkpoint | further, residual, old),
            barrier_method=jnp.where(self.interior, method, self.barrier_method),
        )

    def may_restart(self, inequalities: Scalar) -> Flag:
        """Whether there is a barrier left to turn to."""
        return (inequalities > 0) & (self.barrier_starts < settings.MAX_BARRIER_STARTS)

    def active_set_failed(self, here: Linearisation, inequalities: Scalar) -> Flag:
        limit = settings.CROSSOVER_DIVERGENCE * self.stalls.best[0]
        diverged = (self.is_in(Phase.CROSSOVER) & (here.error > limit)) | ~here.accuracy.finite
        failed = diverged | (self.stalls.steps >= settings.ACTIVE_SET_STALLS)
        return failed & ~self.interior & self.may_restart(inequalities)


# That of either loop.
_State = TypeVar("_State", bound=Any)


def restarted(state: _State) -> _State:
    """For the barrier, from the checkpoint."""
    old: Monitor = state.monitor
    monitor = old.entering(Phase.CENTRING).entering(Phase.INTERIOR, old.is_in(Phase.CROSSOVER))
    return state._replace(
        iterate=old.checkpoint,
        monitor=monitor._replace(barrier_starts=old.barrier_starts + 1),
        # A wrong active set can defeat an inner method that the barrier does not.
        progress=state.progress._replace(method=old.barrier_method),
    )


def logged(
    state: Any, here: Linearisation, tolerance: Tolerance, wanted: Flag, **more: Scalar
) -> Progress:
    """For a verbose solve. mu is zero on an active set."""
    if state.progress.printed is None:
        return state.progress
    topology, accuracy = here.system.topology, here.accuracy
    active = (topology.sum((y != 0).astype(jnp.int32)) for y in state.iterate.multipliers.values())
    return state.progress.logged(
        wanted & ~state.ended,
        topology,
        **more,
        residual=accuracy.residual,
        excess=accuracy.excess(tolerance),
        mu=jnp.where(state.monitor.interior, state.interior.mu, 0),
        active=total(active),
    )
