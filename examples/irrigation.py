"""Hold an irrigation network's levels within bounds against forecast offtakes."""

import argparse

import jax
import jax.numpy as jnp
from _terminal import show_compiling

import jaxgrid as jg

LEVEL, HORIZON, MINUTES = 0.02, 40, 120


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=10, help="pools along each side")
    size = parser.parse_args().size

    show_compiling()
    jax.config.update("jax_enable_x64", True)
    network = jg.models.irrigation(size, size, HORIZON, key=jax.random.key(0))
    # An offtake is a flow (m^3/min) through the gate below the last pool of a channel.
    opens = jax.random.randint(jax.random.key(1), (size,), 25, 50)
    minutes = jnp.arange(MINUTES + HORIZON)[:, None] - opens[None]
    offtakes = (
        jnp.zeros((MINUTES + HORIZON, size, 4))
        .at[..., 2]
        .set(12 * ((minutes > 0) & (minutes < 45)))
    )

    inf = jnp.inf
    limits = jg.Bounds(
        u_min=-0.1, u_max=0.1, x_min=[-LEVEL, -inf, -inf, -inf], x_max=[LEVEL, inf, inf, inf]
    )
    for name, bounds in [("without bounds", None), ("with bounds", limits)]:
        problem = network.replace(cost=jg.Cost(Q=[1, 0, 0, 0], R=1), bounds=bounds)

        def forecast(t: jax.Array, problem: jg.GridLQ = problem) -> jg.GridLQ:
            ahead = jax.lax.dynamic_slice_in_dim(offtakes, t, HORIZON)
            return problem.replace(boundary=jg.Boundary(south=ahead))

        run = jg.simulate(jg.MPC(problem), 0.0, MINUTES, schedule=forecast)
        print(
            f"{name}: largest level error {jnp.abs(run.x[..., 0]).max():.4f} m (limit {LEVEL}), "
            f"largest input {jnp.abs(run.u).max():.3f} m, {run.steps.mean():.0f} steps a solve"
        )


if __name__ == "__main__":
    main()
