import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .. import Cost, Dynamics, GridLQ
from ._common import Grid, blocks, model

# Delay tau (min), area alpha (m^2), and the controller's kappa, phi and rho. The figures are
# attributed to Li and Cantoni (2008), "Distributed controller design for open water channels", and
# come second-hand from the repository basboot/WIS-sim. Using them as a controller is our choice.
_POOLS = [
    [4, 6492, 1.69, 113.64, 9.97],
    [2, 2478, 6.47, 37.17, 3.26],
    [4, 6084, 2.37, 86.96, 7.60],
    [4, 5658, 2.21, 96.15, 8.47],
    [6, 7650, 1.68, 113.64, 9.97],
]


def irrigation(K: int, N: int, horizon: int, *, key: PRNGKeyArray, dt: float = 1.0) -> GridLQ:
    """The paper's Case II: pools under distant-downstream control, with `dt` in minutes.

    Row 0 is the primary channel, flowing east, and each column is a secondary channel, flowing
    south. The state is the level error, the inflow's delay, the flow through the pool's upstream
    gate, and the gate controller's state. The input moves the level reference. Q = I and R = 1.

    Each pool feels the gates downstream of it, so component 2 of `Boundary.south` is the flow
    drawn from the end of each channel.
    """
    return model(_physics, K, N, horizon, key, dt)


def _physics(grid: Grid, key: PRNGKeyArray) -> tuple[Dynamics, Cost]:
    pools = jax.random.choice(key, jnp.array(_POOLS), grid)
    tau, alpha, kappa, phi, rho = jnp.moveaxis(pools, -1, 0)
    direct, lagged = kappa * phi / rho, kappa * (rho - phi) / rho**2
    A = [
        [0, 1 / alpha, -1 / alpha, 0],
        [0, -2 / tau, 4 / tau, 0],
        [-direct, 0, 0, 1],
        [-lagged, 0, 0, -1 / rho],
    ]
    drawn = blocks([[0, 0, -1 / alpha, 0]] + 3 * [[0, 0, 0, 0]], grid)
    continuous = Dynamics(
        blocks(A, grid),
        blocks([[0], [0], [direct], [lagged]], grid),
        east=drawn.at[1:].set(0),
        south=drawn,
    )
    return continuous, Cost(jnp.eye(4), jnp.eye(1))
