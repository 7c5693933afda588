"""Arrays of well over 4,096 elements, which XLA reduces in other ways than small ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import jaxgrid as jg
from cases.applications import APPLICATIONS
from cases.families import case_1, initial_state
from cases.hard_problems import cheap_control, depots, levels
from cases.reference import assert_optimal
from cases.verdicts import errors
from jaxgrid._linalg.blocks import largest, magnitude

pytestmark = pytest.mark.large
FEEDBACK = jg.PCG(jg.Feedback())


def assert_stationary(problem, x0):
    """The problem is convex, so the optimality conditions prove the plan optimal."""
    solution = problem.solve(x0)
    *residuals, cost = errors(problem, x0, solution)
    assert max(residuals) < 1e-9 and solution.cost == pytest.approx(cost, rel=1e-7)
    return solution


@pytest.mark.parametrize("axis", [None, 0, 1])
def test_the_maximum_sees_a_single_nan(axis):
    data = np.random.default_rng(0).normal(size=(300, 200))
    data[123, 45] = np.nan
    expected = np.nan_to_num(data.max(axis), nan=np.inf)
    np.testing.assert_array_equal(jax.jit(largest, static_argnums=1)(data, axis), expected)
    expected = np.nan_to_num(np.abs(data).max(axis), nan=np.inf)
    np.testing.assert_array_equal(jax.jit(magnitude, static_argnums=1)(data, axis), expected)


def test_a_long_unstable_horizon_that_is_cut():
    dynamics = jg.Dynamics([[2, 1], [0, 2]], np.eye(2), east=0.1 * np.eye(2))
    problem = jg.GridLQ(dynamics, jg.Cost(1, 1), grid=(5, 5), horizon=200)
    solution = problem.solve(1.0, horizon=199)
    assert_optimal(solution, problem, 1.0, 199)
    assert solution.cost == pytest.approx(173.820192, abs=1e-6)


@pytest.mark.parametrize("bounds", [None, jg.Bounds(u_min=-1.0)], ids=["free", "bounded"])
def test_overflow_in_one_cell_is_never_a_success(bounds):
    A, B = np.full((24, 24, 1, 1), 0.5), np.ones((24, 24, 1, 1))
    A[7, 9], B[7, 9] = 1e20, 0
    problem = jg.GridLQ(jg.Dynamics(A, B), jg.Cost(1, 1), grid=(24, 24), horizon=20, bounds=bounds)
    assert problem.solve(1.0, throw=False).result != jg.RESULTS.successful


@pytest.mark.parametrize("variant", ["default", "bounded", "sharded"])
def test_one_nan_in_a_cotangent(variant):
    problem, solver = jg.models.heat(24, 24, 20, key=jax.random.key(0)), FEEDBACK
    if variant == "default":
        solver = jg.Auto()
    elif variant == "bounded":
        problem = problem.replace(bounds=jg.Bounds(u_min=-1.0))
    else:
        problem = problem.shard(jax.make_mesh((2, 1), ("rows", "columns"), (AxisType.Auto,) * 2))
    target = np.zeros((20, 24, 24, 1))
    target[3, 20, 5] = np.nan

    def loss(x0):
        # Raising on several devices at once is not what is tested here.
        solution = problem.solve(x0, solver=solver, throw=variant != "sharded")
        return jnp.linalg.norm(solution.u - target)

    gradient, x0 = jax.jit(jax.grad(loss)), jnp.ones((24, 24, 1))
    if variant == "sharded":
        assert np.isnan(gradient(x0)).all()
    else:
        with pytest.raises(Exception, match="NaN or infinity"):
            gradient(x0).block_until_ready()


def test_steps_do_not_grow_with_the_grid():
    small, large = (p.solve(initial_state(p)).steps for p in map(case_1, (40, 100)))
    assert large <= 1.5 * small


def test_cheap_control_and_a_tolerance_out_of_reach():
    for problem, x0 in [cheap_control(12, 12, 15), cheap_control(12, 12, 15, 1, 1.1, 0.25)]:
        assert_optimal(problem.solve(x0), problem, x0, tolerance=1e-7)
    tiles = problem.solve(x0, solver=jg.Schwarz(rtol=1e-20), throw=False)
    assert tiles.result == jg.RESULTS.stagnated and tiles.steps < 200 and tiles.residual < 1e-12


def test_levels_and_an_early_proof_that_they_cannot_be_held():
    problem, x0 = levels(12, 12, 60)
    bounds = vars(problem.bounds) | {"u_min": -np.inf, "u_max": np.inf}
    assert_stationary(problem.replace(bounds=jg.Bounds(**bounds)), x0)
    tight = jg.Bounds(u_min=-0.1, u_max=0.1, x_min=bounds["x_min"] / 5, x_max=bounds["x_max"] / 5)
    solution = problem.replace(bounds=tight).solve(x0, throw=False)
    assert solution.result == jg.RESULTS.infeasible and solution.steps < 2000


def test_a_rough_step_is_no_reason_to_fall_back(capsys):
    bounds = jg.Bounds(u_min=-0.03, u_max=0)
    problem = jg.models.spreading(24, 24, 20, key=jax.random.key(0), dt=1.0).replace(bounds=bounds)
    x0 = np.random.default_rng(0).uniform(0, 0.4, (24, 24, 1))
    problem.solve(x0, solver=jg.Auto(verbose=True)).x.block_until_ready()
    assert capsys.readouterr().out.split()[-1] == "0"


def test_depots():
    for R in (0.01, 0.0):
        assert assert_stationary(*depots(12, 12, 40, R)).steps < 500


@pytest.mark.parametrize("name", APPLICATIONS)
def test_application(name):
    assert_stationary(*APPLICATIONS[name]())
