"""Random problems whose data spans up to 20 orders of magnitude.

No peer solves these as they stand. So each is made from a plain twin that has the same optimum, and
its answer is judged as an answer to that twin.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import jaxgrid as jg
from cases import reference, verdicts
from cases.random_problems import Network, Shape, with_plan

KINDS = (
    "inputs priced out",
    "heavy weights on inputs",
    "heavy weights on states",
    "far bounds",
    "a huge column of cells",
    "large or small units",
)


class Wide(NamedTuple):
    problem: jg.GridLQ
    x0: np.ndarray
    twin: jg.GridLQ
    twins_x0: np.ndarray
    x_unit: np.ndarray | float  # the problem's x and u are the twin's times this
    cost_unit: float
    traits: dict[str, str]


def _in_full(problem: jg.GridLQ, shape: Shape) -> dict[str, np.ndarray]:
    """Its cost and bounds at every time and cell, so that all draws share a compiled program."""
    K, N, T, n, m = shape
    x, u = (T + 1, K, N, n), (T, K, N, m)
    shapes = {"Q": (*x, n), "R": (*u, m), "q": x, "r": u, "x_ref": x}
    shapes |= {"x_min": x, "x_max": x, "u_min": u, "u_max": u}
    given = {"x_min": -np.inf, "x_max": np.inf}
    given |= {k: a for k, a in (vars(problem.cost) | vars(problem.bounds)).items() if a is not None}
    return {name: np.broadcast_to(given[name], full).copy() for name, full in shapes.items()}


def _built(problem: jg.GridLQ, dynamics: dict, data: dict) -> jg.GridLQ:
    bounds = {name: a for name, a in data.items() if name.endswith(("_min", "_max"))}
    cost = jg.Cost(**{name: a for name, a in data.items() if name not in bounds})
    return problem.replace(dynamics=jg.Dynamics(**dynamics), cost=cost, bounds=jg.Bounds(**bounds))


def draw(shape: Shape, seed: int) -> Wide:
    """Seeds take the `KINDS` in turn."""
    rng, kind = np.random.default_rng([seed, *shape]), KINDS[seed % len(KINDS)]
    loose = kind in KINDS[1:3] + KINDS[4:5] or rng.random() < 0.5
    (base, x0, _), x, u = with_plan(rng, shape, Network("", "inputs" if loose else "tight states"))
    dynamics = {name: np.array(a) for name, a in vars(base.dynamics).items() if a is not None}
    twin, (K, N, _, n, m) = _in_full(base, shape), shape
    data, x_unit, cost_unit = {name: a.copy() for name, a in twin.items()}, 1.0, 1.0

    def pin(key: str, where: np.ndarray, values: np.ndarray) -> None:
        for name in (f"{key}_min", f"{key}_max"):
            twin[name] = np.where(where, values, twin[name])

    if kind == "inputs priced out":
        chosen, up = rng.random(u.shape) < 0.15, rng.random(u.shape) < 0.3
        data["r"] += (
            chosen * np.where(up, -1, 1) * 10 ** rng.uniform(rng.uniform(7, 20), 20, u.shape)
        )
        data["u_min"], data["u_max"] = (
            np.where(chosen & side, u, data[name]) for name, side in [("u_min", ~up), ("u_max", up)]
        )
        pin("u", chosen, u)
    elif kind == "heavy weights on inputs":
        chosen = (rng.random(u.shape) < 0.15) & (data["u_min"] < 0) & (data["u_max"] > 0)
        data["R"] += (chosen * 10 ** rng.uniform(14, 20, u.shape))[..., None] * np.eye(m)
        pin("u", chosen, 0)
    elif kind == "heavy weights on states":
        # A terminal weight on the first state of some cells, in place of a terminal equality.
        chosen = np.zeros(x.shape, bool)
        chosen[-1, ..., 0] = rng.random((K, N)) < 0.4
        for arrays in (twin, data):
            arrays["Q"][-1] *= np.eye(n)
            arrays["x_ref"] = np.where(chosen, x, arrays["x_ref"])
        data["Q"] += (chosen * 10 ** rng.uniform(14, 20))[..., None] * np.eye(n)
        pin("x", chosen, x)
    elif kind == "far bounds":
        for name in ("x_min", "x_max"):
            far = 10 ** rng.uniform(10, 20, x.shape)
            data[name] = np.where(np.isinf(data[name]), np.sign(data[name]) * far, data[name])
    elif kind == "a huge column of cells":
        dynamics["east"][:, 0] = dynamics["west"][:, 1 % N] = 0
        x_unit = np.where(np.arange(N) == 0, 10 ** rng.uniform(4, 16), 1)[None, :, None]
    else:
        x_unit, cost_unit = 10 ** rng.uniform(-8, 8), 10 ** rng.uniform(-10, 10)

    for name in data:
        power = 0 if name in "QR" else 1
        data[name] = data[name] * (x_unit**power if power else 1)
        data[name] *= cost_unit if name in ("Q", "R", "q", "r") else 1
    posed = _built(base, dynamics | {"offset": x_unit * dynamics["offset"]}, data)
    plain = _built(base, dynamics, twin)
    return Wide(posed, x_unit * x0, plain, x0, x_unit, cost_unit, {"data": kind})


def verdict(wide: Wide, dtype: type, solve: Callable) -> str:
    """As `verdicts.verdict` has it, for the answer in the twin's units."""
    found = verdicts.in_precision(dtype, solve, wide.problem, wide.x0)
    twin, x0 = wide.twin, wide.twins_x0
    if found.result == jg.RESULTS.successful:
        x, u = (np.asarray(a, float) / wide.x_unit for a in (found.x, found.u))
        costate, *y = (
            np.asarray(a, float) / (wide.x_unit * wide.cost_unit)
            for a in (found.costate, found.x_multiplier, found.u_multiplier)
        )
        # Where the twin pins a variable, its multiplier is whatever makes that stationary.
        qp, w = reference.assemble(twin, x0), np.concatenate([x, u], None)
        needed = -(qp.H @ w + qp.g + qp.C.T @ costate.ravel())
        y = qp.split(np.where(qp.lower == qp.upper, needed, np.concatenate(y, None)))
        arrays = jax.tree.map(lambda a: np.asarray(a, dtype), (x, u, costate, qp.value(w), *y))
        names = "x", "u", "costate", "cost", "x_multiplier", "u_multiplier"
        found = dataclasses.replace(found, **dict(zip(names, arrays, strict=True)))
    return verdicts.verdict(twin, x0, found, verdicts.clarabel_optimum(twin, x0))
