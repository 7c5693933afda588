"""Derivatives against a dense reference, and the cases that trip up other solvers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrid as jg
from cases.dense import dense_solve
from cases.reference import (
    assert_trees_close,
    kkt_solve,
    member,
    plain_problem,
    random_problem,
    stack,
)

ITERATIVE = jg.PCG(jg.TimeLine())


def outputs(solver):
    def solve(problem, x0):
        solution = problem.solve(x0, solver=solver)
        return solution.x, solution.u, solution.costate, solution.cost

    return solve


def loss_of(solve):
    return lambda inputs: sum(jnp.sum(jnp.sin(field)) for field in solve(*inputs))


def direction_like(tree):
    rng = np.random.default_rng(1)
    return jax.tree.map(lambda leaf: rng.standard_normal(leaf.shape), tree)


@pytest.mark.parametrize(
    ("solver", "varying"), [(jg.Auto(), False), (jg.PCG(jg.NestedJacobi()), True)], ids=str
)
def test_every_leaf_in_reverse(solver, varying):
    inputs = random_problem(0, varying=varying)
    got, expected = (jax.jit(jax.grad(loss_of(f)))(inputs) for f in (outputs(solver), dense_solve))
    assert_trees_close(got, expected, 1e-8)
    np.testing.assert_array_equal(got[0].cost.Q, np.swapaxes(got[0].cost.Q, -1, -2))


@pytest.mark.slow
def test_forward_and_second_order():
    inputs = random_problem(1, 2, 3, 3)
    direction = direction_like(inputs)

    def along(solve):
        def both(inputs):
            return solve(*inputs), jax.grad(loss_of(solve))(inputs)

        return jax.jit(lambda a, b: jax.jvp(both, (a,), (b,))[1])(inputs, direction)

    assert_trees_close(along(outputs(jg.PCG(jg.Feedback()))), along(dense_solve), 1e-7)


def riccati_gain(problem):
    basis = np.eye(24).reshape(24, 3, 4, 2)
    columns = [kkt_solve(problem, x0) for x0 in basis]
    gain = np.stack([found[1][0] for found in columns], -1).reshape(3, 4, 1, 3, 4, 2)
    return gain, np.stack([found[2][0] for found in columns], -1).reshape(3, 4, 2, 3, 4, 2)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_the_gain_at_rest_and_from_an_exact_guess(jacobian):
    problem, x0 = plain_problem()
    guess = jg.Solution(*kkt_solve(problem, x0), jg.RESULTS.successful, 0, 0)

    def first_input(x):
        solution = problem.solve(x, solver=ITERATIVE, guess=guess)
        return solution.u[0], solution.steps

    slope = jax.jit(jacobian(first_input, has_aux=True))
    for x in (0 * x0, x0):
        gain, steps = slope(x)
        assert steps == 0
        assert_trees_close(gain, riccati_gain(problem)[0], 1e-8)


def test_the_cost_needs_no_second_solve_until_its_hessian():
    problem, x0 = plain_problem()

    def cost(x):
        return problem.solve(x, solver=ITERATIVE).cost

    def loops(function):
        return jax.jit(function).lower(x0).as_text().count("stablehlo.while")

    assert loops(jax.value_and_grad(cost)) == loops(cost)
    assert_trees_close(jax.jit(jax.hessian(cost))(x0), riccati_gain(problem)[1], 1e-8)


def test_reverse_over_reverse_when_only_x0_varies():
    problem, x0 = plain_problem()

    def effort(x):
        return jnp.sum(problem.solve(x, solver=ITERATIVE, throw=False).u[0] ** 2) / 2

    gain = riccati_gain(problem)[0].reshape(12, 24)
    hessian = jax.jit(jax.jacrev(jax.grad(effort)))(x0)
    assert_trees_close(hessian.reshape(24, 24), gain.T @ gain, 1e-8)


def test_a_tiny_loss_in_float32_ignores_atol(float32):
    problem, x0 = plain_problem()
    solver = jg.PCG(jg.Feedback(), atol=1e-6)

    @eqx.filter_jit
    @eqx.filter_grad
    def gradient(problem, scale):
        return scale * jnp.sum(problem.solve(x0, solver=solver).u ** 2)

    expected = jax.tree.map(lambda a: 1e-13 * a, gradient(problem, jnp.float32(1)))
    assert_trees_close(gradient(problem, jnp.float32(1e-13)), expected, 1e-4)


@pytest.mark.slow
def test_a_checkpointed_scan_of_warm_starts_has_the_cold_gradient():
    problem, x0 = random_problem(0, varying=False)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(problem.solve, x0))

    def loss(problem, warm):
        @jax.checkpoint
        def step(carry, _):
            x, guess = carry
            if not warm:
                return (dense_solve(problem, x)[0][1], guess), None
            solution = problem.solve(x, solver=ITERATIVE, guess=guess)
            return (solution.x[1], solution), None

        return jnp.sum(jax.lax.scan(step, (x0, blank), length=3)[0][0] ** 2)

    gradient = jax.jit(jax.grad(loss), static_argnums=1)
    assert_trees_close(gradient(problem, True), gradient(problem, False), 1e-8)


def test_an_unused_member_contributes_zero_and_a_failed_one_nan():
    good, x0 = plain_problem()
    bad = eqx.tree_at(lambda p: p.dynamics.A, good, good.dynamics.A.at[0, 0].set(np.nan))

    @jax.jit
    @jax.grad
    def gradient(inputs, index):
        batch = jax.vmap(lambda p, x: p.solve(x, solver=ITERATIVE, throw=False))(*inputs)
        return jnp.sum(batch.u[index, 0] ** 2) + batch.cost[index]

    inputs = stack((good, x0), (bad, x0), (good, x0 * np.nan), (good, -x0))
    found = gradient(inputs, 0)
    assert all(np.all(np.isfinite(a[0])) and np.any(a[0]) for a in jax.tree.leaves(found))
    assert not any(np.any(a[1:]) for a in jax.tree.leaves(found))
    assert all(np.all(np.isnan(a)) for a in jax.tree.leaves(member(gradient(inputs, 1), 1)))


@pytest.mark.slow
def test_a_derivative_solve_that_runs_out_of_steps():
    problem, x0 = plain_problem()
    solver = jg.PCG(jg.TimeLine(), max_steps=2)

    def effort(x, throw):
        return jnp.sum(problem.solve(x, solver=solver, throw=throw).u)

    # At rest the solve itself takes no step, so only the derivative's can fail.
    value, gradient = jax.jit(jax.value_and_grad(effort), static_argnums=1)(0 * x0, False)
    assert value == 0 and np.isnan(gradient).all()
    with pytest.raises(Exception, match=r"In a derivative solve: .*max_steps"):
        jax.jit(jax.grad(effort), static_argnums=1)(0 * x0, True).block_until_ready()
    tangent = jax.jit(lambda x: jax.jvp(lambda x: effort(x, False), (x,), (x0,))[1])
    assert np.isnan(tangent(0 * x0)) and np.isnan(tangent(x0))


@pytest.mark.slow
def test_an_optimum_or_a_multiplier_that_is_not_unique():
    """Two like pumps fill a tank to its least level, at one price."""

    def plan(least):
        bounds = jg.Bounds(u_min=0, u_max=1, x_min=least)
        tank = jg.Dynamics([[1.0]], [[1.0, 1.0]])
        problem = jg.GridLQ(tank, jg.Cost(0, 0, r=3.0), grid=(1, 1), horizon=1, bounds=bounds)
        found = problem.solve(0.0)
        return jnp.array([found.u.sum(), found.u[0, 0, 0, 0], found.x_multiplier.sum()])

    for jacobian in (jax.jacrev, jax.jacfwd):
        total, first, price = jacobian(plan)(np.float64(0.8))
        assert total == pytest.approx(1) and 0 <= first <= 1 and price == pytest.approx(0, abs=1e-9)
        # With both pumps full on, the level can only fall.
        assert np.abs(jacobian(plan)(np.float64(2.0))).max() < 1.001
