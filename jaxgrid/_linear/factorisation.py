"""A solver set up for one system: its methods, and the factors of those that have been needed."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._blocks import Blocks, matvec, pad_time, settle, transpose
from .._results import RESULTS
from .._trees import one_at_a_time, select, when
from .batching import per_member
from .curvature import Curvature
from .method import Ladder, Rung, Solver
from .progress import Correction, Goal, Progress
from .system import Point, System

# Any named tuple with a field `progress`.
State = TypeVar("State", bound=Any)


class Stage(NamedTuple):
    """One method, ready to use."""

    correct: Callable[[Point, Goal, Progress], Correction]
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
    ladder: Ladder
    first: Any  # the first method's factors
    later: Slots  # the others', once a solve has made room for them
    stage: Int[Array, ""]  # where a controller's next solve starts

    @staticmethod
    def of(
        solver: Solver, system: System, curvature: Curvature, *, bounded: bool = False
    ) -> "Factorisation":
        decoupled, cross = system.decoupled()
        ladder = jax.tree.map(jnp.asarray, solver._ladder(decoupled, curvature, bounded))
        first = per_member(system, lambda: ladder.rungs[0].method.factorise(decoupled, curvature))
        return Factorisation(system, curvature, decoupled, cross, ladder, first, {}, jnp.int32(0))

    def with_room(self) -> "Factorisation":
        """With an empty slot for each method that keeps its factors."""
        later = {r.method.factors_name: self._slot(r) for r in self.ladder.rungs if self._keeps(r)}
        return self.keeping(later)

    def keeping(self, later: Slots) -> "Factorisation":
        return eqx.tree_at(lambda f: f.later, self, later)

    def resuming(self, stage: Int[Array, ""], result: RESULTS) -> "Factorisation":
        """For the solve after one that ended like this."""
        transient = jnp.array([rung.transient for rung in self.ladder.rungs])
        # A method that is factorised each time has to show again that it is needed.
        needed = stage - transient[stage % len(transient)].astype(stage.dtype)
        unfinished = jnp.where(result == RESULTS.max_steps_reached, stage, 0)
        stage = jnp.where(result == RESULTS.successful, needed, unfinished)
        return eqx.tree_at(lambda f: f.stage, self, stage)

    def _shares_first(self, rung: Rung) -> bool:
        return rung.method.factors_name == self.ladder.rungs[0].method.factors_name

    def _keeps(self, rung: Rung) -> bool:
        return not (rung.transient or self._shares_first(rung))

    def _slot(self, rung: Rung) -> _Slot:
        if rung.method.factors_name in self.later:
            return self.later[rung.method.factors_name]
        shapes = jax.eval_shape(lambda: rung.method.factorise(self.decoupled, self.curvature))
        return _Slot(jnp.array(False), jax.tree.map(jnp.zeros_like, shapes))

    def _factors(self, rung: Rung) -> Any:
        def fresh(_: Any = None) -> Any:
            return rung.method.factorise(self.decoupled, self.curvature)

        if self._shares_first(rung):
            return self.first
        slot = self.later.get(rung.method.factors_name)
        return fresh() if slot is None else when(~slot.filled, fresh, slot.factors)

    def _stage(self, rung: Rung, factors: Any, index: Array, max_steps: Array) -> Stage:
        patience = rung.patience
        if rung.second_patience is not None:
            patience = select(index < len(self.ladder.rungs), patience, rung.second_patience)

        def correct(residual: Point, goal: Goal, progress: Progress) -> Correction:
            if self.cross is not None:
                moved = pad_time(matvec(transpose(self.cross), residual.u), 0, 1)
                residual = residual._replace(x=settle(residual.x - moved))
            goal = goal._replace(patience=patience)
            found = rung.method.correct(
                factors, self.decoupled, self.curvature, residual, goal, progress
            )
            if self.cross is None:
                return found
            u = found.point.u - matvec(self.cross, found.point.x[:-1])
            return found._replace(point=found.point._replace(u=u))

        return Stage(correct, max_steps, index >= self.ladder.stages - 1)

    def climb(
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
        rungs, stages = self.ladder.rungs, self.ladder.stages
        compiled = self.ladder.compiled(depth)
        if stages == 1:
            return attempt(self._stage(rungs[0], self.first, jnp.int32(0), max_steps), state), {}

        def pending(state: State) -> Bool[Array, ""]:
            progress = state.progress
            return wanted(state) & (progress.stage < stages) & (progress.steps < max_steps)

        def visit(position: int, state: State, later: Slots) -> State:
            rung, index = rungs[position], state.progress.stage
            due = pending(state) & (index % len(rungs) == position)
            used = due if rung.suits is None else due & rung.suits
            if position >= compiled:
                index += (due & ~used).astype(index.dtype)
                return state._replace(progress=state.progress._replace(stage=index))

            def run(carry: tuple[State, _Slot | None]) -> tuple[State, _Slot | None]:
                factors = self._factors(rung)
                stage = self._stage(rung, factors, index, jnp.where(used, max_steps, 0))
                return attempt(stage, carry[0]), carry[1] and _Slot(jnp.array(True), factors)

            slot = self._slot(rung) if self._keeps(rung) else None
            if self._shares_first(rung):
                state, slot = run((state, slot))
            else:
                state, slot = (one_at_a_time if rung.transient else when)(used, run, (state, slot))
            if slot is not None:
                later[rung.method.factors_name] = slot
            index += (due & pending(state)).astype(index.dtype)
            return state._replace(progress=state.progress._replace(stage=index))

        # The slots are written here and never read, so the compiler drops them if nobody else does.
        def ascend(carry: tuple[State, Any]) -> tuple[State, Slots]:
            state, later = carry[0], dict(self.later)
            for position in range(len(rungs)):
                state = visit(position, state, later)
            return state, later

        if compiled < len(rungs) or not self.ladder.retries:
            state, later = ascend((state, None))
        else:
            start = state, self.with_room().later
            state, later = lax.while_loop(lambda carry: pending(carry[0]), ascend, start)
        stage = jnp.minimum(state.progress.stage, stages - 1)
        state = state._replace(progress=state.progress._replace(stage=stage))
        return state, later
