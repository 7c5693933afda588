"""Export to a standard sparse QP."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._jax.programs import compiled
from .._linalg.blocks import total
from .._ocp.border import output_name
from .._ocp.data import Constraint, LinearMap, SharedCost
from .._ocp.limits import Box, Limit
from .._ocp.lower import lower, ocp_of
from .._ocp.results import MESSAGES, RESULTS, code_of
from .._topology.grid import CENTRE, Grid, Offset
from .arguments import checked_given
from .problem import Given, Problem, stages_of


@dataclasses.dataclass(frozen=True)
class QP:
    """Minimise 1/2 w'P w + q'w + constant subject to l <= A w <= u.

    w is `x.ravel()`, then `u.ravel()`, then any shared inputs, then one slack for each soft bound
    and each weighted total. The first `x.size` rows of A are the dynamics, whose multipliers are
    the costate; the rest are the finite bounds on x, u, v, the rates and each output, in that
    order. After a total's bounds come the rows that tie its slacks to it. A bound with an L1
    penalty has a slack for each finite end. Those come last in w, and the last rows keep them from
    being negative.

    Attributes:
        P: The upper triangle of the Hessian, a SciPy CSC matrix.
        q: The linear cost.
        A: The constraints, a SciPy CSC matrix.
        l: Their lower limits.
        u: Their upper limits.
        constant: What makes the objective equal J.
        x_shape: `(T+1, K, N, n)`.
        u_shape: `(T, K, N, m)`.
        v_shape: That of the shared inputs, or `None`.
    """

    P: Any
    q: Float[np.ndarray, " variables"]
    A: Any
    l: Float[np.ndarray, " rows"]  # noqa: E741
    u: Float[np.ndarray, " rows"]
    constant: float
    x_shape: tuple[int, ...]
    u_shape: tuple[int, ...]
    v_shape: tuple[int, ...] | None = None

    def unpack(self, w: Float[np.ndarray, " variables"]) -> tuple[np.ndarray, ...]:
        """x and u in a solution `w`; and v too, if the problem has shared inputs."""
        if np.shape(w) != self.q.shape:
            raise ValueError(f"w: expected shape {self.q.shape}, got {np.shape(w)}.")
        shapes = [shape for shape in (self.x_shape, self.u_shape, self.v_shape) if shape]
        parts = np.split(np.asarray(w), np.cumsum(list(map(math.prod, shapes))))
        return tuple(map(np.reshape, parts, shapes))


def _cells_first(array: Any) -> np.ndarray:
    return np.moveaxis(np.asarray(array, np.float64), (-2, -1), (1, 2))


@compiled
def _prepared(problem: Problem, start: Given) -> tuple:
    """The program without outputs, rate limits and v, and what is needed to add them."""
    _, diagnosis, given, *_ = lower(stages_of(problem, checked_given(problem, start)))
    ocp, known = ocp_of(given)[0], list(map(given.known_part, given.constraints))
    boxes = {"du": given.du_box, "v": given.shared.box if given.shared else Box()}
    boxes |= {output_name(index, "y"): y.box for index, y in enumerate(given.constraints)}
    limits = ocp.limits | {name: Limit.of(box, given.zeros(1)) for name, box in boxes.items()}
    arrays = limits, tuple(ocp.rhs()), known, given
    return arrays, ocp.cost_terms(*ocp.system.zero().primal), diagnosis


class _Rows(NamedTuple):
    """A `Limit` on matrix w."""

    matrix: Any
    low: np.ndarray
    high: np.ndarray
    softness: np.ndarray
    l1: np.ndarray
    l2: np.ndarray
    kept: np.ndarray  # in the shape of what they limit: where there is a row

    @staticmethod
    def of(matrix: Any, shape: tuple[int, ...], *limit: Any) -> "_Rows":
        """Those that limit anything."""
        parts = [np.broadcast_to(0.0 if a is None else a, shape).ravel() for a in Limit(*limit)]
        kept = np.isfinite(parts[0]) | np.isfinite(parts[1])
        return _Rows(matrix[kept], *(part[kept] for part in parts), kept=kept.reshape(shape))


class _Variables:
    """The places of x, u and v in w, and matrices that act on them."""

    def __init__(self, shapes: list[tuple[int, ...]], topology: Grid):
        ends = np.cumsum(list(map(math.prod, shapes)))
        self.X, self.U, self.V = map(np.reshape, np.split(np.arange(ends[-1]), ends), shapes)
        self.size, self.topology = int(ends[-1]), topology

    def shared(self, count: int, cells: tuple[int, ...]) -> np.ndarray:
        """The places of v, for each of `count` times and each of these cells."""
        return np.broadcast_to(self.V, (count, *cells, self.V.shape[-1]))

    def times(self, blocks: Any, places: np.ndarray, at: Offset = CENTRE) -> Any:
        """The matrix that gives each cell's block times what is in these places, `at` that cell."""
        import scipy.sparse as sp

        if at != CENTRE:
            senders = self.topology.senders(at)
            gathered = places.reshape(len(places), senders.size, -1)[:, senders]
            places = np.where(senders[..., None] < 0, -1, gathered)
        shape = (*places.shape[:3], blocks.shape[-2], 1)
        rows = np.arange(math.prod(shape)).reshape(shape)
        values, i, j = np.broadcast_arrays(blocks, rows, places[..., None, :])
        kept = (values != 0) & (j >= 0)
        return sp.csr_matrix((values[kept], (i[kept], j[kept])), shape=(rows.size, self.size))

    def select(self, places: np.ndarray) -> Any:
        return self.times(np.eye(places.shape[-1]), places)

    def applied(self, blocks: LinearMap, count: int) -> Any:
        """The matrix that gives it at the first `count` times."""
        terms = [self.times(M, self.X[:count], edge) for edge, M in blocks.A.items()]
        terms += [self.times(M, self.U, edge) for edge, M in blocks.B.items()]
        if blocks.G is not None:
            terms.append(self.times(blocks.G, self.shared(count, self.U.shape[1:3])))
        return total(terms)


def _box_rows(matrix: Any, limit: Limit, known: np.ndarray, first: int = 0) -> _Rows:
    """For `matrix w + known`, from the time `first` on."""
    lower, upper, *rest = limit
    held = np.arange(len(known)).reshape(-1, 1, 1, 1) >= first
    low, high = np.where(held, lower - known, -np.inf), np.where(held, upper - known, np.inf)
    return _Rows.of(matrix, known.shape, low, high, *rest)


def _output_matrix(w: _Variables, output: Constraint, shape: tuple[int, ...]) -> Any:
    """What gives y, which has this shape, less its known part."""
    import scipy.sparse as sp

    count = len(w.U) + output.with_state

    def sums(cells: tuple[int, ...]) -> Any:
        rows = np.broadcast_to(
            np.arange(math.prod(shape)).reshape(shape), (count, *cells, shape[-1])
        )
        counted = np.ones(rows.shape)
        counted[0] = not (output.with_state and output.over_time)
        return sp.csr_matrix((counted.ravel(), (rows.ravel(), np.arange(rows.size))))

    matrix = sums(w.U.shape[1:3]) @ w.applied(output.map, count)
    if output.V is not None:
        matrix += sums(shape[1:3]) @ w.times(output.V, w.shared(count, shape[1:3]))
    return matrix


class _Posed(NamedTuple):
    """A problem in NumPy, with the grid first."""

    data: Any
    w: _Variables
    rhs: tuple[np.ndarray, ...]
    constant: float
    outputs: list[tuple[Any, np.ndarray]]  # the matrix of each, and its value at zero
    rows: dict[str, _Rows]  # the dynamics, and then the bounds by the names of a plan's fields


def _posed(problem: Problem, start: Given) -> _Posed:
    # SciPy takes a while to import, and only this path needs it.
    import scipy.sparse as sp

    arrays, constant, diagnosis = _prepared(problem, start)
    if diagnosis != RESULTS.successful:
        raise ValueError(MESSAGES["linear"][code_of(diagnosis)])
    limits, rhs, at_zero, data = jax.tree.map(_cells_first, arrays)
    (on_x, on_u, offsets), shared = rhs, data.shared
    v_shape = (shared.times(data.T), 1, 1, shared.R.shape[-1]) if shared else (data.T, 1, 1, 0)
    w = _Variables([on_x.shape, on_u.shape, v_shape], data.topology)

    mass = total([w.times(M, w.X[1:], edge) for edge, M in data.E.items()] or [w.select(w.X[1:])])
    dynamics = sp.vstack([-w.select(w.X[:1]), w.applied(data.dynamics, data.T) - mass])
    rows = {"dynamics": _Rows.of(dynamics, offsets.shape, offsets, offsets, 0.0)}
    for key, places in [("x", w.X), ("u", w.U), ("v", w.V)]:
        if key in limits and places.size:
            rows[key] = _Rows.of(w.select(places), places.shape, *limits[key])
    if data.du_box.bounded:
        earlier = np.concatenate([np.full_like(w.U[:1], -1), w.U[:-1]])
        known = np.where(earlier < 0, -data.u_previous, 0)
        rows["du"] = _box_rows(w.select(w.U) - w.select(earlier), limits["du"], known)
    outputs = []
    for index, (output, y) in enumerate(zip(data.constraints, at_zero, strict=True)):
        name, matrix = output_name(index, "y"), _output_matrix(w, output, y.shape)
        rows[name] = _box_rows(matrix, limits[name], y, output.with_state and not output.over_time)
        outputs.append((matrix, y))
    return _Posed(data, w, rhs, float(constant), outputs, rows)


def least_violations(
    problem: Problem, start: Given, seconds: float
) -> dict[str, tuple[np.ndarray, np.ndarray]] | None:
    """For each kind of hard limit: how far it is missed, and its multiplier, with their signs.

    They are of the plan that misses the limits on states and outputs least, in sum. If it takes
    HiGHS more than so many seconds to find that, there is no answer.
    """
    import scipy.optimize
    import scipy.sparse as sp

    rows = _posed(problem, start).rows
    dynamics, parts = rows.pop("dynamics"), list(rows.values())
    low, high, softness, l1 = (np.concatenate([part[k] for part in parts]) for k in range(1, 5))
    G = sp.csr_matrix(sp.vstack([part.matrix for part in parts]))
    hard = (softness == 0) & (l1 == 0)
    above, below = hard & np.isfinite(high), hard & np.isfinite(low)
    yields = np.concatenate([np.full(len(rows[k].low), k not in ("u", "v", "du")) for k in rows])
    yields, size = np.r_[yields[above], yields[below]], dynamics.matrix.shape[1]
    found = scipy.optimize.linprog(
        np.r_[np.zeros(size), np.ones(len(yields))],
        sp.hstack([sp.vstack([G[above], -G[below]]), -sp.identity(len(yields))]),
        np.r_[high[above], -low[below]],
        sp.hstack([dynamics.matrix, sp.csr_matrix((len(dynamics.low), len(yields)))]),
        dynamics.low,
        [(None, None)] * size + [(0, None if each else 0) for each in yields],
        options={"time_limit": seconds},
    )
    if not found.success:
        return None

    def fields(values: np.ndarray) -> Iterator[np.ndarray]:
        net, ends = np.zeros(len(low)), np.cumsum([len(part.low) for part in parts])
        net[above] += values[: above.sum()]
        net[below] -= values[above.sum() :]
        for part, each in zip(parts, np.split(net, ends), strict=False):
            np.place(field := np.zeros(part.kept.shape), part.kept, each)
            yield field

    pairs = zip(fields(found.x[size:]), fields(-found.ineqlin.marginals), strict=True)
    return dict(zip(rows, pairs, strict=True))


def assemble(problem: Problem, start: Given) -> QP:
    import scipy.sparse as sp

    data, w, (on_x, on_u, _), constant, outputs, bounds = _posed(problem, start)
    shared = data.shared or SharedCost(np.zeros((1, 1, 1, 0, 0)), None, Box(), False)  # pyright: ignore[reportArgumentType]
    on_v, v_shape = (shared.R + shared.R.mT) / 2, w.V.shape

    hessian = sp.vstack(list(map(w.times, (data.Q, data.R, on_v), (w.X, w.U, w.V))))
    if data.S is not None:
        hessian += w.select(w.X[:-1]).T @ w.times(data.S, w.U)
    prices = np.broadcast_to(0.0 if shared.r is None else shared.r, v_shape)
    linear = np.concatenate([-on_x, -on_u, prices], None)

    rows = [part for name, part in bounds.items() if not name.startswith("outputs")]
    for index, (output, (matrix, y)) in enumerate(zip(data.constraints, outputs, strict=True)):
        rows.append(bounds[output_name(index, "y")])
        weight = np.broadcast_to(0.0 if output.weight is None else output.weight, y.shape).ravel()
        error = (y if output.reference is None else y - output.reference).ravel()
        if output.is_summed:
            # In the Hessian, the square of a sum would join every cell to every other.
            ends = (np.where(weight > 0, -error, end) for end in (-np.inf, np.inf))
            rows.append(_Rows.of(matrix, error.shape, *ends, 1 / np.where(weight > 0, weight, 1)))
            continue
        hessian += matrix.T @ sp.diags(weight) @ matrix
        linear += matrix.T @ (weight * error)
        constant += float(weight @ error**2 / 2)

    matrices, *vectors, _ = zip(*rows, strict=True)
    low, high, softness, l1, l2 = map(np.concatenate, vectors)
    soft, eye = softness > 0, sp.csc_matrix(sp.identity(len(low)))
    above, below = (l1 > 0) & np.isfinite(high), (l1 > 0) & np.isfinite(low)
    prices, weights = np.r_[l1[above], l1[below]], np.r_[1 / softness[soft], l2[above], l2[below]]
    A = sp.hstack([sp.vstack(matrices), -eye[:, soft], -eye[:, above], eye[:, below]])
    P = sp.csc_matrix(sp.triu(sp.block_diag([hessian, sp.diags(weights)])))
    P.eliminate_zeros()
    signs = sp.eye(len(prices), w.size + len(weights), w.size + int(soft.sum()))
    return QP(
        P=P,
        q=np.concatenate([linear, np.zeros(soft.sum()), prices]),
        A=sp.csc_matrix(sp.vstack([A, signs])),
        l=np.r_[low, np.zeros(len(prices))],
        u=np.r_[high, np.full(len(prices), np.inf)],
        constant=constant,
        x_shape=on_x.shape,
        u_shape=on_u.shape,
        v_shape=v_shape[::3] if data.shared else None,
    )
