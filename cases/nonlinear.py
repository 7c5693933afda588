"""Nonlinear families, and IPOPT's answers to them. Each formula takes `jax.numpy` or `casadi`."""

import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxgrid as jg
from cases import reference


def rk4(slope, x, h):
    def ahead(k, share):
        return slope([a + share * h * b for a, b in zip(x, k, strict=True)])

    k = [slope(x)]
    for share in (0.5, 0.5, 1):
        k.append(ahead(k[-1], share))
    return [a + h / 6 * (p + 2 * q + 2 * r + s) for a, p, q, r, s in zip(x, *k, strict=True)]


def _pendulum(xp, x, u, sides, data):
    def slope(x):
        pull = sum(xp.sin(other[0] - x[0]) for other in sides)
        torque = 9.81 * data[0] * xp.sin(x[0]) + 0.5 * pull - 0.1 * x[1] + u[0]
        return [x[1], torque / data[0] ** 2]

    return rk4(slope, [x[0], x[1]], 0.1)


def _upright(xp, x):
    return 10 * (1 - xp.cos(x[0])) + 0.05 * x[1] ** 2


def _epidemic(xp, x, u, sides, data):
    met = 0.6 * x[0] + 0.1 * sum(other[0] for other in sides)
    caught = (1 - x[0] - x[1]) * (1 - xp.exp(-data[0] * met))
    cured = x[0] * (1 - xp.exp(-data[1] - 0.6 * u[0]))
    return [x[0] + caught - cured, x[1] + cured]


def _van_der_pol(xp, x, u, sides, data):
    def slope(x):
        pull = sum(other[0] - x[0] for other in sides)
        return [x[1], data[0] * (1 - x[0] ** 2) * x[1] - x[0] + 0.2 * pull + u[0]]

    return rk4(slope, [x[0], x[1]], 0.2)


def _reactor(xp, x, u, sides, data):
    """A stirred tank with an exothermic reaction, in mol/l, K and minutes (Henson and Seborg)."""

    def slope(x):
        rate = 7.2e10 * xp.exp(-8750 / x[1]) * x[0]
        lost = 2.09 * (x[1] - u[0]) + 0.1 * sum(x[1] - other[1] for other in sides)
        return [data[0] * (1 - x[0]) - rate, data[0] * (350 - x[1]) + 209 * rate - lost]

    return rk4(slope, [x[0], x[1]], 0.05)


def _off_target(xp, x):
    return 100 * (x[0] - 0.5) ** 2 + 0.01 * (x[1] - 350) ** 2


def _tank(xp, x, u, sides, data):
    """Each drains to the east and the south by Torricelli's law, which is NaN below zero."""
    received = 0.4 * data[0] * (xp.sqrt(sides[0][0]) + xp.sqrt(sides[2][0]))
    return [x[0] + received - data[0] * xp.sqrt(x[0]) + 0.2 * u[0]]


def _cart(xp, x, u, sides, data):
    """A unicycle on a spring to its neighbours' places."""
    pull = [0.05 * sum(other[k] - x[k] for other in sides) for k in (0, 1)]
    speed = 0.2 * data[0] * u[0]
    moved = speed * xp.cos(x[2]) + 0.2 * pull[0], speed * xp.sin(x[2]) + 0.2 * pull[1]
    return [x[0] + moved[0], x[1] + moved[1], x[2] + 0.2 * u[1]]


def _parked(xp, x):
    return (x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 + 0.2 * (1 - xp.cos(x[2]))


def _ignition(xp, x, u, sides, data):
    """A front that spreads, on cells that are fine beside its width."""
    return [
        100 * data[0] * sum(s[0] - x[0] for s in sides)
        + 4 * x[0] * (x[0] - 0.3) * (1 - x[0])
        + u[0]
    ]


def _brusselator(xp, x, u, sides, data):
    spread, made = [sum(s[k] - x[k] for s in sides) for k in (0, 1)], x[0] ** 2 * x[1]
    return [
        1 + made - 4 * x[0] + 20 * data[0] * spread[0] - u[0] * x[0],
        3 * x[0] - made + 50 * spread[1],
    ]


class Family(NamedTuple):
    dynamics: Callable
    cost: Callable
    final_cost: Callable
    inputs: int
    data: tuple  # the least and the greatest
    starts: tuple  # likewise
    bounds: dict
    edge: list | None = None
    model: Callable | None = None  # the same from `jg.models`
    implicit: tuple[float, float] | None = None  # dt and theta, if `dynamics` gives dx/dt


FAMILIES = {
    "pendulums": Family(
        _pendulum,
        lambda xp, x, u: _upright(xp, x) + 0.05 * u[0] ** 2,
        lambda xp, x: 5 * _upright(xp, x),
        1,
        ([0.8], [1.2]),
        ([-1, -1], [1, 1]),
        {"u_min": -6, "u_max": 6},
        model=jg.models.pendulums,
    ),
    "epidemic": Family(
        _epidemic,
        lambda xp, x, u: x[0] + 0.15 * u[0] ** 2,
        lambda xp, x: 5 * x[0],
        1,
        ([0.3, 0.1], [0.5, 0.2]),
        ([0, 0], [0.4, 0.2]),
        {"u_min": 0, "u_max": 1},
        model=jg.models.epidemic,
    ),
    "oscillators": Family(
        _van_der_pol,
        lambda xp, x, u: x[0] ** 2 + x[1] ** 2 + u[0] ** 2,
        lambda xp, x: x[0] ** 2 + x[1] ** 2,
        1,
        ([0.5], [2]),
        ([-2, -0.4], [2, 1.5]),
        {"u_min": -1, "u_max": 4, "x_min": [-np.inf, -0.4]},
    ),
    "reactors": Family(
        _reactor,
        lambda xp, x, u: _off_target(xp, x) + 1e-3 * (u[0] - 300) ** 2,
        lambda xp, x: 5 * _off_target(xp, x),
        1,
        ([0.9], [1.1]),
        ([0.3, 325], [0.9, 348]),
        {"u_min": 270, "u_max": 330, "x_max": [np.inf, 353]},
        edge=[0.5, 350],
    ),
    "tanks": Family(
        _tank,
        lambda xp, x, u: (x[0] - 0.1) ** 2 + 0.1 * u[0] ** 2,
        lambda xp, x: 10 * (x[0] - 0.1) ** 2,
        1,
        ([0.1], [0.2]),
        ([0.2], [2]),
        {"u_min": -0.3, "u_max": 0.5, "x_min": 0.15},
        edge=[0.3],
    ),
    "carts": Family(
        _cart,
        lambda xp, x, u: _parked(xp, x) + 0.1 * (u[0] ** 2 + u[1] ** 2),
        lambda xp, x: 10 * _parked(xp, x),
        2,
        ([0.8], [1.2]),
        ([-1, -1, -1.5], [1, 1, 1.5]),
        {"u_min": [-0.5, -1.5], "u_max": [1, 1.5]},
    ),
}


def _outbreak(xp, x, u, sides, data):
    return [after - x[k] for k, after in enumerate(_epidemic(xp, x, u, sides, data))]


# The first has a second root in each step, with negative shares and a lower cost. The others have
# a dt of at least 40 times the explicit limit.
IMPLICIT = {
    "outbreak": FAMILIES["epidemic"]._replace(dynamics=_outbreak, model=None, implicit=(1.0, 0.7)),
    "ignition": Family(
        _ignition,
        lambda xp, x, u: (x[0] - 0.2) ** 2 + 1e-3 * u[0] ** 2,
        lambda xp, x: 5 * (x[0] - 0.2) ** 2,
        1,
        ([0.3], [1]),
        ([0], [1.5]),
        {"u_min": -2, "u_max": 0.5},
        edge=[0.25],
        implicit=(0.25, 1.0),
    ),
    "brusselator": Family(
        _brusselator,
        lambda xp, x, u: (x[0] - 0.9) ** 2 + 1e-2 * u[0] ** 2,
        lambda xp, x: (x[1] - 3) ** 2,
        1,
        ([0.1], [1]),
        ([0.5, 2], [1.5, 4]),
        {"u_min": -1, "u_max": 3, "x_min": [0.0, 0.0]},
        edge=[1.0, 3.0],
        implicit=(0.2, 0.6),
    ),
}


def as_problem(family, data, horizon, **options):
    """A `GridNLP` from the family's own formulas."""

    def dynamics(x, u, *rest):
        return jnp.stack(family.dynamics(jnp, x, u, rest[:4], rest[4]))

    return jg.GridNLP(
        dynamics if family.implicit is None else jg.Implicit(dynamics, *family.implicit),
        lambda x, u, data: family.cost(jnp, x, u),
        final_cost=lambda x, data: family.final_cost(jnp, x),
        grid=data.shape[:2],
        horizon=horizon,
        states=len(family.starts[0]),
        inputs=family.inputs,
        cell_data=data,
        **options,
    )


def as_nonlinear(problem):
    """A `GridLQ` without links, whose blocks all vary with the cell, written as a `GridNLP`."""

    def dynamics(x, u, west, east, north, south, blocks):
        pairs = {"A": x, "B": u, "west": west, "east": east, "north": north, "south": south}
        moved = sum(getattr(blocks, name) @ v for name, v in pairs.items())
        return moved if blocks.offset is None else moved + blocks.offset

    *leading, n, m = problem.dynamics.B.shape
    names = ["cost", "grid", "horizon", "boundary", "bounds", "outputs", "periodic"]
    same = {name: getattr(problem, name) for name in names}
    data = {"forecast" if len(leading) == 3 else "cell_data": problem.dynamics}
    return jg.GridNLP(dynamics, states=n, inputs=m, **data, **same)


def draw(name, grid, horizon, seed, bounded=True):
    """A problem and a start. Without bounds it keeps their arrays, so one program solves both."""
    family, rng = (FAMILIES | IMPLICIT)[name], np.random.default_rng([seed, *grid])
    x0, data = (rng.uniform(*ends, (*grid, len(ends[0]))) for ends in (family.starts, family.data))
    limits = {
        key: np.where(bounded, value, -np.inf if key.endswith("min") else np.inf)
        for key, value in family.bounds.items()
    }
    if family.model is not None:
        problem = family.model(*grid, horizon, key=jax.random.key(seed))
        return problem.replace(bounds=jg.Bounds(**limits)), x0
    edges = dict.fromkeys(reference.SIDES, family.edge)
    options = {"bounds": jg.Bounds(**limits), "boundary": jg.Boundary(**edges)}
    return as_problem(family, data, horizon, **options), x0


class Answer(NamedTuple):
    solved: bool
    x: np.ndarray
    u: np.ndarray
    cost: float
    seconds: float
    iterations: int


def _linear_part(problem, x0, **rates):
    """The bounds, the outputs and a `jg.Cost`, as the linear tests assemble them."""
    n, m = problem.states, problem.inputs
    names = ["grid", "horizon", "boundary", "bounds", "outputs", "periodic"]
    cost = problem.cost if isinstance(problem.cost, jg.Cost) else jg.Cost(0, 0)
    dynamics = jg.Dynamics(np.zeros((n, n)), np.zeros((n, m)))
    linear = jg.GridLQ(dynamics, cost, **{name: getattr(problem, name) for name in names})
    return reference.assemble(linear, x0, **rates)


def _sparse(matrix):
    return casadi.DM(sp.csc_matrix(matrix).sorted_indices())


class Ipopt:
    """For problems that differ from this one only in x0, `cell_data`, and their bounds' values."""

    def __init__(self, family, problem, tolerance=1e-10, **rates):
        self.family, self.rates, self.tolerance = family, rates, tolerance
        qp = _linear_part(problem, 0, **rates)
        (K, N), T, n = problem.grid, problem.horizon, problem.states
        w, data = casadi.SX.sym("w", len(qp.g)), casadi.SX.sym("p", K * N, len(family.data[0]))
        X, U = qp.split(np.arange(len(qp.g)))
        # The functions get x0 as data, since they may have no slope there.
        first = casadi.SX.sym("x0", X[0].size)
        seen = casadi.vertcat(first, w[X[0].size :])
        x, u = (
            [seen[places[..., k].ravel().tolist()] for k in range(places.shape[-1])]
            for places in (X[:-1], U)
        )

        def beside(side, times=np.s_[:-1]):
            edge = getattr(problem.boundary, side)
            edge = np.broadcast_to(0.0 if edge is None else edge, n)
            step = reference.SIDES[side]
            there = np.indices((K, N)) + np.reshape(step, (2, 1, 1))
            inside = np.all((there >= 0) & (there < [[[K]], [[N]]]), 0)
            inside |= problem.periodic[abs(step[1])]
            places = X[times, there[0] % K, there[1] % N]
            places = np.where(inside[..., None], places, len(qp.g) + np.arange(n))
            known = casadi.vertcat(seen, casadi.DM(np.array(edge)))
            return [known[places[..., k].ravel().tolist()] for k in range(n)]

        columns = [casadi.repmat(data[:, k], T) for k in range(data.shape[1])]
        moved = family.dynamics(casadi, x, u, list(map(beside, reference.SIDES)), columns)
        if family.implicit is not None:
            (dt, theta), later = (
                family.implicit,
                [seen[X[1:, ..., k].ravel().tolist()] for k in range(n)],
            )
            sides = [beside(side, np.s_[1:]) for side in reference.SIDES]
            slopes = zip(x, moved, family.dynamics(casadi, later, u, sides, columns), strict=True)
            moved = [a + dt * (1 - theta) * b + dt * theta * c for a, b, c in slopes]
        defects = casadi.vec(casadi.horzcat(*moved).T) - w[X[1:].ravel().tolist()]
        last = [w[X[-1, ..., k].ravel().tolist()] for k in range(n)]
        cost = casadi.sum1(family.final_cost(casadi, last))
        cost += (
            0.5 * casadi.dot(w, _sparse(qp.H) @ w)
            + casadi.dot(casadi.DM(qp.g), w)
            + float(qp.constant)
        )
        if not isinstance(problem.cost, jg.Cost):
            cost += casadi.sum1(family.cost(casadi, x, u))
        # A soft bound has a slack; other rows than those of x and u are further constraints.
        self.rows = np.flatnonzero((np.arange(len(qp.h)) >= len(qp.g)) | np.isfinite(qp.penalty))
        soft = np.isfinite(qp.penalty[self.rows])
        slack = casadi.SX.sym("s", int(soft.sum()))
        rows = _sparse(qp.G[self.rows]) @ w + casadi.DM(qp.h[self.rows])
        if soft.any():
            rows -= _sparse(sp.eye_array(len(soft), format="csc")[:, soft]) @ slack
            cost += 0.5 * casadi.dot(casadi.DM(qp.penalty[self.rows][soft]), slack**2)
        self.program = {
            "x": casadi.vertcat(w, slack),
            "p": casadi.vertcat(casadi.vec(data.T), first),
            "f": cost,
            "g": casadi.vertcat(defects, rows),
        }
        self.smooth = casadi.Function("smooth", [w, self.program["p"]], [defects])

    @functools.cached_property
    def solver(self):
        options = {"print_level": 0, "sb": "yes", "tol": self.tolerance, "bound_relax_factor": 0}
        options = {"ipopt": options, "print_time": False, "show_eval_warnings": False}
        options["calc_lam_p"] = False
        return casadi.nlpsol("ipopt", "ipopt", self.program, options)

    @staticmethod
    def _data(problem, x0):
        leaves = [
            np.reshape(leaf, (*problem.grid, -1)) for leaf in jax.tree.leaves(problem.cell_data)
        ]
        x0 = np.broadcast_to(x0, (*problem.grid, problem.states))
        return np.concatenate([np.concatenate(leaves, -1), x0], None)

    def __call__(self, problem, x0, guess=None):
        """From `guess`, or else from x0 held throughout and inputs of zero."""
        qp, solver = _linear_part(problem, x0, **self.rates), self.solver
        size, slacks = len(qp.g), self.program["x"].numel() - len(qp.g)
        hard = ~np.isfinite(qp.penalty[:size])
        low, high = (
            np.where(hard, qp.lower[:size], -np.inf),
            np.where(hard, qp.upper[:size], np.inf),
        )
        x0 = np.broadcast_to(x0, qp.x_shape)
        low[: x0[0].size] = high[: x0[0].size] = x0[0].ravel()
        first = (x0, np.zeros(qp.u_shape)) if guess is None else (guess.x, guess.u)
        zeros, start = np.zeros(x0[1:].size), time.perf_counter()
        found = solver(
            x0=np.concatenate([*first, np.zeros(slacks)], None),
            p=self._data(problem, x0[0]),
            lbx=np.r_[low, np.full(slacks, -np.inf)],
            ubx=np.r_[high, np.full(slacks, np.inf)],
            lbg=np.r_[zeros, qp.lower[self.rows]],
            ubg=np.r_[zeros, qp.upper[self.rows]],
        )
        seconds, stats = time.perf_counter() - start, solver.stats()
        plan = qp.split(found["x"].full().ravel()[:size])
        return Answer(stats["success"], *plan, float(found["f"]), seconds, stats["iter_count"])

    @functools.cached_property
    def _conditions(self):
        w, p = self.program["x"], self.program["p"]
        costate = casadi.SX.sym("costate", self.smooth.numel_out(0))
        cost, defects = self.program["f"], self.program["g"][: costate.numel()]
        slope = casadi.gradient(cost + casadi.dot(costate, defects), w)
        terms = casadi.fabs(casadi.jacobian(defects, w)).T @ casadi.fabs(costate)
        return casadi.Function("conditions", [w, p, costate], [cost, defects, slope, terms])

    def errors(self, problem, x0, solution):
        """The relative errors in constraints, stationarity and cost, with hard bounds alone."""
        qp, solution = _linear_part(problem, x0), jax.device_get(solution)
        w = np.concatenate([solution.x, solution.u], None, dtype=float)
        costate, first = np.ravel(solution.costate).astype(float), solution.x[0].size
        cost, defects, slope, terms = map(
            lambda value: value.full().ravel(),
            self._conditions(w, self._data(problem, x0), costate[first:]),
        )
        parts = [(solution.x_multiplier, solution.x), (solution.u_multiplier, solution.u)]
        y = np.concatenate([0 * like if y is None else y for y, like in parts], None)
        off = w - np.where(
            y > 0, qp.upper, np.where(y < 0, qp.lower, np.clip(w, qp.lower, qp.upper))
        )
        off[:first] = np.ravel(solution.x[0] - x0)
        return (
            max(np.abs(defects).max(), np.abs(off).max()) / np.abs(solution.x).max(),
            # An input in small units has terms that are far larger than the costate.
            (np.abs(slope + y) / np.fmax(terms, np.abs(costate).max()))[first:].max(),
            abs(cost[0] - solution.cost) / abs(cost[0]),
        )
