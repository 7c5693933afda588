"""The sparse direct solver."""

import types
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import psutil
import pytest
import qdldl
import scipy.sparse as sp

import jaxgrid as jg
from cases import implicit, nonlinear_totals, random_totals
from cases.applications import platoons
from cases.random_problems import Shape
from cases.reference import assert_optimal, assert_slopes_match, member, random_problem, stack
from cases.verdicts import clarabel_optimum, in_precision, verdict
from jaxgrid._kkt.methods import direct
from jaxgrid._linalg.ldl import estimated_fill

DIRECT, slow = jg.Direct(), pytest.mark.slow


@pytest.mark.parametrize(
    ("drawn", "dtype"),
    [
        pytest.param(random_totals.draw, np.float64, marks=slow, id="totals"),
        pytest.param(implicit.draw, np.float32, marks=slow, id="implicit"),
    ],
)
def test_random_problems(drawn, dtype):
    for seed in range(16):
        problem, x0, _ = drawn(Shape(2, 3, 8, 2, 1), seed)
        solution = in_precision(dtype, jg.GridLQ.solve, problem, x0, u_previous=0, solver=DIRECT)
        assert verdict(problem, x0, solution, clarabel_optimum(problem, x0)) != "wrong"


@pytest.mark.versions
def test_zeros_come_and_go_from_call_to_call():
    full, x0 = random_problem(0)
    for sides in [("west", "east", "north", "south"), ("west", "east"), (), ("north",)]:
        blocks = {side: 0 * getattr(full.dynamics, side) for side in sides}
        problem = full.replace(dynamics=jg.Dynamics(**vars(full.dynamics) | blocks))
        assert_optimal(solution := problem.solve(x0, solver=DIRECT), problem, x0)
        assert solution.steps <= 2
    assert full.solve(np.nan, solver=DIRECT, throw=False).result == jg.RESULTS.nonfinite
    assert_optimal(full.solve(x0, solver=DIRECT), full, x0)


def test_factors_that_would_not_fit_are_refused(monkeypatch):
    problem, x0 = random_problem(0)
    with monkeypatch.context() as patch:
        patch.setattr(direct, "_kept", [])
        patch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(available=1000))
        with pytest.raises(Exception, match="would not fit in the host's free memory"):
            problem.solve(x0, solver=DIRECT)
        assert problem.solve(x0, solver=DIRECT, throw=False).result == jg.RESULTS.out_of_memory
    assert_optimal(problem.solve(x0, solver=DIRECT), problem, x0)


@pytest.mark.parametrize("shape", [(40_000,), (250, 250), (22, 22, 22)], ids=str)
def test_the_fill_is_estimated_within_a_factor_of_three(shape):
    matrix = -sp.linalg.LaplacianNd(shape, boundary_conditions="dirichlet").tosparse()
    upper = sp.csc_matrix(sp.triu(matrix), dtype=float)
    upper.eliminate_zeros()
    true = qdldl.Solver(upper, upper=True).factors()[0].nnz + upper.shape[0]
    assert 1 / 3 < estimated_fill(upper, np.zeros(upper.shape[0], bool)) / true < 3


def test_a_sharded_problem_is_refused():
    problem, x0 = random_problem(0)
    with pytest.raises(ValueError, match=r"jg.Direct\(\) needs the whole grid on one device"):
        problem.shard(jax.make_mesh((1, 2), ("rows", "columns"))).solve(x0, solver=DIRECT)


@slow
def test_a_batch_of_gradients():
    def loss(problem, x0):
        solution = problem.solve(x0, solver=DIRECT)
        return jnp.sum(jnp.sin(solution.u)), solution.result

    bounds = jg.Bounds(u_min=-0.5, u_max=0.5)
    points = [random_problem(seed, 2, 2, 4, bounds=bounds) for seed in range(2)]
    batch = jax.jit(jax.vmap(jax.value_and_grad(loss, (0, 1), has_aux=True)))
    gradients = batch(*stack(*points))[1]
    for index, point in enumerate(points):
        assert_slopes_match(
            lambda *moved: member(batch(*stack(moved, moved))[0], 0),
            point,
            member(gradients, index),
        )


@slow
def test_a_nonlinear_problem_against_ipopt():
    basins = nonlinear_totals.KINDS["basins, with flows and rate limits"]
    for seed in range(3):
        drawn = nonlinear_totals.draw(basins, (2, 3), 8, seed)
        plan = drawn.problem.solve(drawn.x0, u_previous=0, solver=jg.SQP(inner=DIRECT))
        assert nonlinear_totals.verdict(drawn, jax.device_get(plan)) == "same cost"


@pytest.mark.large
def test_a_long_lane_takes_few_steps():
    problem, x0 = platoons(1, 100, 60)
    solution = problem.solve(x0, solver=DIRECT)
    assert verdict(problem, x0, solution, clarabel_optimum(problem, x0)) == "solved"
    assert solution.steps < 70


def stored():
    """What `direct_1.npz` holds. That file is never written again."""
    return jg.Direct(rtol=1e-3), jax.tree.map(jnp.asarray, jg.RESULTS.out_of_memory)


def test_the_pinned_file_opens():
    assert eqx.tree_equal(jg.load(Path(__file__).parents[1] / "data" / "direct_1.npz"), stored())
