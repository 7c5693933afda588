"""Random problems with totals and shared inputs, feasible and bounded by construction."""

import numpy as np

import jaxgrid as jg
from cases import random_problems
from cases.random_problems import Draw, Network, Shape

CELLS = ("rows", "columns")
KINDS = (
    Network("supplies, and a budget", "inputs"),
    Network("totals of states, rows and cells", "inputs", (False, True)),
    Network("shared inputs", "inputs"),
    Network("a peak, with rate limits and links", "tight states", links=True, rates=True),
)


def _total(
    rng: np.random.Generator, kind: Network, blocks: dict, axes: tuple[str, ...], plan: tuple
) -> jg.Outputs:
    """With limits that the plan obeys: on one side or both, pinned, hard or soft."""
    x, u, v = plan
    states, inputs = (x[:-1], u) if "D" in blocks else (x, np.concatenate([u, u[:1]]))
    own = {name: M for name, M in blocks.items() if name != "V"}
    y = np.array(
        [random_problems.moved(own, *point, kind) for point in zip(states, inputs, strict=True)]
    )
    y = y.sum(tuple(1 + k for k, axis in enumerate(CELLS) if axis in axes), keepdims=True)
    if "V" in blocks:
        y = y + (v @ blocks["V"].T)[:, None, None]
    if "time" in axes:
        y = y[int("D" not in blocks) :].sum(0, keepdims=True)
    margins = np.abs(y).mean() * 10 ** rng.uniform(-3, 0) * rng.random((2, *y.shape))
    margins *= rng.random(y.shape) > rng.choice([0, 0, 0.1])
    margins = np.where(rng.random((2, 1, 1, 1, y.shape[-1])) < 0.25, np.inf, margins)
    return jg.Outputs(
        **blocks,
        sum_over=axes,
        y_min=y - margins[0],
        y_max=y + margins[1],
        weight=rng.choice([0, 0, 10 ** rng.uniform(-2, 2)]) * rng.random(y.shape[-1]),
        y_ref=rng.normal(size=y.shape[-1]),
        penalty=np.full(1, rng.choice([np.inf, np.inf, 10 ** rng.uniform(0, 3)])).repeat(
            y.shape[-1]
        ),
    )


def draw(shape: Shape, seed: int) -> Draw:
    """Seeds take the `KINDS` in turn. Arrays' shapes depend on nothing else."""
    rng, (K, N, T, n, m), place = np.random.default_rng([seed, *shape, 1]), shape, seed % len(KINDS)
    kind, k = KINDS[place], 2
    v = rng.uniform(-0.5, 0.5, (T if place == 2 else 1, k))
    reach = (rng.random((K, N, 1, k)) < rng.uniform(0.3, 1)) * rng.normal(size=(K, N, n, k))
    pushed = np.einsum("knaj,tj->tkna", reach, v) * (place == 2)
    drawn, x, u = random_problems.with_plan(rng, shape, kind, pushed)
    zones = rng.integers(2, size=(K, N, 1, 1)) == np.arange(2)[:, None]

    def normal(*sizes: int) -> np.ndarray:
        return rng.normal(size=(K, N, *sizes))

    def of_inputs(D: np.ndarray, **more: np.ndarray) -> dict[str, np.ndarray]:
        return {"C": np.zeros((K, N, D.shape[-2], n)), "D": D, **more}

    shared, use = None, rng.uniform(0.5, 1.5, (K, N, 1, m))
    if place == 0:
        parts = [(of_inputs(zones * use), CELLS), (of_inputs(use), ("time", *CELLS))]
    elif place == 1:
        parts = [({"C": normal(1, n), "west": normal(1, n)}, CELLS), (of_inputs(use), ("time",))]
        parts.append(({"C": normal(1, n), "D": normal(1, m)}, ("rows",)))
    elif place == 2:
        R = rng.choice([0, 10 ** rng.uniform(-4, 2)]) * rng.uniform(0.5, 1, k)
        ends = {"v_min": v.min(0), "v_max": v.max(0)}
        shared = jg.SharedInputs(reach, R=R, r=rng.normal(size=(T, k)), **ends)
        parts = [(of_inputs(use, V=rng.normal(size=(1, k))), CELLS)]
    else:
        ends = {"v_min": v[0] - rng.random(k) * K * N, "v_max": v[0] + rng.random(k) * K * N}
        shared = jg.SharedInputs(size=k, r=rng.uniform(0, 3, k), constant=True, **ends)
        parts = [
            (of_inputs(zones * use, V=-np.eye(k)), CELLS),
            ({"C": normal(1, n)}, ("time", "columns")),
        ]
    outputs = tuple(_total(rng, kind, blocks, axes, (x, u, v)) for blocks, axes in parts)
    problem = drawn.problem.replace(outputs=outputs, shared=shared)
    return Draw(problem, drawn.x0, drawn.traits)
