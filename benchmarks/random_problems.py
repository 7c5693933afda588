"""Random problems that are feasible and have a finite optimum by construction."""

from typing import NamedTuple

import numpy as np

import jaxgrid as jg

SIDES = ("west", "east", "north", "south")
BOUNDS = ("none", "inputs", "tight states", "pinned states")


class Shape(NamedTuple):
    K: int
    N: int
    T: int
    n: int
    m: int


class Draw(NamedTuple):
    problem: jg.GridLQ
    x0: np.ndarray
    traits: dict[str, str]


def _step(blocks: dict[str, np.ndarray], x: np.ndarray, u: np.ndarray) -> np.ndarray:
    ring = np.pad(x, [(1, 1), (1, 1), (0, 0)])
    sources = {"A": x, "B": u, "west": ring[1:-1, :-2], "east": ring[1:-1, 2:]}
    sources |= {"north": ring[:-2, 1:-1], "south": ring[2:, 1:-1]}
    return sum(np.einsum("knab,knb->kna", blocks[name], v) for name, v in sources.items())


def _blocks(rng: np.random.Generator, shape: Shape, radius: float, actuated: float) -> dict:
    """Gaussian blocks, scaled so that the whole grid has this spectral radius."""
    K, N, _, n, m = shape
    coupling = rng.uniform(0.05, 0.3)
    blocks = {side: coupling * rng.normal(size=(K, N, n, n)) for side in SIDES}
    blocks["A"] = rng.normal(size=(K, N, n, n))
    has_input = rng.permutation(K * N).reshape(K, N, 1, 1) < actuated * K * N
    blocks["B"] = has_input * rng.normal(size=(K, N, n, m))
    x, growth = rng.normal(size=(K, N, n)), []
    for _ in range(100):
        x = _step(blocks, x, np.zeros((K, N, m)))
        growth.append(np.log(np.linalg.norm(x)))
        x /= np.linalg.norm(x)
    factor = radius / np.exp(np.mean(growth[50:]))
    return {name: M if name == "B" else factor * M for name, M in blocks.items()}


def _state_weight(rng: np.random.Generator, shape: Shape, kind: str) -> np.ndarray:
    K, N, _, n, _ = shape
    rank = {"definite": n, "singular": rng.integers(1, n), "zero": 0}[kind]
    if rng.random() < 0.5:
        return rng.uniform(0.2, 2, (K, N, n, 1)) * np.diag(np.arange(n) < rank)
    # Multiples of 1/8 multiply without rounding, so a singular Q is exactly so in any precision.
    root = np.round(8 * rng.normal(size=(K, N, n, rank))) / 8
    return root @ root.swapaxes(-1, -2) + (kind == "definite") * 0.125 * np.eye(n)


def _bounds(rng: np.random.Generator, kind: str, x: np.ndarray, u: np.ndarray) -> jg.Bounds | None:
    """Bounds that the plan (x, u) obeys."""
    if kind == "none":
        return None
    if kind == "inputs":
        return jg.Bounds(u_min=u.min(0), u_max=u.max(0))
    if kind == "tight states":
        # Each bounded state has only the range that the plan uses, and 1% to 10% more.
        margin = np.ptp(x[1:], axis=0) * 10 ** rng.uniform(-2, -1)
        margin = np.where(rng.random(x.shape[1:]) < rng.uniform(0.3, 1), margin, np.inf)
        low, high = (np.broadcast_to(a, x.shape) for a in (x[1:].min(0), x[1:].max(0)))
    else:
        # Some states at the end, and a few on the way.
        share = np.where(np.arange(len(x)) == len(x) - 1, 0.25, 0.02)[:, None, None, None]
        low, high, margin = x, x, np.where(rng.random(x.shape) < share, 0, np.inf)
    room = rng.uniform(1.2, 3)
    return jg.Bounds(
        u_min=room * u.min(0).clip(max=-0.1),
        u_max=room * u.max(0).clip(min=0.1),
        x_min=low - margin,
        x_max=high + margin,
    )


def draw(shape: Shape, seed: int) -> Draw:
    """Seeds take the kinds of `BOUNDS` in turn. The arrays' shapes depend on nothing else."""
    rng, (K, N, T, n, m) = np.random.default_rng([seed, *shape]), shape
    bounds = BOUNDS[seed % len(BOUNDS)]
    radius, actuated = rng.uniform(0.6, 1.4), rng.choice([1, 1, 0.7, 0.4])
    Q = str(rng.choice(["definite", "singular", "zero"], p=[0.4, 0.45, 0.15]))
    R = 0.0 if rng.random() < 0.2 else 10 ** rng.uniform(-6, 2)

    blocks = _blocks(rng, shape, radius, actuated)
    offset = rng.choice([0, 0.3]) * rng.normal(size=(T, K, N, n))
    u, x = rng.uniform(-0.5, 0.5, (T, K, N, m)), [rng.normal(size=(K, N, n))]
    for t in range(T):
        x.append(_step(blocks, x[t], u[t]) + offset[t])

    # Prices need something to resist them: the inputs' bounds, or their weight.
    price = rng.choice([0, 1], p=[0.6, 0.4]) if Q != "zero" else 1
    price *= bounds != "none" or R > 0
    cost = jg.Cost(
        _state_weight(rng, shape, Q),
        R * rng.uniform(0.5, 1, (K, N, m, 1)) * np.eye(m),
        q=price * 0.3 * rng.normal(size=(K, N, n)),
        r=price * rng.normal(size=(T, 1, 1, m)),
        x_ref=rng.choice([0, 1]) * rng.normal(size=(K, N, n)),
    )
    problem = jg.GridLQ(
        jg.Dynamics(**blocks, offset=offset),
        cost,
        grid=(K, N),
        horizon=T,
        bounds=_bounds(rng, bounds, np.array(x), u),
    )
    traits = {
        "bounds": bounds,
        "dynamics": "stable" if radius < 1 else "unstable",
        "inputs": "in every cell" if actuated == 1 or K * N == 1 else "in some cells",
        "Q": Q,
        "R": "0" if R == 0 else "below 0.01" if R < 0.01 else "0.01 to 100",
    }
    return Draw(problem, x[0], traits)
