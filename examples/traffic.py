"""Set the signals of a street grid to clear a jam, and compare that with equal green times."""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from _terminal import show_compiling

import jaxgrid as jg

SIZE, STEPS = 8, 24


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", default="traffic.png", help="where to save the picture")
    arguments = parser.parse_args()

    show_compiling()
    jax.config.update("jax_enable_x64", True)
    problem = jg.models.traffic(SIZE, SIZE, STEPS, key=jax.random.key(0))
    # Three eastbound streets are jammed.
    x0 = jnp.full((SIZE, SIZE, 2), 0.15).at[2:5, 1:6, 0].set(0.9)
    fixed = [x0]
    for _ in range(STEPS):
        fixed.append(problem.step(fixed[-1], 0.45))
    runs = {"equal green times": jnp.stack(fixed), "planned signals": problem.solve(x0).x}

    figure, rows = plt.subplots(
        2, 4, figsize=(8, 4), sharex=True, sharey=True, layout="constrained"
    )
    for axes, (name, x) in zip(rows, runs.items(), strict=True):
        print(f"{name}: the longest queue at the end is {x[-1].max():.2f} blocks")
        for ax, t in zip(axes, range(0, STEPS + 1, STEPS // 3), strict=True):
            image = ax.imshow(x[t].max(-1), "inferno", vmin=0, vmax=1)
            ax.set(
                title=f"minute {t // 2}" if name.startswith("equal") else "", xticks=[], yticks=[]
            )
        axes[0].set_ylabel(name)
    figure.colorbar(image, ax=rows, label="density on a crossing's fuller block")
    figure.savefig(arguments.picture)


if __name__ == "__main__":
    main()
