"""Bounded problems against Clarabel and a published answer."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrid as jg
from cases.reference import (
    assemble,
    kkt_solve,
    member,
    plain_problem,
    qp_solve,
    random_problem,
    stack,
)
from jaxgrid._ocp.results import MESSAGES, code_of

INF = np.inf
FEEDBACK = jg.PCG(jg.Feedback())


def bounded(seed=0, u=(-0.8, 0.6), x=(-INF, INF), penalty=INF, sizes=(3, 4, 5, 2, 2)):
    """A random problem whose bounds always have the same shapes."""
    problem, x0 = random_problem(seed, *sizes, varying=False)
    K, N, T, n, m = sizes

    def full(value, *shape):
        return np.broadcast_to(np.asarray(value, float), shape)

    bounds = jg.Bounds(
        u_min=full(u[0], T, K, N, m),
        u_max=full(u[1], m),
        x_min=full(x[0], K, N, n),
        x_max=full(x[1], n),
        x_penalty=full(penalty, n),
    )
    return problem.replace(bounds=bounds), x0


def assert_matches(solution, problem, x0, horizon=None, tolerance=1e-6):
    assert solution.result == jg.RESULTS.successful
    x, u, cost = qp_solve(problem, x0, horizon)
    np.testing.assert_allclose(solution.x[: len(x)], x, atol=tolerance)
    np.testing.assert_allclose(solution.u[: len(u)], u, atol=tolerance)
    np.testing.assert_allclose(solution.cost, cost, rtol=tolerance)


KINDS = {
    "inputs": {},
    "hard states": {"u": (-30, INF), "x": ([-0.5, -INF], [0.7, INF])},
    "soft states": {"x": (-0.3, 0.4), "penalty": [5, 1e4]},
    "hard, soft and ignored": {"u": (-INF, 30), "x": (-0.3, 0.4), "penalty": [INF, 0]},
    "pinned input": {"u": ([0.25, -1], [0.25, 1])},
    "pinned state": {"u": (-INF, INF), "x": ([0.5, -INF], [0.5, INF])},
}


@pytest.mark.parametrize("kind", KINDS)
def test_random_problems_match_clarabel(kind):
    for seed in range(4):
        problem, x0 = bounded(seed, **KINDS[kind], sizes=(5, 7, 5, 2, 2))
        solution = problem.solve(x0, throw=False)
        if qp_solve(problem, x0) is None:
            assert solution.result == jg.RESULTS.infeasible
            continue
        assert_matches(solution, problem, x0)
        qp = assemble(problem, x0)
        w = np.concatenate([solution.x.ravel(), solution.u.ravel()])
        y = np.concatenate([solution.x_multiplier.ravel(), solution.u_multiplier.ravel()])
        gradient = qp.H @ w + qp.g + qp.C.T @ np.ravel(solution.costate) + y
        assert np.abs(gradient).max() <= solution.residual + 1e-11 * np.abs(y).max()
        inputs = np.s_[solution.x.size :]
        assert np.all((qp.lower[inputs] <= w[inputs]) & (w[inputs] <= qp.upper[inputs]))
        assert np.any(y) and np.all(w[y > 0] > qp.upper[y > 0] - 1e-8)


def test_infinite_soft_unreachable_and_crossed_bounds():
    def solve(factor=1, **options):
        problem, x0 = bounded(**options, sizes=(5, 7, 5, 2, 2))
        return problem.solve(factor * x0, throw=False), problem, factor * x0

    solution, problem, x0 = solve(u=(-INF, INF))
    np.testing.assert_allclose(solution.u, kkt_solve(problem, x0)[1], atol=1e-8)
    assert_matches(*solve(1e3, x=(-1, 1), penalty=100), tolerance=1e-5)
    for u in [(-0.1, 0.1), ([-INF, 0], [INF, 0])]:
        unreachable = solve(u=u, x=(-0.01, 0.01))[0]
        assert unreachable.result == jg.RESULTS.infeasible and unreachable.steps < 500
    for options, result, name in [
        ({"u": (1, -1)}, jg.RESULTS.crossed_u_bounds, "u_min"),
        ({"x": ([0, 1], 0.5)}, jg.RESULTS.crossed_x_bounds, "x_min"),
        ({"x": (np.nan, 1)}, jg.RESULTS.nonfinite, "NaN"),
        ({"x": (0, 1), "penalty": -1}, jg.RESULTS.nonconvex, "x_penalty"),
    ]:
        assert solve(**options)[0].result == result and name in MESSAGES["linear"][code_of(result)]


def test_the_mpt3_example():
    problem = jg.GridLQ(
        jg.Dynamics([[1, 1], [0, 1]], [[1], [0.5]]),
        jg.Cost(1, 1),
        grid=(1, 1),
        horizon=4,
        bounds=jg.Bounds(u_min=-1, u_max=1, x_min=-5, x_max=5),
    )
    solution = problem.solve([4, 0])
    np.testing.assert_allclose(solution.u.ravel(), [-1, -1, 0.1393, 0.3361], atol=5e-5)
    assert 2 * solution.cost == pytest.approx(32.4898, abs=5e-5)


@pytest.mark.slow
def test_float32_with_a_traced_horizon_and_warm_starts(float32):
    problem, x0 = plain_problem(bounds=jg.Bounds(u_min=-0.2, u_max=0.1, x_max=0.3, x_penalty=50))
    solve = jax.jit(lambda x, h, guess: problem.solve(x, solver=FEEDBACK, horizon=h, guess=guess))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(problem.solve, x0))
    for horizon in (2, 5):
        cold = solve(x0, horizon, blank)
        assert_matches(cold, problem, x0, horizon, 1e-4)
        assert not np.any(cold.u[horizon:]) and not np.any(cold.x[horizon + 1 :])
    assert solve(x0, 5, cold).steps == 0
    nearby = solve(x0 + 1e-3, 5, cold)
    assert_matches(nearby, problem, x0 + 1e-3, 5, 1e-4)
    assert nearby.steps < cold.steps
    assert solve(0 * x0, 5, cold).cost == 0


def loss(x, u, cost):
    return jnp.sum(jnp.sin(x)) + jnp.sum(jnp.cos(u)) + 0.1 * cost


def finite_difference(inputs, direction, step=1e-5):
    def at(sign):
        return loss(*qp_solve(*jax.tree.map(lambda a, d: a + sign * step * d, inputs, direction)))

    return float(at(1) - at(-1)) / (2 * step)


ACTIVE = [
    {"u": ([-0.8, -INF], [0.6, INF]), "x": ([-0.5, -0.3], [0.7, INF]), "penalty": [INF, 20]},
    {"u": (-0.8, 0.6)},
]


@pytest.mark.slow
def test_reverse_derivatives_in_a_batch_with_an_infeasible_member():
    cases = [bounded(**options) for options in ACTIVE] + [bounded(x=(-0.01, 0.01))]

    def total(inputs, weights):
        batch = jax.vmap(lambda p, x: p.solve(x, solver=FEEDBACK, throw=False))(*inputs)
        solved = batch.result == jg.RESULTS.successful
        terms = jax.vmap(loss)(weights[0] * batch.x, weights[1] * batch.u, weights[2] * batch.cost)
        return jnp.sum(jnp.where(solved, terms, 0)), batch.result

    gradient_of = jax.jit(jax.grad(total, has_aux=True))
    gradient, result = gradient_of(stack(*cases), np.ones(3))
    assert (result == jg.RESULTS.infeasible).tolist() == [False, False, True]
    assert not any(np.any(leaf) for leaf in jax.tree.leaves(member(gradient, 2)))
    parts = [gradient_of(stack(*cases), weights)[0] for weights in np.eye(3)]
    for whole, *terms in zip(*map(jax.tree.leaves, [gradient, *parts]), strict=True):
        np.testing.assert_allclose(whole, sum(terms), atol=1e-8, equal_nan=False)

    rng = np.random.default_rng(0)
    for index in range(2):
        leaves, structure = jax.tree.flatten(jax.device_get(cases[index]))
        for k, slope in enumerate(jax.tree.leaves(member(gradient, index))):
            direction = [np.zeros(leaf.shape) for leaf in leaves]
            direction[k] = rng.standard_normal(leaves[k].shape)
            expected = finite_difference(cases[index], structure.unflatten(direction))
            assert np.sum(slope * direction[k]) == pytest.approx(expected, rel=1e-5, abs=1e-5)


def test_forward_derivatives():
    inputs = bounded(**ACTIVE[0])
    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda leaf: 0.1 * rng.standard_normal(leaf.shape), inputs)

    def solved(problem, x0):
        solution = problem.solve(x0)
        return loss(solution.x, solution.u, solution.cost)

    slope = eqx.filter_jit(jax.jvp)(solved, inputs, direction)[1]
    assert slope == pytest.approx(finite_difference(inputs, direction), rel=1e-5)
