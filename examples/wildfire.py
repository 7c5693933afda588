"""Send a limited number of crews to a fire that the wind drives towards a town."""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from _terminal import show_compiling

import jaxgrid as jg

SIZE, HOURS, CREWS, CREW_HOURS = 20, 16, 12.0, 120.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", default="wildfire.png", help="where to save the picture")
    arguments = parser.parse_args()

    show_compiling()
    jax.config.update("jax_enable_x64", True)
    limits = {"crews": CREWS, "crew_hours": CREW_HOURS}
    problem = jg.models.wildfire(SIZE, SIZE, HOURS, key=jax.random.key(0), **limits)
    x0 = jnp.zeros((SIZE, SIZE, 2)).at[6:14, 2:5, 0].set(0.6)
    plan = problem.solve(x0)

    # The same crew hours, sent to each cell in proportion to its fire.
    x, value = x0, problem.cell_data["value"]
    for _ in range(HOURS):
        x = problem.step(x, CREW_HOURS / HOURS * x[..., :1] / x[..., 0].sum())
    for name, last in [("crews where it burns", x), ("the plan", plan.x[-1])]:
        print(f"{name}: a value of {jnp.sum(value * last.sum(-1)):.1f} has caught fire")
    (at_work, _), (_, price) = plan.y, plan.y_multiplier
    print(
        f"at most {at_work.max():.1f} crews work at once; a crew hour is worth {price.item():.1f}"
    )

    figure, rows = plt.subplots(
        2, 4, figsize=(8, 4), sharex=True, sharey=True, layout="constrained"
    )
    for axes, field, label in zip(rows, (plan.x, plan.u), ("burning share", "crews"), strict=True):
        for ax, hour in zip(axes, (0, 3, 6, 9), strict=True):
            image = ax.imshow(field[hour, ..., 0], "inferno", vmin=0, vmax=field[..., 0].max())
            ax.contour(value, [4], colors="white", linewidths=0.8)
            ax.set(title=f"hour {hour}" if field is plan.x else "", xticks=[], yticks=[])
        figure.colorbar(image, ax=axes, label=label)
    figure.savefig(arguments.picture)


if __name__ == "__main__":
    main()
