"""Random problems that are feasible and have a finite optimum by construction."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxgrid as jg

SIDES = ("west", "east", "north", "south")
BOUNDS = ("none", "inputs", "tight states", "pinned states")


class Network(NamedTuple):
    """What a problem uses beyond cells with bounds."""

    name: str
    bounds: str
    periodic: tuple[bool, bool] = (False, False)
    links: bool = False
    outputs: bool = False
    rates: bool = False


NETWORKS = (
    Network("links, weighted outputs, torus", "none", (True, True), links=True, outputs=True),
    Network("rate limits, ring", "inputs", (False, True), rates=True),
    Network("limits on outputs", "inputs", outputs=True),
    Network("everything", "tight states", (True, False), links=True, outputs=True, rates=True),
)


class Shape(NamedTuple):
    K: int
    N: int
    T: int
    n: int
    m: int


class Left(NamedTuple):
    """The left side of the dynamics."""

    blocks: dict[str, np.ndarray]
    solve: Callable[[np.ndarray], np.ndarray]
    remembers: np.ndarray | bool  # false in the rows that read no earlier state


EXPLICIT = Left({}, lambda x: x, True)


class Draw(NamedTuple):
    problem: jg.GridLQ
    x0: np.ndarray
    traits: dict[str, str]


def moved(blocks: dict[str, np.ndarray], x: np.ndarray, u: np.ndarray, kind: Network) -> np.ndarray:
    sources = {"A": x, "B": u, "C": x, "D": u}
    for prefix, field in [("", x), ("B_", u)]:
        for axis, ring in enumerate(kind.periodic):
            room = [(1, 1) if other == axis else (0, 0) for other in range(3)]
            field = np.pad(field, room, "wrap" if ring else "constant")
        beside = field[1:-1, :-2], field[1:-1, 2:], field[:-2, 1:-1], field[2:, 1:-1]
        sources |= {prefix + side: v for side, v in zip(SIDES, beside, strict=True)}
    return sum(np.einsum("knab,knb->kna", blocks[k], v) for k, v in sources.items() if k in blocks)


def _blocks(
    rng: np.random.Generator,
    shape: Shape,
    radius: float,
    actuated: float,
    kind: Network,
    left: Left,
) -> dict:
    """Gaussian blocks, scaled so that the whole grid has this spectral radius."""
    K, N, _, n, m = shape
    coupling = rng.uniform(0.05, 0.3)
    blocks = {side: coupling * rng.normal(size=(K, N, n, n)) for side in SIDES}
    blocks["A"] = rng.normal(size=(K, N, n, n))
    blocks = {name: M * left.remembers for name, M in blocks.items()}
    has_input = rng.permutation(K * N).reshape(K, N, 1, 1) < actuated * K * N
    blocks["B"] = has_input * rng.normal(size=(K, N, n, m))
    x, growth = rng.normal(size=(K, N, n)), []
    for _ in range(100):
        x = left.solve(moved(blocks, x, np.zeros((K, N, m)), kind))
        growth.append(np.log(np.linalg.norm(x)))
        x /= np.linalg.norm(x)
    factor = radius / np.exp(np.mean(growth[50:]))
    blocks = {name: M if name == "B" else factor * M for name, M in blocks.items()}
    if kind.links:
        reach = rng.uniform(0.1, 0.7)
        for side, (step, axis) in zip(SIDES, [(1, 1), (-1, 1), (1, 0), (-1, 0)], strict=True):
            senders = np.roll(has_input, step, axis)
            blocks[f"B_{side}"] = reach * senders * rng.normal(size=(K, N, n, m))
    return blocks


def _state_weight(rng: np.random.Generator, shape: Shape, kind: str) -> np.ndarray:
    K, N, _, n, _ = shape
    rank = {"definite": n, "singular": rng.integers(1, n), "zero": 0}[kind]
    if rng.random() < 0.5:
        return rng.uniform(0.2, 2, (K, N, n, 1)) * np.diag(np.arange(n) < rank)
    # Multiples of 1/8 multiply without rounding, so a singular Q is exactly so in any precision.
    root = np.round(8 * rng.normal(size=(K, N, n, rank))) / 8
    return root @ root.swapaxes(-1, -2) + (kind == "definite") * 0.125 * np.eye(n)


def _tight(rng: np.random.Generator, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Limits on 30% to all of the entries: the range that each uses, and 1% to 10% more."""
    margin = np.ptp(values, axis=0) * 10 ** rng.uniform(-2, -1)
    margin = np.where(rng.random(values.shape[1:]) < rng.uniform(0.3, 1), margin, np.inf)
    return values.min(0) - margin, values.max(0) + margin


def _bounds(rng: np.random.Generator, kind: str, x: np.ndarray, u: np.ndarray) -> dict:
    """Bounds that the plan (x, u) obeys."""
    if kind == "none":
        return {}
    if kind == "inputs":
        return {"u_min": u.min(0), "u_max": u.max(0)}
    if kind == "tight states":
        low, high = (np.broadcast_to(a, x.shape) for a in _tight(rng, x[1:]))
    else:
        # Some states at the end, and a few on the way.
        share = np.where(np.arange(len(x)) == len(x) - 1, 0.25, 0.02)[:, None, None, None]
        margin = np.where(rng.random(x.shape) < share, 0, np.inf)
        low, high = x - margin, x + margin
    room = rng.uniform(1.2, 3)
    inputs = {"u_min": room * u.min(0).clip(max=-0.1), "u_max": room * u.max(0).clip(min=0.1)}
    return inputs | {"x_min": low, "x_max": high}


def _outputs(
    rng: np.random.Generator, kind: Network, x: np.ndarray, u: np.ndarray
) -> tuple[jg.Outputs, jg.Outputs]:
    """A difference from a neighbour, and a mix of states and inputs, with limits the plan obeys."""
    (K, N, n), m = x.shape[1:], u.shape[-1]
    C, west = rng.normal(size=(K, N, 1, n)), rng.random((K, N, 1, 1)) < 0.5
    gap = {"C": C, "west": -C * west, "north": -C * ~west}
    mix = {"C": rng.normal(size=(K, N, 1, n)), "D": rng.normal(size=(K, N, 1, m))}
    parts = []
    for blocks, states in [(gap, x[1:]), (mix, x[:-1])]:
        weight = rng.choice([0, 10 ** rng.uniform(-2, 2)]) * rng.uniform(0, 1, (K, N, 1))
        terms = {"weight": weight, "y_ref": rng.normal(size=(K, N, 1))}
        if kind.bounds != "none":
            y = np.array([moved(blocks, *point, kind) for point in zip(states, u, strict=True)])
            terms["y_min"], terms["y_max"] = _tight(rng, y)
            terms["penalty"] = np.full(1, rng.choice([np.inf, np.inf, 10 ** rng.uniform(0, 3)]))
        parts.append(jg.Outputs(**blocks, **terms))
    return parts[0], parts[1]


def draw(shape: Shape, seed: int, network: bool = False) -> Draw:
    """Seeds take the `BOUNDS`, or `NETWORKS`, in turn. Arrays' shapes depend on nothing else."""
    kind = NETWORKS[seed % len(NETWORKS)] if network else Network("", BOUNDS[seed % len(BOUNDS)])
    return with_plan(np.random.default_rng([seed, *shape]), shape, kind)[0]


def with_plan(
    rng: np.random.Generator,
    shape: Shape,
    kind: Network,
    pushed: np.ndarray | float = 0.0,
    left: Left = EXPLICIT,
) -> tuple[Draw, np.ndarray, np.ndarray]:
    """Also returns x and u that obey its limits, if each step also adds `pushed` to the states."""
    K, N, T, n, m = shape
    radius, actuated = rng.uniform(0.6, 1.4), rng.choice([1, 1, 0.7, 0.4])
    Q = str(rng.choice(["definite", "singular", "zero"], p=[0.4, 0.45, 0.15]))
    R = 0.0 if rng.random() < 0.2 else 10 ** rng.uniform(-6, 2)

    blocks = _blocks(rng, shape, radius, actuated, kind, left)
    offset = rng.choice([0, 0.3]) * rng.normal(size=(T, K, N, n))
    u, x = rng.uniform(-0.5, 0.5, (T, K, N, m)), [rng.normal(size=(K, N, n))]
    if kind.rates:
        u = np.clip(np.cumsum(rng.uniform(0.1, 0.6) * u, 0), -0.5, 0.5)
    for t in range(T):
        x.append(left.solve(moved(blocks, x[t], u[t], kind) + (offset + pushed)[t]))

    # Prices need something to resist them: the inputs' bounds, or their weight.
    price = rng.choice([0, 1], p=[0.6, 0.4]) if Q != "zero" else 1
    price *= kind.bounds != "none" or R > 0
    cost = jg.Cost(
        _state_weight(rng, shape, Q),
        R * rng.uniform(0.5, 1, (K, N, m, 1)) * np.eye(m),
        q=price * 0.3 * rng.normal(size=(K, N, n)),
        r=price * rng.normal(size=(T, 1, 1, m)),
        x_ref=rng.choice([0, 1]) * rng.normal(size=(K, N, n)),
    )
    bounds = _bounds(rng, kind.bounds, np.array(x), u)
    if kind.rates:
        bounds["du_min"], bounds["du_max"] = _tight(rng, np.diff(u, axis=0, prepend=0))
    problem = jg.GridLQ(
        jg.Dynamics(**blocks, **left.blocks, offset=offset),
        cost,
        grid=(K, N),
        horizon=T,
        bounds=jg.Bounds(**bounds),
        outputs=_outputs(rng, kind, np.array(x), u) if kind.outputs else None,
        periodic=kind.periodic,
    )
    traits = {
        **({"uses": kind.name} if kind.name else {"bounds": kind.bounds}),
        "dynamics": "stable" if radius < 1 else "unstable",
        "inputs": "in every cell" if actuated == 1 or K * N == 1 else "in some cells",
        "Q": Q,
        "R": "0" if R == 0 else "below 0.01" if R < 0.01 else "0.01 to 100",
    }
    return Draw(problem, x[0], traits), np.array(x), u
