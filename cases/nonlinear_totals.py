"""Nonlinear problems with totals, shared inputs, nonlinear outputs and flows; and IPOPT's answers.

Each formula takes `jax.numpy` or `casadi`, and a `Cell`. IPOPT's problem is built cell by cell.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi
import jax.numpy as jnp
import numpy as np

import jaxgrid as jg
from cases.reference import SIDES

CELLS = ("rows", "columns")


class Cell(NamedTuple):
    x: Any
    u: Any
    sides: tuple  # the states to the west, east, north and south
    inputs: tuple  # and their inputs
    data: Any
    v: Any


class Limit(NamedTuple):
    """An output with one row. Its `terms` are those that `Outputs` takes."""

    formula: Callable
    terms: dict
    sum_over: tuple[str, ...] = ()
    inputs: bool = True
    linear: dict | None = None  # the same formula, as the blocks of an `Outputs`


class Kind(NamedTuple):
    dynamics: Callable
    cost: Callable
    starts: tuple  # the least and the greatest
    bounds: dict
    limits: Callable[[np.random.Generator, int, int], list[Limit]]  # from the cells and T
    shared: dict | None = None
    neighbour_inputs: bool = False


def _infected(xp, c):
    caught = (1 - c.x[0] - c.x[1]) * (
        1 - xp.exp(-0.4 * c.data[0] * (0.6 * c.x[0] + 0.1 * sum(s[0] for s in c.sides)))
    )
    cured = c.x[0] * (1 - xp.exp(-0.15 - 0.6 * c.u[0]))
    return [c.x[0] + caught - cured, c.x[1] + cured]


def _supplies(rng, cells, T):
    doses, supply = {"C": [[0.0, 0.0]], "D": [[1.0]]}, rng.uniform(0.1, 0.5) * cells
    return [
        Limit(lambda xp, c: c.u[0], {"y_max": supply}, CELLS, linear=doses),
        Limit(
            lambda xp, c: c.u[0],
            {"y_max": rng.uniform(0.4, 1) * T * supply},
            ("time", *CELLS),
            linear=doses,
        ),
    ]


def _driven(xp, c):
    pull = sum(other[0] - c.x[0] for other in c.sides)
    push = c.u[0] - c.data[0] * xp.sin(c.x[0]) - 0.1 * c.x[1] + 0.1 * pull
    return [c.x[0] + 0.3 * c.x[1], c.x[1] + 0.3 * push]


def _powers(rng, cells, T):
    last = np.where(np.arange(T + 1) == T, rng.uniform(0.05, 0.2), np.inf)[:, None, None, None]
    power, heat = rng.uniform(0.2, 0.6), rng.uniform(0.5, 1.5) * cells
    return [
        Limit(lambda xp, c: c.u[0] * c.x[1], {"y_min": -power, "y_max": power}),
        Limit(lambda xp, c: c.x[0] ** 2 + c.x[1] ** 2, {"y_max": last}, inputs=False),
        Limit(lambda xp, c: c.u[0] ** 2, {"y_max": heat}, CELLS),
        Limit(
            lambda xp, c: xp.cos(c.x[0] - c.sides[0][0]),
            {"weight": 0.1, "y_ref": 1.0},
            ("rows",),
            False,
        ),
    ]


def _inflow(xp, c):
    return c.inputs[0][0] * xp.sqrt(c.sides[0][0] + 0.01)


def _basin(xp, c):
    """Its valve lets water out to the east."""
    return [c.x[0] + 0.1 * c.data[0] + 0.3 * (_inflow(xp, c) - c.u[0] * xp.sqrt(c.x[0] + 0.01))]


def _flows(rng, cells, T):
    soft = {"y_max": rng.uniform(0.5, 0.8) * cells, "penalty": 10 ** rng.uniform(0, 2)}
    return [
        Limit(_inflow, {"y_max": rng.uniform(0.3, 0.8)}),
        Limit(lambda xp, c: c.u[0] * xp.sqrt(c.x[0] + 0.01), soft, CELLS),
        Limit(
            lambda xp, c: c.u[0],
            {"y_max": rng.uniform(0.6, 0.9) * T},
            ("time",),
            linear={"C": [[0.0]], "D": [[1.0]]},
        ),
    ]


def _lit(xp, c):
    """A tile under its own lamp, and two that all share."""
    light = c.data[0] * c.v[0] ** 2 + (2 - c.data[0]) * c.v[1] * (1 - 0.2 * c.x[0]) + 0.5 * c.u[0]
    return [c.x[0] + 0.2 * (0.1 * sum(s[0] - c.x[0] for s in c.sides) - c.x[0] ** 4 + light)]


def _lamps(rng, cells, T):
    draw = {"C": [[0.0]], "D": [[1.0]], "V": [[cells, cells]]}
    return [
        Limit(
            lambda xp, c: c.u[0] + c.v[0] + c.v[1],
            {"y_max": rng.uniform(0.6, 1.5) * cells},
            CELLS,
            linear=draw,
        ),
        Limit(lambda xp, c: c.x[0] * c.v[1] + c.u[0] ** 2, {"y_max": rng.uniform(0.3, 0.7)}),
    ]


KINDS = {
    "an epidemic, with supplies": Kind(
        _infected,
        lambda xp, c: c.x[0] + 0.15 * c.u[0] ** 2,
        ([0, 0], [0.4, 0.2]),
        {"u_min": 0, "u_max": 1},
        _supplies,
    ),
    "pendulums, with limits on power and a terminal set": Kind(
        _driven,
        lambda xp, c: 0.1 * c.x[0] ** 2 + 0.1 * c.u[0] ** 2,
        ([-1, -0.5], [1, 0.5]),
        {"u_min": -3, "u_max": 3},
        _powers,
    ),
    "basins, with flows and rate limits": Kind(
        _basin,
        lambda xp, c: (c.x[0] - 0.5) ** 2 + 0.01 * c.u[0] ** 2,
        ([0.3], [1.5]),
        {"u_min": 0, "u_max": 1, "du_min": -0.4, "du_max": 0.4, "x_min": 0},
        _flows,
        neighbour_inputs=True,
    ),
    "tiles under shared lamps": Kind(
        _lit,
        lambda xp, c: (c.x[0] - 0.9) ** 2 + 0.05 * c.u[0] ** 2 + 0.01 * c.v[0] * c.v[1],
        ([0.2], [0.8]),
        {"u_min": 0, "u_max": 1},
        _lamps,
        {"size": 2, "R": 0.1, "r": 0.05, "v_min": 0.0, "v_max": 1.0},
    ),
}


class Draw(NamedTuple):
    kind: Kind
    limits: list[Limit]
    problem: jg.GridNLP
    x0: np.ndarray


def draw(kind: Kind, grid: tuple[int, int], T: int, seed: int) -> Draw:
    rng = np.random.default_rng([seed, *grid])
    x0 = rng.uniform(*kind.starts, (*grid, len(kind.starts[0])))
    limits = kind.limits(rng, grid[0] * grid[1], T)

    def of_cell(formula: Callable) -> Callable:
        def function(x, u, *rest):
            sides, inputs = zip(*rest[:4], strict=True) if kind.neighbour_inputs else (rest[:4], ())
            return jnp.array(formula(jnp, Cell(x, u, sides, inputs, rest[4], rest[-1]))).reshape(-1)

        return function

    def output(limit: Limit) -> jg.Outputs | jg.NonlinearOutputs:
        options = {"sum_over": limit.sum_over, **limit.terms}
        if limit.linear is not None:
            return jg.Outputs(**limit.linear, **options)
        if limit.inputs:
            return jg.NonlinearOutputs(of_cell(limit.formula), **options)

        def of_states(x, *rest):
            return limit.formula(jnp, Cell(x, None, rest[:4], (), rest[4], None))[None]

        return jg.NonlinearOutputs(of_states, inputs=False, **options)

    problem = jg.GridNLP(
        of_cell(kind.dynamics),
        lambda x, u, *rest: kind.cost(jnp, Cell(x, u, (), (), rest[0], rest[-1])),
        grid=grid,
        horizon=T,
        states=x0.shape[-1],
        inputs=1,
        cell_data=rng.uniform(0.7, 1.3, (*grid, 1)),
        bounds=jg.Bounds(**kind.bounds),
        outputs=tuple(map(output, limits)),
        shared=kind.shared and jg.SharedInputs(**kind.shared),
        neighbour_inputs=kind.neighbour_inputs,
    )
    return Draw(kind, limits, problem, x0)


def _symbols(name: str, *shape: int) -> np.ndarray:
    return np.array(casadi.SX.sym(name, int(np.prod(shape))).elements(), object).reshape(shape)


def _program(drawn: Draw) -> tuple[Any, Any, list[tuple]]:
    """The variables x[1:], u and v; the cost; and rows (expression, least, greatest)."""
    (kind, limits, problem, x0), shared = drawn, drawn.kind.shared or {"size": 0}
    (K, N), T, data = problem.grid, problem.horizon, np.asarray(problem.cell_data)
    x = np.concatenate([x0[None], _symbols("x", T, *x0.shape)])
    u, v = _symbols("u", T, K, N, 1), _symbols("v", T, shared["size"])
    wide = [np.pad(a, [(0, 0), (1, 1), (1, 1), (0, 0)]) for a in (x, np.concatenate([u, u[:1]]))]

    def over_cells(formula: Callable, count: int) -> np.ndarray:
        def at(t: int, i: int, j: int) -> Any:
            beside = [[a[t, 1 + i + di, 1 + j + dj] for di, dj in SIDES.values()] for a in wide]
            own = (a[t, 1 + i, 1 + j] for a in wide)
            return formula(casadi, Cell(*own, *beside, data[i, j], v[min(t, T - 1)]))

        values = [at(*place) for place in np.ndindex(count, K, N)]
        found = np.empty(
            (len(values), len(values[0]) if isinstance(values[0], list) else 1), object
        )
        for row, value in zip(found, values, strict=True):
            for k, entry in enumerate(value if isinstance(value, list) else [value]):
                row[k] = entry
        return found.reshape(count, K, N, -1)

    def ends(terms: dict, key: str) -> tuple:
        return terms.get(f"{key}_min", -np.inf), terms.get(f"{key}_max", np.inf)

    cost = over_cells(kind.cost, T).sum()
    cost += sum(shared["R"] / 2 * a**2 + shared["r"] * a for a in v.flat)
    changes = np.concatenate([u[:1], u[1:] - u[:-1]])
    rows = [(over_cells(kind.dynamics, T) - x[1:], 0, 0), (v, *ends(shared, "v"))]
    rows += [(a, *ends(kind.bounds, key)) for key, a in [("x", x[1:]), ("u", u), ("du", changes)]]
    for formula, terms, axes, inputs, _ in limits:
        y = over_cells(formula, T + (not inputs))
        y = y.sum(tuple(1 + k for k, axis in enumerate(CELLS) if axis in axes), keepdims=True)
        first = int(not inputs)
        if "time" in axes:
            y, first = y[first:].sum(0, keepdims=True), 0
        cost += sum(terms.get("weight", 0) / 2 * (a - terms.get("y_ref", 0)) ** 2 for a in y.flat)
        low, high = (np.broadcast_to(end, y.shape)[first:] for end in ends(terms, "y"))
        if "penalty" in terms:
            for a, least, most in zip(y[first:].flat, low.flat, high.flat, strict=True):
                cost += terms["penalty"] / 2 * (a - casadi.fmin(casadi.fmax(a, least), most)) ** 2
        else:
            rows.append((y[first:], low, high))
    return casadi.vertcat(*x[1:].flat, *u.flat, *v.flat), cost, rows


def verdict(drawn: Draw, solution: jg.Solution) -> str:
    """As for the textbook problems. A plan that IPOPT can improve from its own place is wrong."""
    w, cost, rows = _program(drawn)
    low, high = (
        np.concatenate([np.broadcast_to(r[k], r[0].shape) for r in rows], None) for k in (1, 2)
    )
    kept = np.isfinite(low) | np.isfinite(high)
    g = casadi.vertcat(*np.concatenate([row[0] for row in rows], None)[kept])

    def ipopt(start: np.ndarray, **more: float) -> float:
        options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0} | more
        options = {"ipopt": options, "print_time": False, "show_eval_warnings": False}
        solver = casadi.nlpsol("ipopt", "ipopt", {"x": w, "f": cost, "g": g}, options)
        found = solver(x0=start, lbg=low[kept], ubg=high[kept])
        return float(found["f"]) if solver.stats()["success"] else np.nan

    held = np.tile(drawn.x0.ravel(), drawn.problem.horizon)
    theirs = ipopt(np.r_[held, np.full(w.numel() - len(held), 0.1)])
    if solution.result != jg.RESULTS.successful:
        return "both failed" if np.isnan(theirs) else "unsolved"
    plan = np.concatenate(
        [solution.x[1:], solution.u, [] if solution.v is None else solution.v], None
    )
    ours, values = (a.full().ravel() for a in casadi.Function("f", [w], [cost, g])(plan))
    ours, share = ours[0], 1e-6 if solution.x.dtype == np.float64 else 1e-3
    missed = np.abs(values - np.clip(values, low[kept], high[kept])) / np.maximum(np.abs(values), 1)
    if missed.max() > share / 30 or abs(ours - solution.cost) > share * abs(ours):
        return "wrong"
    if abs(ours - theirs) <= share * abs(ours):
        return "same cost"
    if ipopt(
        plan, mu_init=1e-9, slack_bound_push=1e-9, slack_bound_frac=1e-9
    ) < ours - 10 * share * abs(ours):
        return "wrong"
    return "only IPOPT failed" if np.isnan(theirs) else "lower" if ours < theirs else "higher"
