"""Limits with an L1 penalty, against Clarabel."""

import collections
import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from osqp import OSQP

import jaxgrid as jg
from cases import closed_loops, reference
from cases.nonlinear import as_nonlinear
from cases.random_problems import Shape
from cases.soft_limits import draw, priced
from cases.verdicts import clarabel_optimum, errors, verdict

SMALL, slow = Shape(2, 3, 8, 2, 1), pytest.mark.slow
FEEDBACK = jg.PCG(jg.Feedback())


def test_random_problems_and_exactness():
    found = collections.Counter()
    for seed in [*range(0, 60, 5), *range(1, 60, 5)]:
        problem, x0, traits = draw(SMALL, seed)
        found[verdict(problem, x0, problem.solve(x0), clarabel_optimum(problem, x0))] += 1
        if traits["if hard"] == "feasible":
            hard = priced(problem, np.inf).solve(x0)
            exact = priced(problem, 10 * np.abs(hard.x_multiplier).max() + 1).solve(x0)
            assert exact.cost == pytest.approx(float(hard.cost), rel=1e-9)
            assert exact.steps <= 1.5 * hard.steps
    assert found.keys() <= {"solved", "unconfirmed"}


def test_dull_cases():
    problem, x0, _ = draw(SMALL, 5)
    free = dataclasses.replace(problem.bounds, x_min=problem.bounds.x_min - np.inf)
    free = dataclasses.replace(free, x_max=free.x_max + np.inf)
    without = problem.replace(bounds=free).solve(x0).cost
    assert priced(problem, 0.0).solve(x0).cost == pytest.approx(float(without))
    for l1, penalty, name in [
        (np.inf, 1.0, "infeasible"),
        (1.0, np.inf, "infeasible"),
        (-1.0, 0.0, "nonconvex"),
        (np.nan, 0.0, "nonfinite"),
    ]:
        assert jg.result_names(priced(problem, l1, penalty).solve(x0, throw=False).result) == name
    for penalties in [(0.0, 2.0), (1e-9, 0.0), (1e9, 0.0), (1e3, 1e-9), (1e-3, 1e6)]:
        plan = (soft := priced(problem, *penalties)).solve(x0)
        assert max(errors(soft, x0, plan)[:2]) < 1e-9, penalties
        assert soft.solve(x0, guess=plan).steps == 0


def everything():
    """On states, an output and a total. Each has some bounds that hold and some that give way."""
    problem, x0 = reference.random_problem(3, 2, 3, 4, varying=False)
    bounds = jg.Bounds(
        u_min=-1.0, x_min=-0.6, x_max=0.7, x_l1_penalty=[2.5, 1.5], x_penalty=[1e-2, 3.0]
    )
    outputs = (
        jg.Outputs([[1.0, 0]], east=[[-1.0, 0]], y_min=-0.3, y_max=0.3, l1_penalty=2.0),
        jg.Outputs([[0.0, 0]], D=[[1.0]], sum_over="columns", y_min=0.1, y_max=0.3, l1_penalty=2.0),
    )
    point = problem.replace(bounds=bounds, outputs=outputs), x0
    return jax.tree.map(lambda a: jnp.array(np.array(a)), point)


@slow
def test_derivatives_in_every_array():
    def loss(problem, x0):
        plan = problem.solve(x0, solver=jg.PCG(jg.Feedback(), rtol=1e-13))
        fields = jax.tree.leaves((plan.x, plan.u, plan.y, plan.x_multiplier, plan.y_multiplier))
        return plan.cost + sum(jnp.sum(jnp.sin(field)) for field in fields), plan

    gradient, plan = jax.grad(loss, (0, 1), has_aux=True)(*(point := everything()))
    assert verdict(*point, plan, clarabel_optimum(*point)) == "solved"
    for y in np.abs(plan.x_multiplier[..., 0]) / 2.5, *(np.abs(y) / 2 for y in plan.y_multiplier):
        assert np.any(y >= 1) and np.any((y > 0) & (y < 1))
    reference.assert_slopes_match(loss, point, gradient)


@slow
def test_a_nonlinear_problem_has_the_same_optimum():
    linear, x0 = everything()
    terms = {name: getattr(linear.outputs[0], name) for name in ("y_min", "y_max", "l1_penalty")}
    gap = jg.NonlinearOutputs(lambda x, west, east, *_: x[:1] - east[:1], inputs=False, **terms)
    problem = as_nonlinear(linear).replace(outputs=(gap, linear.outputs[1]))
    for scale in (0.0, 1.0, -2.0, 10.0):
        plan = problem.solve(scale * x0, solver=jg.SQP(FEEDBACK))
        assert verdict(linear, scale * x0, plan, clarabel_optimum(linear, scale * x0)) == "solved"
        assert plan.iterations < 40


@slow
def test_gradients_of_closed_loops_with_every_kind_of_limit():
    judge = closed_loops.judge(np.float64)
    found = {seed: judge(closed_loops.draw(seed)) for seed in [0, 1, 5, 13, 15]}
    assert set(found.values()) <= {"right", "no derivative", "failed"}
    # Two linear programs; and ramps that end on a bound, or fit between two.
    assert [judge(closed_loops.draw(seed)) for seed in (34, 58, 20, 20534, 20535)] == 5 * ["right"]


def test_to_qp():
    problem, x0 = everything()
    qp, peer = problem.to_qp(x0), OSQP()
    peer.setup(
        qp.P, qp.q, sp.csc_matrix(qp.A), qp.l, qp.u, eps_abs=1e-9, eps_rel=1e-9, verbose=False
    )
    cost = peer.solve(raise_error=True).info.obj_val + qp.constant
    assert cost == pytest.approx(clarabel_optimum(problem, x0).cost, rel=1e-7)


def test_cells_each_keep_their_own_kind_of_limit():
    cell = {"A": [[1.0]], "B": [[1.0]], "Q": 1, "R": 1, "x_max": 0}
    kinds = [{}, {"x_l1_penalty": 2}, {"x_penalty": 3}]
    bounds = jg.from_cells([[cell | kind for kind in kinds]], horizon=2)[0].bounds
    assert bounds.x_penalty.ravel().tolist() == [np.inf, 0, 3]
    assert bounds.x_l1_penalty.ravel().tolist() == [0, 2, 0]


def test_a_penalty_needs_a_bound():
    with pytest.raises(ValueError, match="x_l1_penalty: expected x_min or x_max"):
        jg.Bounds(x_l1_penalty=1)
    with pytest.raises(ValueError, match="l1_penalty: expected y_min or y_max"):
        jg.Outputs([[1]], l1_penalty=1)


def stored():
    """What `soft_limits_1.npz` and `.eqx` hold. Those files are never written again."""
    one, steps = jnp.ones((1, 1, 1, 1)), jnp.ones(1, jnp.int32)
    result = jax.tree.map(lambda code: jnp.asarray(code)[None], jg.RESULTS.infeasible)
    return (
        jg.Bounds(x_max=one, du_max=2 * one, x_l1_penalty=3 * one),
        jg.Outputs(4 * one, y_min=5 * one, V=6 * one, l1_penalty=7 * one),
        jg.Guess(u=8 * one, v=9 * one[0, 0]),
        jg.Rollout(one, one, result, steps, recorded={"cost": 10 * one}),
        jg.SQP(jg.Auto(verbose=True), verbose=True),
    )


def test_the_pinned_files_open(request):
    path, blank = request.config.rootpath / "tests/data", jax.tree.map(jnp.zeros_like, stored())
    assert eqx.tree_equal(jg.load(path / "soft_limits_1.npz"), stored())
    assert eqx.tree_equal(eqx.tree_deserialise_leaves(path / "soft_limits_1.eqx", blank), stored())
