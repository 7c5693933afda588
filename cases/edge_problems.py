"""Random problems of the dull kinds: at rest, at their limits, or with cells far apart in size.

A cell moves by x+ = A x + B u + its neighbours' terms + offset + bend * size * tanh(x / size). For
a linear problem, `bend` is zero. Every array has its full shape, so one program solves all the
draws of a `Family`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxgrid as jg
from cases import checker
from cases.random_problems import SIDES, Shape

CONTROL = ("ordinary", "at rest", "idle", "out of reach", "no limit reached", "lower = upper")
ESTIMATION = ("ordinary", "at rest", "no readings", "exact readings")
SIZES = ("alike", "a millionfold apart")
COTANGENTS = ("dense", "dense", "one entry", "zero", "on the inputs")
# What the gradient is checked in. `shift` moves both limits of an input.
PARAMETERS = ("x0", "offset", "x_ref", "shift", "B")


class Family(NamedTuple):
    kind: str  # GridLQ, GridNLP, Estimator, or Estimator of a GridNLP
    shape: Shape
    bounded: str = ""  # any of u and x


class Draw(NamedTuple):
    data: dict[str, np.ndarray]
    traits: dict[str, str]


def _plant(rng: np.random.Generator, family: Family, size: np.ndarray) -> dict[str, np.ndarray]:
    """Cells of unlike sizes are coupled so weakly that the small ones stay small."""
    K, N, _, n, m = family.shape
    A = rng.normal(size=(K, N, n, n))
    A *= rng.uniform(0.5, 1.1) / np.abs(np.linalg.eigvals(A)).max(-1)[..., None, None]
    data = {"A": A, "B": rng.normal(size=(K, N, n, m)), "size": size}
    coupling = rng.choice([0, 0.05, 0.15]) / n**0.5
    for side in SIDES:
        other = checker.beside(size[None], side)[0]
        ratio = np.minimum(size, other) / np.maximum(size, other)
        data[side] = coupling * ratio[..., None] * rng.normal(size=(K, N, n, n))
    bend = rng.uniform(-0.2, 0.2, (K, N, n))
    return data | {"bend": bend * family.kind.endswith("GridNLP")}


def _simulated(data: dict[str, np.ndarray], u: np.ndarray) -> np.ndarray:
    x = [data["x0"]]
    for t in range(len(u)):
        x.append(checker.moved(data, x[t][None], u[t][None])[0] + data["offset"][t])
    return np.array(x)


def _control(rng: np.random.Generator, family: Family, case: str, data: dict) -> dict:
    (K, N, T, n, m), size = family.shape, data["size"]
    states, inputs = (T + 1, K, N, n), (T, K, N, m)
    data |= {
        "Q": rng.uniform(0.2, 2, (K, N, n)),
        "R": 10 ** rng.uniform(-2, 1) * rng.uniform(0.5, 1, (K, N, m)),
        "x0": size * rng.normal(size=states[1:]),
        "offset": size * rng.choice([0, 0.3]) * rng.normal(size=(T, K, N, n)),
        "x_ref": size * rng.choice([0, 1]) * rng.normal(size=states),
        "r": np.zeros(inputs),
        "shift": np.zeros(inputs),
    }
    low, high = (sign * size * rng.uniform(0.1, 0.6, inputs) for sign in (-1, 1))
    if case in ("at rest", "idle"):
        data["x0"] *= 0 if case == "at rest" else rng.choice([0, 0, 1e-30, 1e-12, 1e-3])
        data["offset"] *= 0
        data["x_ref"] *= case == "idle"
    if case == "idle":
        # A price that outweighs all that an input could gain.
        low, data["r"] = 0 * low, size * 10 ** rng.uniform(3, 4) * np.ones(inputs)
    elif case == "out of reach":
        data["x_ref"] = (
            size * 10 ** rng.uniform(2, 3) * rng.normal(size=states[1:]) * np.ones(states)
        )
    elif case == "no limit reached":
        low, high = rng.choice([1e4, np.inf]) * np.array([low, high])
    u = np.clip(size * rng.uniform(-0.1, 0.1, inputs), low, high) * (
        case not in ("at rest", "idle")
    )
    pinned = (case == "lower = upper") & (rng.random(inputs) < rng.choice([0.3, 1]))
    data |= {"u_min": np.where(pinned, u, low), "u_max": np.where(pinned, u, high)}
    if "u" not in family.bounded:
        data |= {"u_min": np.full(inputs, -np.inf), "u_max": np.full(inputs, np.inf)}
    x, margin = _simulated(data, u), np.full(states, np.inf)
    if "x" in family.bounded and case != "no limit reached":
        margin = np.where(rng.random(states) < 0.2, size * rng.uniform(0.05, 0.5, states), margin)
        # Only where an input is left to get it there: rounding would make the others infeasible.
        reachable = (case == "lower = upper") & ~pinned[-1].any(-1)
        margin[-1, ..., 0] = np.where(reachable, 0, margin[-1, ..., 0])
    return data | {"x_min": x - margin, "x_max": x + margin}


def _estimation(rng: np.random.Generator, family: Family, case: str, data: dict) -> dict:
    """`x0` is the prior's mean, `x_ref` the readings and `shift` the inputs. Q and R are inverse
    variances, and `first` is the prior's."""
    (K, N, T, n, m), size = family.shape, data["size"] * (case != "at rest")
    data |= {
        "Q": 10 ** rng.uniform(0, 2) * rng.uniform(0.5, 1, (K, N, n)),
        "R": 10 ** rng.uniform(0, 3) * rng.uniform(0.5, 1, (K, N, n)),
        "first": 10 ** rng.uniform(-1, 1) * np.ones((K, N, n)),
        "x0": size * rng.normal(size=(K, N, n)),
        "offset": size * rng.choice([0, 0.3]) * rng.normal(size=(T, K, N, n)),
        "shift": size * rng.normal(size=(T, K, N, m)),
    }
    x = _simulated(data, data["shift"])
    share = 0 if case == "no readings" else rng.choice([0.3, 1])
    noise = size * 0.3 * rng.normal(size=x.shape) * (case != "exact readings")
    return data | {"x_ref": x + noise, "seen": 1.0 * (rng.random(x.shape) < share)}


def draw(family: Family, seed: int) -> Draw:
    """Seeds take the cases in turn."""
    rng, (K, N, T, n, m) = np.random.default_rng([seed, *family.shape]), family.shape
    estimating = family.kind.startswith("Estimator")
    cases = ESTIMATION if estimating else CONTROL
    case, sizes = cases[seed % len(cases)], SIZES[int(K * N > 1 and rng.random() < 0.4)]
    size = np.full((K, N, 1), 10.0 ** rng.choice([-3, 0, 0, 3]))
    if sizes != "alike":
        chosen = rng.permutation(K * N).reshape(K, N, 1) < rng.choice([1, K * N // 2, K * N - 1])
        size = np.where(chosen, 1e6, 1) * 10.0 ** rng.choice([-6, -3, 0])
    data = (_estimation if estimating else _control)(rng, family, case, _plant(rng, family, size))
    scale = 10.0 ** rng.choice([-4, 0, 0, 4])
    data |= {name: scale * data[name] for name in ("Q", "R", "r", "first") if name in data}

    # Each cell counts in the loss by its own size.
    cotangent = str(rng.choice(COTANGENTS[: -1 if estimating else None]))
    on_x, on_u = rng.normal(size=(T + 1, K, N, n)) / size, rng.normal(size=(T, K, N, m)) / size
    kept = {"dense": 1, "one entry": np.arange(on_x.size) == rng.integers(on_x.size)}
    data["on_x"] = (on_x.ravel() * kept.get(cotangent, 0)).reshape(on_x.shape)
    data["on_u"] = on_u * (cotangent in ("dense", "on the inputs") and not estimating)
    return Draw(data, {"kind": family.kind, "case": case, "cells": sizes, "cotangent": cotangent})


def _diagonal(entries: jax.Array) -> jax.Array:
    return entries[..., None] * jnp.eye(entries.shape[-1], dtype=entries.dtype)[None, None]


def _cell(x: jax.Array, u: jax.Array, *rest: jax.Array | dict) -> jax.Array:
    *sides, cell, offset = rest
    vectors = dict(zip(("A", "B", *SIDES), (x, u, *sides), strict=True))
    linear = sum(cell[name] @ vector for name, vector in vectors.items())
    return linear + offset + cell["bend"] * cell["size"] * jnp.tanh(x / cell["size"])


def _problem(
    family: Family, data: dict, cost: jg.Cost, bounds: jg.Bounds
) -> jg.GridLQ | jg.GridNLP:
    K, N, T, n, m = family.shape
    blocks = {name: data[name] for name in ("A", "B", *SIDES)}
    options = {"grid": (K, N), "horizon": T, "bounds": bounds}
    if not family.kind.endswith("GridNLP"):
        return jg.GridLQ(jg.Dynamics(**blocks, offset=data["offset"]), cost, **options)
    cells = blocks | {"bend": data["bend"], "size": data["size"]}
    return jg.GridNLP(
        _cell, cost, states=n, inputs=m, cell_data=cells, forecast=data["offset"], **options
    )


def _answer(family: Family, data: dict) -> tuple[jax.Array, jg.Solution | jg.Estimate]:
    if family.kind.startswith("Estimator"):
        estimator = jg.Estimator(
            _problem(family, data, jg.Cost(1, 1), jg.Bounds()),
            jnp.eye(family.shape.n, dtype=data["A"].dtype),
            process_cov=_diagonal(1 / data["R"]),
            sensor_cov=_diagonal(1 / data["Q"]),
            prior_cov=_diagonal(1 / data["first"]),
            throw=False,
        )
        y = jnp.where(data["seen"] > 0, data["x_ref"], jnp.nan)
        estimate = estimator.smooth(y, data["shift"], data["x0"])
        return jnp.sum(data["on_x"] * estimate.x), estimate
    limits = {
        f"{key}_{end}": data[f"{key}_{end}"] + (data["shift"] if key == "u" else 0)
        for key in family.bounded
        for end in ("min", "max")
    }
    cost = jg.Cost(_diagonal(data["Q"]), _diagonal(data["R"]), x_ref=data["x_ref"], r=data["r"])
    plan = _problem(family, data, cost, jg.Bounds(**limits)).solve(data["x0"], throw=False)
    return jnp.sum(data["on_x"] * plan.x) + jnp.sum(data["on_u"] * plan.u), plan


def judge(family: Family, dtype: type) -> Callable[[Draw], checker.Verdict]:
    """Solves a draw at the default settings, differentiates it, and has both checked."""

    @jax.jit
    def run(data: dict) -> tuple:
        varied = {name: data[name] for name in PARAMETERS}
        return jax.grad(lambda varied: _answer(family, data | varied), has_aux=True)(varied)

    def verdict(drawn: Draw) -> checker.Verdict:
        rounded = {name: np.asarray(array, dtype) for name, array in drawn.data.items()}
        with jax.enable_x64(dtype == np.float64):
            gradient, answer = jax.device_get(run(rounded))
            solved = bool(answer.result == jg.RESULTS.successful)
        return checker.verdict(rounded, vars(answer) if solved else None, gradient)

    return verdict
