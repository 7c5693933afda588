"""Pump water round ring canals for a day, within the heads that their walls bear, and draw it."""

import argparse
import dataclasses

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from _terminal import show_compiling

import jaxgrid as jg


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--basins", type=int, nargs=2, default=(4, 12), help="rings, and their length"
    )
    parser.add_argument("--picture", default="storage.png", help="where to save the picture")
    arguments = parser.parse_args()

    show_compiling()
    jax.config.update("jax_enable_x64", True)
    problem = jg.models.storage(*arguments.basins, horizon=48, key=jax.random.key(0))
    heads = problem.outputs
    unlimited = problem.replace(outputs=dataclasses.replace(heads, y_min=None, y_max=None))
    figure, panels = plt.subplots(2, 2, figsize=(11, 5.5), layout="constrained")
    plans = {"without limits": unlimited.solve(0.0), "with limits": problem.solve(0.0)}
    evening = jnp.stack([plan.x[40] for plan in plans.values()])
    jg.plot.snapshots(evening, label="level (m)", axes=panels[0])
    for (name, plan), (levels, walls) in zip(plans.items(), panels.T, strict=True):
        print(f"{name}: largest head {jnp.abs(plan.y).max():.4f} m, cost {plan.cost:.1f}")
        levels.set(title=f"20:00, {name}", xlabel="basin", ylabel="ring")
        levels.tick_params(labelbottom=True, labelleft=True)
        limits = {"lower": heads.y_min, "upper": heads.y_max}
        jg.plot.trajectories(plan.y, 1, **limits, label="head between rings (m)", ax=walls)
        walls.set_xlabel("half hours from midnight")
    panels[1, 0].get_legend().remove()
    panels[1, 1].sharey(panels[1, 0])
    figure.savefig(arguments.picture)


if __name__ == "__main__":
    main()
