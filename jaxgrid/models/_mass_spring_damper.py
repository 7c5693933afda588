import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .. import Cost, Dynamics, GridLQ
from ._common import Grid, all_sides, blocks, model, uniform


def mass_spring_damper(
    K: int, N: int, horizon: int, *, key: PRNGKeyArray, dt: float = 0.5
) -> GridLQ:
    """The paper's Case I: masses tied by springs and dampers to their neighbours and fixed walls.

    The state is (px, vx, py, vy) and the input is a force along each axis. Each cell's mass,
    stiffness and damping are uniform in (0.8, 1.5). Q = I and R = 2 I. With `dt=1` the discrete
    grid is unstable.
    """
    return model(_physics, K, N, horizon, key, dt)


def _physics(grid: Grid, key: PRNGKeyArray) -> tuple[Dynamics, Cost]:
    mass, stiffness, damping = uniform(key, (3, *grid), 0.8, 1.5)
    k, c = stiffness / mass, damping / mass

    def both_axes(rows: list[list]) -> Array:
        return jnp.kron(jnp.eye(2)[None, None], blocks(rows, grid))

    continuous = Dynamics(
        both_axes([[0, 1], [-4 * k, -4 * c]]),
        both_axes([[0], [1 / mass]]),
        **all_sides(both_axes([[0, 0], [k, c]])),
    )
    return continuous, Cost(jnp.eye(4), 2 * jnp.eye(2))
