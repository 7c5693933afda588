"""Estimators with singular noise, bounds or nonlinear sensors, and their saved states."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from test_estimation import (
    FEEDBACK,
    assert_smoothed,
    beside_the_filter,
    case,
    changed,
    mesh,
    rms,
)

import jaxgrid as jg
from cases import kalman
from cases.implicit import plate

KEY = jax.random.key(0)
slow = pytest.mark.slow


def test_noise_of_any_rank_and_size():
    # The shapes are those of `test_smoothing_and_each_fault_by_its_name`.
    for seed, scale in enumerate([0, 1e-300, 1e-30, 1e-12, 1]):
        estimator, *record = case(seed, drift=True, solver=FEEDBACK, throw=False)
        G = np.random.default_rng(seed).normal(size=(4, 3, 4, 2, 1))
        W = 0.1 * G * G.swapaxes(-1, -2)
        W[:, 0], W[:, 1] = np.diag([0, 0.1]), np.diag([0.1, scale])
        estimator = changed(estimator, process_cov=W, drift_cov=scale * W)
        assert_smoothed(estimator.smooth(*record), estimator, *record)


def tracker(T):
    """A position, a velocity, and a constant acceleration. Noise enters as a force."""
    A, G = np.array([[1, 1, 0.5], [0, 1, 1], [0, 0, 1]]), np.array([[0.5], [1], [0]])
    problem = jg.GridLQ(jg.Dynamics(A, G), jg.Cost(1, 1), grid=(1, 1), horizon=T)
    options = {"sensor_cov": 0.09, "prior_cov": 10.0, "solver": FEEDBACK}
    return jg.Estimator(problem, [[1, 0, 0]], process_cov=0.01 * G @ G.T, **options)


@slow
def test_a_window_on_one_cell_learns_a_constant_as_the_kalman_filter_does():
    rng, t = np.random.default_rng(0), np.arange(40.0).reshape(-1, 1, 1, 1)
    y = 0.1 * t**2 + 0.3 * rng.normal(size=t.shape)
    estimator = tracker(3)
    for scale in (1, 0):
        quieter = changed(estimator, process_cov=scale * estimator.process_cov)
        np.testing.assert_allclose(*beside_the_filter(quieter, y, 0 * y)[:2], atol=1e-7)


@slow
@pytest.mark.parametrize("implicit", [False, True])
def test_two_derivatives_in_a_covariance_that_is_singular(implicit):
    estimator, rng = tracker(4), np.random.default_rng(0)
    if implicit:
        given, E = estimator.problem.dynamics, np.eye(3) + 0.3 * rng.normal(size=(3, 3))
        problem = estimator.problem.replace(dynamics=jg.Dynamics(given.A, given.B, E=E))
        estimator = changed(estimator, problem=problem)
    y, u = rng.normal(size=(5, 1, 1, 1)), np.zeros((4, 1, 1, 1))
    joint = kalman.Joint(estimator, y, u)

    def noisier(size):
        return changed(estimator, process_cov=estimator.process_cov + size * jnp.eye(3) / 100)

    def found(size):
        return jnp.sum(noisier(size).smooth(y, u).x ** 2)

    slope, curvature = jax.jit(lambda size: jax.jvp(jax.grad(found), (size,), (1.0,)))(0.0)
    below, at, above = (np.sum(joint.posterior(noisier(h))[0] ** 2) for h in (-0.01, 0, 0.01))
    assert slope == pytest.approx((above - below) / 0.02, rel=1e-4)
    assert curvature == pytest.approx((above - 2 * at + below) / 1e-4, rel=1e-3)


def least_squares(estimator, y, u, prior, read, bounds=(-np.inf, np.inf)):
    """SciPy's estimate, for a linear model with scalar variances."""
    steps, shape = kalman.transitions(estimator.problem), (len(y), *np.shape(prior))

    def residuals(flat):
        x = flat.reshape(len(y), -1)
        noise = [
            E @ x[t + 1] - A @ x[t] - B @ u[t].ravel() - c for t, (A, B, c, E) in enumerate(steps)
        ]
        parts = noise, np.nan_to_num(y - read(x.reshape(shape))), x[0] - np.ravel(prior)
        variances = estimator.process_cov, estimator.sensor_cov, estimator.prior_cov
        return np.concatenate(
            [np.ravel(a) / float(v) ** 0.5 for a, v in zip(parts, variances, strict=True)]
        )

    start = np.clip(np.broadcast_to(prior, shape).ravel(), *bounds)
    tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15)
    found = scipy.optimize.least_squares(residuals, start, "3-point", bounds, **tight)
    return found.x.reshape(shape)


def test_bounds_hold_at_every_time():
    problem, rng = jg.models.heat(2, 3, 3, key=KEY), np.random.default_rng(0)
    options = {"process_cov": 0.01, "sensor_cov": 0.04, "solver": FEEDBACK, "throw": False}
    estimator = jg.Estimator(problem, [[1]], bounds=jg.Bounds(x_min=0.1, x_max=0.7), **options)
    prior = np.full((2, 3, 1), -0.3)
    for offset in (0.4, -3, 3):
        y, u = offset + rng.normal(size=(4, 2, 3, 1)), rng.normal(size=(3, 2, 3, 1))
        x = estimator.smooth(y, u, prior).x
        assert x.min() >= 0.1 and x.max() <= 0.7 and np.isin(x[0], [0.1, 0.7]).any()
        expected = least_squares(estimator, y, u, prior, lambda x: x, (0.1, 0.7))
        np.testing.assert_allclose(x, expected, atol=1e-6)

    assert (
        changed(estimator, process_cov=0.0).smooth(y, 9 + u, prior).result == jg.RESULTS.infeasible
    )
    crossed = changed(estimator, bounds=jg.Bounds(x_min=1.0, x_max=0.0))
    assert crossed.smooth(y, u, prior).result == jg.RESULTS.crossed_x_bounds


def radiometer(x):
    return jnp.stack([x[0] ** 4, jnp.log(x[0])])


@slow
def test_nonlinear_sensors_on_an_implicit_linear_model():
    problem, rng = plate(3, 1.0, horizon=3)[0], np.random.default_rng(0)
    prior, u = np.full((3, 3, 1), 1.2), 0.1 * rng.normal(size=(3, 3, 3, 1))
    y = np.array([2, 0.2]) + 0.1 * rng.normal(size=(4, 3, 3, 2))
    y[:, 0, 1], y[1:3, 1, :, 0] = np.nan, np.nan
    estimator = jg.Estimator(problem, radiometer, process_cov=0.1, sensor_cov=0.01)

    def expected(y):
        return least_squares(
            estimator, y, u, prior, lambda x: np.concatenate([x**4, np.log(x)], -1)
        )

    found, slope = jax.jvp(lambda y: estimator.smooth(y, u, prior).x, (y,), (np.ones_like(y),))
    np.testing.assert_allclose(found, expected(y), atol=1e-7)
    np.testing.assert_allclose(slope, (expected(y + 1e-3) - expected(y - 1e-3)) / 2e-3, rtol=1e-3)


def tanks(x, u, west, east, north, south, gauge):
    """A level, and the constant but unknown width of its outlet."""
    return x.at[0].add(u[0] + 0.1 * (west[0] - x[0]) - x[1] * jnp.sqrt(x[0]))


@slow
def test_tanks_with_gauges_and_unknown_outlets_in_the_closed_loop():
    gauges = np.array([[1.0, 2, 0.5]])
    sizes = {"grid": (1, 3), "horizon": 4, "states": 2, "inputs": 1, "cell_data": gauges}
    bounds, cost = jg.Bounds(u_min=0, u_max=1), jg.Cost([1, 0], 1e-3, x_ref=[0.5, 0])
    problem, solver = jg.GridNLP(tanks, cost, bounds=bounds, **sizes), jg.SQP(FEEDBACK)
    estimator = jg.Estimator(
        problem,
        lambda x, gauge: gauge * x[:1] ** 2,
        process_cov=[1e-5, 0],
        sensor_cov=1e-4,
        prior_cov=[1, 0.01],
        bounds=jg.Bounds(x_min=0),
        solver=solver,
    )
    x0, mpc = np.array([[[0.9, 0.1], [0.2, 0.3], [0.6, 0.2]]]), jg.MPC(problem, solver=solver)
    run = jg.simulate(mpc, x0, 40, estimator=estimator, prior=[1.0, 0.1])
    np.testing.assert_allclose(run.x_estimate[-1], run.x[-2], atol=2e-3)
    np.testing.assert_allclose(run.x[-1, ..., 0], 0.5, atol=5e-3)


def quiet_plate(growth):
    problem = jg.models.heat(9, 9, 5, key=KEY)
    dynamics = jax.tree.map(lambda M: growth * M, problem.dynamics)
    return problem.replace(dynamics=dynamics), kalman.sparse_sensors(9)


def hot_spots():
    """Unstable in a few cells, which the sensors barely see."""
    problem, C = quiet_plate(1)
    growth = np.exp(0.3 * np.random.default_rng(0).normal(size=(9, 9, 1, 1)))
    problem = problem.replace(dynamics=jax.tree.map(lambda M: growth * M, problem.dynamics))
    scale = 1.1 / np.abs(np.linalg.eigvals(kalman.transitions(problem)[0][0].toarray())).max()
    return problem.replace(dynamics=jax.tree.map(lambda M: scale * M, problem.dynamics)), C


def quiet_springs():
    C = kalman.sparse_sensors(9, 4)
    return jg.models.mass_spring_damper(9, 9, 5, key=KEY), np.concatenate([C, np.roll(C, 2, -1)], 2)


@slow
@pytest.mark.parametrize(
    ("models", "limit"),
    [(lambda: [*map(quiet_plate, (1, 1.1)), hot_spots()], 1.4), (lambda: [quiet_springs()], 2)],
    ids=["heat", "springs"],
)
def test_a_short_window_is_nearly_the_kalman_filter_with_little_noise(models, limit):
    for problem, C in models():
        estimator = jg.Estimator(problem, C, process_cov=1e-6, sensor_cov=1e-2, solver=FEEDBACK)
        errors = []
        for seed in range(4):
            x0 = np.random.default_rng(seed).normal(size=(9, 9, C.shape[-1]))
            x, y, u = kalman.record(estimator, x0, 80, seed + 10)
            errors.append([(a[0] - x)[40:] for a in beside_the_filter(estimator, y, u)[:2]])
        ours, best = map(rms, np.swapaxes(errors, 0, 1))
        assert ours < limit * best


def running():
    """An estimator whose state has every part, and its readings and inputs."""
    estimator, y, u, _ = case(0, True, False, 3, 3, 2, (True, False), solver=FEEDBACK)
    return changed(estimator, bounds=jg.Bounds(x_min=-0.5)), np.tile(y, (3, 1, 1, 1)), u[0]


def steps(estimator, state, y, u):
    found = []
    for reading in y:
        x, state, _ = estimator.step(reading, u, state)
        found.append(np.asarray(x))
    return np.array(found), state


@slow
def test_a_saved_state_goes_on_as_it_would_have_on_any_devices(tmp_path):
    estimator, y, u = running()
    expected = steps(estimator, estimator.init(), y, u)[0]
    assert expected.min() == -0.5
    sharded = changed(estimator, problem=estimator.problem.shard(mesh()))
    for first, second in [(estimator, None), (sharded, None), (estimator, sharded)]:
        jg.save(tmp_path / "run.npz", (first, steps(first, first.init(), y[:5], u)[1]))
        loaded, state = jg.load(tmp_path / "run.npz")
        found = steps(second or loaded, state, y[5:], u)[0]
        exact = first is estimator and second is None
        np.testing.assert_allclose(found, expected[5:], rtol=0, atol=0 if exact else 1e-7)

    stored, state = jg.load(Path(__file__).parents[1] / "data" / "estimator_state_1.npz")
    assert eqx.tree_equal(stored, estimator, rtol=1e-12)
    # It has no Kalman filter. Until a new one has seen a whole window, it goes on as it used to.
    found = steps(stored, state, y[5:], u)[0]
    np.testing.assert_allclose(found[:2].sum((1, 2, 3)), [1.24871304, -1.31538747], atol=1e-7)
    np.testing.assert_allclose(found, expected[5:], atol=0.5)


def test_arguments_that_make_no_sense(tmp_path):
    estimator = tracker(2)
    curved = changed(estimator, C=lambda x: x[:2] ** 2, solver=None)
    for fault, call in {
        r"bounds: expected a jg.Bounds": lambda: changed(estimator, bounds=(0, 1)),
        r"bounds: .* got u_max": lambda: changed(estimator, bounds=jg.Bounds(u_max=1)),
        r"x_min: expected shape \(3,\)": lambda: changed(estimator, bounds=jg.Bounds(x_min=[0, 0])),
        r"C: expected C\(x\) to return .* \(p,\)": lambda: changed(curved, C=jnp.sum),
        r"C: expected a function that can be called": lambda: changed(curved, C=lambda x, data: x),
        r"solver: expected jg.SQP\(\) since C": lambda: changed(curved, solver=FEEDBACK),
        r"y: .* = \(3, 1, 1, 2\)": lambda: curved.smooth(np.ones((3, 1, 1, 1)), 0),
        r"value.C: .* A function is code": lambda: jg.save(tmp_path / "a.npz", curved),
    }.items():
        with pytest.raises((TypeError, ValueError), match=fault):
            call()
