"""Identify each cell's spring constant from the inputs that an optimal controller chose."""

import jax
import jax.numpy as jnp
from _training import options, train

import jaxgrid as jg


def acceleration(
    x: jax.Array,
    u: jax.Array,
    west: jax.Array,
    east: jax.Array,
    north: jax.Array,
    south: jax.Array,
    k: jax.Array,
) -> jax.Array:
    """d(position, velocity)/dt of a unit mass on four stiffening springs with dampers."""
    stretch, speed = (jnp.stack([west, east, north, south]) - x[None]).T
    return jnp.stack([x[1], jnp.sum(k * jnp.sinh(stretch) + 0.8 * speed) + u[0]])


def main() -> None:
    args = options(__doc__, size=6, updates=150)
    grid, keys = (args.size, args.size), jax.random.split(jax.random.key(0))
    rest = jnp.zeros((*grid, 2)), jnp.zeros((*grid, 1))

    @jax.jit
    def inputs(log_k: jax.Array, states: jax.Array) -> jax.Array:
        dynamics = jg.discretise(jg.linearise(acceleration, *rest, cell_data=jnp.exp(log_k)), 0.3)
        problem = jg.GridLQ(dynamics, jg.Cost(Q=1.0, R=1.0), grid=grid, horizon=10)
        return jax.vmap(lambda x0: problem.solve(x0).u)(states)

    def error(log_k: jax.Array, states: jax.Array, shown: jax.Array) -> jax.Array:
        return jnp.sum((inputs(log_k, states) - shown) ** 2) / jnp.sum(shown**2)

    truth = jnp.log(jax.random.uniform(keys[0], grid, minval=0.5, maxval=2.0))
    seen, unseen = jax.random.normal(keys[1], (2, 4, *grid, 2))
    shown, held_out = inputs(truth, seen), inputs(truth, unseen)

    start = jnp.zeros(grid)
    learned = train(lambda log_k: error(log_k, seen, shown), start, args.updates, rate=0.1)

    for name, log_k in [("before", start), ("after", learned)]:
        print(
            f"{name}: input error on unseen states {error(log_k, unseen, held_out) ** 0.5:.5f}, "
            f"largest error in a spring {jnp.max(jnp.abs(jnp.exp(log_k) - jnp.exp(truth))):.4f}"
        )


if __name__ == "__main__":
    main()
