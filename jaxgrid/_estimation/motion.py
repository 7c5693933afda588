"""What an estimator takes from a problem: how its states move, and any drifting offset.

The two kinds of motion hold all that differs between linear and nonlinear models.
"""

import abc
import functools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._api.functions import Halves
from .._api.grid_nlp import GridNLP
from .._api.parts import ON_INPUTS, ON_NEXT, ON_STATES
from .._api.problem import Problem, stages_of
from .._api.stages import by_name
from .._jax.control import vary
from .._jax.traced import Traced, full_precision, trace
from .._jax.trees import with_fields
from .._kkt.gains import smooth_mode
from .._linalg.blocks import Blocks, Field, identity, inverse_of, matmul, total
from .._linalg.fields import grid_first, grown, masked, repeated, times
from .._nlp.functions import Affine, Arguments, Cells, Functions, takes_neighbour_inputs
from .._nlp.implicit_step import implicit_step, mass_at
from .._ocp.data import LinearMap, StageData, stencil_of
from .._ocp.rewrite import linear_step, mass_stencil, with_boundary_moved, with_more_states
from .._topology.grid import CENTRE, NEIGHBOURS, Grid, Offset
from .._topology.stencil import Couplings, Stencil, Time

# Arrays by the names under which an `EstimatorState` stores them.
Named = dict[str, Array]
EDGES = {f"boundary.{side}": edge for side, edge in NEIGHBOURS.items()}
NEXT_EDGES = {f"{name}, next": edge for name, edge in EDGES.items()}


def _by_edge(arrays: Named, names: dict[str, Offset]) -> Couplings:
    return {edge: arrays[name] for name, edge in names.items() if name in arrays}


class Prior(NamedTuple):
    """On the state at the record's time `first`, then on its offset if that drifts."""

    mean: Field
    covariance: Blocks
    first: Time  # earlier times have no readings, and mean nothing


class Moved(NamedTuple):
    """One step, with the grid last."""

    x: Field
    A: Couplings  # the Jacobian in the states
    gain: Blocks | None = None  # from what the step adds to the next state, if not the identity

    @staticmethod
    def implicitly(x: Field, A: Couplings, E: Stencil) -> "Moved":
        """With links, every cell acts on every other.

        The blocks then add up to that of a smooth error, and are shared out as the links are.
        """
        gain = inverse_of(smooth_mode(E))
        if len(E.blocks) == 1:
            return Moved(x, {edge: matmul(gain, M) for edge, M in A.items()}, gain)
        smooth = matmul(gain, smooth_mode(stencil_of(A, E.topology)))
        sizes = {
            at: jnp.sum(jnp.abs(M), 2, keepdims=True) for at, M in E.within_grid().blocks.items()
        }
        whole = total(sizes.values())
        return Moved(x, {edge: size / whole * smooth for edge, size in sizes.items()}, gain)


class StepData(NamedTuple):
    """What the functions of `Steps` take after their vectors, with the grid first."""

    phase: Array  # the steps since the prior came in
    gain: Array
    u: Array
    beside: list[Array]  # the neighbours' inputs, if the model takes them
    model: list[Array]
    sensors: Any

    @property
    def one_cell(self) -> "StepData":
        return jax.tree.map(lambda a: a[0, 0, 0], self)


class Steps(NamedTuple):
    """A problem whose inputs are the noise, with one more step in front, from the prior's mean."""

    stages: StageData
    origin: Field  # its states are the model's less this
    functions: Functions | None = None
    data: StepData | None = None


class Noise(NamedTuple):
    """How the inputs of `Steps` act, and what else their functions must take or keep to."""

    gain: Blocks  # for each of the T+1 steps
    sensors: Any
    rest: Field  # a state near the prior's mean, at which the functions have values

    def stages(
        self, topology: Grid, A: Couplings, B: Blocks, x0: Field, offset: Field
    ) -> StageData:
        """The inputs are in standard deviations, so R is the identity."""
        R, dynamics = identity(self.gain), LinearMap(A, {CENTRE: B})
        return StageData(
            topology, len(self.gain), dynamics, jnp.zeros_like(R), R, x0, offset=offset
        )


def check_known_inputs(problem: Problem) -> None:
    shared = problem.shared
    if shared is not None and (shared.B is not None or isinstance(problem, GridNLP)):
        raise ValueError(
            "problem: expected one whose states only u moves, since an estimator is told no v; got "
            "one with shared inputs. Give it a model that has them in its offset or forecast."
        )


class Motion(eqx.Module):
    """Every array but those of `dynamics` has a time axis first, of length 1 or T."""

    table: Named  # the blocks, the offset and the edges; on a device, the inputs "u" too
    cell_data: list[Array]
    forecast: list[Array]
    dynamics: Any
    # What a later step's problem may bring, though the first has none.
    optional: ClassVar[tuple[str, ...]] = ()

    @staticmethod
    def of(problem: Problem, count: int) -> "Motion":
        """Over the first `count` steps of a snapshot."""
        check_known_inputs(problem)
        data = jax.tree.map(lambda array: array[:count], stages_of(problem))
        table = by_name(data.boundary, EDGES) | by_name(data.next_boundary, NEXT_EDGES)
        if not isinstance(problem, GridNLP):
            table |= by_name(data.dynamics.A, ON_STATES) | by_name(data.dynamics.B, ON_INPUTS)
            table |= by_name(data.E, ON_NEXT) | (
                {} if data.offset is None else {"offset": data.offset}
            )
            return _LinearMotion(table, [], [], None)
        return _NonlinearMotion(
            table,
            [leaf[None] for leaf in jax.tree.leaves(problem.cell_data)],
            [leaf[:count] for leaf in jax.tree.leaves(problem.forecast)],
            problem.dynamics,
        )

    def following(self, other: "Motion", moves: Any) -> "Motion":
        """With the parts of `other` that move. `moves` has a flag for each of its leaves."""
        alike = type(self) is type(other) and self.is_implicit == other.is_implicit
        moved = {k: v for k, v in other.table.items() if moves.table[k] and (alike or k in EDGES)}
        for edge, later in zip(EDGES, NEXT_EDGES, strict=True):
            if self.is_implicit and edge in moved:
                moved[later] = other.table.get(later, moved[edge])
        if not alike and type(self) is type(other) and moves.table.get("offset"):
            raise ValueError(
                "estimator: expected a model that is implicit if the controller's is, and only "
                "then, since the schedule moves the offset; got one of the other kind."
            )
        rest = jax.tree.leaves((moves.cell_data, moves.forecast, moves.dynamics))
        return with_fields(other if alike and any(rest) else self, table=self.table | moved)

    def precision(self, of_data: Any) -> Any:
        return of_data

    def at(self, t: int) -> "Motion":
        """Of its first step, or with -1 of its last."""
        timed = {"table": self.table, "cell_data": self.cell_data, "forecast": self.forecast}
        return with_fields(self, **jax.tree.map(lambda a: a[t][None], timed))

    def stages(self, topology: Grid) -> StageData:
        """Its arrays on a device, without a cost. A nonlinear model has zeros for A and B."""
        table, u = self.table, self.table["u"]
        n = table["A"].shape[1] if "A" in table else self.states
        zero = jnp.zeros((1, n, n + u.shape[1], 1, 1), u.dtype)
        A = {CENTRE: zero[:, :, :n]} | _by_edge(table, ON_STATES)
        B = {CENTRE: zero[:, :, n:]} | _by_edge(table, ON_INPUTS)
        return StageData(
            topology,
            max(map(len, table.values())),
            LinearMap(A, B),
            Q=zero[:, :, :n],
            R=jnp.zeros((1, u.shape[1], u.shape[1], 1, 1), u.dtype),
            x0=zero[:, :, 0],
            E=_by_edge(table, ON_NEXT),
            offset=table.get("offset"),
            boundary=_by_edge(table, EDGES),
            next_boundary=_by_edge(table, NEXT_EDGES),
        )

    def with_parameters_as_data(self) -> "Motion":
        """The arrays in its function join `cell_data`, where each step can have its own."""
        return self

    @property
    @abc.abstractmethod
    def states(self) -> int: ...

    @property
    @abc.abstractmethod
    def is_implicit(self) -> bool: ...

    @abc.abstractmethod
    def advanced(self, x: Field, added: Field | None, topology: Grid) -> Moved:
        """By one step, to whose offset something may be `added`."""

    @abc.abstractmethod
    def mass(self, later: Field, topology: Grid) -> Stencil:
        """Of one implicit step, which ends at this state."""

    @abc.abstractmethod
    def as_functions(self, topology: Grid) -> "Motion":
        """For a nonlinear solve."""

    @abc.abstractmethod
    def steps(self, prior: Prior, noise: Noise, n: int, topology: Grid) -> Steps: ...


class _LinearMotion(Motion):
    optional: ClassVar[tuple[str, ...]] = ("offset",)

    @property
    def is_implicit(self) -> bool:
        return "E" in self.table

    @property
    def states(self) -> int:
        return self.table["A"].shape[-1]

    def mass(self, later: Field, topology: Grid) -> Stencil:
        return mass_stencil(self.stages(topology).E, topology)

    def advanced(self, x: Field, added: Field | None, topology: Grid) -> Moved:
        data = self.stages(topology)
        if added is not None:
            data = data.replace(offset=data.or_zeros(data.offset, x.shape[1]) + added)
        x, A = linear_step(data, x, self.table["u"], None)[0], data.dynamics.A
        return Moved.implicitly(x, A, self.mass(x, topology)) if self.is_implicit else Moved(x, A)

    def as_functions(self, topology: Grid) -> Motion:
        given, u = with_boundary_moved(self.stages(topology)), topology.spread(self.table["u"])
        data = jax.tree.map(grid_first, (given.right_side(given.x0, u), given.dynamics.A, given.E))

        def product(blocks: Couplings, x: Array, sides: list[Array]) -> Array:
            states = dict(zip((CENTRE, *topology.edges), (x, *sides), strict=True))
            return total(jnp.sum(M * states[edge][None], 1) for edge, M in blocks.items())

        def leaving(
            x: Array, _: Array, sides: list[Array], known: Array, A: Couplings, E: Couplings
        ) -> Array:
            return product(A, x, sides) + known

        def arriving(
            x: Array, _: Array, sides: list[Array], known: Array, A: Couplings, E: Couplings
        ) -> Array:
            return x - product(E, x, sides)

        state, of_cell = given.x0[0, :, 0, 0], jax.tree.map(lambda a: a[0, 0, 0], data)
        types = vary((state, u[0, :, 0, 0], [state] * len(topology.edges), *of_cell))
        later = Affine(**vars(trace(arriving, types))) if self.is_implicit else None
        functions = Halves(trace(leaving, types), later)
        return _NonlinearMotion({"u": u[:1]}, [], jax.tree.leaves(data), functions)

    def steps(self, prior: Prior, noise: Noise, n: int, topology: Grid) -> Steps:
        """The states are zero until the prior comes in, whatever A is."""
        # Tolerances are relative, so it is solved about the prior's mean, not about zero.
        origin, more = lax.stop_gradient(prior.mean), prior.mean.shape[1] - n
        k = times(len(noise.gain))
        x, given = origin[:, :n], with_boundary_moved(self.stages(topology))
        known = given.right_side(x, self.table["u"])
        known -= self.mass(x, topology)(topology.spread(x)) if self.is_implicit else x
        known = grown(repeated(known + origin[:, n:] if more else known, 1, 0), more)
        offset = masked(k > prior.first, known, masked(k == prior.first, prior.mean - origin, 0))
        A = {edge: repeated(M, 1, 0) for edge, M in given.dynamics.A.items()}
        E = {
            edge: masked(k > prior.first, repeated(M, 1, 0), identity(M) * (edge == CENTRE))
            for edge, M in with_more_states(given.E, more).items()
        }
        A, x0 = with_drift(A) if more else A, jnp.zeros_like(prior.mean)
        return Steps(noise.stages(topology, A, noise.gain, x0, offset).replace(E=E), origin)


class _NonlinearMotion(Motion):
    def precision(self, of_data: Any) -> Any:
        return Halves.of(self.dynamics).leaving.argument_types[0].dtype

    @property
    def is_implicit(self) -> bool:
        return Halves.of(self.dynamics).arriving is not None

    @property
    def states(self) -> int:
        return Halves.of(self.dynamics).leaving.result_shape[0]

    def with_parameters_as_data(self) -> Motion:
        functions = [f for f in Halves.of(self.dynamics) if f is not None]
        functions, arrays = arrays_as_data(functions, len(self.forecast))
        return with_fields(self, dynamics=Halves(*functions), cell_data=self.cell_data + arrays)

    def _cells(self, x: Field, topology: Grid) -> tuple[Cells, Cells | None, Arguments]:
        u, (leaving, arriving) = topology.spread(self.table["u"]), Halves.of(self.dynamics)
        given = self.stages(topology).replace(x0=x, u_previous=u)
        functions = Functions(leaving, None, None, (), arriving)
        cells = Cells.of(functions, self.cell_data + self.forecast, given)
        return cells, cells.arriving(given), Arguments(x, u)

    @full_precision()
    def mass(self, later: Field, topology: Grid) -> Stencil:
        _, arriving, given = self._cells(later, topology)
        assert arriving is not None
        return mass_at(arriving, given)

    @full_precision()
    def advanced(self, x: Field, added: Field | None, topology: Grid) -> Moved:
        cells, arriving, given = self._cells(x, topology)
        A = cells.jacobians(given).A
        x = cells.next_state(*given) if added is None else cells.next_state(*given) + added
        if arriving is None:
            return Moved(x, A)
        x = implicit_step(arriving, x, given)[0]
        return Moved.implicitly(x, A, self.mass(x, topology))

    def as_functions(self, topology: Grid) -> Motion:
        return self

    def steps(self, prior: Prior, noise: Noise, n: int, topology: Grid) -> Steps:
        """States wait beside the prior's mean, which is also where a cold solve starts."""
        given, more, k = self.stages(topology), prior.mean.shape[1] - n, times(len(noise.gain))
        dynamics = Halves.of(self.dynamics)
        own = [*self.cell_data, *self.forecast]
        u = self.table["u"]
        edges = topology.edges if takes_neighbour_inputs(dynamics.leaving, own, topology) else ()
        beside = [
            grid_first(masked(topology.inside(at)[None], topology.gather(u, at), 0)) for at in edges
        ]
        known = jax.tree.map(lambda a: repeated(a, 1, 0), (grid_first(u), beside, own))
        data = StepData(k - prior.first, grid_first(noise.gain), *known, sensors=noise.sensors)
        zero = 0 * identity(noise.gain)
        offset = masked(k == prior.first, prior.mean - noise.rest, 0)
        outside = {"boundary": given.boundary, "next_boundary": given.next_boundary}
        stages = noise.stages(topology, {CENTRE: zero}, zero, noise.rest, offset)
        stages = stages.replace(**jax.tree.map(lambda a: grown(repeated(a, 1, 0), more), outside))
        functions = _with_noise(dynamics, n, prior.mean[0, :, 0, 0], data, topology)
        return Steps(stages, jnp.zeros_like(prior.mean), functions, data)


def arrays_as_data(functions: list[Traced], later: int = 0) -> tuple[list[Traced], list[Array]]:
    """Functions that all take their arrays as further data, before the last `later` arguments."""
    moving, fixed = eqx.partition(
        functions, lambda a: not jnp.issubdtype(a.dtype, jax.dtypes.prng_key)
    )
    arrays, structure = jax.tree.flatten(moving)
    if not arrays:
        return functions, []
    types = functions[0].argument_types
    place = len(types) - later

    def call(index: int, *given: Array) -> Array:
        own = eqx.combine(structure.unflatten(given[place:][: len(arrays)]), fixed)
        return own[index](*given[:place], *given[place + len(arrays) :])

    zeros = list(map(jnp.zeros_like, types))
    given = tuple(vary([*zeros[:place], *arrays, *zeros[place:]]))
    found = [trace(functools.partial(call, index), given) for index in range(len(functions))]
    found = [with_fields(old, **vars(new)) for old, new in zip(functions, found, strict=True)]
    return found, [a[None, None, None] for a in arrays]


def _with_noise(
    dynamics: Halves, n: int, state: Array, data: StepData, topology: Grid
) -> Functions:
    """The step of a cell with this state and data."""

    def called(function: Traced, state: Array, sides: list[Array], data: StepData) -> Array:
        return function(state[:n], data.u, *(side[:n] for side in sides), *data.beside, *data.model)

    def arriving(state: Array, _: Array, sides: list[Array], data: StepData) -> Array:
        assert dynamics.arriving is not None
        x = called(dynamics.arriving, state, sides, data)
        return jnp.pad(jnp.where(data.phase > 0, x, 0), (0, len(state) - n))

    def moved(state: Array, noise: Array, sides: list[Array], data: StepData) -> Array:
        x = called(dynamics.leaving, state, sides, data)
        if len(state) > n:
            x = jnp.concatenate([x + state[n:], state[n:]])
        return jnp.where(data.phase > 0, x, state) + jnp.sum(data.gain * noise[None], 1)

    types = vary((state, state, [state] * len(topology.edges), data.one_cell), like=dynamics)
    later = dynamics.arriving and with_fields(dynamics.arriving, **vars(trace(arriving, types)))
    return Functions(trace(moved, types), None, None, (), later)


def block_diagonal(first: Blocks, second: Blocks) -> Blocks:
    n = first.shape[1]
    return grown(first, n, n) + grown(second, (n, 0), (n, 0))


def with_drift(A: Couplings, gain: Blocks | None = None) -> Couplings:
    """For the state followed by an offset, which is added to the state and stays as it is."""
    n, one = A[CENTRE].shape[1], identity(A[CENTRE])
    own = block_diagonal(A[CENTRE], one) + grown(one if gain is None else gain, n, (n, 0))
    return {edge: own if edge == CENTRE else grown(M, n, n) for edge, M in A.items()}
