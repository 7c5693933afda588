"""The interface of a method for the KKT system, and the methods that are made of other ones."""

import abc
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.control import print_row
from .._jax.platforms import one_at_a_time
from .._jax.trees import select
from .._linalg.blocks import Blocks, Count, Flag, Scalar, materialise, matvec, transpose
from .._linalg.fields import pad_time
from .._ocp.system import Point, System
from .._topology.grid import Grid
from .scaling import Scaling

# The steps of a solve that needed a method which its program does not hold, and of one whose
# factors would not fit in memory. Both are beyond any limit, and so end every loop.
GAVE_UP, TOO_LARGE = 2**31 - 1, 2**31 - 2


class Progress(NamedTuple):
    """What one solve accumulates over all its inner iterations."""

    steps: Count
    method: Count  # how many times it has fallen back
    history: Float[Array, " max_steps"] | None
    printed: Count | None = None  # the lines so far, if the solve is verbose

    def logged(self, wanted: Flag, topology: Grid, **columns: Array) -> "Progress":
        """Print these figures, on the first device, if it is verbose and they are `wanted`."""
        if self.printed is None:
            return self
        first = topology.places()[0, 0] == 0
        print_row(
            wanted & first, self.printed, **columns, iterations=self.steps, fallbacks=self.method
        )
        return self._replace(printed=self.printed + wanted.astype(jnp.int32))

    def record(self, residual: Scalar) -> "Progress":
        history = None if self.history is None else self.history.at[self.steps].set(residual)
        return self._replace(steps=self.steps + 1, history=history)


class Rate(NamedTuple):
    """How fast an iteration converges."""

    reference: Scalar  # the squared residual when the last digit was gained
    steps: Count  # since then

    @staticmethod
    def start(squared_residual: Scalar) -> "Rate":
        return Rate(squared_residual, jnp.int32(0))

    def after(self, squared_residual: Scalar) -> "Rate":
        gained = squared_residual < 0.01 * self.reference
        return select(gained, Rate.start(squared_residual), self._replace(steps=self.steps + 1))


class StallLimit(NamedTuple):
    """The most steps that an iteration may take to gain a digit."""

    steps: int
    # Close to the target, another method would lose more by starting afresh than it gains. So the
    # last three digits may take this many times the steps.
    grace: int = 4


class StoppingRule(NamedTuple):
    """Shrink the residual by `factor`, and to at most `atol + rtol * (its first value)`."""

    factor: Scalar | float
    rtol: Scalar | float
    atol: Scalar | float
    max_steps: Count
    stall_limit: StallLimit | None = None
    accurate: bool = False  # whether it usually asks for many digits, unlike a Newton step

    def reduction(self, residual: Scalar) -> Scalar:
        """The factor by which to shrink a residual of this size."""
        # The margin covers the gap between a recurrence and the recomputed residual.
        factor = 0.5 * jnp.minimum(self.factor, self.atol / residual + self.rtol)
        return jnp.maximum(factor, jnp.finfo(residual.dtype).eps)

    def pending(self, excess: Scalar, rate: Rate, progress: Progress) -> Flag:
        """Whether to take another step, with a residual of `excess` times the target."""
        going = (excess > 1) & jnp.isfinite(excess) & (progress.steps < self.max_steps)
        if (limit := self.stall_limit) is None:
            return going
        return going & (rate.steps < limit.steps * jnp.where(excess < 1000, limit.grace, 1))


class Correction(NamedTuple):
    point: Point
    reached: Flag  # whether the method met its stopping rule, by its own recurrences
    progress: Progress


class KKT(NamedTuple):
    """A KKT matrix, with its scaling."""

    system: System
    scaling: Scaling


class Attempt(NamedTuple):
    """One method, factorised."""

    solve: Callable[[Point, StoppingRule, Progress], Correction]
    max_steps: Count  # with 0, the attempt must change nothing
    last: bool  # whether no other method follows


# Any named tuple with a field `progress`.
_State = TypeVar("_State", bound=Any)


class Work(NamedTuple, Generic[_State]):
    """Several solves with one matrix, such as rounds of refinement."""

    attempt: Callable[[Attempt, _State], _State]  # goes on for as long as the method helps
    pending: Callable[[_State], Flag]
    max_steps: Count


class KKTSolver(eqx.Module):
    """A method for `kkt.system(point) = rhs`. It holds no arrays.

    It only proposes a correction. Its callers judge that by the recomputed residual.
    """

    @property
    def is_direct(self) -> bool:
        """Whether its factors solve the system in one step."""
        return False

    @property
    def takes_whole_system(self) -> bool:
        """Whether it needs no wrapper for a cross term or a border."""
        return False

    @property
    def stall_limit(self) -> StallLimit | None:
        """Where it gives up."""
        return None

    @abc.abstractmethod
    def init(self, kkt: KKT) -> Any:
        """Factorise."""

    @abc.abstractmethod
    def solve(
        self, factors: Any, kkt: KKT, rhs: Point, stop: StoppingRule, progress: Progress
    ) -> Correction: ...

    def _attempt(self, factors: Any, kkt: KKT, max_steps: Count, last: bool) -> Attempt:
        def solve(rhs: Point, stop: StoppingRule, progress: Progress) -> Correction:
            stop = stop._replace(stall_limit=self.stall_limit)
            return _solve(self, factors, kkt, rhs, stop, progress)

        return Attempt(solve, max_steps, last)

    def run(
        self, factors: Any, kkt: KKT, work: Work[_State], state: _State, place: int = 0
    ) -> _State:
        """Do the work with these factors. `place` counts the methods that came before."""
        return work.attempt(self._attempt(factors, kkt, work.max_steps, True), state)


# A solve and its derivative share one trace of each.
@eqx.filter_jit
def factorise(method: KKTSolver, kkt: KKT) -> Any:
    return method.init(kkt)


@eqx.filter_jit
def _solve(method: KKTSolver, *arguments: Any) -> Correction:
    return method.solve(*arguments)


class Fallback(KKTSolver):
    """`first`, until it takes more than `patience` steps for a digit; then `second` goes on.

    That is factorised only when it is needed, and does all the rest of the work. Nothing keeps its
    factors, since setting room aside for them would slow the solves that need none. Without a
    second method, the solve ends with `GAVE_UP` for its steps.
    """

    first: KKTSolver
    second: KKTSolver | None
    patience: int = eqx.field(static=True)

    @property
    def stall_limit(self) -> StallLimit:
        return StallLimit(self.patience, grace=2)

    def init(self, kkt: KKT) -> Any:
        return self.first.init(kkt)

    def solve(
        self, factors: Any, kkt: KKT, rhs: Point, stop: StoppingRule, progress: Progress
    ) -> Correction:
        return self.first.solve(factors, kkt, rhs, stop, progress)

    def run(
        self, factors: Any, kkt: KKT, work: Work[_State], state: _State, place: int = 0
    ) -> _State:
        max_steps = jnp.where(state.progress.method <= place, work.max_steps, 0)
        state = work.attempt(self._attempt(factors, kkt, max_steps, False), state)
        progress, second = state.progress, self.second
        needed = work.pending(state) & (progress.steps < work.max_steps)
        if second is None:
            steps = jnp.where(needed, GAVE_UP, progress.steps)
            return state._replace(progress=progress._replace(steps=steps))

        def fall_back(state: _State) -> _State:
            method = jnp.maximum(state.progress.method, place + 1)
            state = state._replace(progress=state.progress._replace(method=method))
            return second.run(factorise(second, kkt), kkt, work, state, place + 1)

        return one_at_a_time(needed, fall_back, state)


class Wrapper(KKTSolver):
    """It takes out of the system something that `inner` knows nothing of."""

    inner: KKTSolver

    @property
    def is_direct(self) -> bool:
        return self.inner.is_direct

    @property
    def stall_limit(self) -> StallLimit | None:
        return self.inner.stall_limit


class WithoutCrossTerm(Wrapper):
    """In the input u + F x, with F = R^-1 S', the cost has no cross term."""

    def init(self, kkt: KKT) -> tuple[Any, System, Blocks | None]:
        _, system, F = kkt.system.decoupled()
        return self.inner.init(kkt._replace(system=system)), system, F

    def solve(
        self, factors: Any, kkt: KKT, rhs: Point, stop: StoppingRule, progress: Progress
    ) -> Correction:
        factors, system, F = factors
        rhs = rhs._replace(x=materialise(rhs.x - pad_time(matvec(transpose(F), rhs.u), 0, 1)))
        found = self.inner.solve(factors, kkt._replace(system=system), rhs, stop, progress)
        point = found.point
        return found._replace(point=point._replace(u=point.u - matvec(F, point.x[:-1])))
