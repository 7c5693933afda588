"""Ordinary problems at the default settings, and costs that are only semidefinite."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrid as jg
from cases.families import random_blocks
from cases.hard_problems import cheap_control, depots
from cases.random_problems import Shape, draw
from cases.reference import assert_optimal, kkt_solve, member, qp_solve, stack
from cases.verdicts import clarabel_optimum, errors, in_precision, verdict

UNSTABLE, EYE = np.array([[2.0, 1], [0, 2]]), np.eye(2)


@pytest.mark.parametrize(
    ("dtype", "network"),
    [
        (np.float64, False),
        pytest.param(np.float32, False, marks=pytest.mark.slow),
        pytest.param(np.float64, True, marks=pytest.mark.slow),
    ],
)
def test_random_problems(dtype, network):
    found = []
    for seed in range(48):
        problem, x0, _ = draw(
            Shape(1, 3, 12, 3, 2) if network else Shape(2, 4, 12, 3, 2), seed, network
        )
        solution = in_precision(dtype, jg.GridLQ.solve, problem, x0, u_previous=0, throw=False)
        found.append(verdict(problem, x0, solution, clarabel_optimum(problem, x0)))
    assert "wrong" not in found
    assert found.count("unsolved") <= (0 if dtype == np.float64 else 2)


@pytest.mark.parametrize(
    "solver", [jg.Auto(), jg.PCG(jg.Feedback()), jg.PCG(jg.Riccati())], ids=str
)
def test_the_riccati_recursion_is_stable(solver):
    problem = jg.GridLQ(jg.Dynamics(UNSTABLE, EYE), jg.Cost(1, 1), grid=(1, 1), horizon=400)
    solution = problem.solve(1.0, solver=solver)
    assert solution.cost == pytest.approx(6.5457304, abs=1e-7) and solution.steps <= 2


def test_one_cell_with_a_price():
    def solve(R, low):
        cost, bounds = jg.Cost(0.0, R, r=1.0), jg.Bounds(u_min=low, u_max=1.0)
        problem = jg.GridLQ(jg.Dynamics([[1]], [[1]]), cost, grid=(1, 1), horizon=1, bounds=bounds)
        return problem.solve(0.0, throw=False)

    for R in (1e-3, 1e-9, 1e-30, 0.0):
        solution = solve(R, -1.0)
        assert solution.result == jg.RESULTS.successful and solution.u.item() == -1
        assert solution.x[1].item() == pytest.approx(-1, abs=1e-10)
    assert solve(1e-9, -np.inf).u.item() == pytest.approx(-1e9)
    assert solve(0.0, -np.inf).result == jg.RESULTS.unbounded


def test_a_heavy_weight_in_float32(float32):
    dynamics = jg.Dynamics([[1, 0.1], [0, 1]], [[0.005], [0.1]])
    bounds = jg.Bounds(u_min=-1, u_max=1)
    problem = jg.GridLQ(dynamics, jg.Cost([1e6, 1], 0.1), grid=(1, 1), horizon=24, bounds=bounds)
    assert problem.solve([1, 0]).cost == pytest.approx(4072160.8, rel=1e-5)


def test_a_plan_that_has_to_run_away_is_not_taken_for_an_impossible_one(float32):
    # After its pinned state, the bounded inputs cannot keep x from growing 500-fold.
    problem, x0, _ = draw(Shape(1, 1, 30, 4, 2), 20191)
    assert problem.solve(x0).cost == pytest.approx(clarabel_optimum(problem, x0).cost, rel=1e-3)


@pytest.mark.slow
def test_huge_unweighted_states_do_not_loosen_stationarity(float32):
    problem, x0, _ = draw(Shape(4, 5, 15, 3, 2), 20568)
    solution = jax.device_get(problem.solve(x0, throw=False))
    assert solution.result != jg.RESULTS.successful or errors(problem, x0, solution)[1] < 3e-6
    assert solution.cost == pytest.approx(kkt_solve(problem, x0)[3], rel=1e-5)


def test_semidefinite_costs_without_bounds():
    base, x0 = cheap_control(3, 3, 6, gain=0.8)
    rank_one, nothing = np.ones((2, 2)), np.zeros((2, 2))

    def solve(Q, R, S=(0, 0), q=0.0, r=(0, 0), B=base.dynamics.B):
        cost = jg.Cost(Q * np.eye(3), R, S=np.outer([1.0, 0, 0], S), q=q, r=np.array(r, float))
        problem = base.replace(dynamics=jg.Dynamics(**vars(base.dynamics) | {"B": B}), cost=cost)
        return problem.solve(x0, throw=False), problem

    for case in [(1, nothing), (1, rank_one, (0.5, 0.5)), (1, np.diag([0, 1e20]), (0, 1e9))]:
        solution, problem = solve(*case)
        assert solution.result == jg.RESULTS.successful
        np.testing.assert_allclose(solution.x, kkt_solve(problem, x0)[0], atol=1e-8)
    # With two equal inputs the optimum is not unique, and a price on one of them has no limit.
    twins = base.dynamics.B.at[..., 1].set(base.dynamics.B[..., 0])
    solution, problem = solve(1, nothing, r=(1, 1), B=twins)
    assert solution.result == jg.RESULTS.successful
    assert solution.cost == pytest.approx(qp_solve(problem, x0)[2], rel=1e-8)
    for solution, _ in [solve(1, nothing, r=(1, 0), B=twins), solve(0, rank_one, q=1.0)]:
        assert solution.result == jg.RESULTS.unbounded and solution.steps < 100
    for case in [(1, rank_one, (0.5, -0.5)), (1, np.diag([1, -1e-6])), (1, rank_one - EYE)]:
        assert solve(*case)[0].result == jg.RESULTS.nonconvex


@pytest.mark.slow
def test_a_linear_program_and_its_gradient():
    problem, x0 = depots(4, 3, 10, R=0.0)
    direction = np.random.default_rng(0).normal(size=problem.dynamics.offset.shape)

    def along(step):
        offset = problem.dynamics.offset + step * direction
        return eqx.tree_at(lambda p: p.dynamics.offset, problem, offset)

    def stock(step):
        solution = along(step).solve(x0)
        return jnp.sum(solution.x[..., 0]), solution.cost

    (_, cost), slope = jax.jit(jax.value_and_grad(stock, has_aux=True))(0.0)
    assert cost == pytest.approx(qp_solve(problem, x0)[2], rel=1e-9)
    high, low = (np.sum(qp_solve(along(step), x0)[0][..., 0]) for step in (1e-5, -1e-5))
    assert slope == pytest.approx((high - low) / 2e-5, rel=1e-5)


@pytest.mark.slow
def test_a_batch_in_which_some_members_need_the_direct_method():
    cases = [cheap_control(4, 5, 15, 3), cheap_control(4, 5, 15, gain=0.1, coupling=0.001)]
    cases.append(cheap_control(4, 5, 15, 1, 1.1, 0.25))
    batch = jax.vmap(lambda p, x: p.solve(x, horizon=14))(*stack(*cases))
    for index, case in enumerate(cases):
        assert_optimal(member(batch, index), *case, 14, tolerance=1e-6)


@pytest.mark.slow
def test_a_controller_falls_back_only_in_the_steps_that_need_it():
    hard, easy = (random_blocks(6, 5, 40, 3, 1, *sizes) for sizes in [(0.9, 0.25), (0.1, 0.001)])
    mpc, x = jg.MPC(hard, throw=False), jnp.ones((6, 5, 3))
    _, state, plan = mpc.step(x, mpc.init())
    assert_optimal(plan, hard, x)
    # The direct method would take one or two steps.
    alone = easy.solve(x, solver=jg.PCG(jg.Feedback())).steps
    assert mpc.step(x, state, easy)[2].steps >= alone > 2
    _, state, lost = mpc.step(1e300 * x, state)
    assert lost.result == jg.RESULTS.nonfinite and state._factors.method == 0


def test_no_message_tells_a_user_of_the_default_solver_to_use_it():
    names = "max_steps_reached stagnated nonfinite nonconvex infeasible unbounded"
    assert not any("Auto" in jg.RESULTS[getattr(jg.RESULTS, name)] for name in names.split())
    assert "positive definite R" in jg.RESULTS[jg.RESULTS.nonconvex]
