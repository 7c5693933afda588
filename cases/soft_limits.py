"""Random problems with L1 penalties on their limits. Half are infeasible if those are hard."""

import dataclasses

import numpy as np

import jaxgrid as jg
from cases import random_problems, random_totals, reference
from cases.random_problems import Draw, Shape

# Each draws a problem that is feasible, from a shape and a seed.
KINDS = {
    "tight states": lambda shape, seed: random_problems.draw(shape, 4 * seed + 2),
    "pinned states": lambda shape, seed: random_problems.draw(shape, 4 * seed + 3),
    "states, outputs and rates": lambda shape, seed: random_problems.draw(
        shape, 4 * seed + 3, network=True
    ),
    "supplies, and a budget": lambda shape, seed: random_totals.draw(shape, 4 * seed),
    "totals of states": lambda shape, seed: random_totals.draw(shape, 4 * seed + 1),
}


def priced(problem: jg.GridLQ, l1: float, penalty: float = 0.0) -> jg.GridLQ:
    """With these penalties on every limit of a state or an output."""
    l1, penalty, bounds = np.asarray(l1, float), np.asarray(penalty, float), problem.bounds
    if bounds.x_max is not None:
        bounds = dataclasses.replace(bounds, x_l1_penalty=l1, x_penalty=penalty)
    outputs = [
        dataclasses.replace(part, l1_penalty=l1, penalty=penalty)
        for part in reference.outputs_of(problem)
    ]
    return problem.replace(bounds=bounds, outputs=tuple(outputs) or None)


def _displaced(rng: np.random.Generator, problem: jg.GridLQ, size: float) -> jg.GridLQ:
    """A third of its limits are moved, by about `size` times their own magnitudes."""

    def moved(part: object, name: str) -> object:
        low, high = (np.asarray(getattr(part, f"{name}_{end}")) for end in ("min", "max"))
        ends = np.abs([low, high])
        shift = size * np.mean(ends[ends < np.inf].tolist() or [0]) * rng.normal(size=low.shape)
        shift *= rng.random(low.shape) < 1 / 3
        return dataclasses.replace(
            part, **{f"{name}_min": low + shift, f"{name}_max": high + shift}
        )

    bounds = problem.bounds if problem.bounds.x_max is None else moved(problem.bounds, "x")
    outputs = tuple(moved(part, "y") for part in reference.outputs_of(problem))
    return problem.replace(bounds=bounds, outputs=outputs or None)


def draw(shape: Shape, seed: int) -> Draw:
    """Seeds take the `KINDS` in turn, and then the next five are infeasible if hard."""
    rng, name = np.random.default_rng([seed, *shape, 2]), list(KINDS)[seed % len(KINDS)]
    problem, x0, traits = KINDS[name](shape, seed)
    infeasible, size = seed // len(KINDS) % 2, 0.1

    def status(problem: jg.GridLQ) -> str:
        qp = reference.assemble(priced(problem, np.inf), x0)
        return str(reference.clarabel_run(qp, tol_gap_abs=1e-8, tol_gap_rel=1e-8).status)

    while infeasible and "Infeasible" not in status(problem) and size < 1e3:
        problem, size = _displaced(rng, problem, size), 2 * size
    penalty = rng.choice([0, 10 ** rng.uniform(-3, 3)])
    own = {
        "uses": name,
        "if hard": "infeasible" if infeasible else "feasible",
        "penalty": "both" if penalty else "L1 alone",
    }
    traits = own | {key: traits[key] for key in ("dynamics", "inputs", "Q", "R")}
    return Draw(priced(problem, 10 ** rng.uniform(-1, 4), penalty), x0, traits)
