"""No datum, however large, makes a wrong plan `successful`."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxgrid as jg
from cases import wide_data
from cases.random_problems import Shape

slow = pytest.mark.slow
BOTH = pytest.mark.parametrize("dtype", [pytest.param(np.float64, marks=slow), np.float32])


@slow
@BOTH
def test_random_problems(dtype):
    solve, found = jax.jit(lambda p, x0: p.solve(x0, throw=False)), collections.Counter()
    for wide in (wide_data.draw(Shape(2, 3, 8, 2, 1), seed) for seed in range(48)):
        found[wide.traits["data"], wide_data.verdict(wide, dtype, solve)] += 1
    assert not [key for key in found if key[1] == "wrong"]
    assert {kind for kind, verdict in found if verdict == "unsolved"} <= {"heavy weights on states"}


@pytest.mark.large
@pytest.mark.parametrize(("seed", "dtype"), [(20312, np.float64), (20058, np.float32)])
def test_a_lone_heavy_weight_and_a_capped_price_excuse_nothing(seed, dtype):
    wide, solve = wide_data.draw(Shape(2, 3, 25, 3, 1), seed), lambda p, x: p.solve(x, throw=False)
    assert wide_data.verdict(wide, dtype, solve) in ("solved", "unsolved")


@pytest.mark.parametrize(
    "kind", ["input", *(pytest.param(k, marks=slow) for k in ("rates", "nonlinear", "shared"))]
)
def test_a_huge_price_forbids_an_input_unless_it_is_needed(kind, float32):
    """The cheapest way to keep x above 0.2, from x0 = 1. From 0, the first input has to be used."""
    sizes, limits = {"grid": (1, 1), "horizon": 4}, {"u_min": 0, "u_max": 2, "x_min": 0.2}

    @jax.jit
    def solve(prices, x0):
        cost, bounds = (
            jg.Cost(0, 0, r=prices.reshape(4, 1, 1, 1)),
            jg.Bounds(**limits, du_max=3 if kind == "rates" else None),
        )
        problem = jg.GridLQ(jg.Dynamics([[0.5]], [[1]]), cost, bounds=bounds, **sizes)
        if kind == "nonlinear":
            problem = jg.GridNLP(
                lambda x, u, *_: x / 2 + u, cost, bounds=bounds, states=1, inputs=1, **sizes
            )
        if kind == "shared":
            shared = jg.SharedInputs([[1]], r=prices[:, None], v_min=0, v_max=2)
            problem = problem.replace(
                dynamics=jg.Dynamics([[0.5]], [[0]]), cost=jg.Cost(0, 1), shared=shared
            )
        plan = problem.solve(x0, u_previous=0)
        fields = (plan.v, plan.v_multiplier) if kind == "shared" else (plan.u, plan.u_multiplier)
        return *map(jnp.ravel, fields), plan.cost

    effect = np.tril(0.5 ** np.subtract.outer(np.arange(4.0), np.arange(4.0)))
    ranges = [(0, 2), (0, 0), (0, 2), (0, 2)]
    best = linprog([1.5, 0, 1.2, 1.9], -effect, 0.5 ** np.arange(1, 5) - 0.2, bounds=ranges)
    for price in (1e3, 1e6, 1e12, 1e20):
        u, multiplier, cost = solve(jnp.array([1.5, price, 1.2, 1.9]), 1.0)
        np.testing.assert_allclose(u, best.x, atol=1e-5)
        assert cost == pytest.approx(best.fun, rel=1e-4)
        assert multiplier[1] == pytest.approx(-price, rel=1e-2)
    u, _, cost = solve(jnp.array([1e4, 1.5, 1.2, 1.9]), 0.0)
    np.testing.assert_allclose(u, [0.2, 0.1, 0.1, 0.1], atol=1e-5)


def turn(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


@pytest.mark.parametrize(
    "layout", ["one cell", *(pytest.param(k, marks=slow) for k in ("linked", "two cells"))]
)
def test_an_ill_conditioned_left_side(layout, float32):
    """An oscillator, multiplied through by E, against a Riccati recursion in float64."""
    T, x0, grid = 100, np.array([1.0, 0]), (1, 1 if layout == "one cell" else 2)
    for condition in (1e2, 1e3, 1e4, 1e5, 2.5e5):
        for angle in (0.4, 0.8, 1.1):
            E = np.float32(turn(0.9) @ np.diag([1, 1 / condition]) @ turn(angle))
            A, B = np.float32(E @ turn(0.1)), np.float32(E @ [[0], [0.1]])
            dynamics, start = (
                jg.Dynamics(A, B, E=E, E_west=0 * E if layout == "linked" else None),
                x0,
            )
            if layout == "two cells":
                dynamics = jg.Dynamics.from_global(A, np.c_[B, 0 * B], E=E, grid=grid)
                start = x0.reshape(1, 2, 1)
            problem = jg.GridLQ(dynamics, jg.Cost(1, 300), grid=grid, horizon=T)
            plan = problem.solve(np.float32(start), throw=False)
            if layout == "two cells" and condition > 1e3 and plan.result != jg.RESULTS.successful:
                continue
            F, G = (np.linalg.solve(E.astype(float), M) for M in (A, B))
            P, gains, x, u = np.eye(2), [], [x0], []
            for _ in range(T):
                gains.insert(0, np.linalg.solve(300 + G.T @ P @ G, G.T @ P @ F))
                P = np.eye(2) + F.T @ P @ (F - G @ gains[0])
            for gain in gains:
                u.append(-gain @ x[-1])
                x.append(F @ x[-1] + G @ u[-1])
            allowed = 1e-2 if layout == "two cells" else 1e-3
            assert plan.result == jg.RESULTS.successful
            np.testing.assert_allclose(plan.u[:, 0, 0], u, atol=allowed * np.abs(u).max())
            if layout != "two cells":
                np.testing.assert_allclose(problem.step(x0, 1.0)[0, 0], F @ x0 + G[:, 0], atol=1e-5)


@slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_budget_that_is_spent_to_within_rounding(dtype):
    def problem(left, least=0):
        spending = jg.Outputs(
            [[0]], D=[[1]], sum_over=("time", "rows", "columns"), y_max=dtype(left)
        )
        dynamics, cost = jg.Dynamics([[0.5]], [[1]], west=[[0.1]]), jg.Cost(1, 0.05, x_ref=1)
        bounds = jg.Bounds(u_min=least, u_max=0.6)
        return jg.GridLQ(dynamics, cost, grid=(2, 2), horizon=6, bounds=bounds, outputs=spending)

    with jax.enable_x64(dtype == np.float64):
        eps = np.finfo(dtype).eps
        for left in (0, -eps / 10, -30 * eps):
            assert np.abs(problem(left).solve(0.3).u).max() < 10 * eps
        assert problem(-1e-2).solve(0.3, throw=False).result == jg.RESULTS.infeasible
        # A limit that is as small, but that the inputs can meet, stays where it is.
        tiny = -(eps**0.65)
        spent = np.asarray(problem(tiny, least=-1).solve(0.3).u, float).sum()
        assert spent == pytest.approx(tiny, rel=0.3, abs=0)
