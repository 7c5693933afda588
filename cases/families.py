"""The problems that the benchmarks solve."""

import jax
import jax.numpy as jnp

import jaxgrid as jg

SIDES = ("west", "east", "north", "south")


def case_1(size: int, **options: float) -> jg.GridLQ:
    return jg.models.mass_spring_damper(size, size, size, key=jax.random.key(0), **options)


def case_2(size: int) -> jg.GridLQ:
    return jg.models.irrigation(size, size, size, key=jax.random.key(0))


def wave(size: int, horizon: int) -> jg.GridLQ:
    """A membrane without damping, with a force on every cell."""
    pull = jnp.array([[0.0, 0.0], [1.0, 0.0]])
    continuous = jg.Dynamics([[0, 1], [-4, 0]], [[0], [1]], **dict.fromkeys(SIDES, pull))
    return jg.GridLQ(
        jg.discretise(continuous, 0.2, method="zero_order_hold"),
        jg.Cost(1, 1),
        grid=(size, size),
        horizon=horizon,
    )


def advection(size: int, horizon: int) -> jg.GridLQ:
    """A pollutant that drifts south-east, diffuses and slowly grows; one cell in 16 removes it."""
    east, south = jax.random.uniform(
        jax.random.key(0), (2, size, size, 1, 1), minval=0.8, maxval=1.2
    )
    diffusion = jnp.full((1, 1, 1, 1), 0.05)
    inflows = dict.fromkeys(SIDES, diffusion)
    inflows |= {"west": diffusion + 0.4 * east, "north": diffusion + 0.2 * south}
    chosen = jnp.arange(size) % 4 == 2
    B = (chosen[:, None] & chosen[None, :])[..., None, None]
    dynamics = jg.Dynamics(1.01 - sum(inflows.values()), B, **inflows)
    return jg.GridLQ(dynamics, jg.Cost(1, 0.1), grid=(size, size), horizon=horizon)


def random_blocks(K: int, N: int, T: int, n: int, m: int, own: float, coupling: float) -> jg.GridLQ:
    """Gaussian blocks whose spectral radii are about `own` and `coupling`."""
    keys = jax.random.split(jax.random.key(0))
    A, *others = jax.random.normal(keys[0], (5, K, N, n, n)) / n**0.5
    sides = {side: coupling * block for side, block in zip(SIDES, others, strict=True)}
    dynamics = jg.Dynamics(own * A, jax.random.normal(keys[1], (K, N, n, m)), **sides)
    return jg.GridLQ(dynamics, jg.Cost(1, 1), grid=(K, N), horizon=T)


def initial_state(problem: jg.GridLQ) -> jax.Array:
    shape = (*problem.grid, problem.dynamics.A.shape[-1])
    return jax.random.uniform(jax.random.key(1), shape, minval=-1, maxval=1)


FAMILIES = {
    "Case I, 40^3": lambda: case_1(40),
    "Case I, dt = 0.1, 20^3": lambda: case_1(20, dt=0.1),
    "Case I, dt = 1 (unstable), 40^3": lambda: case_1(40, dt=1.0),
    "Case II, 30^3": lambda: case_2(30),
    "heat, 16x16x40": lambda: jg.models.heat(16, 16, 40, key=jax.random.key(0)),
    "undamped wave, 16x16x40": lambda: wave(16, 40),
    "unstable spreading, 16x16x40": lambda: jg.models.spreading(16, 16, 40, key=jax.random.key(0)),
    "random unstable, n = 3, m = 1, 16x16x40": lambda: random_blocks(16, 16, 40, 3, 1, 0.9, 0.25),
}
