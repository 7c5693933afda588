import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .. import Bounds, GridNLP, RungeKutta
from .._grid.programs import compiled
from ._common import Grid, checked, uniform

# In SI units. Each bob has a mass of 1 kg.
_GRAVITY, _SPRING, _FRICTION, _TORQUE = 9.81, 0.5, 0.1, 6.0


def pendulums(K: int, N: int, horizon: int, *, key: PRNGKeyArray, dt: float = 0.1) -> GridNLP:
    """A lattice of pendulums to be brought upright, by motors too weak to lift them directly.

    The state is the angle from upright and its rate, in radians and seconds. A bob of 1 kg is on a
    rod whose length is uniform in (0.8, 1.2) m. Each neighbour pulls with 0.5 N m times the sine of
    their difference, and those outside the grid are upright. Friction is 0.1 N m s, and the input
    is a torque within ±6 N m. A step costs 10 (1 - cos(angle)) + 0.05 rate² + 0.05 torque², and the
    last state five times what the others do.
    """
    grid, step = checked(K, N, key, dt)
    return GridNLP(
        RungeKutta(_motion, step),
        _cost,
        final_cost=_final_cost,
        grid=grid,
        horizon=horizon,
        states=2,
        inputs=1,
        cell_data=_lengths(grid, key),
        bounds=Bounds(u_min=-_TORQUE, u_max=_TORQUE),
    )


@compiled
def _lengths(grid: Grid, key: PRNGKeyArray) -> Float[Array, "K N"]:
    return uniform(key, grid, 0.8, 1.2)


def _motion(
    x: Array, u: Array, west: Array, east: Array, north: Array, south: Array, length: Array
) -> Array:
    angle, rate = x
    pull = sum(jnp.sin(other[0] - angle) for other in (west, east, north, south))
    torque = _GRAVITY * length * jnp.sin(angle) + _SPRING * pull - _FRICTION * rate + u[0]
    return jnp.stack([rate, torque / length**2])


def _state_cost(x: Array) -> Array:
    return 10 * (1 - jnp.cos(x[0])) + 0.05 * x[1] ** 2


def _cost(x: Array, u: Array, length: Array) -> Array:
    return _state_cost(x) + 0.05 * u[0] ** 2


def _final_cost(x: Array, length: Array) -> Array:
    return 5 * _state_cost(x)
