"""Problems with implicit dynamics: a stiff plate, and random ones with every kind of left side."""

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import jaxgrid as jg
from cases import random_problems, reference
from cases.random_problems import BOUNDS, NETWORKS, SIDES, Draw, Network, Shape

LEFT_SIDES = ("diffusion with drift", "indefinite", "algebraic rows", "all Gaussian")


def conduction(conductivity: np.ndarray) -> dict[str, np.ndarray]:
    """The blocks of dx/dt on unit cells. Between two cells it takes the harmonic mean."""
    around = np.pad(conductivity, 1, "edge")
    beside = around[1:-1, :-2], around[1:-1, 2:], around[:-2, 1:-1], around[2:, 1:-1]
    links = [(2 / (1 / conductivity + 1 / other))[..., None, None] for other in beside]
    return dict(zip(SIDES, links, strict=True)) | {"A": -sum(links)}


def plate(size: int, R: float, spacing: int = 1, horizon: int = 12) -> tuple[jg.GridLQ, np.ndarray]:
    """Eight by eight patches that conduct 1 or 100, at 100 times the explicit limit of dt.

    The plate is to take on a smooth pattern, from a rough one.
    """
    rng, place = np.random.default_rng(0), np.arange(size)
    patches = rng.choice([1.0, 100.0], (8, 8))[np.ix_(*2 * [8 * place // size])]
    dt, heated = 100 / (4 * patches.max()), place % spacing == spacing // 2
    B = np.outer(heated, heated)[..., None, None] / dt
    dynamics = jg.discretise(jg.Dynamics(B=B, **conduction(patches)), dt, method="backward_euler")
    wave = np.sin(np.pi * (place + 1) / (size + 1))
    cost = jg.Cost(1.0, R, x_ref=np.outer(wave, wave)[..., None])
    problem = jg.GridLQ(dynamics, cost, grid=(size, size), horizon=horizon)
    return problem, rng.uniform(-1, 1, (size, size, 1))


def _left_blocks(rng: np.random.Generator, shape: Shape, kind: str) -> dict[str, np.ndarray]:
    K, N, _, n, _ = shape
    own, links = rng.normal(size=(K, N, n, n)), rng.normal(size=(4, K, N, n, n))
    if kind in ("diffusion with drift", "algebraic rows"):
        links = -(10 ** rng.uniform(0, 2)) * rng.uniform(0.2, 1, (4, K, N, n, 1)) * np.eye(n)
        mass = np.eye(n) + 0.3 * own
        if kind == "algebraic rows":
            mass[..., -1, :] *= rng.random((K, N, 1)) < 0.2
            mass[0, 0, -1, -1] = 1
        own = mass - links.sum(0)
    elif kind == "indefinite":
        first, _, second = np.linalg.svd(own)
        own = first * rng.uniform(0.3, 2, (K, N, 1, n)) @ second
        links *= rng.uniform(0.05, 0.3)
    return {"E": own} | {f"E_{side}": M for side, M in zip(SIDES, links, strict=True)}


def left_matrix(problem: jg.GridLQ, t: int = 0) -> sp.csc_array:
    qp = reference.assemble(problem, 0)
    at = np.s_[(t + 1) * (size := np.prod(qp.x_shape[1:])) : (t + 2) * size]
    return sp.csc_array(-qp.C.tocsr()[at, at])


def draw(shape: Shape, seed: int) -> Draw:
    """Seeds take the `BOUNDS` in turn, and then a network. Shapes depend on nothing else."""
    rng, (K, N, _, n, _) = np.random.default_rng([seed, *shape, 2]), shape
    kind = [*(Network("", bounds) for bounds in BOUNDS), NETWORKS[-1]][seed % 5]
    name = LEFT_SIDES[seed // 5 % len(LEFT_SIDES)]
    blocks = _left_blocks(rng, shape, name)
    bare = jg.Dynamics(np.eye(n), np.ones((n, 1)), **blocks)
    E = left_matrix(jg.GridLQ(bare, jg.Cost(1, 1), grid=(K, N), horizon=1, periodic=kind.periodic))
    factors = spla.splu(E)
    remembers = np.abs(sum(blocks.values())).max(-1, keepdims=True) > 1e-9

    def solve(right_side: np.ndarray) -> np.ndarray:
        return factors.solve(right_side.ravel()).reshape(K, N, n)

    left = random_problems.Left(blocks, solve, remembers)
    problem, x0, traits = random_problems.with_plan(rng, shape, kind, left=left)[0]
    return Draw(problem, x0, {"left side": name} | {"limits": kind.name or kind.bounds} | {
        key: value for key, value in traits.items() if key not in ("uses", "bounds")
    })  # fmt: skip
