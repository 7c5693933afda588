"""The grid LQ problem that stands for a nonlinear one near a point."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._grid.blocks import Blocks, Field, materialise, matvec, pad_time, symmetric
from .._grid.stencil import NEIGHBOURS, Stencil
from .._linear.curvature import Curvature, curvature_of, natural_weights
from .._linear.method import Solver
from .._problem.lower import Lowered, Program, lowered_from, program_of
from .._problem.stages import Stages, times
from .._problem.system import Point, System
from .convexify import convexified
from .terms import Terms

# The least pivot, over its weight, for a method that needs a definite cost.
_DEFINITE = 1e-3


def _spread(M: Blocks, places: list[int], size: int, axis: int) -> Blocks:
    """With its rows or columns at these places among `size`, and zeros between."""
    if len(places) == size:
        return M
    parts = dict(zip(places, jnp.split(M, len(places), axis), strict=True))
    zero = jnp.zeros_like(parts[places[0]])
    return jnp.concatenate([parts.get(k, zero) for k in range(size)], axis)


class _Hessian(eqx.Module):
    """That of the user's functions. It is stored, since a product would repeat all their work."""

    terms: Terms
    steps: Blocks
    final: Blocks | None

    def __call__(self, x: Field, u: Field) -> tuple[Field, Field]:
        def gather(x: Field, u: Field) -> tuple[Field, Field]:
            x, u = self.terms.linear_variables(x, u)
            return self.terms.cells.gathered(x[:-1], u), x[-1:]

        (each, last), scatter = jax.vjp(gather, x, u)
        last = jnp.zeros_like(last) if self.final is None else matvec(self.final, last)
        return scatter((materialise(matvec(self.steps, materialise(each))), last))

    def blocks(self) -> dict[str, Blocks]:
        """The part within cells, where it is finite."""
        (T, n, m), cells = self.terms.sizes, self.terms.cells

        def part(row: int, rows: int, column: int, columns: int) -> Blocks:
            M = self.steps[:, row : row + rows, column : column + columns]
            return jnp.where(jnp.isfinite(M), M, 0)

        Q, first = part(0, n, 0, n), n + m
        for side, read in cells.sides.items():
            (i, j), count = NEIGHBOURS[side], len(read)
            theirs = cells.halo.neighbour(part(first, count, first, count), (-i, -j))
            Q, first = Q + _spread(_spread(theirs, read, n, 1), read, n, 2), first + count
        Q = pad_time(Q, 0, 1)
        if self.final is not None:
            Q += pad_time(jnp.where(jnp.isfinite(self.final), self.final, 0), T, 0)
        return {"Q": symmetric(Q), "S": part(0, n, n, m), "R": symmetric(part(n, m, n, m))}


class _Remainder(eqx.Module):
    """What the Lagrangian's Hessian has beyond a convex one's blocks."""

    functions: _Hessian
    linear: System  # the problem without its functions
    convex: System

    def __call__(self, x: Field, u: Field) -> tuple[Field, Field]:
        parts = self.functions(x, u), self.linear.hessian(x, u), self.convex.hessian(x, u)
        return jax.tree.map(lambda a, b, c: materialise(a + b - c), *parts)


class Model(NamedTuple):
    convex: System  # the linearised dynamics, and each cell's own part of the Hessian, made convex
    curvature: Curvature
    functions: _Hessian

    def system(self, program: Program) -> System:
        """With the exact Hessian."""
        remainder = _Remainder(self.functions, program.system, self.convex)
        return dataclasses.replace(self.convex, remainder=remainder)


def _ending_at(system: System, T: int, n: int) -> System:
    """A step that lowering has added after the last does not move the user's states."""
    if system.horizon == T:
        return system
    moved = (times(system.horizon) < T) | (jnp.arange(system.B.shape[1]) >= n)[None, :, None]
    blocks, B = jax.tree.map(
        lambda M: jnp.where(moved[..., None, None], M, 0), (system.A.blocks, system.B)
    )
    A = Stencil(blocks, None, system.halo)
    return dataclasses.replace(system, A=A, A_transposed=A.transpose(), B=B)


def _felt(
    slopes: dict[str, Blocks], functions: _Hessian, stepping: Bool[Array, ""]
) -> tuple[dict[str, Blocks], _Hessian]:
    """Without x0 and what an infinite slope holds on a limit, since a step moves neither."""
    (T, n, m), steps = functions.terms.sizes, functions.steps
    later = (times(T) > 0)[:, None, None]

    def kept(M: Blocks, moves: Array | bool) -> Blocks:
        return jnp.where(~stepping | (moves & jnp.isfinite(M)), M, 0)

    place = np.arange(steps.shape[1])
    is_input = (place >= n) & (place < n + m)
    among_inputs = (is_input[:, None] & is_input[None, :])[None, :, :, None, None]
    final = None if functions.final is None else kept(functions.final, True)
    return (
        {name: kept(M, later | (name == "B")) for name, M in slopes.items()},
        _Hessian(functions.terms, kept(steps, later | among_inputs), final),
    )


def model_at(lowered: Lowered, inner: Solver, point: Point, stepping: Bool[Array, ""]) -> Model:
    """For a Newton step if `stepping`, and else for derivatives."""
    definite = any(inner._needs_definite)
    return _model(lowered.given, lowered.program.nonlinear, point, stepping, definite)


@eqx.filter_jit
def _model(given: Stages, terms: Terms, point: Point, stepping: Array, definite: bool) -> Model:
    x, u, costate = terms.variables(point)
    functions = _Hessian(terms, terms.cells.hessian(x, u, costate), terms.cells.final_hessian(x))
    slopes, functions = _felt(terms.cells.jacobians(x, u), functions, stepping)
    data = given.data | slopes
    data |= {name: data.get(name, 0) + M for name, M in functions.blocks().items()}
    weights = natural_weights(program_of(given.changed(data))[0].system)
    blocks = convexified(data["Q"], data["S"], data["R"], weights, _DEFINITE if definite else 0)
    data |= dict(zip("QSR", blocks, strict=True))
    system = lowered_from(given.changed(data), []).program.system
    system = _ending_at(system, given.T, given.sizes[0])
    return Model(system, curvature_of(system.decoupled()), functions)
