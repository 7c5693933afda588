"""Problems that defeat feedback and the Schur complement alike. Each gives a problem and its x0."""

import jax
import numpy as np

import jaxgrid as jg
from cases.random_problems import SIDES

Case = tuple[jg.GridLQ, np.ndarray]


def levels(K: int, N: int, T: int) -> Case:
    """Case II with a weight on the level alone, which offtakes may not move by over 3 cm."""
    rng = np.random.default_rng(0)
    rate, drawing = 0.003 * rng.random((K, N)), rng.random((K, N)) < 0.3
    started = np.arange(T)[:, None, None] >= T // 6
    offset = -(started * rate * drawing)[..., None] * np.eye(4)[0]
    network = jg.models.irrigation(K, N, T, key=jax.random.key(0))
    band = np.where(np.arange(4) == 0, 0.03, np.inf)
    return network.replace(
        dynamics=jg.Dynamics(**vars(network.dynamics) | {"offset": offset}),
        cost=jg.Cost(0.01 * np.eye(4)[0], 1),
        bounds=jg.Bounds(x_min=-band, x_max=band),
    ), np.zeros((K, N, 4))


def depots(K: int, N: int, T: int, R: float = 0.01) -> Case:
    """Chains of depots. The state is the stock and the order on its way from the north."""
    sold = np.random.default_rng(0).random((T, K, N))
    stock, order = np.eye(2)
    dynamics = jg.Dynamics(
        A=np.outer(stock, stock + order),
        B=order[:, None],
        south=-np.outer(stock, order),
        offset=-sold[..., None] * stock,
    )
    shelves = jg.Bounds(u_min=0, u_max=0.8 * K, x_min=[0, -np.inf], x_max=[6, np.inf])
    problem = jg.GridLQ(
        dynamics, jg.Cost(0, R, q=0.1 * stock), grid=(K, N), horizon=T, bounds=shelves
    )
    return problem, np.broadcast_to(3 * stock, (K, N, 2))


def cheap_control(
    K: int, N: int, T: int, seed: int = 0, gain: float = 1.4, coupling: float = 0.1
) -> Case:
    """Random unstable cells with three states, one of them weighted, and two nearly free inputs."""
    rng = np.random.default_rng(seed)
    *sides, own = rng.normal(size=(5, K, N, 3, 3)) / np.sqrt(3)
    neighbours = dict(zip(SIDES, coupling * np.array(sides), strict=True))
    dynamics = jg.Dynamics(gain * own, rng.normal(size=(K, N, 3, 2)), **neighbours)
    problem = jg.GridLQ(dynamics, jg.Cost(np.eye(3)[0], 1e-4), grid=(K, N), horizon=T)
    return problem, rng.normal(size=(K, N, 3))


HARD = {
    "levels, 6x6x60": lambda: levels(6, 6, 60),
    "levels, 12x12x60": lambda: levels(12, 12, 60),
    "depots, 6x6x40": lambda: depots(6, 6, 40),
    "depots, 12x12x40": lambda: depots(12, 12, 40),
    "depots, 6x6x40, R = 0": lambda: depots(6, 6, 40, R=0),
    "cheap control, 4x5x15": lambda: cheap_control(4, 5, 15, seed=3),
    "cheap control, 12x12x15": lambda: cheap_control(12, 12, 15),
    "cheap control, 12x12x15, tightly coupled": lambda: cheap_control(12, 12, 15, 1, 1.1, 0.25),
}
