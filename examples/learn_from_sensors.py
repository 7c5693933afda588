"""Identify a plate's conduction, cooling and heater from noisy sensors in a quarter of its cells.

The loss hides some of the readings from the estimator, and asks how well it then predicts them.
"""

import jax
import jax.numpy as jnp
from _training import options, train

import jaxgrid as jg

STEPS, PROCESS, SENSOR = 60, 0.005, 0.05  # the last two are standard deviations, in kelvin


def plate(logs: jax.Array, size: int) -> jg.GridLQ:
    conduction, cooling, heating = jnp.exp(logs)[:, None, None]
    sides = dict.fromkeys(["west", "east", "north", "south"], conduction)
    dynamics = jg.discretise(jg.Dynamics(-4 * conduction - cooling, heating, **sides), dt=0.2)
    return jg.GridLQ(dynamics, jg.Cost(Q=1, R=1), grid=(size, size), horizon=STEPS)


def record(problem: jg.GridLQ, key: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """States, readings and inputs. Heaters switch at random, and a tenth of readings is lost."""
    keys, shape = jax.random.split(key, 5), (*problem.grid, 1)
    u = jnp.repeat(jax.random.bernoulli(keys[0], 0.5, (STEPS // 6, *shape)) * 2.0, 6, 0)
    x = [jax.random.normal(keys[1], shape)]
    for now, noise in zip(u, jax.random.normal(keys[2], u.shape), strict=True):
        x.append(problem.step(x[-1], now) + PROCESS * noise)
    x = jnp.stack(x)
    read = jax.random.bernoulli(keys[3], 0.9, x.shape) & jnp.zeros(shape, bool).at[::2, ::2].set(1)
    return x, jnp.where(read, x + SENSOR * jax.random.normal(keys[4], x.shape), jnp.nan), u


def main() -> None:
    args = options(__doc__, size=8, updates=400)
    truth, start = jnp.log(jnp.array([[0.6, 0.3, 1.0], [0.2, 0.1, 2.0]]))
    seen, unseen = (record(plate(truth, args.size), jax.random.key(seed)) for seed in (0, 1))

    def estimate(logs: jax.Array, y: jax.Array, u: jax.Array) -> jax.Array:
        noise = {"process_cov": PROCESS**2, "sensor_cov": SENSOR**2}
        return jg.Estimator(plate(logs, args.size), [[1]], **noise).smooth(y, u).x

    def loss(logs: jax.Array) -> jax.Array:
        _, y, u = seen
        hidden = (jnp.arange(STEPS + 1) % 10 >= 5)[:, None, None, None] & ~jnp.isnan(y)
        missed = estimate(logs, jnp.where(hidden, jnp.nan, y), u) - jnp.nan_to_num(y)
        return jnp.log(jnp.mean(missed**2, where=hidden))

    learned = train(loss, start, args.updates, rate=0.1)

    x, y, u = unseen
    for name, logs in [("before", start), ("after", learned), ("true", truth)]:
        error = jnp.mean((estimate(logs, y, u) - x)[STEPS // 2 :] ** 2) ** 0.5
        values = ", ".join(f"{value:.3f}" for value in jnp.exp(logs))
        print(f"{name}: error in all cells' states on another record {error:.4f} K, with {values}")


if __name__ == "__main__":
    main()
