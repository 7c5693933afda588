"""The receding-horizon controller."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float

from .._api.arguments import (
    as_guess,
    as_previous,
    check_fits,
    check_throw,
    checked_given,
    previous_input,
)
from .._api.entry import Request, solve, whole_guess
from .._api.grid_nlp import AnyProblem
from .._api.parts import Data
from .._api.problem import (
    Given,
    check_problem,
    check_same,
    check_same_kind,
    outline,
    stages_of,
    topology_of,
)
from .._api.shapes import as_real, check_type, optional_real
from .._api.solution import Guess, Solution
from .._jax.control import when, while_loop
from .._jax.programs import compiled
from .._jax.trees import strongly_typed, traceable, with_fields
from .._kkt.options import Solver
from .._linalg.blocks import Blocks, Field, eps_of, matvec, total, transpose
from .._linalg.fields import grid_first, grid_last, masked, times
from .._nlp.loop import SQP
from .._ocp.data import Constraint, StageData, extreme
from .._ocp.limits import Box
from .._ocp.plans import MISSING, Plan, guess_shapes, lacks
from .._ocp.results import RESULTS
from .._ocp.rewrite import within_rates
from .._solve.solve import Factorisation, Status, Task, set_up
from .._topology.grid import CENTRE
from .._topology.sharding import narrowed, on_devices, refuse_explicit_batch


class MPCState(eqx.Module):
    """What `MPC.step` carries from one step to the next. It is a cache, not a storage format.

    Attributes:
        u_previous: The last input returned, from which the first change counts.
        v_previous: The shared inputs to apply along with it, `(k,)`; or `None`.
    """

    u_previous: Float[Array, "K N m"]
    v_previous: Float[Array, " k"] | None
    _guess: Plan = eqx.field(repr=False)
    # Each step compares the matrices in here with its own, so it cannot go stale.
    _factors: Factorisation | None = eqx.field(repr=False)
    _assumed: Bool[ArrayLike, ""] = eqx.field(repr=False)  # `u_previous` is zero by default


class MPC(eqx.Module):
    """A controller that solves `problem` from each measured state and applies the first input.

    Attributes:
        problem: The model, cost and bounds.
        solver: By default `Auto()`, or `SQP()` for a `GridNLP`. For a fixed budget, give it
            `max_steps` or `max_iterations`, and set `throw=False`.
        throw: Whether a failed step raises. If not, the input still obeys its bounds and its
            rate limits, and hard totals of the inputs alone as far as those allow.
        rate_penalty: W in a further cost 1/2 (u[t] - u[t-1])' W (u[t] - u[t-1]). It is a scalar,
            a diagonal, `(m, m)` or `(K, N, m, m)`.
    """

    problem: AnyProblem
    rate_penalty: Float[Array, "..."] | None
    solver: Solver | SQP
    throw: bool = eqx.field(static=True)

    def __init__(
        self,
        problem: AnyProblem,
        *,
        solver: Solver | SQP | None = None,
        throw: bool = True,
        rate_penalty: Data | None = None,
    ):
        check_problem(problem)
        self.problem = problem
        self.rate_penalty = optional_real("rate_penalty", rate_penalty)
        self.solver = problem._default_solver if solver is None else solver
        self.throw = throw

    def __check_init__(self) -> None:
        self.problem._check_solver(self.solver)
        check_throw(self.throw)
        mpc = mpc_snapshot(self)
        jax.eval_shape(lambda: checked_given(mpc.problem, Given(W=mpc.rate_penalty)))

    def init(
        self, u_previous: Data | None = None, *, guess: Solution | Guess | None = None
    ) -> MPCState:
        """The state before the first step.

        Args:
            u_previous: The input that was last applied. Rate limits need it, and for a
                `rate_penalty` it is zero by default.
            guess: What the first step starts from, as for `solve`.
        """
        previous = as_previous(self.problem, u_previous)
        check_fits(self.problem, previous)
        refuse_explicit_batch((self, previous))
        plan = as_guess(self.problem, guess)
        return _init(mpc_snapshot(self, previous), previous, plan, np.asarray(u_previous is None))

    def step(
        self,
        x: Data,
        state: MPCState,
        problem: AnyProblem | None = None,
        *,
        disturbance: Data | None = None,
    ) -> tuple[Float[Array, "K N m"], MPCState, Solution]:
        """Plan from `x`; returns the first input, the next state and the whole plan.

        If the data is unusable (a NaN measurement, say) and `throw` is false, the plan is NaN and
        says why, and the input is the one that the last good plan had for this time. The shared
        inputs that go with it are the next state's `v_previous`.

        The first call compiles all of the solver's methods, so that no later one has to wait.

        Args:
            x: The measured state.
            state: From `init` or the last step.
            problem: Replaces the data for this step: a new reference, forecast or linearisation.
            disturbance: Added to every next state of the plan, `(K, N, n)`: an `Estimate`'s last.
        """
        check_type("state", state, MPCState)
        if problem is not None:
            check_replacement("problem", problem, self)
            if not isinstance(state._assumed, Tracer) and np.any(state._assumed):
                as_previous(problem, None)
        mpc = self if problem is None else with_fields(self, problem=problem)
        more = [] if disturbance is None else [as_real("disturbance", disturbance)]
        x, _, *more = states = strongly_typed(mpc, as_real("x", x), state.u_previous, *more)
        mpc = mpc_snapshot(mpc, *states)
        return control_step(mpc, x, state, more[0] if more else None, self.throw, complete=True)[0]


def mpc_snapshot(mpc: MPC, *states: Array) -> MPC:
    """With arrays for all its leaves, for work on these states."""
    problem = mpc.problem._snapshot(*states, more_data=mpc.rate_penalty)
    return traceable(with_fields(mpc, problem=problem))


def check_replacement(name: str, problem: Any, mpc: MPC) -> None:
    check_same_kind(name, problem, mpc.problem)
    check_same("problem", outline(problem), "controller", outline(mpc.problem))


def _without_unused(given: Given, data: StageData) -> Given:
    """So that a controller's solve and a plain one can be one program."""
    return given if data.needs_previous else given._replace(u_previous=None)


@compiled
def _init(mpc: MPC, u_previous: Data, given: Plan | None, assumed: Array) -> MPCState:
    problem = mpc.problem
    data = stages_of(problem, checked_given(problem, Given(0, u_previous, W=mpc.rate_penalty)))
    whole = whole_guess(problem, data, given)

    def start(gridded: tuple[StageData, Plan], functions: Any, _: None) -> tuple:
        data, guess = gridded
        held = jnp.zeros_like(guess["u"]) + data.or_zeros(data.u_previous, 1)
        # Should the first step fail, it returns the first of these inputs.
        guess["u"] = jnp.where(
            lacks(guess, data.topology)[1] | ~jnp.isfinite(guess["u"]), held, guess["u"]
        )
        if "v" in guess:
            guess["v"] = jnp.where(jnp.isfinite(guess["v"]), guess["v"], 0)
        factors = set_up(Task(data, mpc.solver, functions=functions))
        return (held[:1], lax.stop_gradient(guess)), None, factors

    placed = data.topology, problem.mesh, (data, whole), problem._functions
    (previous, guess), _, factors = on_devices(start, *placed)
    guess = {name: narrowed(a, whole[name].shape[1:3]) for name, a in guess.items()}
    return MPCState(
        previous[0], guess["v"][0, 0, 0] if "v" in guess else None, guess, factors, assumed
    )


@compiled
def _posed(problem: AnyProblem, given: Given, old: Plan) -> tuple[Given, Plan]:
    data = stages_of(problem, given := checked_given(problem, given, "x"))
    shapes = guess_shapes(data)
    if any(old[name].shape != shapes[name] for name in old.keys() & shapes.keys()):
        raise ValueError("state: expected one from this controller's init or step, got another's.")
    return _without_unused(given, data), whole_guess(problem, data, old)


@compiled
def _moved_on(
    problem: AnyProblem, solution: Solution, u_previous: Array, old: Plan, may_fail: bool
) -> tuple[Array, MPCState]:
    """The input, and the next state without its factors."""
    topology, first = topology_of(problem), solution.u[:1]
    stages = stages_of(problem, Given(u_previous=previous_input(problem, u_previous)), first)

    def move(data: tuple[StageData, Plan, Plan], ending: tuple[Array, RESULTS], _: None) -> tuple:
        (stages, plan, old), found, v = data, jnp.isfinite(ending[0]), None
        held = within_limits(old["u"][:1].astype(first.dtype), stages).astype(first.dtype)
        u = jnp.where(found, plan["u"][:1], held)
        if stages.shared is not None:
            v = jnp.where(found, plan["v"], within_box(old["v"], stages.shared.box)).astype(
                first.dtype
            )
        if may_fail and budgets_in(stages):
            given, fixed, shared = lax.stop_gradient((stages, u, v))

            def rationed_input(u: Array) -> Array:
                return within_limits(within_budgets(given, u, shared), given)

            u = when(ending[1] != RESULTS.successful, rationed_input, fixed) + (u - fixed)
        # An infeasible plan's multipliers are on their way to infinity.
        usable = found & (ending[1] != RESULTS.infeasible)
        shifted = {}
        new = plan | {MISSING: lacks(plan, topology)[None, None, None].astype(held.dtype)}
        for name, before in old.items():
            best = jnp.where(usable, new.get(name, 0), before).astype(before.dtype)
            shifted[name] = lax.stop_gradient(jnp.concatenate([best[1:], best[-1:]]))
        return (u, shifted, v), None, None

    data, ending = (stages, as_guess(problem, solution), old), (solution.residual, solution.result)
    u, guess, v = on_devices(move, topology, problem.mesh, data, ending)[0]
    guess = {name: narrowed(a, old[name].shape[1:3]) for name, a in guess.items()}
    v = None if v is None else narrowed(v, (1, 1))[0, 0, 0].astype(u_previous.dtype)
    return u[0], MPCState(u[0].astype(u_previous.dtype), v, guess, None, jnp.array(False))


def control_step(
    mpc: MPC,
    x: Array,
    state: MPCState,
    disturbance: Array | None,
    throw: bool,
    complete: bool = False,
    deferred: bool = False,
) -> tuple[tuple[Array, MPCState, Solution], Status]:
    """For a snapshot. `complete` and `deferred` are as for `solve`."""
    given = Given(x, state.u_previous, disturbance, mpc.rate_penalty)
    posed = _posed(mpc.problem, given, state._guess)
    request = Request(mpc.problem, mpc.solver, *posed, kept=state._factors)
    (solution, kept), status = solve(request, throw, complete, deferred)
    last = state.u_previous, state._guess
    u, state = _moved_on(mpc.problem, solution, *last, not mpc.throw)
    # The flag stays on the host, where the next step reads it.
    return (u, with_fields(state, _factors=kept, _assumed=np.False_), solution), status


# One total is met within a few turns. Several that share inputs are met in the limit.
_TURNS = 1000


def budgets_in(data: StageData) -> list[Constraint]:
    return [y for y in data.constraints if y.is_budget]


def _room(data: StageData, y: Constraint, v: Field | None) -> tuple[Field, Field]:
    """The bounds on the sum of D u at the first time. They leave later inputs a way to comply."""
    topology, T, D, p = data.topology, data.T, y.map.B[CENTRE], y.map.rows
    on_states = total(jnp.abs(topology.spread(M)) for M in y.map.A.values())
    on_states = topology.sum_along(jnp.sum(on_states, (0, 2))[None], y.over_cells)
    lower, upper = (a[:1] for a in y.box.ends(data.zeros(p)))
    hard = (on_states == 0) & y.box.hard(data.zeros(p))[:1]
    known = jnp.zeros((T, p, *topology.shape), D.dtype)
    if y.map.G is not None and v is not None:
        known += matvec(y.map.G, v)

    def limit(bound: Field, absent: float, *ends: Field) -> Field:
        later = masked(times(T) > 0, extreme(D, *ends), 0) if y.over_time else 0
        left = bound - data.summed(y, known + later, v)[:1]
        return jnp.where(hard & jnp.isfinite(left), left, absent)

    low, high = data.u_box.ends(data.zeros(data.sizes[1]))
    return limit(lower, -jnp.inf, high, low), limit(upper, jnp.inf, low, high)


def within_budgets(data: StageData, u: Array, v: Array | None) -> Array:
    """The first input `u`, projected in turn on each total within its own limits.

    The arrays have the grid first. `v` is taken as it is.
    """
    (data, u), topology, eps = jax.tree.map(grid_last, (data, u)), data.topology, eps_of(u)
    v = None if v is None else jnp.broadcast_to(grid_last(v), (data.T, v.shape[-1], 1, 1))
    ends, rates = (box.ends(data.zeros(u.shape[1])) for box in (data.u_box, data.du_box))
    previous = data.or_zeros(data.u_previous, 1)
    low, high = (jnp.clip(end[:1], *(previous + a[:1] for a in rates)) for end in ends)
    rows = []
    for y in budgets_in(data):
        D, room = masked(topology.inside()[None], y.map.B[CENTRE][:1], 0), _room(data, y, v)
        rows += [(y.over_cells, *(a[:, k : k + 1] for a in (D, *room))) for k in range(y.map.rows)]

    def projected(u: Field, axes: tuple[int, ...], D: Blocks, *room: Field) -> Field:
        """Michelot's step: the inputs that can still move share the excess."""
        y, size = (topology.sum_along(matvec(*pair), axes) for pair in [(D, u), (abs(D), abs(u))])
        excess = y - jnp.clip(y, *room)
        normal = matvec(
            transpose(D), jnp.where(jnp.abs(excess) > 8 * eps * size, jnp.sign(excess), 0)
        )
        normal = jnp.where(jnp.where(normal > 0, u > low, u < high), normal, 0)
        ease = topology.sum_along(jnp.sum(normal**2, 1, keepdims=True), axes)
        return jnp.clip(u - normal * jnp.abs(excess) / jnp.where(ease > 0, ease, 1), low, high)

    def turn(carry: tuple[Field, Bool[Array, ""], Array]) -> tuple[Field, Bool[Array, ""], Array]:
        u = before = carry[0]
        for row in rows:
            u = projected(u, *row)
        return u, topology.all(u == before), carry[2] + 1

    start = u, jnp.array(False), jnp.int32(0)
    return grid_first(while_loop(lambda carry: ~carry[1] & (carry[2] < _TURNS), turn, start)[0])


def within_box(w: Array, box: Box) -> Array:
    """For its first times. NaN bounds nothing."""
    for bound, clip in zip(box, (jnp.fmax, jnp.fmin), strict=False):
        w = w if bound is None else clip(w, bound[: len(w)])
    return w


def within_limits(u: Array, data: StageData) -> Array:
    """A first input, clipped. If its bounds are out of reach, it heads for them at full rate."""
    u = within_box(u, data.u_box)
    if not data.du_box.bounded:
        return u
    least, most = data.du_box.ends(data.zeros(1))
    return within_rates(
        *lax.stop_gradient((u, data.or_zeros(data.u_previous, 1), least[:1], most[:1]))
    )
