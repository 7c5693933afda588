"""Random grids that are hard to estimate, and an estimator's error beside the Kalman filter's."""

import functools
from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize

import jaxgrid as jg
from cases import kalman
from cases.reference import SIDES

KINDS = (
    "a plate with hot patches",
    "drift with growth",
    "lightly damped springs",
    "springs that flutter",
)


def _patches(rng: np.random.Generator, size: int) -> np.ndarray:
    """One to four smooth bumps of height 1."""
    places = np.indices((size, size)).transpose(1, 2, 0)
    centres = rng.uniform(0, size, (rng.integers(1, 5), 1, 1, 2))
    return np.exp(-((places - centres) ** 2).sum(-1) / rng.uniform(1, 8)).max(0)[..., None, None]


def _radius(blocks: dict, size: int) -> float:
    problem = jg.GridLQ(
        jg.Dynamics(B=np.eye(blocks["A"].shape[-1]), **blocks),
        jg.Cost(1, 1),
        grid=(size, size),
        horizon=1,
    )
    return float(abs(np.linalg.eigvals(kalman.transitions(problem)[0][0].toarray())).max())


def _transport(rng: np.random.Generator, size: int, drift: bool) -> dict:
    """Diffusion, with a wind if it has `drift`. Two in three grow, by up to 10% in a step."""
    conduction, wind = rng.uniform(0.05, 0.2), drift * rng.uniform(-0.3, 0.3, 2)
    blocks = {
        side: conduction * (1 + wind @ at) * rng.uniform(0.8, 1.2, (size, size, 1, 1))
        for side, at in SIDES.items()
    }
    blocks["A"] = 1 - sum(blocks.values()) + rng.uniform(0.02, 0.3) * _patches(rng, size)
    scale = rng.uniform(0.95, 1.1) / _radius(blocks, size)
    return {name: scale * M for name, M in blocks.items()}


def _springs(rng: np.random.Generator, size: int, flutter: bool) -> dict:
    """By the symplectic Euler method. With `flutter`, patches of negative damping make it grow."""
    h, k = rng.uniform(0.2, 0.5), rng.uniform(0.7, 1.3, (size, size, 1, 1))
    pull, patches = k * np.array([[h * h, 0], [h, 0]]), _patches(rng, size)

    def blocks(kept: np.ndarray) -> dict:
        own = np.array([[1, 0], [0, 0]]) - 4 * pull + kept * np.array([[0, h], [0, 1]])
        return {"A": own} | dict.fromkeys(SIDES, pull)

    if not flutter:
        return blocks(np.full_like(k, 1 - 10 ** rng.uniform(-2.5, -1)))
    kept, radius = 1 - rng.uniform(0.05, 0.2), rng.uniform(1, 1.05)
    gain = scipy.optimize.brentq(
        lambda a: _radius(blocks(kept + a * patches), size) - radius, 0, 2, xtol=5e-3
    )
    return blocks(kept + gain * patches)


class Drawn(NamedTuple):
    estimator: jg.Estimator
    traits: dict[str, str]


def draw(seed: int, states: int, T: int = 8, **options: object) -> Drawn:
    """With at least so many states. Seeds take the `KINDS` in turn."""
    rng, kind = np.random.default_rng([seed, states]), seed % len(KINDS)
    n = 1 + kind // 2
    size = int(np.ceil((states / n) ** 0.5))
    blocks = (_springs if n == 2 else _transport)(rng, size, bool(kind % 2))
    share = rng.choice([1 / 4, 1 / 9, 1 / 25, 1 / 50])
    sensed = rng.permutation(size**2).reshape(size, size, 1, 1) < max(share * size**2, 1)
    dynamics = jg.Dynamics(B=np.eye(n), **blocks)
    estimator = jg.Estimator(
        jg.GridLQ(dynamics, jg.Cost(1, 1), grid=(size, size), horizon=T),
        sensed * np.eye(1, n),
        process_cov=10 ** rng.uniform(-6, -2),
        sensor_cov=10 ** rng.uniform(-4, -2),
        throw=False,
        **options,
    )
    return Drawn(estimator, {"kind": KINDS[kind], "sensors": f"in one cell of {1 / share:.0f}"})


def record(estimator: jg.Estimator, steps: int, seed: int) -> tuple[np.ndarray, ...]:
    """States, readings, and the inputs before each. Those cancel the state, so it stays finite."""
    rng, A = np.random.default_rng(seed), kalman.transitions(estimator.problem)[0][0]
    C = np.asarray(estimator.C)
    x = rng.normal(size=(steps, *estimator.problem.grid, C.shape[-1]))
    x[1:] *= float(estimator.process_cov) ** 0.5
    u = np.roll(-(A @ x.reshape(steps, -1).T).T.reshape(x.shape), 1, 0)
    y = np.einsum("knpa,tkna->tknp", C, x)
    y += float(estimator.sensor_cov) ** 0.5 * rng.normal(size=y.shape)
    return x, np.where(C.any(-1), y, np.nan), u


def filter_states(estimator: jg.Estimator, y: np.ndarray, u: np.ndarray) -> np.ndarray:
    dense, transition, found = (
        kalman.Filter(estimator),
        kalman.transitions(estimator.problem)[0],
        [],
    )
    dense.whole = functools.cache(dense.whole)
    for t in range(len(y)):
        if t:
            dense.predict(transition, u[t])
        found.append(dense.read(y[t])[0])
    return np.array(found)


@jax.jit
def window_states(estimator: jg.Estimator, y: np.ndarray, u: np.ndarray) -> tuple:
    """Each step's state, and whether it was successful."""

    def step(state: jg.EstimatorState, data: tuple) -> tuple:
        x, state, estimate = estimator.step(*data, state)
        return state, (x, estimate.result == jg.RESULTS.successful)

    return jax.lax.scan(step, estimator.init(), (y, u))[1]


def error_ratios(estimator: jg.Estimator, steps: int, seed: int) -> tuple[float, float, bool]:
    """The error over the filter's in the second half of a run, and in its worst 20 steps in a row
    that were all successful; and whether every step was."""
    x, y, u = record(estimator, steps, seed)
    ours, solved = window_states(estimator, y, u)
    errors = np.mean((np.array([ours, filter_states(estimator, y, u)]) - x) ** 2, (2, 3, 4))
    *spans, vouched = (np.convolve(a, np.ones(20), "valid") for a in (*errors, solved))
    worst = np.max(np.divide(*spans), where=vouched == 20, initial=0)
    return np.divide(*errors[:, steps // 2 :].mean(1)) ** 0.5, worst**0.5, bool(np.all(solved))
