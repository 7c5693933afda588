"""Heat a floor of rooms for a winter's day at the least cost, and draw the plan."""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from _terminal import show_compiling

import jaxgrid as jg


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rooms", type=int, nargs=2, default=(6, 8), help="rows and columns")
    parser.add_argument("--picture", default="building.png", help="where to save the picture")
    arguments = parser.parse_args()

    show_compiling()
    jax.config.update("jax_enable_x64", True)
    problem = jg.models.building(*arguments.rooms, horizon=48, key=jax.random.key(0))
    prices, bounds = problem.cost.r, problem.bounds
    flat = eqx.tree_at(lambda p: p.cost.r, problem, jnp.full_like(prices, prices.mean()))
    for name, planner in [("for the least energy", flat), ("for the tariff", problem)]:
        plan = planner.solve(18.0)
        cold = jnp.max(bounds.x_min[1:] - plan.x[1:])
        print(
            f"{name}: a bill of {jnp.sum(prices * plan.u):.2f} for {0.5 * plan.u.sum():.0f} kWh, "
            f"at most {cold:.2f} K below comfort"
        )

    figure, (air, power, tariff) = plt.subplots(
        3, sharex=True, figsize=(7, 6.5), height_ratios=(3, 3, 1), layout="constrained"
    )
    jg.plot.trajectories(plan.x, lower=bounds.x_min, upper=bounds.x_max, label="air (°C)", ax=air)
    jg.plot.trajectories(plan.u, upper=bounds.u_max, label="heating (kW)", ax=power)
    tariff.stairs(prices.ravel() / 0.5, baseline=None)
    tariff.set(xlabel="half hours from midnight", ylabel="price of a kWh")
    for axes in (air, power):
        axes.label_outer()
    figure.savefig(arguments.picture)


if __name__ == "__main__":
    main()
