"""Heat a floor of rooms for a winter's day at the least cost, on one feeder, and draw the plan."""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from _terminal import show_compiling

import jaxgrid as jg

# The feeder's kW for each room, and the charge for each kW of the peak.
FEEDER, PEAK_CHARGE = 2.5, 0.5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rooms", type=int, nargs=2, default=(6, 8), help="rows and columns")
    parser.add_argument("--picture", default="building.png", help="where to save the picture")
    arguments = parser.parse_args()

    show_compiling()
    jax.config.update("jax_enable_x64", True)
    problem = jg.models.building(*arguments.rooms, horizon=48, key=jax.random.key(0))
    prices, bounds = problem.cost.r, problem.bounds
    rooms = arguments.rooms[0] * arguments.rooms[1]

    def plan_for(prices: jax.Array, feeder: float = jnp.inf, charge: float = 0.0) -> jg.Solution:
        """The heaters' total load is at most `feeder`, and at most v, which is charged for."""
        load = {"C": [[0, 0]], "D": [[1]], "sum_over": ("rows", "columns")}
        return problem.replace(
            cost=jg.Cost(0, 0, r=prices),
            outputs=(jg.Outputs(**load, y_max=feeder), jg.Outputs(**load, V=[[-1]], y_max=0)),
            shared=jg.SharedInputs(size=1, r=charge, constant=True),
        ).solve(18.0, u_previous=0)

    plans = {
        "for the least energy": plan_for(jnp.full_like(prices, prices.mean())),
        "for the tariff": plan_for(prices),
        "on the feeder": plan_for(prices, FEEDER * rooms),
        "with a peak charge": plan_for(prices, FEEDER * rooms, PEAK_CHARGE),
    }
    loads = {name: plan.u.sum((1, 2, 3)) for name, plan in plans.items()}
    for name, plan in plans.items():
        cold = jnp.max(bounds.x_min[1:] - plan.x[1:])
        print(
            f"{name}: a bill of {jnp.sum(prices * plan.u):.2f} for {0.5 * plan.u.sum():.0f} kWh, "
            f"a peak of {loads[name].max():.1f} kW, at most {cold:.2f} K below comfort"
        )

    figure, (air, power, tariff) = plt.subplots(
        3, sharex=True, figsize=(8.5, 6.5), height_ratios=(3, 3, 1), layout="constrained"
    )
    x = plans["with a peak charge"].x
    jg.plot.trajectories(x, lower=bounds.x_min, upper=bounds.x_max, label="air (°C)", ax=air)
    for name, kilowatts in loads.items():
        power.stairs(kilowatts, baseline=None, label=name)
    power.axhline(FEEDER * rooms, color="black", linestyle=":", label="the feeder's limit")
    power.set_ylabel("all heaters (kW)")
    power.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
    tariff.stairs(prices.ravel() / 0.5, baseline=None)
    tariff.set(xlabel="half hours from midnight", ylabel="price of a kWh")
    for axes in (air, power):
        axes.label_outer()
    figure.savefig(arguments.picture)


if __name__ == "__main__":
    main()
