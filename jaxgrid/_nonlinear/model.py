"""The grid LQ problem that stands for a nonlinear one near a point."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._grid.blocks import Blocks, Field, materialise
from .._grid.stencil import CENTRE, Stencil
from .._linear.curvature import Curvature, curvature_of, natural_weights
from .._linear.method import Solver
from .._problem.lower import Lowered, Program, lowered_from, program_of
from .._problem.point import Point
from .._problem.shared import CONSTANT, SHARED_B, SHARED_R
from .._problem.stages import ON_INPUTS, Stages, times
from .._problem.system import Links, System
from .._problem.table import output_name
from .convexify import convexified, semidefinite
from .hessian import Hessian, felt
from .implicit_step import left_blocks
from .terms import Terms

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
    curvature: Curvature
    functions: Hessian

    def system(self, program: Program) -> System:
        """With the exact Hessian."""
        remainder = _Remainder(self.functions, program.system, self.convex)
        return dataclasses.replace(self.convex, remainder=remainder)


def _ending_at(system: System, T: int, n: int) -> System:
    """A step that lowering has added after the last does not move the user's states."""
    if system.horizon == T:
        return system
    moved = (times(system.horizon) < T) | (jnp.arange(system.B.shape[1]) >= n)[None, :, None]
    blocks = jax.tree.map(
        lambda M: jnp.where(moved[..., None, None], M, 0), (system.A.blocks, system.input_blocks)
    )
    A, B = (Stencil(each, None, system.halo) for each in blocks)
    links = system.links and Links(B, B.transpose())
    return dataclasses.replace(
        system, A=A, A_transposed=A.transpose(), B=B.blocks[CENTRE], links=links
    )


def _slopes(terms: Terms, point: Point, stepping: Bool[Array, ""]) -> dict[str, Blocks]:
    """Those of the dynamics and the outputs, under their names in a table."""
    arguments = terms.arguments(terms.variables(point))
    on_inputs = {*ON_INPUTS, SHARED_B}
    slopes, *more = (
        {
            name: felt(M, name in on_inputs or cells is terms.arriving, stepping)
            for name, M in cells.jacobians(given).items()
        }
        for cells, given in zip(terms.all_cells, arguments, strict=True)
    )
    if terms.arriving is not None:
        slopes |= left_blocks(later := more.pop())
        slopes |= {name: slopes.get(name, 0) + later[name] for name in later.keys() & on_inputs}
    for output, blocks in zip(terms.outputs, more, strict=True):
        for name in blocks.keys() - ({"B"} if output.with_state else set()):
            slopes[output_name(output.index, {"A": "C", "B": "D"}.get(name, name))] = blocks[name]
    return dict(sorted(slopes.items()))


def model_at(lowered: Lowered, inner: Solver, point: Point, stepping: Bool[Array, ""]) -> Model:
    """For a Newton step if `stepping`, and else for derivatives."""
    definite = any(inner._needs_definite)
    return _model(lowered.given, lowered.program.nonlinear, point, stepping, definite)


@eqx.filter_jit
def _model(given: Stages, terms: Terms, point: Point, stepping: Array, definite: bool) -> Model:
    functions = Hessian.at(terms, point).felt(stepping)
    data, curved = given.data | _slopes(terms, point, stepping), functions.blocks()
    if CONSTANT in data:
        curved[SHARED_R] = jnp.sum(curved[SHARED_R], 0, keepdims=True)
    data |= {name: data.get(name, 0) + M for name, M in curved.items()}
    if SHARED_R in data:
        data[SHARED_R] = semidefinite(
            data[SHARED_R], jnp.ones_like(data[SHARED_R][0, 0, :, 0, 0]), 0
        )
    weights = natural_weights(program_of(given.changed(data))[0].system)
    blocks = convexified(data["Q"], data["S"], data["R"], weights, _DEFINITE if definite else 0)
    data |= dict(zip("QSR", blocks, strict=True))
    system = lowered_from(given.changed(data), []).program.system
    system = _ending_at(system, given.T, given.sizes[0])
    return Model(system, curvature_of(system.decoupled()), functions)
