import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .. import Cost, Dynamics, GridLQ
from ._common import Grid, all_sides, blocks, model, uniform


def spreading(K: int, N: int, horizon: int, *, key: PRNGKeyArray, dt: float = 1.0) -> GridLQ:
    """An epidemic or a fire, linearised about zero, that grows unless it is treated.

    The state is the infected share, and the input adds to it. Each cell catches it from each
    neighbour at a rate uniform in (0.1, 0.3), and recovers at one in (0.3, 0.7). Q = 1 and R = 10.
    """
    return model(_physics, K, N, horizon, key, dt)


def _physics(grid: Grid, key: PRNGKeyArray) -> tuple[Dynamics, Cost]:
    catching, recovery = uniform(key, (2, *grid))
    continuous = Dynamics(
        blocks([[-(0.3 + 0.4 * recovery)]], grid),
        jnp.ones((1, 1)),
        **all_sides(blocks([[0.1 + 0.2 * catching]], grid)),
    )
    return continuous, Cost(jnp.eye(1), 10 * jnp.eye(1))
