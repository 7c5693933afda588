"""Random closed loops with limits on inputs, rates, states and a supply. All have one shape."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxgrid as jg

K, N, T, STEPS = 3, 3, 6, 8
COSTS = ("quadratic", "a linear program", "curvature over ten orders")
LIMITS = ("L1", "quadratic", "hard", "both")
# What a gradient is taken in. All are zero at the draw itself.
PARAMETERS = ("margin", "weights", "gain", "start", "supply", "rate", "penalties")


class Draw(NamedTuple):
    data: dict[str, np.ndarray]
    traits: dict[str, str]


def draw(seed: int) -> Draw:
    """Canals, whose gates take from the next pool; or rooms, which are heated at a tariff."""
    rng, times = np.random.default_rng(seed), np.arange(STEPS + T).reshape(-1, 1, 1, 1)
    cost, limits, canals = COSTS[seed % 3], LIMITS[seed // 3 % 4], seed // 12 % 2 == 0
    B, begins = rng.uniform(0.6, 1.4, (K, N, 1, 1)), rng.integers(1, 8)
    if canals:
        flow = np.broadcast_to(0.2 * np.arange(N, 0, -1)[:, None], (K, N, 1))
        offtake = 0.2 + 0.15 * (rng.random((len(times), K, N, 1)) < rng.uniform(0.05, 0.3))
        data = {"A": 0.94, "side": 0.03, "B_east": -B, "offset": -B[..., 0] * offtake}
        data |= {"u_max": 1.3 * flow + 0.1, "rate": 0.1, "u_previous": flow, "u_ref": flow}
        data |= {"x_min": 0 * times - 0.25, "x_max": 0.25, "x0": rng.uniform(-0.2, 0.2, (K, N, 1))}
        data |= {"use": np.arange(N) == 0, "supply": K * N * 0.2 * rng.uniform(1.0, 1.3)}
    else:
        data = {"A": 0.82, "side": 0.04, "B_east": 0 * B, "offset": 0 * times * B[..., 0]}
        data |= {"u_max": 1 + 0 * B[..., 0], "rate": 0.25, "u_previous": 0 * B[..., 0]}
        data |= {"x_min": 2.0 * (times >= begins + 3), "x_max": 6.0, "u_ref": 0 * B[..., 0]}
        data |= {"x0": rng.uniform(1, 1.5, (K, N, 1)), "use": np.ones(N)}
        data["supply"] = rng.choice([6.0, rng.uniform(4, 7)])
    spans = {"quadratic": (-1, 1), "curvature over ten orders": (-7, 3)}
    for name in "QR":
        data[name] = 10 ** rng.uniform(*spans.get(cost, (0, 0)), B.shape) * (cost in spans)
    tariff = np.where((times >= begins) & (times < begins + 4), 1.0, 0.3)
    data |= {"B": B, "r": tariff * (cost != "quadratic" or not canals)}
    data["l1"] = 10 ** rng.uniform(0, 3) * (limits in ("L1", "both"))
    data["penalty"] = {"L1": 0, "hard": np.inf}.get(limits, 10 ** rng.uniform(1, 5))
    traits = {"plant": "canals" if canals else "rooms", "cost": cost, "limits": limits}
    # With the model for its plant, each step starts where the last plan touched its limits.
    data["mismatch"] = rng.choice([0, 0.1])
    return Draw({name: np.asarray(value, float) for name, value in data.items()}, traits)


def _score(parameters: jax.Array, data: dict, solver: Any) -> tuple[jax.Array, jax.Array]:
    """The bill and the levels' squares; and whether every step succeeded."""
    p, d = dict(zip(PARAMETERS, parameters, strict=True)), data

    def problem(gain: jax.Array) -> jg.GridLQ:
        blocks = {name: d[name][None, None] for name in ("A", "side")}
        sides = dict.fromkeys(("north", "south"), blocks["side"])
        dynamics = jg.Dynamics(
            blocks["A"], gain * d["B"], B_east=gain * d["B_east"], offset=d["offset"], **sides
        )
        rate, more = d["rate"] * (1 + p["rate"]), 1 + p["penalties"]
        finite = jnp.where(d["penalty"] < jnp.inf, d["penalty"], 0)
        bounds = jg.Bounds(
            u_min=0,
            u_max=d["u_max"],
            du_min=-rate,
            du_max=rate,
            x_min=jnp.concatenate([d["x_min"], d["x_min"][-1:]]) + p["margin"],
            x_max=d["x_max"],
            x_penalty=d["penalty"] + finite * p["penalties"],
            x_l1_penalty=d["l1"] * more,
        )
        use = d["use"].reshape(1, N, 1, 1)
        supply = jg.Outputs(
            [[0]], D=use, sum_over=("rows", "columns"), y_max=d["supply"] + p["supply"]
        )
        cost = jg.Cost(d["Q"] * (1 + p["weights"]), d["R"], r=d["r"], u_ref=d["u_ref"])
        sizes = {"grid": (K, N), "horizon": STEPS + T}
        return jg.GridLQ(dynamics, cost, bounds=bounds, outputs=supply, **sizes)

    model, plant = (problem(1 + p["gain"] - k * d["mismatch"]) for k in (0, 1))
    run = jg.simulate(
        jg.MPC(model.window(0, T), solver=solver, throw=False),
        d["x0"] + p["start"],
        STEPS,
        plant=plant.step,
        schedule=lambda t: model.window(t, T),
        u_previous=d["u_previous"],
    )
    score = jnp.sum(d["r"][:STEPS] * run.u) + jnp.sum(run.x**2)
    return score, jnp.all(run.result == jg.RESULTS.successful)


def judge(dtype: type, solver: jg.Solver | None = None) -> Callable[[Draw], str]:
    """The verdict is "failed" if a step did, or "NaN". A gradient that is not is "finite" in
    float32. In float64 it is "right", "wrong", or "no derivative" if the two sides differ.
    """
    program = jax.jit(jax.value_and_grad(lambda p, data: _score(p, data, solver), has_aux=True))

    def verdict(drawn: Draw) -> str:
        def at(parameters: np.ndarray) -> Any:
            with jax.enable_x64(dtype == np.float64):
                given = jax.tree.map(lambda a: a.astype(dtype), (parameters, drawn.data))
                return jax.device_get(program(*given))

        (score, solved), gradient = at(np.zeros(len(PARAMETERS)))
        if not solved or not np.isfinite(gradient).all():
            return "NaN" if solved else "failed"
        if dtype == np.float32:
            return "finite"
        direction, h = np.random.default_rng(0).normal(size=len(PARAMETERS)), 1e-6
        (ahead, first), (behind, second) = (at(k * h * direction)[0] for k in (1, -1))
        ahead, behind = (ahead - score) / h, (score - behind) / h
        allowed = 1e-3 * max(abs(ahead), 1)
        if not (first and second and abs(ahead - behind) < allowed):
            return "no derivative"
        return "right" if abs(gradient @ direction - (ahead + behind) / 2) < allowed else "wrong"

    return verdict
