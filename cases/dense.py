"""A differentiable reference: the Lagrangian as defined, solved as one dense system."""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree


def _times(M, v):
    return jnp.einsum("...ab,...b->...a", M, v)


def _objective(problem, x, u):
    c = problem.cost
    dx, du = x - c.x_ref, u - c.u_ref
    Q = jnp.broadcast_to(c.Q, (*x.shape, x.shape[-1]))
    Q = Q.at[-1].set(c.Q_final)
    on_x = jnp.sum(dx * _times(Q, dx)) / 2 + jnp.sum(c.q * x)
    on_u = jnp.sum(du * _times(c.R, du)) / 2 + jnp.sum(c.r * u)
    return on_x + on_u + jnp.sum(dx[:-1] * _times(c.S, du))


def _next(problem, x, u):
    d, b = problem.dynamics, problem.boundary
    ring = jnp.pad(x, [(0, 0), (1, 1), (1, 1), (0, 0)])
    ring = ring.at[:, 0, 1:-1].set(b.north).at[:, -1, 1:-1].set(b.south)
    ring = ring.at[:, 1:-1, 0].set(b.west).at[:, 1:-1, -1].set(b.east)
    across = _times(d.west, ring[:, 1:-1, :-2]) + _times(d.east, ring[:, 1:-1, 2:])
    down = _times(d.north, ring[:, :-2, 1:-1]) + _times(d.south, ring[:, 2:, 1:-1])
    return _times(d.A, x) + _times(d.B, u) + d.offset + across + down


def dense_solve(problem, x0):
    """x, u, costate and cost, for a problem that gives every field."""
    T, m = problem.horizon, problem.dynamics.B.shape[-1]
    states = jnp.zeros((T + 1, *x0.shape))
    zero, unravel = ravel_pytree((states, jnp.zeros((T, *problem.grid, m)), states))

    def lagrangian(z):
        x, u, costate = unravel(z)
        gaps = jnp.concatenate([x0[None], _next(problem, x[:-1], u)]) - x
        return _objective(problem, x, u) + jnp.sum(costate * gaps)

    with jax.numpy_rank_promotion("allow"):
        z = jnp.linalg.solve(jax.hessian(lagrangian)(zero), -jax.grad(lagrangian)(zero))
        x, u, costate = unravel(z)
        return x, u, costate, _objective(problem, x, u)
