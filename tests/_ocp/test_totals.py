"""Totals and shared inputs in linear problems."""

import collections
from pathlib import Path

import clarabel
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxgrid as jg
from cases import reference
from cases.random_problems import Shape
from cases.random_totals import CELLS, draw
from cases.reference import assert_slopes_match, assert_trees_close, random_problem
from cases.verdicts import clarabel_optimum, errors, in_precision, verdict

slow, DATA = pytest.mark.slow, Path(__file__).parents[1] / "data"
# Small grids go straight to this method, so it costs one program.
SMALL = Shape(2, 3, 8, 2, 1)


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        (0, np.float64),
        pytest.param(2, np.float32, marks=slow),
        pytest.param(3, np.float64, marks=slow),
    ],
)
def test_random_problems(kind, dtype):
    found, solve = (
        collections.Counter(),
        jax.jit(lambda p, x: p.solve(x, u_previous=0, throw=False)),
    )
    for seed in range(kind, 80, 4):
        problem, x0, _ = draw(SMALL, seed)
        plan = in_precision(dtype, solve, problem, x0)
        found[verdict(problem, x0, plan, clarabel_optimum(problem, x0))] += 1
    assert found.keys() <= {"solved", "unconfirmed"}


@slow
def test_a_cost_whose_parts_cancel_is_right_or_says_so():
    problem, x0, _ = draw(Shape(2, 3, 25, 3, 1), 20144)
    plan = in_precision(np.float32, jg.GridLQ.solve, problem, x0, throw=False)
    assert verdict(problem, x0, plan, clarabel_optimum(problem, x0)) in ("solved", "unsolved")


def everything(K=3, N=4, T=5):
    """Every kind of total, and shared inputs, with limits of which some are active."""
    problem, x0 = random_problem(1, K, N, T, 2, 2, bounds=jg.Bounds(u_min=-1.0, u_max=1.5))
    normal = np.random.default_rng(2).normal
    outputs = (
        jg.Outputs(
            normal(size=(K, N, 1, 2)), west=[[0.3, 0]], sum_over=CELLS, weight=0.5, y_ref=1.0
        ),
        jg.Outputs(
            [[0.0, 0]],
            D=[[1.0, 0]],
            V=np.linspace(1, 1.2, T).reshape(T, 1, 1, 1, 1) * np.array([-1.0, 0.5]),
            sum_over=CELLS,
            y_max=np.linspace(-2, 0, T)[:, None, None, None],
        ),
        jg.Outputs(
            [[0.1, 0]], D=[[0, 1.0]], sum_over="time", y_max=-0.3 + normal(size=(K, N, 1)) ** 2
        ),
        jg.Outputs([[0, 1.0]], sum_over="rows", y_min=-0.5, penalty=3.0),
        jg.Outputs(
            [[0.0, 0]], D=[[1.0, 1]], V=np.linspace([0, 0.9], [0, 1.1], N)[None, :, None], y_max=1.2
        ),
        jg.Outputs([[1.0, 1]], sum_over=("time", "columns")),
    )
    shared = jg.SharedInputs(
        0.3 * normal(size=(K, N, 2, 2)),
        R=[[2.0, 0.3], [0.3, 1]],
        r=normal(size=(T, 2)),
        v_min=-0.3,
        v_max=2.0,
    )
    return problem.replace(outputs=outputs, shared=shared), x0


def assert_clarabels(plan, problem, x0, horizon=None):
    qp = reference.assemble(problem, x0, horizon)
    found = reference.clarabel_run(qp)
    w = np.array(found.x)[: len(qp.g)]
    x, u = qp.split(w)
    expected = [x, u, w[x.size + u.size :].reshape(-1, plan.v.shape[1]), *qp.outputs(w)]
    for ours, theirs in zip([plan.x, plan.u, plan.v, *plan.y], expected, strict=True):
        np.testing.assert_allclose(ours[: len(theirs)], theirs, atol=1e-6)
        assert not np.any(ours[len(theirs) :])
    np.testing.assert_allclose(plan.cost, found.obj_val + qp.constant, rtol=1e-9)


SOLVER = jg.PCG(jg.Feedback())


def loss(problem, x0):
    plan = problem.solve(x0, solver=SOLVER)
    fields = jax.tree.leaves((plan.x, plan.u, plan.v, plan.y, plan.y_multiplier, plan.v_multiplier))
    return plan.cost + sum(jnp.sum(jnp.sin(field)) for field in fields), plan


@slow
def test_plans_warm_starts_and_derivatives():
    problem, x0 = point = jax.tree.map(lambda a: jnp.array(np.array(a)), everything())
    gradient, plan = jax.grad(loss, (0, 1), has_aux=True)(*point)
    assert_clarabels(plan, problem, x0)
    assert max(errors(problem, x0, plan)[:2]) < 1e-9
    assert all(np.any(y) for y in (*plan.y_multiplier[1:5], plan.v_multiplier))
    assert [y.shape[:3] for y in plan.y] == [
        (6, 1, 1),
        (5, 1, 1),
        (1, 3, 4),
        (6, 1, 4),
        (5, 3, 4),
        (1, 3, 1),
    ]
    assert problem.solve(x0, solver=SOLVER, guess=plan).steps < plan.steps / 20
    assert_slopes_match(loss, point, gradient)
    of_cost = eqx.filter_grad(lambda p: p.solve(x0, solver=SOLVER).cost)(problem)
    np.testing.assert_allclose(of_cost.outputs[1].y_max, -plan.y_multiplier[1], atol=1e-9)


@slow
def test_a_batch_of_horizons_in_forward_mode():
    problem, x0 = everything()

    def solve(cut):
        return jax.jvp(
            lambda x0: problem.solve(x0, horizon=cut, solver=SOLVER), [x0], [np.ones_like(x0)]
        )

    plans, changes = jax.jit(jax.vmap(solve))(jnp.array([2, 5]))
    for index, cut in enumerate([2, 5]):
        assert_clarabels(reference.member(plans, index), problem, x0, cut)
        ahead, behind = (reference.qp_solve(problem, x0 + h, cut)[1] for h in (1e-4, -1e-4))
        np.testing.assert_allclose(changes.u[index, :cut], (ahead - behind) / 2e-4, atol=1e-3)


@slow
def test_on_devices_that_do_not_divide_the_grid():
    problem, x0 = everything()
    sharded = problem.shard(mesh := jax.make_mesh((2, 2), ("rows", "columns")))
    gradient = jax.grad(loss, (0, 1), has_aux=True)
    with jax.set_mesh(mesh):
        slopes, plan = gradient(sharded, x0)
    expected = gradient(problem, x0)[0]
    assert_clarabels(jax.device_get(plan), problem, x0)
    assert_trees_close(*(jax.tree.leaves(each) for each in (slopes, expected)), 1e-7)
    mpc = jg.MPC(sharded, solver=SOLVER, throw=False)

    def run():
        return jg.simulate(mpc, x0, 2, schedule=lambda t: sharded, u_previous=0)

    np.testing.assert_allclose(run().v[0], plan.v[0], atol=1e-8)
    assert jax.eval_shape(run).v.shape == (2, 2)


def tanks(least, most, x_ref=1.0, price=0.0, R=0.1):
    """Six pumps, of 0 to 1 each, whose sum has limits."""
    supply = jg.Outputs([[0.0]], D=[[1.0]], sum_over=CELLS, y_min=float(least), y_max=float(most))
    dynamics = jg.Dynamics([[0.9]], np.linspace(0.2, 0.7, 6).reshape(2, 3, 1, 1), west=[[0.05]])
    cost, bounds = jg.Cost(1.0, R, x_ref=x_ref, r=price), jg.Bounds(u_min=0.0, u_max=1.0)
    return jg.GridLQ(dynamics, cost, grid=(2, 3), horizon=6, bounds=bounds, outputs=supply)


@slow
def test_dull_cases():
    for arguments, total in [
        ((0, 0), 0),  # nothing to share out
        ((-np.inf, 0), 0),
        ((0, 1, 0.0), 0),  # at rest
        ((-np.inf, np.inf, 0.0), 0),
        ((6, 6), 6),  # only if every pump is full on
        ((0, 6, 100.0), 6),
        ((2, 2, 0.0, 1.0, 0.0), 2),  # a linear program, nearly
        ((1e-9, 1e-9), 1e-9),
    ]:
        plan = (problem := tanks(*arguments)).solve(0.0)
        np.testing.assert_allclose(plan.y, total, rtol=1e-9, atol=1e-15, err_msg=str(arguments))
        assert plan.cost == pytest.approx(clarabel_optimum(problem, 0.0).cost, 1e-8, 1e-9)
    for arguments, result in [
        ((6.1, 7), "infeasible"),
        ((-1, -0.01), "infeasible"),
        ((2, 1), "crossed_y_bounds"),
    ]:
        assert tanks(*arguments).solve(0.0, throw=False).result == getattr(jg.RESULTS, result)


@slow
def test_derivatives_where_limits_and_a_supply_fix_every_input():
    plate = jg.models.heat(3, 3, 4, key=jax.random.key(0), spacing=1)
    plate, x0 = plate.replace(bounds=jg.Bounds(u_min=0, u_max=1)), np.linspace(0, 8, 9)

    def first_inputs(x0, R, supply):
        feeder = jg.Outputs(C=[[0]], D=[[1]], sum_over=CELLS, y_max=supply)
        problem = plate.replace(cost=jg.Cost(1.0, R, x_ref=5.0), outputs=feeder)
        u = problem.solve(x0.reshape(3, 3, 1)).u[0].ravel()
        return u @ jnp.arange(9.0), u

    for R in np.array([1e-3, 1e-7]):
        # With a whole number, the supply and the limits are dependent too.
        for supply in np.array([2.5, 3.0, 3.7, 4.0, 4.2]):
            (on_x0, on_supply), u = jax.grad(first_inputs, (0, 2), has_aux=True)(x0, R, supply)
            np.testing.assert_allclose(on_x0, 0, atol=1e-9)
            if supply % 1:
                (marginal,) = np.flatnonzero((u > 0) & (u < 1))
                assert on_supply == pytest.approx(marginal)


@slow
def test_a_solar_plant_is_sized_for_the_sun_of_each_hour():
    sun = np.array([0, 0.5, 1]).reshape(3, 1, 1, 1, 1)
    problem = jg.GridLQ(
        jg.Dynamics([[0]], [[0, 0]]),
        jg.Cost(0, 0, r=[0, 3]),
        grid=(1, 1),
        horizon=3,
        bounds=jg.Bounds(u_min=0),
        shared=jg.SharedInputs(size=1, r=1, v_min=0, constant=True),
        outputs=(
            jg.Outputs([[0]], D=[[1, 0]], V=-sun, y_max=0),
            jg.Outputs([[0]], D=[[1, 1]], y_min=1, y_max=1),
        ),
    )
    plan = problem.solve(0.0)
    assert (plan.v.item(), plan.cost) == (pytest.approx(2), pytest.approx(5))
    np.testing.assert_array_equal(problem.window(1, 2).outputs[0].V, -sun[1:])


def test_what_is_wrong_with_shared_inputs():
    def result(R=1.0, r=1.0, v_min=-np.inf, v_max=np.inf):
        shared = jg.SharedInputs(size=1, R=R, r=r, v_min=v_min, v_max=v_max, constant=True)
        problem = jg.GridLQ(
            jg.Dynamics([[0.9]], [[1.0]]), jg.Cost(1, 1), grid=(1, 1), horizon=3, shared=shared
        )
        plan = problem.solve(0.0, throw=False)
        return plan.result, plan.v.item(), plan.cost

    assert result(R=4.0) == (jg.RESULTS.successful, pytest.approx(-0.25), pytest.approx(-0.125))
    assert result(R=0.0, v_min=-2.0) == (jg.RESULTS.successful, -2, -2)
    assert result(R=0.0)[0] == jg.RESULTS.unbounded
    assert result(R=-1.0)[0] == jg.RESULTS.nonconvex
    assert result(v_min=1.0, v_max=0.0)[0] == jg.RESULTS.crossed_v_bounds
    assert result(r=np.nan)[0] == jg.RESULTS.nonfinite


@slow
def test_a_step_that_is_cut_short_keeps_to_its_totals():
    zones = (np.arange(5)[:, None] < np.array([5, 2]))[None, :, :, None]
    supply = jg.Outputs(np.zeros((2, 1)), D=zones, sum_over=CELLS, y_min=[1, 0.5], y_max=[3, 0.6])
    quota = jg.Outputs([[0]], D=[[1]], sum_over="time", y_max=0.7)
    problem = jg.models.heat(4, 5, 6, key=jax.random.key(0), spacing=1).replace(
        cost=jg.Cost(1, 0.01, x_ref=5),
        bounds=jg.Bounds(u_min=0.05, u_max=1),
        outputs=(supply, quota),
    )
    mpc = jg.MPC(problem, solver=jg.PCG(jg.Feedback(), max_steps=2), throw=False)
    state, results = mpc.init(), []
    for x in (0.0, 1.0, np.nan, 9.0, 0.0):
        u, state, plan = mpc.step(jnp.full((4, 5, 1), x), state)
        results.append(plan.result)
        assert 1 - 1e-12 < u.sum() < 3 + 1e-12 and 0.5 - 1e-12 < u[:, :2].sum() < 0.6 + 1e-12
        assert u.min() >= 0.05 and u.max() < 0.7 - 5 * 0.05 + 1e-12
    assert not any(result == jg.RESULTS.successful for result in results)


@slow
def test_the_closed_loop_applies_the_shared_inputs():
    lamps = jg.SharedInputs(np.linspace(0.1, 1, 12).reshape(2, 3, 1, 2), R=0.1, v_min=0, v_max=0.3)
    problem = tanks(0, 1).replace(shared=lamps)
    mpc = jg.MPC(problem, rate_penalty=0.1)

    def plant(x, u, t, *, v):
        return problem.step(x, u, v=0.5 * v)

    run, weaker = jg.simulate(mpc, 0.0, 3), jg.simulate(mpc, 0.0, 3, plant=plant)
    _, state, plan = mpc.step(0.0, mpc.init())
    assert max(errors(problem, 0.0, plan, rate_penalty=0.1)[:2]) < 1e-9
    assert np.all(state.v_previous == plan.v[0])
    after_nan = jg.MPC(problem, rate_penalty=0.1, throw=False).step(np.nan, state)[1]
    np.testing.assert_array_equal(after_nan.v_previous, plan.v[1])
    assert (
        run.v.shape == (3, 2) and np.allclose(run.v[0], plan.v[0], 1e-12) and np.all(run.v[0] > 0)
    )
    np.testing.assert_allclose(run.x[1], plan.x[1], atol=1e-10)
    np.testing.assert_allclose(run.x[1] - weaker.x[1], lamps.B @ run.v[0] / 2, atol=1e-12)


@pytest.mark.parametrize("constant", [False, True])
def test_to_qp(constant):
    problem, x0 = everything()
    if constant:
        problem = problem.replace(
            shared=jg.SharedInputs(problem.shared.B, R=1, r=1, v_max=0.1, constant=True)
        )
    qp, settings = problem.to_qp(x0), clarabel.DefaultSettings()
    settings.verbose = False
    rows, ends = sp.vstack([qp.A, -qp.A], format="csr"), np.r_[qp.u, -qp.l]
    finite = np.isfinite(ends)
    cones = [clarabel.NonnegativeConeT(int(finite.sum()))]
    found = clarabel.DefaultSolver(
        qp.P, qp.q, sp.csc_matrix(rows[finite]), ends[finite], cones, settings
    ).solve()
    x, u, cost = reference.qp_solve(problem, x0)
    assert found.obj_val + qp.constant == pytest.approx(cost, rel=1e-6)
    ours = qp.unpack(np.array(found.x))
    assert_trees_close(ours[:2], (x, u), 1e-3)
    assert ours[2].shape == (1 if constant else 5, 2)


def stored():
    """What `totals_1.npz` and `totals_1.eqx` hold. Those files are never written again."""
    one = np.ones((1, 1))
    peak = jg.Outputs(2 * one, D=3 * one, y_max=4.0, V=5 * one, sum_over=CELLS)
    shared = jg.SharedInputs(6 * one, R=7.0, r=8.0, v_min=9.0, v_max=10.0, constant=True)
    problem = jg.GridLQ(
        jg.Dynamics(one, one),
        jg.Cost(1.0, 1.0),
        grid=(1, 2),
        horizon=3,
        outputs=peak,
        shared=shared,
    )
    x, v, steps = jnp.full((4, 1, 2, 1), 11.0), jnp.full((1, 1), 12.0), jnp.int32(13)
    result = jax.tree.map(jnp.asarray, jg.RESULTS.crossed_v_bounds)
    plan = jg.Solution(x, x[1:], -x, v[0, 0], result, steps, v[0, 0], v=v, v_multiplier=-v)
    return problem, plan, jg.Rollout(x, x[1:], result, steps, v=v)


def test_the_pinned_files_open(tmp_path):
    blank = jax.tree.map(jnp.zeros_like, stored())
    jg.save(tmp_path / "again.npz", stored())
    for found in [
        jg.load(DATA / "totals_1.npz"),
        jg.load(tmp_path / "again.npz"),
        eqx.tree_deserialise_leaves(DATA / "totals_1.eqx", blank),
    ]:
        assert eqx.tree_equal(found, stored())


def with_outputs(**options):
    return tanks(0, 1).replace(outputs=(jg.Outputs([[1]]), jg.Outputs([[1]], **options)))


def with_shared(*B, **options):
    return tanks(0, 1).replace(shared=jg.SharedInputs(*B, **options))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: with_outputs(sum_over="cells"), "sum_over: expected any of .* got 'cells'"),
        (lambda: with_outputs(sum_over=("rows", "rows")), "sum_over: expected .* each once"),
        (lambda: with_outputs(sum_over=0), "sum_over: expected"),
        (
            lambda: with_outputs(sum_over="rows", y_max=np.ones((2, 3, 1))),
            r'outputs\[1\].y_max: expected length 1 along "rows"',
        ),
        (
            lambda: with_outputs(sum_over="time", weight=np.ones((7, 1, 1, 1))),
            r'weight: expected length 1 along "time"',
        ),
        (lambda: with_outputs(V=[[1]]), r"outputs\[1\].V: expected a problem with shared inputs"),
        (
            lambda: with_shared(size=2).replace(outputs=jg.Outputs([[1]], V=[[1]])),
            r"V: expected shape \(1, 2\) shared",
        ),
        (
            lambda: with_shared(size=1).replace(
                outputs=jg.Outputs([[1]], V=np.ones((2, 3, 1, 1)), sum_over="rows")
            ),
            'V: expected length 1 along "rows"',
        ),
        (lambda: tanks(0, 1).solve(0, guess=jg.Guess(v=1)), "guess.v: expected none"),
        (lambda: with_shared(size=2).solve(0, guess=jg.Guess(v=[1])), r"guess.v: .* \(6, 2\)"),
        (lambda: with_shared(), "shared.size: expected the number"),
        (lambda: with_shared([[1, 1]], size=3), r"shared.B: expected shape \(..., n, 3\)"),
        (lambda: with_shared(np.ones((2, 2))), "shared.B: expected shape .* n = 1"),
        (lambda: with_shared(size=2, R=np.ones(3)), "shared.R: expected a scalar"),
        (lambda: with_shared(size=2, r=np.ones((5, 2))), r"shared.r: expected .* \(6, 2\)"),
        (
            lambda: with_shared(size=1, v_max=np.ones((6, 1)), constant=True),
            "shared.v_max: expected",
        ),
        (lambda: with_shared([[1]]).step(0, 0), r"v: expected .* shape \(1,\); got None"),
        (lambda: tanks(0, 1).step(0, 0, v=1), "v: expected none"),
        (
            lambda: jg.Estimator(with_shared([[1]]), [[1]], process_cov=1, sensor_cov=1),
            "problem: .* shared inputs",
        ),
        (
            lambda: jg.split_tiles(tanks(0, 1), np.zeros((7, 2, 3, 1)), tile=(1, 1)),
            "a sum over columns and rows",
        ),
        (
            lambda: jg.from_cells(
                [[{"A": [[1]], "Q": [[1]], "outputs": jg.Outputs([[1]], sum_over="time")}]],
                horizon=2,
            ),
            "expected a cell's own",
        ),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
