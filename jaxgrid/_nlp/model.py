"""The grid LQ problem that stands for a nonlinear one near a point.

Its Hessian is the Lagrangian's: a convex part within each cell, plus a remainder. To make a cell's
blocks convex, Q and R gain on their diagonals, and S shrinks. To keep S whole, R would have to gain
S' Q^-1 S, which stops any input that multiplies a state whose weight is small.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.trees import with_fields
from .._kkt.options import Solver
from .._kkt.scaling import Scaling, equilibrate, scaling_of
from .._linalg.blocks import (
    Blocks,
    Field,
    Flag,
    add_diagonal,
    diagonal,
    invert,
    largest,
    materialise,
    matmul,
    matvec,
    rounding_slack,
    symmetric,
    total,
    transpose,
)
from .._linalg.fields import pad_time, times
from .._ocp.border import ALL_CELLS
from .._ocp.data import LinearMap, StageData
from .._ocp.lower import OCP, Lowered, lowered_from, ocp_of
from .._ocp.system import Links, Point, System
from .._topology.grid import CENTRE
from .._topology.stencil import Stencil
from .functions import Argument, Arguments, Cells, Terms
from .implicit_step import mass_blocks

# A negative pivot becomes this share of its size.
_MIRRORED = 0.1
# What is left of Q, at least, beside an S that has had to shrink.
_SPARE = 0.1


def semidefinite(M: Blocks, weights: Float[Array, " a"], least: float) -> Blocks:
    """Gill, Murray and Wright's modified Cholesky. It adds nothing where nothing is needed."""
    weight = weights[None, :, None, None]
    unit = lax.rsqrt(weight)
    scaled = M * unit[:, None] * unit[:, :, None]
    size = jnp.maximum(largest(jnp.abs(scaled), (1, 2)), jnp.finfo(M.dtype).tiny)

    def eliminate(M: Blocks, k: Int[Array, ""]) -> tuple[Blocks, Array]:
        row = lax.dynamic_index_in_dim(M, k, 1, keepdims=False)
        found = lax.dynamic_index_in_dim(row, k, 1, keepdims=False)
        row = jnp.where(lax.broadcasted_iota(jnp.int32, row.shape, 1) > k, row, 0)
        # A smaller pivot would make the rest of the matrix grow.
        stable = jnp.maximum(largest(row**2, 1) / size, least)
        pivot = jnp.maximum(jnp.maximum(found, -_MIRRORED * found), stable)
        multipliers = row / jnp.where(pivot > 0, pivot, 1)[:, None]
        return M - row[:, :, None] * multipliers[:, None], pivot - found

    added = lax.scan(eliminate, scaled, jnp.arange(M.shape[1], dtype=jnp.int32))[1]
    return add_diagonal(M, weight * jnp.moveaxis(added, 0, 1))


def convexified(
    Q: Blocks, S: Blocks, R: Blocks, weights: tuple[Array, Array], least: float
) -> tuple[Blocks, Blocks, Blocks]:
    """No pivot of Q or R is then below `least` times its weight."""
    Q, R = semidefinite(Q, weights[0], least), semidefinite(R, weights[1], least)
    eps = jnp.finfo(Q.dtype).eps

    def regular(M: Blocks, weight: Array) -> Blocks:
        return add_diagonal(M, rounding_slack(M) + eps * weight[None, :, None, None])

    before, R_regular = regular(Q[:-1], weights[0]), regular(R, weights[1])
    needed = matmul(transpose(S), matmul(invert(before)[0], S))
    convex = jnp.all(invert(R_regular - needed)[1] > 0, 1)
    # The trace bounds the largest eigenvalue.
    excess = jnp.sum(diagonal(matmul(invert(R_regular)[0], needed)), 1)
    share = jnp.where(convex, 1, lax.rsqrt(jnp.maximum(excess, 1) / (1 - _SPARE)))
    return Q, jnp.where(share > 0, share, 0)[:, None, None] * S, R


def _spread(M: Blocks, places: list[int], size: int, axis: int) -> Blocks:
    """With its rows or columns at these places among `size`, and zeros between."""
    if len(places) == size:
        return M
    parts = dict(zip(places, jnp.split(M, len(places), axis), strict=True))
    zero = jnp.zeros_like(parts[places[0]])
    return jnp.concatenate([parts.get(k, zero) for k in range(size)], axis)


class _Blocks(NamedTuple):
    Q: Blocks
    S: Blocks
    R: Blocks
    on_v: Blocks | None


def _within_cells(cells: Cells, H: Blocks, n: int, m: int) -> _Blocks:
    """The part of one function's Hessian that joins no two cells, where it is finite."""

    def part(rows: slice, columns: slice) -> Blocks:
        return jnp.where(jnp.isfinite(M := H[:, rows, columns]), M, 0)

    sides, topology, first = cells.sides, cells.topology, n + m
    places = {Argument("x"): slice(n), Argument("u"): slice(n, n + m)}
    for each, read in sides.items():
        places[each] = slice(first, first := first + len(read))

    def block(kinds: str) -> Blocks:
        M = part(*(places[Argument(kind)] for kind in kinds))
        for edge in topology.edges:
            row, column = (Argument(kind, edge) for kind in kinds)
            if row in sides and column in sides:
                theirs = topology.gather(part(places[row], places[column]), topology.reverse(edge))
                M += _spread(
                    _spread(theirs, sides[row], M.shape[1], 1), sides[column], M.shape[2], 2
                )
        return M

    v = slice(first, None)
    on_v = topology.sum_along(part(v, v), ALL_CELLS) if first < H.shape[1] else None
    return _Blocks(block("xx"), block("xu"), block("uu"), on_v)


class Hessian(eqx.Module):
    """It is stored, since a product would repeat all the functions' work."""

    terms: Terms
    steps: Sequence[Blocks]  # for each of `terms.all_cells`
    final: Blocks | None

    @staticmethod
    def at(terms: Terms, point: Point) -> "Hessian":
        variables = terms.variables(point)
        parts = terms.all_cells, terms.arguments(variables), terms.multipliers(point)
        steps = list(map(Cells.hessian, *parts))
        return Hessian(terms, steps, terms.cells.final_hessian(variables.x))

    def __call__(self, *primal: Field) -> tuple[Field, ...]:
        def gather(*primal: Field) -> tuple[list[Field], Field]:
            variables = self.terms.linear_variables(*primal)
            each = map(Cells.gathered, self.terms.all_cells, self.terms.arguments(variables))
            return list(each), self.terms.cells.last(variables.x)

        (each, last), scatter = jax.vjp(gather, *primal)
        last = jnp.zeros_like(last) if self.final is None else matvec(self.final, last)
        each = map(materialise, map(matvec, self.steps, map(materialise, each)))
        return scatter((list(each), last))

    def blocks(self) -> _Blocks:
        """The part within cells, and that among the shared inputs, where it is finite."""
        T, n, m = self.terms.sizes
        pairs = zip(self.terms.all_cells, self.steps, strict=True)
        parts = [_within_cells(cells, H, n, m) for cells, H in pairs]
        if self.terms.arriving is not None:
            # No block joins an input to the next state.
            last = parts.pop()
            parts.append(last._replace(Q=pad_time(last.Q, 1, 0), S=jnp.zeros_like(last.S)))
        Q = total(pad_time(part.Q, 0, T + 1 - len(part.Q)) for part in parts)
        if self.final is not None:
            Q += self.terms.cells.at_last(jnp.where(jnp.isfinite(self.final), self.final, 0), T)
        S, R, on_v = jax.tree.map(lambda *a: total(a), *(a[1:] for a in parts if len(a.R) == T))
        return _Blocks(symmetric(Q), S, symmetric(R), None if on_v is None else symmetric(on_v))

    def restricted(self, stepping: Bool[Array, ""]) -> "Hessian":
        """If `stepping`, without x0 and what is infinite; see `restricted`."""
        _, n, m = self.terms.sizes

        def of(cells: Cells, H: Blocks) -> Blocks:
            kinds = [each.kind == "u" for each, read in cells.sides.items() for _ in read]
            kinds = [False] * n + [True] * m + kinds
            is_input = np.array(kinds + [True] * (H.shape[1] - len(kinds)))
            at_first = (is_input[:, None] & is_input) | (cells is self.terms.arriving)
            return restricted(H, at_first[None, :, :, None, None], stepping)

        final = None if self.final is None else restricted(self.final, True, stepping)
        return Hessian(self.terms, list(map(of, self.terms.all_cells, self.steps)), final)


def restricted(M: Blocks, at_first: np.ndarray | bool, stepping: Bool[Array, ""]) -> Blocks:
    """A step moves neither x0 nor what an infinite gradient fixes on a bound, so neither counts.

    `at_first` says which entries count at the first time.
    """
    moves = (times(len(M)) > 0)[:, None, None] | at_first
    return jnp.where(~stepping | (moves & jnp.isfinite(M)), M, 0)


# The least pivot, over its weight, for a method that needs a definite cost.
_DEFINITE = 1e-3


class _Remainder(eqx.Module):
    """What the Lagrangian's Hessian has beyond a convex one's blocks."""

    functions: Hessian
    linear: System  # the problem without its functions
    convex: System

    def __call__(self, *primal: Field) -> tuple[Field, ...]:
        parts = self.functions(*primal), self.linear.hessian(*primal), self.convex.hessian(*primal)
        return jax.tree.map(lambda a, b, c: materialise(a + b - c), *parts)


class Model(NamedTuple):
    convex: System  # the linearised dynamics, and each cell's own part of the Hessian, made convex
    scaling: Scaling
    functions: Hessian

    def system(self, ocp: OCP) -> System:
        """With the exact Hessian."""
        remainder = _Remainder(self.functions, ocp.system, self.convex)
        return dataclasses.replace(self.convex, remainder=remainder)


def _ending_at(system: System, T: int, n: int) -> System:
    """A step that lowering has added after the last does not move the user's states."""
    if system.horizon == T:
        return system
    moved = (times(system.horizon) < T) | (jnp.arange(system.B.shape[1]) >= n)[None, :, None]
    blocks = jax.tree.map(
        lambda M: jnp.where(moved[..., None, None], M, 0), (system.A.blocks, system.input_blocks)
    )
    A, B = (
        Stencil(blocks[0], system.A.gate, system.topology),
        Stencil(blocks[1], None, system.topology),
    )
    links = system.links and Links(B, B.transpose())
    return dataclasses.replace(
        system, A=A, A_transposed=A.transpose(), B=B.blocks[CENTRE], links=links
    )


def _with_jacobians(given: StageData, terms: Terms, point: Point, stepping: Flag) -> StageData:
    """In the place of the linear problem's blocks, which are zero."""

    def jacobians(cells: Cells, arguments: Arguments) -> LinearMap:
        A, B, G = cells.jacobians(arguments)
        A = {at: restricted(M, cells is terms.arriving, stepping) for at, M in A.items()}
        return LinearMap(A, *jax.tree.map(lambda M: restricted(M, True, stepping), (B, G)))

    dynamics, *more = map(jacobians, terms.all_cells, terms.arguments(terms.variables(point)))
    if terms.arriving is not None:
        later = more.pop()
        B = dynamics.B | {at: dynamics.B.get(at, 0) + M for at, M in later.B.items()}
        dynamics = LinearMap(dynamics.A, B, jax.tree.map(jnp.add, dynamics.G, later.G))
        given = given.replace(E=mass_blocks(later.A))
    constraints = list(given.constraints)
    for output, rows in zip(terms.outputs, more, strict=True):
        rows = rows._replace(B={}) if output.with_state else rows
        constraints[output.index] = with_fields(constraints[output.index], map=rows)
    return given.replace(dynamics=dynamics, constraints=tuple(constraints))


def model_at(lowered: Lowered, inner: Solver, point: Point, stepping: Bool[Array, ""]) -> Model:
    """For a Newton step if `stepping`, and else for derivatives."""
    definite = any(inner._needs_definite)
    return _model(lowered.given, lowered.ocp.nonlinear, point, stepping, definite)


@eqx.filter_jit
def _model(given: StageData, terms: Terms, point: Point, stepping: Array, definite: bool) -> Model:
    functions = Hessian.at(terms, point).restricted(stepping)
    data, (Q, S, R, on_v) = _with_jacobians(given, terms, point, stepping), functions.blocks()
    data = data.replace(Q=data.Q + Q, S=S if data.S is None else data.S + S, R=data.R + R)
    if (shared := data.shared) is not None and on_v is not None:
        on_v = shared.R + (jnp.sum(on_v, 0, keepdims=True) if shared.constant else on_v)
        on_v = semidefinite(on_v, jnp.ones_like(on_v[0, 0, :, 0, 0]), 0)
        data = data.replace(shared=with_fields(shared, R=on_v))
    weights, S = equilibrate(ocp_of(data)[0].system), data.or_zeros(data.S)
    Q, S, R = convexified(data.Q, S, data.R, weights, _DEFINITE if definite else 0)
    system = lowered_from(data.replace(Q=Q, S=S, R=R), []).ocp.system
    system = _ending_at(system, given.T, given.sizes[0])
    return Model(system, scaling_of(system.decoupled()), functions)
