"""The options and the Optax loop that the learning examples share."""

import argparse
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import optax
from _terminal import show_compiling
from tqdm import tqdm


def options(description: str | None, *, size: int, updates: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--size", type=int, default=size, help="rows and columns of the grid")
    parser.add_argument("--updates", type=int, default=updates)
    show_compiling()
    return parser.parse_args()


def train(loss: Callable[[Any], jax.Array], parameters: Any, updates: int, rate: float) -> Any:
    optimiser = optax.adam(optax.cosine_decay_schedule(rate, updates), b2=0.9)

    @eqx.filter_jit
    def update(parameters: Any, state: optax.OptState) -> tuple[Any, optax.OptState, jax.Array]:
        value, gradient = eqx.filter_value_and_grad(loss)(parameters)
        change, state = optimiser.update(gradient, state)
        return eqx.apply_updates(parameters, change), state, value

    state = optimiser.init(parameters)
    for _ in (bar := tqdm(range(updates), postfix="compiling")):
        parameters, state, value = update(parameters, state)
        bar.set_postfix(loss=f"{value:.3g}", refresh=False)
    return parameters
