"""Implicit dynamics in linear problems."""

import collections
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg as spla

import jaxgrid as jg
from cases import implicit, kalman, reference
from cases.random_problems import SIDES, Shape
from cases.reference import assert_optimal, assert_slopes_match, random_problem
from cases.verdicts import clarabel_optimum, errors, in_precision, verdict

slow, DATA = pytest.mark.slow, Path(__file__).parents[1] / "data"


def with_left(problem, seed=0, varying=True):
    """With an unsymmetric E, of which the cells' own blocks are indefinite."""
    rng, (n, _) = np.random.default_rng(seed), problem._sizes
    shape = (*[problem.horizon] * varying, *problem.grid, n, n)
    blocks = {f"E_{side}": 0.2 * rng.normal(size=shape) for side in SIDES}
    blocks["E"] = np.flip(1.5 * np.eye(n), 0) + 0.2 * rng.normal(size=shape)
    return problem.replace(dynamics=jg.Dynamics(**vars(problem.dynamics) | blocks))


def general(K=3, N=4, T=5, **extra):
    problem, x0 = random_problem(1, K, N, T, **extra)
    edges = vars(problem.boundary) | {"north": np.random.default_rng(3).normal(size=(T + 1, N, 2))}
    return with_left(problem).replace(boundary=jg.Boundary(**edges)), x0


def matrix_of(dynamics, grid):
    """The whole grid's E^-1 A."""
    problem = jg.GridLQ(dynamics, jg.Cost(1, 1), grid=grid, horizon=1)
    A, _, _, E = kalman.transitions(problem)[0]
    return np.linalg.solve(E.toarray(), A.toarray())


@pytest.mark.parametrize(
    ("kind", "dtype"), [(0, np.float64), pytest.param(2, np.float32, marks=slow)]
)
def test_random_problems(kind, dtype):
    found, solve = collections.Counter(), jax.jit(lambda p, x0: p.solve(x0, throw=False))
    for seed in range(kind, 100, 5):
        problem, x0, _ = implicit.draw(Shape(2, 3, 8, 2, 1), seed)
        plan = in_precision(dtype, solve, problem, x0)
        found[verdict(problem, x0, plan, clarabel_optimum(problem, x0))] += 1
    assert found.keys() <= {"solved", "unconfirmed"}


@slow
def test_a_poor_block_in_a_sound_left_side_costs_no_digits():
    problem, x0 = general(2, 3, 4)
    for size, gap in [(1, 0.1), (0.1, 0.1), (0.04, 0.04), (1, 1e-4), (1e-3, 1), (0, 0)]:
        # The cell's equations lean on its neighbour, and the neighbour's on it.
        E, east, west = (np.array(getattr(problem.dynamics, k)) for k in ("E", "E_east", "E_west"))
        E[:, 0, 0] = size * np.array([[1, 1], [1, 1 + gap]])
        east[:, 0, 0] = west[:, 0, 1] = np.eye(2)
        blocks = vars(problem.dynamics) | {"E": E, "E_east": east, "E_west": west}
        changed = problem.replace(dynamics=jg.Dynamics(**blocks))
        plan = in_precision(np.float32, jg.GridLQ.solve, changed, x0)
        assert max(errors(changed, x0, plan)[:2]) < 1e-6, (size, gap)


@slow
def test_the_steps_of_a_stiff_plate():
    for R, spacing in [(1.0, 1), (1e-6, 1), (1e-2, 4)]:
        problem, x0 = implicit.plate(19, R, spacing, horizon=6)
        assert_optimal(plan := problem.solve(x0), problem, x0)
        assert plan.steps < 90
    np.testing.assert_allclose(problem.step(x0, plan.u[0]), plan.x[1], atol=1e-9)


@slow
def test_every_block_has_its_derivative():
    problem, x0 = general()
    plan = problem.solve(x0)
    assert_optimal(plan, problem, x0)
    assert problem.solve(x0, guess=plan).steps == 0
    for t in (0, 4):
        np.testing.assert_allclose(problem.step(plan.x[t], plan.u[t], t), plan.x[t + 1], atol=1e-9)

    def loss(dynamics, boundary, x0):
        changed = problem.replace(dynamics=dynamics, boundary=boundary)
        plan = changed.solve(x0)
        moved = changed.step(x0, plan.u[1], 1)
        return plan.cost + jnp.sum(jnp.sin(plan.u)) + jnp.sum(plan.costate[1:] * moved[None]), None

    point = problem.dynamics, problem.boundary, jnp.asarray(x0)
    assert_slopes_match(loss, point, jax.grad(loss, (0, 1, 2), has_aux=True)(*point)[0])


@slow
def test_bounds_outputs_totals_and_shared_inputs_on_devices():
    outputs = (
        jg.Outputs([[1.0, 0]], west=[[-1.0, 0]], weight=0.5, y_max=0.8, penalty=5.0),
        jg.Outputs([[0.0, 0]], D=[[1.0]], sum_over=("rows", "columns"), y_max=-0.5),
    )
    shared = jg.SharedInputs([[0.3], [0.1]], R=1.0, v_max=0.1)
    bounds = jg.Bounds(u_min=-1.0, u_max=1.0)
    problem, x0 = general(5, 3, 4, outputs=outputs, shared=shared, bounds=bounds)
    sharded = problem.shard(jax.make_mesh((2, 2), ("rows", "columns")))
    plan = jax.device_get(sharded.solve(x0, solver=jg.Multigrid()))
    assert verdict(problem, x0, plan, clarabel_optimum(problem, x0)) == "solved"
    moved = sharded.step(plan.x[2], plan.u[2], 2, v=plan.v[2])
    np.testing.assert_allclose(moved, plan.x[3], atol=1e-8)


@slow
def test_a_batch_of_horizons():
    problem, x0 = general(2, 3)
    plans = jax.vmap(lambda cut: problem.solve(x0, horizon=cut))(jnp.array([2, 5]))
    for index, cut in enumerate([2, 5]):
        assert_optimal(reference.member(plans, index), problem, x0, cut)


def heat_error(size, T, method):
    """Against the optimum of J = (|x(1)|^2 + the integral of |u|^2 / 10) / 2 on the unit square.

    From the slowest mode, which decays at a rate a, u is a multiple of exp(a t).
    """
    diffusivity, dt, h = 0.05, 1 / T, 1 / (size + 1)
    link = diffusivity / h**2 * np.eye(1)
    continuous = jg.Dynamics(-4 * link, np.eye(1), **dict.fromkeys(SIDES, link))
    cost = jg.Cost(0.0, 0.1 * dt, Q_final=1.0)
    dynamics = jg.discretise(continuous, dt, method=method)
    wave = np.sin(np.pi * h * np.arange(1, size + 1))
    mode = np.outer(wave, wave)[..., None]
    plan = jg.GridLQ(dynamics, cost, grid=(size, size), horizon=T).solve(mode)

    def final(a):
        return np.exp(-a) / (1 + 10 * (1 - np.exp(-2 * a)) / (2 * a))

    on_grid = 8 * diffusivity * np.sin(np.pi * h / 2) ** 2 / h**2
    rates = 2 * diffusivity * np.pi**2, on_grid
    return [np.abs(plan.x[-1] - final(a) * mode).max() for a in rates]


@slow
def test_the_orders_of_convergence_to_the_heat_equations_optimum():
    coarse, fine = (heat_error(3, T, "backward_euler")[1] for T in (20, 40))
    assert np.log2(coarse / fine) == pytest.approx(1, abs=0.1)
    coarse, fine = (heat_error(3, T, "crank_nicolson") for T in (20, 40))
    assert np.log2(coarse[1] / fine[1]) == pytest.approx(2, abs=0.1)
    finer = heat_error(7, 40, "crank_nicolson")
    assert np.log2(fine[0] / finer[0]) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("N", "first", "second"),
    [(10, 0.88097222455, 0.4325699689), pytest.param(100, 0.88079882866, 0.4320871769, marks=slow)],
)
def test_hager_1_and_2_of_cutest(N, first, second):
    def solved(rate, cost_of):
        dynamics = jg.discretise(jg.Dynamics([[rate]], [[1.0]]), 1 / N, method="crank_nicolson")
        # The state after a step is a x + b u.
        a, b = (float(M[0, 0] / dynamics.E[0, 0]) for M in (dynamics.A, dynamics.B))
        Q, R, S, Q_final = cost_of(a, b)
        cost = jg.Cost(Q / N, R / N, S=[[S / N]], Q_final=Q_final)
        return jg.GridLQ(dynamics, cost, grid=(1, 1), horizon=N).solve(1.0).cost

    def mean_square(a, b):
        return (1 + a + a**2) / 3, b**2 / 3 + 0.5, (b + 2 * a * b) / 6, 0.0

    # The published costs come from an iteration, and are up to 6e-8 above the optima.
    assert solved(1.0, lambda a, b: (0.0, 1.0, 0.0, 1.0)) == pytest.approx(first, abs=1e-7)
    assert solved(0.5, mean_square) == pytest.approx(second, abs=1e-7)


@pytest.mark.parametrize(("method", "theta"), [("backward_euler", 1), ("crank_nicolson", 0.5)])
def test_discretise_is_stable_at_any_dt(method, theta):
    spring = np.array([[0, 0], [1.0, 0]])
    lattice = jg.Dynamics([[0, 1], [-4, -0.01]], [[0], [1.0]], **dict.fromkeys(SIDES, spring))
    A, one = matrix_of(lattice, (3, 2)), np.eye(12)
    for dt in (1.0, 1e4):
        found = matrix_of(jg.discretise(lattice, dt, method=method), (3, 2))
        expected = np.linalg.solve(one - theta * dt * A, one + (1 - theta) * dt * A)
        np.testing.assert_allclose(found, expected, atol=1e-9)
        assert np.abs(np.linalg.eigvals(found)).max() < 1


def test_an_algebraic_row_holds_at_the_end_of_a_step():
    """In one cell, 3 dx/dt = z - x + 0.5 and 0 = 2 x - 4 z + u + 0.5. The other has no such row."""
    E = np.zeros((2, 1, 2, 2))
    E[..., 0, 0], E[0, 0, 1, 1] = 3, 1
    continuous = jg.Dynamics([[-1, 1], [2, -4.0]], [[0], [1]], E=E, offset=0.5)
    found = jg.discretise(continuous, 0.1, method="crank_nicolson")
    np.testing.assert_allclose(
        found.E[:, 0], [[[3.05, -0.05], [-0.1, 1.2]], [[3.075, -0.1], [-0.2, 0.4]]]
    )
    np.testing.assert_allclose(found.A[:, 0], [[[2.95, 0.05], [0.1, 0.8]], [[2.975, 0], [0, 0]]])
    np.testing.assert_allclose(found.offset, [0.05, 0.05])


def floating(size, leak):
    """Pressures that only a leak in one corner ties to a level."""
    blocks = implicit.conduction(np.random.default_rng(0).uniform(1, 3, (size, size)))
    for side, edge in zip(SIDES, [np.s_[:, 0], np.s_[:, -1], 0, -1], strict=True):
        blocks[side][edge] = 0
    blocks["A"] = -sum(blocks[side] for side in SIDES)
    blocks["A"][0, 0] -= leak
    continuous = jg.Dynamics(B=[[1.0]], E=[[0.0]], **blocks)
    dynamics = jg.discretise(continuous, 1.0, method="backward_euler")
    return jg.GridLQ(dynamics, jg.Cost(1.0, 1.0, x_ref=1.0), grid=(size, size), horizon=2)


@pytest.mark.parametrize("size", [3, pytest.param(21, marks=slow)])
def test_a_singular_left_side_is_named(size):
    sound, singular = floating(size, 1e-3), floating(size, 0.0)
    assert_optimal(sound.solve(0.0), sound, 0.0, tolerance=1e-6)
    plan = singular.solve(0.0, throw=False)
    assert plan.result == jg.RESULTS.singular_dynamics and np.isnan(plan.u).all()
    # With no input, every level would be a solution.
    for u in (0.0, 1.0):
        with pytest.raises(eqx.EquinoxRuntimeError, match="needs a reference"):
            singular.step(0.0, u)
    expected = spla.spsolve(implicit.left_matrix(sound), np.ones(size**2))
    np.testing.assert_allclose(sound.step(0.0, 1.0).ravel(), expected, rtol=1e-8)
    assert not sound.step(0.0, 0.0).any() and np.isnan(sound.step(0.0, np.nan)).all()


@slow
def test_storage_holds_the_power_grids_frequency():
    problem = jg.models.power_grid(6, 5, 8, key=jax.random.key(0))
    plan = problem.solve(0.0)
    assert verdict(problem, 0.0, plan, clarabel_optimum(problem, 0.0)) == "solved"
    run, left_alone = jg.simulate(jg.MPC(problem), 0.0, 12), 0.0
    np.testing.assert_allclose(run.x[1], plan.x[1], atol=1e-8)
    for _ in range(12):
        left_alone = problem.step(left_alone, 0.0)
    assert np.abs(run.x[-1, ..., 1]).max() < 0.1 * np.abs(left_alone[..., 1]).max()


@slow
@pytest.mark.parametrize("drift", [None, 0.01])
def test_the_estimator_is_the_kalman_smoother(drift):
    problem, x0 = general(2, 3, 4)
    noise = {"process_cov": 0.1, "sensor_cov": 0.2, "drift_cov": drift}
    estimator = jg.Estimator(problem, [[1.0, 0.5]], **noise)
    _, y, u = kalman.record(estimator, x0, 4, 0)
    expected = kalman.smooth(estimator, y, u, x0)[0]
    np.testing.assert_allclose(estimator.smooth(y, u, x0).x, expected, atol=1e-7)


@slow
def test_the_moving_window_follows_the_kalman_filter():
    problem, x0 = implicit.plate(8, 1.0, horizon=3)
    estimator = jg.Estimator(problem, kalman.sparse_sensors(8), process_cov=0.1, sensor_cov=0.01)
    x, y, u = kalman.record(estimator, x0, 30, 0)
    dense, state, errors = kalman.Filter(estimator), estimator.init(), []
    for t in range(30):
        if t:
            dense.predict(kalman.transitions(problem)[0], u[t - 1])
        ours, state, _ = estimator.step(y[t], u[t - 1], state)
        errors.append([ours - x[t], (exact := dense.read(y[t])[0]) - x[t]])
        if t <= 3:
            np.testing.assert_allclose(ours, exact, atol=1e-7)
    ours, exact = np.sqrt(np.mean(np.square(errors), (0, 2, 3, 4)))
    assert ours < 1.1 * exact


def test_global_matrices_and_the_qp():
    problem, x0 = general()
    qp, expected = problem.to_qp(x0), reference.assemble(problem, x0)
    np.testing.assert_allclose((qp.A - expected.C).data, 0, atol=1e-14)
    np.testing.assert_allclose(qp.l, expected.c, atol=1e-14)
    A, B, _, E = kalman.transitions(problem)[0]
    dynamics = jg.Dynamics.from_global(A, B, E=sp.csr_matrix(E), grid=(3, 4))
    np.testing.assert_allclose(
        matrix_of(dynamics, (3, 4)), scipy.linalg.solve(E.toarray(), A.toarray())
    )


def test_tiles_and_cells_of_other_sizes():
    problem, x0 = general(2, 4, 3)
    x, u, *_ = reference.kkt_solve(problem, x0)
    tiles, starts = jg.split_tiles(problem, x, tile=(2, 2))
    qp = reference.assemble(reference.member(tiles, 1), starts[1])
    plan = np.concatenate([x[:, :, 2:], u[:, :, 2:]], None)
    np.testing.assert_allclose(qp.C @ plan, qp.c, atol=1e-12)

    first = {"A": [[0.5]], "B": [[1.0]], "Q": 1, "R": 1, "E": [[2.0]], "E_east": [[1.0, -1]]}
    second = {"A": 0.5 * np.eye(2), "Q": 1, "E_west": [[0], [3.0]]}
    problem, _ = jg.from_cells([[first, second, None]], horizon=1)
    E, used = implicit.left_matrix(problem).toarray(), np.ix_([0, 2, 3], [0, 2, 3])
    np.testing.assert_array_equal(E[used], [[2, 1, -1], [0, 1, 0], [3, 0, 1]])
    assert np.linalg.matrix_rank(E) == 6


def stored():
    names = ["E", *(f"E_{side}" for side in SIDES)]
    blocks = {name: jnp.arange(4.0).reshape(2, 2) + k for k, name in enumerate(names)}
    dynamics = jg.Dynamics(jnp.eye(2), jnp.ones((2, 1)), offset=jnp.ones(2), **blocks)
    problem = jg.GridLQ(dynamics, jg.Cost(jnp.eye(2), jnp.eye(1)), grid=(2, 3), horizon=4)
    results = jg.RESULTS.singular_dynamics, jg.RESULTS.failed_step
    return jg.MPC(problem, solver=jg.Multigrid(max_steps=77)), results


def test_the_pinned_files_open():
    blank = jax.tree.map(lambda a: jnp.zeros_like(a) if eqx.is_array(a) else a, stored())
    assert eqx.tree_equal(jg.load(DATA / "implicit_1.npz"), stored())
    assert eqx.tree_equal(eqx.tree_deserialise_leaves(DATA / "implicit_1.eqx", blank), stored())


def discretised(method, **blocks):
    return jg.discretise(jg.Dynamics(np.eye(2), np.ones((2, 1)), **blocks), 0.1, method=method)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: general()[0].solve(0, solver=jg.PCG(jg.Feedback())), "solver: .* implicit"),
        (lambda: general()[0].solve(0, solver=jg.NBJM()), "solver: .* implicit"),
        (lambda: discretised("euler"), "method: expected one of .* got 'euler'"),
        (lambda: discretised("zero_order_hold", E=np.eye(2)), "method: .* that have an E"),
        (lambda: discretised("backward_euler", E=np.eye(3)), r"E: expected .* got \(3, 3\)"),
        (lambda: discretised("backward_euler", west=np.ones((2, 1))), "west: expected"),
        (
            lambda: general()[0].replace(
                dynamics=jg.Dynamics(np.eye(2), np.eye(2, 1), E_east=np.eye(3))
            ),
            "E_east: expected",
        ),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
