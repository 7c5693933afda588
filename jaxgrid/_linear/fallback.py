"""Go through a solver's methods, until one of them has done the work."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._grid.loops import when, while_loop
from .._grid.trees import select
from .._problem.point import Point
from .batching import one_at_a_time
from .bordered import Corrector
from .factorisation import Factorisation, Slot, Slots
from .method import Candidate
from .progress import Correction, Progress, StoppingRule

# Any named tuple with a field `progress`.
State = TypeVar("State", bound=Any)
Flag = Bool[Array, ""]


class Turn(NamedTuple):
    """One method, ready to use."""

    correct: Corrector
    max_steps: Int[Array, ""]  # 0 for members of a batch that are only along for the ride
    last: Flag


def _advanced(state: State, condition: Flag) -> State:
    method = state.progress.method + condition.astype(jnp.int32)
    return state._replace(progress=state.progress._replace(method=method))


@dataclasses.dataclass(frozen=True, eq=False)
class _Round:
    """One pass through the methods."""

    factors: Factorisation
    attempt: Callable[[Turn, Any], Any]
    wanted: Callable[[Any], Flag]
    max_steps: Int[Array, ""]

    def pending(self, state: Any) -> Flag:
        steps, method = state.progress[:2]
        return self.wanted(state) & (method < self.factors.policy.tries) & (steps < self.max_steps)

    def turn(self, candidate: Candidate, factors: Any, place: Array, used: Array | bool) -> Turn:
        policy, limit = self.factors.policy, candidate.stall_limit
        if candidate.retry_limit is not None:
            limit = select(place < len(policy.candidates), limit, candidate.retry_limit)
        corrector = self.factors.corrector(candidate, factors, used)

        def correct(residual: Point, stopping: StoppingRule, progress: Progress) -> Correction:
            return corrector(residual, stopping._replace(stall_limit=limit), progress)

        return Turn(correct, jnp.where(used, self.max_steps, 0), place >= policy.tries - 1)

    def later(self, candidate: Candidate, used: Flag, state: State) -> tuple[State, Slot | None]:
        """A method that is factorised only if it is used."""

        def run(carry: tuple[State, Slot | None]) -> tuple[State, Slot | None]:
            factors = self.factors.factors(candidate)
            turn = self.turn(candidate, factors, state.progress.method, used)
            return self.attempt(turn, carry[0]), carry[1] and Slot(jnp.array(True), factors)

        if candidate.transient:
            return one_at_a_time(used, run, (state, None))
        return when(used, run, (state, self.factors.slot(candidate)))

    def __call__(self, state: State, held: int) -> tuple[State, Slots]:
        """Of the methods beyond those `held`, it can only pass over any that do not apply."""
        # The slots are written here and never read, so the compiler drops them if nobody else does.
        candidates, slots = self.factors.policy.candidates, dict(self.factors.later)
        for position, candidate in enumerate(candidates):
            place = state.progress.method
            due = self.pending(state) & (place % len(candidates) == position)
            used = due if candidate.applicable is None else due & candidate.applicable
            if position >= held:
                state = _advanced(state, due & ~used)
                continue
            if position == 0:
                state = self.attempt(self.turn(candidate, self.factors.first, place, used), state)
            else:
                state, slot = self.later(candidate, used, state)
                slots |= {} if slot is None else {candidate.method.factors_name: slot}
            state = _advanced(state, due & self.pending(state))
        return state, slots


def try_in_turn(
    factors: Factorisation,
    attempt: Callable[[Turn, State], State],
    wanted: Callable[[State], Flag],
    state: State,
    max_steps: Int[Array, ""],
) -> tuple[State, Slots]:
    """Make an `attempt` with each method in turn, for as long as one is `wanted`.

    It starts at `state.progress.method`, and an attempt without steps to spend must change nothing.
    Also returns the factors made on the way.
    """
    policy, abridged = factors.policy, state.progress.abridged
    each, count = _Round(factors, attempt, wanted, max_steps), len(policy.candidates)
    if count == 1:
        return attempt(
            each.turn(policy.candidates[0], factors.first, jnp.int32(0), True), state
        ), {}
    held = count if abridged is None else max(abridged.methods, policy.inseparable)
    if held < count or not policy.retries:
        state, slots = each(state, held)
    else:
        state, slots = while_loop(
            lambda carry: each.pending(carry[0]),
            lambda carry: each(carry[0], held),
            (state, factors.with_room().later),
        )
    progress = state.progress.stranded_if(each.pending(state))
    method = jnp.minimum(progress.method, policy.tries - 1)
    return state._replace(progress=progress._replace(method=method)), slots
