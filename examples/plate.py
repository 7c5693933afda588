"""Steer a 256 x 256 plate of two metals to a pattern, by heating or cooling one cell in 16."""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
from _terminal import show_compiling

import jaxgrid as jg

SIZE, STEPS, SPACING = 256, 12, 4
DT = 25.0  # in which heat crosses five cells; an explicit step is unstable beyond 0.25


def plate(conductivity: np.ndarray) -> jg.Dynamics:
    """dx/dt for unit cells, whose edges are held at zero."""
    around = np.pad(conductivity, 1, "edge")
    beside = {"west": around[1:-1, :-2], "east": around[1:-1, 2:]}
    beside |= {"north": around[:-2, 1:-1], "south": around[2:, 1:-1]}
    links = {side: (2 / (1 / conductivity + 1 / k))[..., None, None] for side, k in beside.items()}
    heated = np.arange(SIZE) % SPACING == SPACING // 2
    return jg.Dynamics(-sum(links.values()), np.outer(heated, heated)[..., None, None], **links)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", default="plate.png", help="where to save the picture")
    arguments = parser.parse_args()

    show_compiling()
    jax.config.update("jax_enable_x64", True)
    row, column = np.meshgrid(*2 * [np.linspace(-1, 1, SIZE)], indexing="ij")
    radius, angle = np.hypot(row, column), np.arctan2(row, column)
    pattern = np.sin(3 * angle + 9 * radius) * np.sin(np.pi * radius.clip(max=1))
    conductivity = np.where(row * column > 0, 1.0, 0.1)

    dynamics = jg.discretise(plate(conductivity), DT, method="backward_euler")
    cost = jg.Cost(Q=1.0, R=100.0, x_ref=pattern[..., None])
    plan = jg.GridLQ(dynamics, cost, grid=(SIZE, SIZE), horizon=STEPS).solve(0.0)
    for t in (0, STEPS):
        error = np.sqrt(np.mean((plan.x[t, ..., 0] - pattern) ** 2))
        print(f"a root mean square error of {error:.3f} at step {t}")

    heaters = plan.u[-1, SPACING // 2 :: SPACING, SPACING // 2 :: SPACING, 0]
    fields = {"pattern": pattern, "after one step": plan.x[1, ..., 0]}
    fields |= {"at the end": plan.x[-1, ..., 0], "heating at the end": heaters}
    figure, axes = plt.subplots(1, 4, figsize=(9, 2.5), layout="constrained")
    for ax, (title, field) in zip(axes, fields.items(), strict=True):
        most = np.abs(field).max() if field is heaters else 1
        ax.imshow(field, "RdBu_r", vmin=-most, vmax=most)
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(arguments.picture)


if __name__ == "__main__":
    main()
