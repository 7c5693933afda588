"""The derivative rule of every solver: differentiate the optimality conditions, not the steps."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from .._jax.control import after, raise_unless_zero, vary
from .._jax.traced import full_precision
from .._kkt.options import Solver
from .._kkt.refinement import Budget, solve_kkt
from .._kkt.solver import KKT, Progress
from .._linalg.blocks import Count, Field, Flag, contiguous, total
from .._ocp.limits import Limit, Limits, Multipliers
from .._ocp.lower import OCP
from .._ocp.plans import Optimum
from .._ocp.results import RESULTS
from .._qp.equality import solve_equality_qp
from .._qp.optimality import BoxQP
from .ramps import on_the_slower_side

_FAILURES = (
    "",
    "A derivative of a solve got NaN or infinity as input.",
    f"In a derivative solve: {RESULTS[RESULTS.max_steps_reached]}",
    "A derivative solve did not converge. If the active bounds are dependent, there may be no "
    f"derivative; soft ones cure that. Otherwise: {RESULTS[RESULTS.stagnated]}",
)


class Derivatives(NamedTuple):
    """How their solves run. All of it is static."""

    solver: Solver
    throw: bool
    roomy: bool

    @staticmethod
    def of(solver: Solver, throw: bool, roomy: bool) -> "Derivatives":
        return Derivatives(dataclasses.replace(solver, verbose=False), throw, roomy)


class Forward(NamedTuple):
    """What derivative solves take over from the solve itself."""

    kkt: KKT  # with the Lagrangian's whole Hessian
    factors: Any  # None with bounds, where they depend on the active set
    method: Count  # the one that it ended with
    solved: Flag


def _active(limit: Limit, multiplier: Field) -> Bool[Array, "time a K N"]:
    return (multiplier != 0) | (limit.lower == limit.upper)


def _bound(limit: Limit, multiplier: Field) -> Field:
    """The bound in force, or zero."""
    side = jnp.where(multiplier > 0, limit.upper, limit.lower)
    return jnp.where(_active(limit, multiplier), side, 0)


def locally_plain(ocp: OCP, z: Optimum, with_rates: bool) -> tuple[OCP, Optimum, Multipliers]:
    """A program with the same optimum, in which part of each multiplier has become a linear cost.

    Near an optimum, an elastic bound is either hard, or such a cost and a quadratic penalty. And
    so is a limit that lets go of a ramp; see `ramps.py`.
    """
    point, multipliers, taken = z[0], dict(z[1]), {}
    given = lax.stop_gradient(ocp.limits), z, ocp.system.augmented.copies
    kept = on_the_slower_side(*given) if with_rates else {}
    for key, limit in ocp.limits.items():
        y, bound = multipliers[key], _bound(limit, multipliers[key])
        if limit.l1 is not None:
            beyond = limit.gives_way(y)
            taken[key] = jnp.where(beyond, jnp.sign(y) * limit.l1, 0)
            curved, tiny = beyond & (limit.l2 > 0), jnp.finfo(y.dtype).tiny
            rest = jnp.sign(y) * jnp.maximum(jnp.abs(y) - lax.stop_gradient(limit.l1), tiny)
            y = jnp.where(curved, rest, jnp.where(beyond, 0, y))
            softness = jnp.where(curved, 1 / jnp.where(curved, limit.l2, 1), limit.softness)
            limit = Limit(*limit[:2], softness).only(curved | ~beyond)
        if key in kept:
            change = kept[key] - z[1][key]
            taken[key], y = taken.get(key, 0) - change, y + change
        if key in taken:
            multipliers[key], constant = y, 0 if ocp.constant is None else ocp.constant
            ocp = dataclasses.replace(
                ocp.with_prices({key: ocp.prices[key] + taken[key]}),
                limits=ocp.limits | {key: limit},
                constant=constant - jnp.sum(taken[key] * bound),
            )
    return ocp, (point, multipliers), taken


def _conditions(ocp: OCP, active: dict[str, Array], z: Optimum) -> Optimum:
    """The symmetric KKT matrix at a fixed active set, times z."""
    (point, multipliers), limits = z, ocp.limits
    rows, bound_rows = ocp.system(point), {}
    rows = rows._replace(costate=rows.costate - ocp.covariance_term(point.costate))
    for key, y in multipliers.items():
        rows = rows._replace(**{key: getattr(rows, key) + jnp.where(active[key], y, 0)})
        bound_rows[key] = jnp.where(active[key], getattr(point, key) - limits[key].softness * y, y)
    return rows, bound_rows


# Under `shard_map`, `custom_linear_solve` breaks on a constant that a `jit` does not hide from it.
@functools.partial(jax.jit, static_argnums=0)
def _derivative_solve(
    how: Derivatives, limits: Limits, active: dict, forward: Forward, rhs: Optimum
) -> Optimum:
    solver, topology, dtype = how.solver, forward.kkt.system.topology, rhs[0].x.dtype
    size = functools.reduce(jnp.maximum, map(topology.norm, jax.tree.leaves(rhs)))
    finite = jnp.isfinite(size)
    # At unit size, the products in the duality gap cannot overflow.
    unit = jnp.where(finite & (size > 0), size, 1)
    rows, bound_rows = jax.tree.map(lambda a: contiguous(a / unit), rhs)
    budget = Budget(
        solver._tolerance(dtype, derivative=True),
        jnp.where(forward.solved & finite, solver._step_limit, 0).astype(jnp.int32),
        Progress(jnp.int32(0), forward.method, None),
    )
    if limits:
        equalities = {
            key: Limit(
                jnp.where(on, bound_rows[key], -jnp.inf),
                jnp.where(on, bound_rows[key], jnp.inf),
                limits[key].softness,
            )
            for key, on in active.items()
        }
        qp = BoxQP(*forward.kkt, rows, equalities)
        (point, y), solved, steps = solve_equality_qp(solver, qp, budget)
        z = point, {key: jnp.where(on, y[key], bound_rows[key]) for key, on in active.items()}
    else:
        end = solve_kkt(solver, forward.factors, forward.kkt, rows, None, budget, roomy=how.roomy)
        z, solved, steps = (end.point, {}), end.result == RESULTS.successful, end.progress.steps
    # After a failed solve this gives zero, and `only_if` marks the derivatives that are used.
    failed = ~finite | (forward.solved & ~solved)
    if how.throw:
        code = jnp.where(
            failed, jnp.where(finite, jnp.where(steps >= solver._step_limit, 2, 3), 1), 0
        )
        failed = after(raise_unless_zero(code.astype(jnp.int32), _FAILURES), failed)
    return jax.tree.map(
        lambda a: jnp.where(failed, jnp.nan, jnp.where(forward.solved, unit * a, 0)), z
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach(how: Derivatives, ocp: OCP, z: Optimum, forward: Forward) -> Optimum:
    """Return `z`, the optimum of `ocp`, with the derivatives that an optimum has."""
    return z


@attach.defjvp
@full_precision()
def _attach_jvp(how: Derivatives, primals: tuple, tangents: tuple) -> tuple:
    ocp, _, forward = primals
    # Attaching again is what makes this rule differentiable in turn.
    z = attach(how, *primals)
    signs = lax.stop_gradient(z[1])
    active = {key: _active(ocp.limits[key], y) for key, y in signs.items()}

    def residual(ocp: OCP) -> Optimum:
        bounds = {key: _bound(ocp.limits[key], y) for key, y in signs.items()}
        rows = _conditions(ocp, active, z)
        return jax.tree.map(jnp.subtract, (ocp.rhs_at(z[0]), bounds), rows)

    # JAX cannot transpose a solve whose right-hand side is a pytree with some constant leaves, as
    # when only x0 varies. A single vector has none.
    rhs, unravel = ravel_pytree(jax.jvp(residual, (ocp,), (tangents[0],))[1])
    limits, forward = vary((lax.stop_gradient(ocp.limits), forward))

    def multiply(v: Array) -> Array:
        rows, bound_rows = _conditions(ocp, active, unravel(v))
        if ocp.nonlinear is not None:
            more = jax.jvp(jax.grad(ocp.nonlinear), z[:1], unravel(v)[:1])[1]
            rows = jax.tree.map(jnp.add, rows, more)
        return ravel_pytree((rows, bound_rows))[0]

    def solve(_: Any, v: Array) -> Array:
        rhs = unravel(v)
        return ravel_pytree(_derivative_solve(how, limits, active, forward, rhs))[0]

    return z, unravel(lax.custom_linear_solve(multiply, rhs, solve, symmetric=True))


@jax.custom_jvp
def optimal_cost(ocp: OCP, z: Optimum, cost: Float[Array, ""]) -> Float[Array, ""]:
    """Return `cost`, that of `z`. Its first derivative needs no solve (the envelope theorem)."""
    return cost


@optimal_cost.defjvp
@full_precision()
def _optimal_cost_jvp(primals: tuple, tangents: tuple) -> tuple:
    ocp, (point, multipliers), _ = primals

    def lagrangian(ocp: OCP) -> Any:
        defects = map(jnp.add, ocp.system.equations(*point.primal), ocp.known)
        value = ocp.cost_terms(*point.primal)
        value += total(map(jnp.sum, map(jnp.multiply, point.dual, defects)))
        value -= 0.5 * jnp.sum(point.costate * ocp.covariance_term(point.costate))
        for key, y in multipliers.items():
            limit = ocp.limits[key]
            value -= jnp.sum(y * (_bound(limit, y) + 0.5 * limit.softness * y))
        return value if ocp.nonlinear is None else value + ocp.nonlinear(point)

    return optimal_cost(*primals), jax.jvp(lagrangian, (ocp,), (tangents[0],))[1]


@jax.custom_jvp
def only_if(solved: Bool[Array, ""], output: Array) -> Array:
    """Return `output`. Unless `solved`, its derivative is NaN wherever it is used."""
    return output


@only_if.defjvp
def _only_if_jvp(primals: tuple, tangents: tuple) -> tuple:
    solved = primals[0]
    # A linear solve with the identity is JAX's public way to give a linear map its own transpose.
    return only_if(*primals), lax.custom_linear_solve(
        lambda tangent: tangent,
        tangents[1],
        lambda _, tangent: jnp.where(solved, tangent, jnp.nan),
        lambda _, cotangent: jnp.where(solved | (cotangent == 0), cotangent, jnp.nan),
    )
