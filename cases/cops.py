"""The optimal control problems of COPS 3.0 (Dolan, More and Munson, 2004), with its starts.

All take trapezoidal steps, and hold each input over its step, where COPS has one at each node. So
the optima differ a little from the published ones. Time is scaled to run from 0 to 1. Each formula
takes `jax.numpy` or `casadi`.
"""

from collections.abc import Callable
from typing import NamedTuple

import casadi
import jax.numpy as jnp
import numpy as np

import jaxgrid as jg

INF, PI, FREE = np.inf, np.pi, np.nan


class Cops(NamedTuple):
    slope: Callable
    x0: list
    end: list
    x_box: tuple
    u_box: tuple
    start: Callable  # the states and the inputs, from the scaled time
    prices: list | None  # of the final states; without them, the cost is the final time
    free_time: bool
    published: float


def _chain(xp, x, u):
    """Its height, potential energy and length."""
    stretch = xp.sqrt(1 + u[0] ** 2)
    return [u[0], x[0] * stretch, stretch]


def _chain_start(s):
    height, slope = 1 + s * (4 * s - 2), 8 * s - 2
    return [height, height * slope, slope], [slope]


def _arm(xp, x, u):
    """Its length and two angles, and then their rates."""
    inertia = ((5 - x[0]) ** 3 + x[0] ** 3) / 3
    return [x[3], x[4], x[5], u[0] / 5, u[1] / (inertia * xp.sin(x[2]) ** 2), u[2] / inertia]


def _particle(xp, x, u):
    return [x[2], x[3], 100 * xp.cos(u[0]), 100 * xp.sin(u[0])]


def _rocket(xp, x, u):
    """Height, speed and mass."""
    drag = 310 * x[1] ** 2 * xp.exp(-500 * (x[0] - 1))
    return [x[1], (u[0] - drag) / x[2] - 1 / x[0] ** 2, -2 * u[0]]


def _glider(xp, x, u):
    """Range and height, and then their rates, through a thermal. The input is the lift."""
    r = (x[0] / 100 - 2.5) ** 2
    climb = x[3] - 2.5 * (1 - r) * xp.exp(-r)
    force = 0.5 * 1.13 * 14 / 100 * xp.sqrt(x[2] ** 2 + climb**2)
    lift, drag = force * u[0], force * (0.034 + 0.069662 * u[0] ** 2)
    return [x[2], x[3], -lift * climb - drag * x[2], lift * x[2] - drag * climb - 9.81]


def _catalyst(xp, x, u):
    exchange = u[0] * (10 * x[1] - x[0])
    return [exchange, -exchange - (1 - u[0]) * x[1]]


COPS = {
    "hanging chain": Cops(
        _chain, [1, 0, 0], [3, FREE, 4], (-INF, INF), ([-INF], [INF]), _chain_start,
        [0, 1, 0], False, 5.0686,
    ),
    "robot arm": Cops(
        _arm, [4.5, 0, PI / 4, 0, 0, 0], [4.5, 2 * PI / 3, PI / 4, 0, 0, 0],
        ([0, -PI, 0, -INF, -INF, -INF], [5, PI, PI, INF, INF, INF]), ([-1] * 3, [1] * 3),
        lambda s: ([4.5, 2 * PI / 3 * s**2, PI / 4, 0, 4 * PI / 3 * s, 0], [0, 0, 0]),
        None, True, 9.141,
    ),
    "particle steering": Cops(
        _particle, [0, 0, 0, 0], [FREE, 5, 45, 0], (-INF, INF), ([-PI / 2], [PI / 2]),
        lambda s: ([0, 5 * s, 45 * s, 0], [0]), None, True, 0.55457,
    ),
    "Goddard's rocket": Cops(
        _rocket, [1, 0, 1], [FREE, FREE, 0.6], ([1, 0, 0.6], [INF, INF, 1]), ([0], [3.5]),
        lambda s: ([1, s * (1 - s), 1 - 0.4 * s], [1.75]), [-1, 0, 0], True, -1.01283,
    ),
    "hang glider": Cops(
        _glider, [0, 1000, 13.23, -1.288], [FREE, 900, 13.23, -1.288],
        ([0, -INF, 0, -INF], INF), ([0], [1.4]),
        lambda s: ([13.23 * s, 1000 - 100 * s, 13.23, -1.288], [0.7]), [-1, 0, 0, 0], True, -1248,
    ),
    # COPS subtracts 1 from this cost.
    "catalyst mixing": Cops(
        _catalyst, [1, 0], [FREE, FREE], (-INF, INF), ([0], [1]), lambda s: ([1, 0], [0]),
        [1, 1], False, 1 - 0.048056,
    ),
}  # fmt: skip


def _state_box(case, T):
    fixed, shape = ~np.isnan(end := np.array(case.end, float)), (T + 1, len(case.x0))
    low, high = (np.full(shape, each, float) for each in case.x_box)
    low[T, fixed] = high[T, fixed] = end[fixed]
    return low, high


def _start(case, T):
    s = np.linspace(0, 1, T + 1)
    x, u = (np.stack([each + 0 * s for each in part], 1) for part in case.start(s))
    return x, u[:-1]


def problem_of(case, T):
    """And COPS's start. A free final time is a constant shared input, which starts at 1."""

    def slope(x, u, west, east, north, south, *v):
        return (v[0][0] if v else 1) * jnp.stack(case.slope(jnp, x, u))

    low, high = (each[:, None, None] for each in _state_box(case, T))
    prices, shared = np.array(case.prices or [0] * len(case.x0), float), None
    if case.free_time:
        shared = jg.SharedInputs(size=1, r=float(not case.prices), v_min=0, constant=True)
    problem = jg.GridNLP(
        jg.Implicit(slope, 1 / T, theta=0.5),
        lambda x, u, *v: 0 * u[0],
        final_cost=lambda x: prices @ x,
        grid=(1, 1),
        horizon=T,
        states=len(case.x0),
        inputs=len(case.u_box[0]),
        bounds=jg.Bounds(u_min=case.u_box[0], u_max=case.u_box[1], x_min=low, x_max=high),
        shared=shared,
    )
    x, u = (each[:, None, None] for each in _start(case, T))
    return problem, jg.Guess(x=x, u=u, v=np.ones((1, 1)) if case.free_time else None)


def by_ipopt(case, T):
    """The cost from COPS's start, or NaN if it fails, and the iterations."""
    (x, u), (low, high), time = _start(case, T), _state_box(case, T), casadi.SX.sym("time")
    low[0] = high[0] = case.x0
    X, U = casadi.SX.sym("x", *x.T.shape), casadi.SX.sym("u", *u.T.shape)

    def defect(t):
        slopes = [casadi.vertcat(*case.slope(casadi, X[:, k], U[:, t])) for k in (t, t + 1)]
        return X[:, t + 1] - X[:, t] - time / (2 * T) * sum(slopes)

    cost = casadi.dot(casadi.DM(case.prices), X[:, T]) if case.prices else time
    nlp = {"x": casadi.veccat(X, U, time), "f": cost, "g": casadi.vertcat(*map(defect, range(T)))}
    options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0}
    ipopt = casadi.nlpsol("cops", "ipopt", nlp, {"print_time": False, "ipopt": options})
    least, most = (0, INF) if case.free_time else (1, 1)
    found = ipopt(
        x0=np.r_[x.ravel(), u.ravel(), 1],
        lbx=np.r_[low.ravel(), np.tile(case.u_box[0], T), least],
        ubx=np.r_[high.ravel(), np.tile(case.u_box[1], T), most],
        lbg=0,
        ubg=0,
    )
    return float(found["f"]) if ipopt.stats()["success"] else np.nan, ipopt.stats()["iter_count"]
