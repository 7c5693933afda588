"""The grid LQ problem that stands for a nonlinear one near a point."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._grid.blocks import Field, materialise, symmetric
from .._grid.loops import cond
from .._grid.stencil import Stencil
from .._linear.curvature import Curvature, curvature_of, natural_weights
from .._linear.method import Solver
from .._problem.lower import Lowered, Program, lowered_from, program_of
from .._problem.plans import Optimum
from .._problem.stages import Stages, grown, times
from .._problem.system import Point, System
from .convexify import convexified
from .terms import Terms

# The least pivot, over its weight, for a method that needs a definite cost.
_DEFINITE = 1e-3


class Remainder(eqx.Module):
    """A share of what the Lagrangian's Hessian has beyond a convex one's blocks."""

    terms: Terms
    point: Point
    linear: System  # the problem without its functions
    convex: System
    share: Float[Array, ""]

    def __call__(self, x: Field, u: Field) -> tuple[Field, Field]:
        """Any inputs after the problem's own have no part in it."""
        u, more = u[:, : self.point.u.shape[1]], u.shape[1] - self.point.u.shape[1]
        gradient = jax.grad(lambda pair: self.terms(self.point._replace(x=pair[0], u=pair[1])))

        def product() -> tuple[Field, Field]:
            parts = jax.jvp(gradient, (self.point[:2],), ((x, u),))[1]
            parts = parts, self.linear.hessian(x, u), self.convex.hessian(x, u)
            return jax.tree.map(lambda a, b, c: materialise(self.share * (a + b - c)), *parts)

        on_x, on_u = cond(self.share > 0, product, lambda: (jnp.zeros_like(x), jnp.zeros_like(u)))
        return on_x, grown(on_u, more)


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


def with_remainder(program: Program, convex: System, z: Optimum, share: Float[Array, ""]) -> System:
    remainder = Remainder(program.nonlinear, z[0], program.system, convex, share)
    return dataclasses.replace(convex, remainder=remainder)


def convex_model(lowered: Lowered, inner: Solver, point: Point) -> tuple[System, Curvature]:
    """The linearised dynamics, and each cell's own part of the Hessian, made convex."""
    return _model(lowered.given, lowered.program.nonlinear, point, any(inner._needs_definite))


@eqx.filter_jit
def _model(given: Stages, terms: Terms, point: Point, definite: bool) -> tuple[System, Curvature]:
    x, u, costate = terms.variables(point)
    data = given.data | terms.cells.jacobians(x, u)
    for name, M in terms.cells.hessians(x, u, costate).items():
        data[name] = data.get(name, 0) + (M if name == "S" else symmetric(M))
    weights = natural_weights(program_of(given.changed(data))[0].system)
    blocks = convexified(data["Q"], data["S"], data["R"], weights, _DEFINITE if definite else 0)
    data |= dict(zip("QSR", blocks, strict=True))
    system = lowered_from(given.changed(data), []).program.system
    system = _ending_at(system, given.T, given.sizes[0])
    return system, curvature_of(system.decoupled())
