"""Tune Q and R through a closed loop with saturating inputs, a short horizon and a wrong model."""

import jax
import jax.numpy as jnp
from _training import options, train

import jaxgrid as jg

Weights = tuple[jg.FullWeight, jg.DiagonalWeight]
LIMIT, STEPS = 1.0, 20


def main() -> None:
    args = options(__doc__, size=5, updates=30)
    grid, keys = (args.size, args.size), jax.random.split(jax.random.key(0), 4)
    model = jg.models.mass_spring_damper(*grid, 2, key=keys[0], dt=0.2)
    lattice = jg.models.mass_spring_damper(*grid, 2, key=keys[1], dt=0.2)

    @jax.jit
    def performance(weights: Weights, scenarios: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The mean of position^2 + 0.05 force^2 in closed loop, and the share saturated."""
        cost = jg.Cost(weights[0].matrix(), weights[1].matrix())
        problem = model.replace(cost=cost, bounds=jg.Bounds(u_min=-LIMIT, u_max=LIMIT))
        # Naming the method spares the time that compiling Auto's others takes.
        mpc = jg.MPC(problem, solver=jg.PCG(jg.Feedback()))

        def run(key: jax.Array) -> jg.Rollout:
            def plant(x: jax.Array, u: jax.Array, t: jax.Array) -> jax.Array:
                noise = jax.random.normal(jax.random.fold_in(key, t + 1), x.shape)
                return lattice.step(x, 2 * jnp.tanh(u / 2)) + 0.02 * noise

            x0 = jax.random.normal(jax.random.fold_in(key, 0), (*grid, 4))
            return jg.simulate(mpc, x0, STEPS, plant=plant)

        runs = jax.vmap(run)(scenarios)
        score = jnp.mean(runs.x[:, 1:, ..., ::2] ** 2 + 0.05 * runs.u**2)
        return score, jnp.mean(jnp.abs(runs.u) == LIMIT)

    seen, unseen = jax.random.split(keys[2], 8), jax.random.split(keys[3], 32)
    # The untuned controller minimises the true score, as far as its model and horizon let it.
    start = jg.FullWeight(jnp.diag(jnp.array([1, 0.01, 1, 0.01]))), jg.DiagonalWeight([0.05, 0.05])
    tuned = train(lambda weights: performance(weights, seen)[0], start, args.updates, rate=0.3)

    for name, weights in [("before", start), ("after", tuned)]:
        score, saturated = performance(weights, unseen)
        print(f"{name}: cost on unseen scenarios {score:.5f}, {saturated:.0%} of inputs saturated")


if __name__ == "__main__":
    main()
