"""Recover each cell's Q and R from an expert's inputs."""

import jax
import jax.numpy as jnp
from _training import options, train

import jaxgrid as jg

Weights = tuple[jg.DiagonalWeight, jg.DiagonalWeight]


def main() -> None:
    args = options(__doc__, size=6, updates=200)
    grid, keys = (args.size, args.size), jax.random.split(jax.random.key(0), 5)
    model = jg.models.mass_spring_damper(*grid, 10, key=keys[0])

    @jax.jit
    def inputs(weights: Weights, states: jax.Array) -> jax.Array:
        problem = model.replace(cost=jg.Cost(weights[0].matrix(), weights[1].matrix()))
        return jax.vmap(lambda x0: problem.solve(x0).u)(states)

    def error(weights: Weights, states: jax.Array, shown: jax.Array) -> jax.Array:
        return jnp.sum((inputs(weights, states) - shown) ** 2) / jnp.sum(shown**2)

    def drawn(key: jax.Array, size: int) -> jg.DiagonalWeight:
        return jg.DiagonalWeight(jnp.exp(jax.random.uniform(key, (*grid, size), minval=-1)))

    expert = drawn(keys[1], 4), drawn(keys[2], 2)
    seen, unseen = jax.random.normal(keys[3], (2, 8, *grid, 4))
    shown, held_out = inputs(expert, seen), inputs(expert, unseen)

    start = jg.DiagonalWeight(jnp.ones((*grid, 4))), jg.DiagonalWeight(jnp.ones((*grid, 2)))
    learned = train(lambda weights: error(weights, seen, shown), start, args.updates, rate=0.1)

    for name, weights in [("before", start), ("after", learned)]:
        # Inputs fix the weights only up to a common factor, which the deviation leaves out.
        gaps = [
            (w.log_diagonal - e.log_diagonal).ravel() for w, e in zip(weights, expert, strict=True)
        ]
        print(
            f"{name}: input error on unseen states {error(weights, unseen, held_out) ** 0.5:.5f}, "
            f"weight error {jnp.std(jnp.concatenate(gaps)):.3f}"
        )


if __name__ == "__main__":
    main()
