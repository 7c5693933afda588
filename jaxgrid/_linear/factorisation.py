"""A solver set up for one system: its methods, and the factors of those that have been needed."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._grid.blocks import Blocks, materialise, matvec, pad_time, transpose
from .._grid.loops import when, while_loop
from .._grid.trees import select
from .._problem.results import RESULTS
from .._problem.system import Decoupled, Point, System
from .batching import one_at_a_time, per_member
from .curvature import Curvature
from .method import Candidate, Polyalgorithm, Solver
from .progress import Correction, Progress, StoppingRule

# Any named tuple with a field `progress`.
State = TypeVar("State", bound=Any)


class Stage(NamedTuple):
    """One method, ready to use."""

    correct: Callable[[Point, StoppingRule, Progress], Correction]
    max_steps: Int[Array, ""]  # 0 for members of a batch that are only along for the ride
    last: Bool[Array, ""]


class _Slot(NamedTuple):
    filled: Bool[Array, ""]
    factors: Any


Slots = dict[str, _Slot]


class Factorisation(eqx.Module):
    """All that a solve needs besides a right-hand side."""

    system: System
    curvature: Curvature
    decoupled: System
    cross: Blocks | None
    policy: Polyalgorithm
    first: Any  # the first method's factors
    later: Slots  # the others', once a solve has made room for them
    stage: Int[Array, ""]  # where a controller's next solve starts

    @staticmethod
    def of(
        solver: Solver, forms: Decoupled, curvature: Curvature, *, bounded: bool = False
    ) -> "Factorisation":
        system, decoupled, cross = forms
        policy = jax.tree.map(jnp.asarray, solver._policy(decoupled, curvature, bounded))
        first = per_member(
            system, lambda: policy.candidates[0].method.factorise(decoupled, curvature)
        )
        return Factorisation(system, curvature, decoupled, cross, policy, first, {}, jnp.int32(0))

    def with_room(self) -> "Factorisation":
        """With an empty slot for each method that keeps its factors."""
        later = {
            r.method.factors_name: self._slot(r) for r in self.policy.candidates if self._keeps(r)
        }
        return self.keeping(later)

    def keeping(self, later: Slots) -> "Factorisation":
        return eqx.tree_at(lambda f: f.later, self, later)

    def resuming(self, stage: Int[Array, ""], result: RESULTS) -> "Factorisation":
        """For the solve after one that ended like this."""
        transient = jnp.array([candidate.transient for candidate in self.policy.candidates])
        # A method that is factorised each time has to show again that it is needed.
        needed = stage - transient[stage % len(transient)].astype(stage.dtype)
        unfinished = jnp.where(result == RESULTS.max_steps_reached, stage, 0)
        stage = jnp.where(result == RESULTS.successful, needed, unfinished)
        return eqx.tree_at(lambda f: f.stage, self, stage)

    def _shares_first(self, candidate: Candidate) -> bool:
        return candidate.method.factors_name == self.policy.candidates[0].method.factors_name

    def _keeps(self, candidate: Candidate) -> bool:
        return not (candidate.transient or self._shares_first(candidate))

    def _slot(self, candidate: Candidate) -> _Slot:
        if candidate.method.factors_name in self.later:
            return self.later[candidate.method.factors_name]
        shapes = jax.eval_shape(lambda: candidate.method.factorise(self.decoupled, self.curvature))
        return _Slot(jnp.array(False), jax.tree.map(jnp.zeros_like, shapes))

    def _factors(self, candidate: Candidate) -> Any:
        def fresh(_: Any = None) -> Any:
            return candidate.method.factorise(self.decoupled, self.curvature)

        if self._shares_first(candidate):
            return self.first
        slot = self.later.get(candidate.method.factors_name)
        return fresh() if slot is None else when(~slot.filled, fresh, slot.factors)

    def _stage(self, candidate: Candidate, factors: Any, index: Array, max_steps: Array) -> Stage:
        stall_limit = candidate.stall_limit
        if candidate.retry_limit is not None:
            stall_limit = select(
                index < len(self.policy.candidates), stall_limit, candidate.retry_limit
            )

        def correct(residual: Point, stopping: StoppingRule, progress: Progress) -> Correction:
            if self.cross is not None:
                moved = pad_time(matvec(transpose(self.cross), residual.u), 0, 1)
                residual = residual._replace(x=materialise(residual.x - moved))
            stopping = stopping._replace(stall_limit=stall_limit)
            found = candidate.method.correct(
                factors, self.decoupled, self.curvature, residual, stopping, progress
            )
            if self.cross is None:
                return found
            u = found.point.u - matvec(self.cross, found.point.x[:-1])
            return found._replace(point=found.point._replace(u=u))

        return Stage(correct, max_steps, index >= self.policy.stages - 1)

    def try_in_turn(
        self,
        attempt: Callable[[Stage, State], State],
        wanted: Callable[[State], Bool[Array, ""]],
        state: State,
        max_steps: Int[Array, ""],
        depth: int | None,
    ) -> tuple[State, Slots]:
        """Make an `attempt` with each method in turn, for as long as one is `wanted`.

        It starts at `state.progress.stage`, and an attempt without steps to spend must change
        nothing. It stops where it would need more than `depth` methods. Also returns the factors
        made on the way.
        """
        candidates, stages = self.policy.candidates, self.policy.stages
        compiled = self.policy.compiled(depth)
        if stages == 1:
            return attempt(
                self._stage(candidates[0], self.first, jnp.int32(0), max_steps), state
            ), {}

        def pending(state: State) -> Bool[Array, ""]:
            progress = state.progress
            return wanted(state) & (progress.stage < stages) & (progress.steps < max_steps)

        def visit(position: int, state: State, later: Slots) -> State:
            candidate, index = candidates[position], state.progress.stage
            due = pending(state) & (index % len(candidates) == position)
            used = due if candidate.applicable is None else due & candidate.applicable
            if position >= compiled:
                index += (due & ~used).astype(index.dtype)
                return state._replace(progress=state.progress._replace(stage=index))

            def run(carry: tuple[State, _Slot | None]) -> tuple[State, _Slot | None]:
                factors = self._factors(candidate)
                stage = self._stage(candidate, factors, index, jnp.where(used, max_steps, 0))
                return attempt(stage, carry[0]), carry[1] and _Slot(jnp.array(True), factors)

            slot = self._slot(candidate) if self._keeps(candidate) else None
            if self._shares_first(candidate):
                state, slot = run((state, slot))
            else:
                state, slot = (one_at_a_time if candidate.transient else when)(
                    used, run, (state, slot)
                )
            if slot is not None:
                later[candidate.method.factors_name] = slot
            index += (due & pending(state)).astype(index.dtype)
            return state._replace(progress=state.progress._replace(stage=index))

        # The slots are written here and never read, so the compiler drops them if nobody else does.
        def one_pass(carry: tuple[State, Any]) -> tuple[State, Slots]:
            state, later = carry[0], dict(self.later)
            for position in range(len(candidates)):
                state = visit(position, state, later)
            return state, later

        if compiled < len(candidates) or not self.policy.retries:
            state, later = one_pass((state, None))
        else:
            start = state, self.with_room().later
            state, later = while_loop(lambda carry: pending(carry[0]), one_pass, start)
        stage = jnp.minimum(state.progress.stage, stages - 1)
        state = state._replace(progress=state.progress._replace(stage=stage))
        return state, later
