"""Links, outputs, rate limits and rings, against a QP that is assembled cell by cell."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from jax.sharding import AxisType

import jaxgrid as jg
from cases.networks import FEATURES, assert_matches, fields, loss, network, slopes
from cases.random_problems import Shape, draw
from cases.verdicts import errors
from jaxgrid._ocp.results import MESSAGES, code_of

FEEDBACK, PAPER = jg.PCG(jg.Feedback()), jg.PCG(jg.NestedJacobi())
TORUS, FREE = (True, True), ("links", "costs")


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def on_mesh(problem, shape):
    if shape is None:
        return problem
    return problem.shard(jax.make_mesh(shape, ("rows", "columns"), (AxisType.Auto,) * 2))


@pytest.mark.parametrize(
    ("features", "grid", "periodic", "mesh"),
    [
        (FEATURES, (2, 3), (False, True), None),
        slow(("limits",), (1, 2), TORUS, None),
        slow(("power", "rates"), (3, 2), (True, False), None),
        # One row to a device on a ring of two, and a ring that the mesh does not divide.
        slow(FEATURES, (2, 3), TORUS, (2, 2)),
        # A ring of one, and a device with nothing but padding.
        slow(FREE, (1, 5), TORUS, (1, 4)),
    ],
    ids=str,
)
def test_values_and_the_derivative_in_every_array(features, grid, periodic, mesh):
    @jax.jit
    @functools.partial(jax.grad, has_aux=True)
    def gradient(data):
        solution = data[0].solve(data[1], solver=FEEDBACK, **data[2])
        return loss(fields(solution)), solution

    for seed in range(2):
        data = problem, x0, rates = network(seed, features, *grid, T=3, periodic=periodic)
        found, solution = jax.device_get(gradient((on_mesh(problem, mesh), x0, rates)))
        assert_matches(solution, problem, x0, **rates)
        leaves, structure = jax.tree.flatten(data)
        moves = [np.random.default_rng(seed).normal(size=np.shape(leaf)) for leaf in leaves]
        directions = [
            structure.unflatten([move * (j == k) for j, move in enumerate(moves)])
            for k in range(len(leaves))
        ]
        ours = [np.sum(g * move) for g, move in zip(jax.tree.leaves(found), moves, strict=True)]
        np.testing.assert_allclose(ours, slopes(*data, directions), rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_rough_solves_do_not_jam_the_barrier():
    for seed in range(20):
        problem, x0, rates = network(seed, FEATURES, 2, 3, T=3, periodic=(False, True))
        assert_matches(problem.solve(x0, solver=FEEDBACK, **rates), problem, x0, **rates)


@pytest.mark.slow
def test_forward_mode():
    data = network(2, K=2, N=2, T=3, varying=False)
    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), data)

    def value(data):
        return loss(fields(data[0].solve(data[1], solver=FEEDBACK, **data[2])))

    slope = jax.jit(lambda *pair: jax.jvp(value, *pair)[1])((data,), (direction,))
    assert slope == pytest.approx(slopes(*data, [direction])[0], rel=1e-5)


@pytest.mark.parametrize(
    ("solver", "grid", "mesh"),
    [
        (PAPER, (2, 3), None),
        (jg.Schwarz((3, 2), 1), (3, 7), None),
        slow(jg.NBJM(), (5, 5), (2, 2)),
        slow(PAPER, (1, 2), None),
        slow(jg.PCG(jg.Spectral()), (2, 4), None),
        slow(jg.PCG(jg.Riccati()), (2, 3), None),
        slow(jg.Schwarz((1, 1), 0), (3, 2), None),
        slow(jg.Schwarz((2, 2), 1), (5, 3), (2, 2)),
    ],
    ids=lambda value: type(value).__name__ if isinstance(value, jg.Solver) else str(value),
)
def test_every_method_on_a_torus(solver, grid, mesh):
    problem, x0, _ = network(0, FREE, *grid, T=2, m=1, periodic=TORUS)
    solution = on_mesh(problem, mesh).solve(x0, solver=solver)
    assert_matches(solution, problem, x0)
    if isinstance(getattr(solver, "preconditioner", None), jg.Riccati):
        assert solution.steps == 1


@pytest.mark.slow
@pytest.mark.parametrize("solver", [PAPER, jg.Auto(), jg.Direct()], ids=["paper", "Auto", "Direct"])
def test_everything_with_limits(solver):
    for seed in range(3):
        problem, x0, rates = network(seed, K=2, N=3, T=3, periodic=(True, False))
        assert_matches(problem.solve(x0, solver=solver, **rates), problem, x0, **rates)


@pytest.mark.slow
def test_spectral_is_exact_for_even_flows_on_a_torus():
    flows = jg.Dynamics([[1]], [[-1, -1]], B_west=[[1, 0]], B_north=[[0, 1]])
    problem = jg.GridLQ(flows, jg.Cost(1, 0.01), grid=(4, 5), horizon=3, periodic=TORUS)
    x0 = np.random.default_rng(0).normal(size=(4, 5, 1))
    solution = problem.solve(x0, solver=jg.PCG(jg.Spectral()))
    assert solution.steps == 1
    assert_matches(solution, problem, x0)
    np.testing.assert_allclose(solution.x.sum((1, 2, 3)), x0.sum())


@pytest.mark.slow
def test_horizons_and_warm_starts():
    problem, x0, rates = network(0, K=2, N=3, T=3, periodic=TORUS)

    @jax.jit
    def solve(problem, horizon, guess):
        return problem.solve(x0, solver=FEEDBACK, horizon=horizon, guess=guess, **rates)

    def spoil(array, horizon):
        if array.shape[1:3] == problem.grid:
            array[horizon + len(array) - 3 :] = np.nan
        return array

    shapes = jax.eval_shape(lambda: problem.solve(x0, solver=FEEDBACK, **rates))
    nothing = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
    for horizon in (1, 2, 3):
        # Nothing after the cut may count.
        spoilt = jax.tree.map(lambda a, h=horizon: spoil(np.array(a), h), problem)
        solution = solve(spoilt, horizon, nothing)
        assert_matches(solution, problem, x0, horizon, **rates)
        assert solution.steps > 10 and solve(spoilt, horizon, solution).steps == 0


def test_outputs_that_are_only_read():
    problem, x0, _ = network(0, ("costs", "power"), 2, 2, T=2)
    unused = dict.fromkeys(["weight", "y_ref", "y_max", "penalty"])
    edge = np.arange(12.0).reshape(3, 2, 2)
    problem = problem.replace(
        outputs=[dataclasses.replace(part, **unused) for part in problem.outputs],
        boundary=jg.Boundary(west=edge, north=edge[:2]),
    )
    solution = problem.solve(x0, solver=FEEDBACK)
    assert_matches(solution, problem, x0)
    assert [y.shape for y in solution.y_multiplier] == [(3, 2, 2, 2), (2, 2, 2, 1)]


@pytest.mark.slow
def test_the_input_after_the_last_does_not_loosen_the_tolerance(float32):
    # It has no cost here, and once drifted far enough to swell the scale of the dynamics.
    problem, x0, _ = draw(Shape(2, 3, 25, 3, 1), 210, network=True)
    assert max(errors(problem, x0, problem.solve(x0))[:2]) < 3e-6


@pytest.mark.slow
def test_an_output_that_rounding_swamps_is_not_taken_for_zero(float32):
    # With R = 0, the inputs cancel a weighted output while the states grow to 1e8.
    problem, x0, _ = draw(Shape(1, 1, 30, 4, 2), 20192, network=True)
    solution = problem.solve(x0, throw=False)
    true_cost = pytest.approx(errors(problem, x0, solution)[2], rel=1e-3)
    assert solution.result == jg.RESULTS.stagnated or solution.cost == true_cost


@pytest.mark.slow
def test_a_closed_loop_with_everything_and_a_rate_penalty():
    problem, x0, rates = network(0, ("links", "costs", "power"), 2, 2, 3, varying=False)
    soft = dataclasses.replace(problem.outputs[1], y_max=0.0)
    bounds = jg.Bounds(u_min=-0.4, u_max=0.35, du_min=-0.15, du_max=0.12)
    problem = problem.replace(outputs=(problem.outputs[0], soft), bounds=bounds)
    W, previous = np.array([[2.0, 0.5], [0.5, 1.0]]), 0.1
    mpc = jg.MPC(problem, solver=FEEDBACK, rate_penalty=W)
    x, state = x0, mpc.init(previous)
    for _ in range(3):
        rates = {"u_previous": previous, "rate_penalty": W}
        previous, state, plan = mpc.step(x, state)
        assert_matches(plan, problem, x, **rates)
        x = problem.step(x, previous)
        np.testing.assert_allclose(x, plan.x[1], atol=1e-9)


@pytest.mark.slow
def test_inputs_obey_their_rate_limits_exactly_whatever_happens():
    bounds = jg.Bounds(u_min=-0.3, u_max=0.3, du_min=-0.07, du_max=0.1)
    problem, x0, _ = network(0, (), 2, 2, 6, varying=False)
    problem = problem.replace(bounds=bounds)
    mpc = jg.MPC(problem, solver=jg.PCG(jg.Feedback(), max_steps=3), throw=False)
    state, results = mpc.init(0.5), []
    for x in [x0, x0, 5 * x0, np.nan * x0, -5 * x0, -5 * x0]:
        previous = state.u_previous
        u, state, plan = mpc.step(x, state)
        results.append(plan.result)
        change = np.asarray(u) - np.asarray(previous)
        assert np.all((change >= -0.07) & (change <= 0.1))
        if plan.result == jg.RESULTS.unreachable_u_bounds:
            np.testing.assert_allclose(change, -0.07)
        elif plan.result == jg.RESULTS.max_steps_reached:
            changes = np.diff(plan.u, axis=0, prepend=previous[None])
            assert np.all((changes >= -0.07) & (changes <= 0.1) & (np.abs(plan.u) <= 0.3))
    names = ["unreachable_u_bounds"] * 2 + ["max_steps_reached", "nonfinite"]
    assert all(got == getattr(jg.RESULTS, name) for got, name in zip(results, names, strict=False))


def test_values_that_make_no_sense():
    def result(u_previous=0.0, u_max=(1.0,) * 3, du_min=-0.1, **changes):
        terms = {"weight": 1.0, "y_min": -9.0, "y_max": 9.0, "penalty": np.inf} | changes
        problem = jg.GridLQ(
            jg.Dynamics([[1.0]], [[1.0]]),
            jg.Cost(1, 1),
            grid=(1, 1),
            horizon=3,
            outputs=jg.Outputs([[1.0]], **terms),
            bounds=jg.Bounds(u_max=np.reshape(u_max, (3, 1, 1, 1)), du_min=du_min, du_max=0.1),
        )
        return problem.solve(1.0, solver=FEEDBACK, u_previous=u_previous, throw=False).result

    for found, name, words in [
        (result(), "successful", ""),
        # In floating point, this ramp misses its bound by a rounding.
        (result(0.4, (1, 1, 0.1)), "successful", ""),
        (result(0.41, (1, 1, 0.1)), "unreachable_u_bounds", "u_previous"),
        (result(1.2), "unreachable_u_bounds", "u_previous"),
        (result(np.nan), "nonfinite", "u_previous"),
        (result(du_min=0.2), "crossed_du_bounds", "du_min exceeds du_max"),
        (result(y_min=10.0), "crossed_y_bounds", "y_min exceeds y_max"),
        (result(weight=-0.1), "nonconvex", "weight or penalty"),
        (result(penalty=-1.0), "nonconvex", "weight or penalty"),
        (result(weight=np.inf), "nonfinite", "outputs"),
        (result(y_min=2.0), "infeasible", "y_min"),
    ]:
        assert jg.result_names(found) == name and words in MESSAGES["linear"][code_of(found)]
