"""Draws and fitted noise, against the dense Gaussian of a whole record."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_estimation import FEEDBACK, case, changed, mesh

import jaxgrid as jg
from cases import kalman

KEY = jax.random.key(0)
slow = pytest.mark.slow


def plate(size, T, spacing=2, **options):
    problem = jg.models.heat(size, size, T, key=KEY)
    options = {"process_cov": 1e-2, "sensor_cov": 1e-2, "solver": FEEDBACK} | options
    return jg.Estimator(problem, kalman.sparse_sensors(size, spacing=spacing), **options)


def simulated(estimator, seed):
    x0 = np.random.default_rng([seed, 9]).normal(size=(*estimator.problem.grid, 1))
    return kalman.record(estimator, x0, estimator.problem.horizon, seed)


def test_draws_have_the_dense_smoothers_mean_and_covariance():
    estimator, y, u, prior = case(0, K=2, N=3, T=3, solver=FEEDBACK, throw=False)
    # The noise of the first row of cells has rank 1.
    estimator = changed(estimator, process_cov=estimator.process_cov.at[:, 0].set(0.05))
    mean, covariance = kalman.Joint(estimator, y, u, prior).posterior(estimator)
    draws = estimator.sample(y, u, key=KEY, count=(count := 2000), prior=prior)
    assert draws.shape == (count, *mean.shape)

    errors = np.reshape(np.asarray(draws) - mean, (count, -1))
    variances, directions = np.linalg.eigh(covariance)
    errors, free = errors @ directions, variances > 1e-10
    assert (~free).sum() == 9 and np.abs(errors[:, ~free]).max() < 1e-7
    white = errors[:, free] / np.sqrt(variances[free])
    assert np.abs(white.mean(0)).max() < 4 / count**0.5
    assert np.abs(white.T @ white / count - np.eye(free.sum())).max() < 4.5 / count**0.5
    assert np.abs(np.mean(white[1:] * white[:-1])) < 0.02

    spoilt = estimator.sample(np.where(y > 1, np.inf, y), u, key=KEY, count=count, prior=prior)
    assert np.isnan(spoilt).all()


@slow
def test_intervals_hold_the_truth_95_times_in_100():
    estimator, held = plate(6, 8, 3, process_cov=1e-3), []
    for seed in range(40):
        x, y, u = simulated(estimator, seed)
        draws = estimator.sample(y, u, key=jax.random.key(seed), count=100)
        held.append(np.abs(x - draws.mean(0)) < 1.96 * draws.std(0, ddof=1))
    assert 0.93 < np.mean(held) < 0.97


@slow
def test_draws_are_the_same_on_four_devices_and_have_derivatives():
    estimator, y, u, prior = case(0, drift=True, K=3, N=2, T=2, solver=FEEDBACK)

    def spread(scale, problem):
        scaled = changed(estimator, problem=problem, process_cov=scale * estimator.process_cov)
        return jnp.sum(scaled.sample(y, u, key=KEY, count=3, prior=prior) ** 2)

    with jax.set_mesh(mesh()):
        value, slope = jax.value_and_grad(spread)(1.0, estimator.problem.shard(mesh()))
    value, slope = float(value), float(slope)
    above, below = (float(spread(scale, estimator.problem)) for scale in (1.0001, 0.9999))
    assert value == pytest.approx((above + below) / 2, rel=1e-7)
    assert slope == pytest.approx((above - below) / 2e-4, rel=1e-5)


@slow
def test_fitted_variances_are_the_most_likely_ones_from_any_start():
    estimator = plate(4, 20)
    for seed, start in enumerate([(1, 1), (1e-7, 1.0), (10, 1e-5)]):
        _, y, u = simulated(estimator, seed)
        guess = changed(
            estimator, process_cov=np.float64(start[0]), sensor_cov=np.float64(start[1])
        )
        fit = guess.fit_noise(y, u, key=KEY)
        expected = kalman.most_likely_noise(estimator, y, u, np.exp, np.log([1e-2, 1e-2]))
        assert fit.process_cov.shape == fit.sensor_cov.shape == ()
        np.testing.assert_allclose([fit.process_cov, fit.sensor_cov], expected, rtol=0.1)

    # Readings that only drift are most likely to have no noise of their own.
    drifting = np.where(np.isnan(y), y, np.linspace(1, 2, 21).reshape(-1, 1, 1, 1))
    fit = guess.fit_noise(drifting, 0 * u, key=KEY)
    assert 0 < fit.sensor_cov < 1e-3 * fit.process_cov
    with pytest.raises(eqx.EquinoxRuntimeError, match="A record without any noise"):
        guess.fit_noise(0 * y, 0 * u, key=KEY)
    with pytest.raises(eqx.EquinoxRuntimeError, match="process_cov is not finite"):
        changed(guess, process_cov=np.float64(-1)).fit_noise(y, u, key=KEY)


@slow
def test_a_fit_keeps_shapes_and_zero_variances():
    A = np.array([[0.6, 0.3, 0], [-0.3, 0.5, 1], [0, 0, 1]])
    dynamics = jg.Dynamics(A, np.zeros((3, 1)), west=np.diag([0.2, 0, 0]))
    problem = jg.GridLQ(dynamics, jg.Cost(1, 1), grid=(2, 3), horizon=30)
    rng, G = np.random.default_rng(0), np.array([[0.3, 0], [0.2, 0.2], [0, 0]])
    x = [rng.normal(size=(2, 3, 3))]
    for _ in range(30):
        x.append(np.asarray(problem.step(x[-1], 0)) + rng.normal(size=(2, 3, 2)) @ G.T)
    y = np.array(x)[..., :2] + np.reshape([0.2, 0.4], (1, 2, 1, 1)) * rng.normal(size=(31, 2, 3, 2))
    y[rng.random(y.shape) < 0.1], u = np.nan, np.zeros((30, 2, 3, 1))

    def covariances(free):
        roots = np.zeros((3, 2, 2))
        roots[:, *np.tril_indices(2)] = free.reshape(3, 3)
        squares = roots @ roots.swapaxes(1, 2)
        return np.pad(squares[0], (0, 1)), squares[1:, None]

    start = np.tile([0.3, 0, 0.3], 3)
    W, V = covariances(start)
    estimator = jg.Estimator(problem, np.eye(2, 3), process_cov=W, sensor_cov=V, solver=FEEDBACK)
    fit = estimator.fit_noise(y, u, key=KEY)
    expected = kalman.most_likely_noise(estimator, y, u, covariances, start)
    assert not np.any(np.asarray(fit.process_cov)[2])
    for found, best in zip((fit.process_cov, fit.sensor_cov), expected, strict=True):
        assert found.shape == best.shape
        np.testing.assert_allclose(found, best, rtol=0.1, atol=0.003)


@slow
def test_a_fit_has_the_derivative_of_the_maximum():
    problem = jg.GridLQ(jg.Dynamics([[0.9]], [[1]]), jg.Cost(1, 1), grid=(1, 1), horizon=60)
    estimator = jg.Estimator(problem, [[1]], process_cov=[0.1], sensor_cov=0.1, solver=FEEDBACK)
    _, y, u = kalman.record(changed(estimator, process_cov=0.1), np.zeros((1, 1, 1)), 60, 0)

    def fitted(scale):
        """In other units, every variance is larger by the square of the scale."""
        scaled = changed(estimator, prior_cov=scale**2)
        return jnp.log(scaled.fit_noise(scale * y, scale * u, key=KEY).process_cov[0])

    assert jax.grad(fitted)(1.0) == pytest.approx(2, rel=1e-2)


def test_arguments_that_make_no_sense():
    estimator, y, u, _ = case(0)
    for fault, call in {
        "key: expected a JAX key": lambda: estimator.sample(y, u, key=0, count=2),
        "key: expected a JAX": lambda: estimator.fit_noise(y, u, key=jax.random.split(KEY)),
        "count: expected a positive": lambda: estimator.sample(y, u, key=KEY, count=0),
        "iterations: expected a pos": lambda: estimator.fit_noise(y, u, key=KEY, iterations=0.5),
        r"y: expected shape \(T\+1": lambda: estimator.sample(y[0], u, key=KEY, count=2),
    }.items():
        with pytest.raises((TypeError, ValueError), match=fault):
            call()
