"""The moving window beside a Kalman filter, over runs that are much longer than it is."""

import dataclasses
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrid as jg
from cases import estimation, kalman
from cases.reference import SIDES

FEEDBACK = jg.PCG(jg.Feedback())
slow = pytest.mark.slow


def chain(rng, **noise):
    """Four cells that may be unstable, of which only the first has a sensor."""
    links = {side: 0.1 * rng.normal(size=(1, 4, 2, 2)) for side in ("west", "east")}
    A = np.linalg.qr(rng.normal(size=(1, 4, 2, 2)))[0] * rng.uniform(0.7, 1.1, (1, 4, 1, 1))
    problem = jg.GridLQ(jg.Dynamics(A, np.eye(2), **links), jg.Cost(1, 1), grid=(1, 4), horizon=3)
    C = np.eye(4)[0].reshape(1, 4, 1, 1) * np.eye(1, 2)
    return jg.Estimator(problem, C, solver=FEEDBACK, sensor_cov=1e-2, **noise)


def test_a_small_grid_has_the_kalman_filters_estimate():
    rng = np.random.default_rng(0)
    for seed in range(10):
        estimator = chain(rng, process_cov=[1e-2, 1e-8, 0.0][seed % 3])
        x, y, u = estimation.record(estimator, 100, seed)
        y[30:36] = np.nan
        best, (ours, solved) = (
            estimation.filter_states(estimator, y, u),
            estimation.window_states(estimator, y, u),
        )
        assert solved.all() and np.abs(ours - best).max() < 1e-5 * np.abs(best - x).max()


@slow
def test_it_remembers_each_steps_blocks_sensors_and_noise():
    rng = np.random.default_rng(1)
    first = chain(rng, process_cov=1e-2)
    state, dense = first.init(), kalman.Filter(first)
    for t in range(12):
        now = chain(rng, process_cov=rng.uniform(0, 0.1))
        now = dataclasses.replace(
            now, C=rng.normal(size=(1, 4, 1, 2)), sensor_cov=rng.uniform(0.01, 1)
        )
        if t >= 8:
            # A block that the estimator's own problem lacks, and one that it has for all cells.
            more = {"B_west": np.ones((2, 2)), "B": rng.normal(size=(1, 4, 2, 2))}
            dynamics = dataclasses.replace(now.problem.dynamics, **more)
            now = dataclasses.replace(now, problem=now.problem.replace(dynamics=dynamics))
        y, u = rng.normal(size=(1, 4, 1)), rng.normal(size=(1, 4, 2))
        x, state, _ = dataclasses.replace(now, problem=first.problem).step(y, u, state, now.problem)
        dense.estimator = now
        if t:
            dense.predict(kalman.transitions(now.problem)[0], u)
        np.testing.assert_allclose(x, dense.read(y)[0], atol=1e-8)


class Valve(eqx.Module):
    gain: jax.Array

    def __call__(self, x, u, west, east, north, south, opening):
        return x + self.gain * opening * u


@slow
def test_it_remembers_each_steps_cell_data_and_parameters():
    def model(dynamics, opening):
        sizes = {"grid": (1, 1), "horizon": 6, "states": 1, "inputs": 1}
        return jg.GridNLP(dynamics, jg.Cost(1, 1), cell_data=np.full((1, 1), opening), **sizes)

    options = {"process_cov": 1e-4, "sensor_cov": 1e-2, "solver": jg.SQP(FEEDBACK)}
    estimator = jg.Estimator(model(Valve(jnp.array(1.0)), 1.0), lambda x, k: x + k, **options)
    state, x = estimator.init(), 0.0
    for t in range(10):
        gain, opening = 1.0 + (t > 3), float(t < 6)
        x += gain * opening * (t > 0)
        y, now = np.full((1, 1, 1), x + opening), model(Valve(jnp.array(gain)), opening)
        found, state, _ = estimator.step(y, 1.0, state, now)
        assert found.item() == pytest.approx(x, abs=1e-8)
    with pytest.raises(ValueError, match="problem: expected dynamics that do the same operations"):
        estimator.step(y, 1.0, state, model(lambda x, u, *_: x + 0.5 * u, 1.0))


@pytest.mark.large
@pytest.mark.parametrize(
    "seeds", [(8, 9, 1, 3061), (7, 23, 1002, 247, 2027)], ids=["plates", "springs"]
)
def test_a_large_grid_with_unstable_patches_is_near_the_filter(seeds):
    for seed in seeds:
        estimator = estimation.draw(seed, 440, solver=FEEDBACK).estimator
        ratio, worst, solved = estimation.error_ratios(estimator, 160, seed)
        assert solved and ratio < 3 and worst < 10


@pytest.mark.large
def test_a_filter_that_has_lost_an_unstable_plant_says_so():
    estimator = estimation.draw(18, 440, solver=FEEDBACK).estimator
    _, y, u = estimation.record(estimator, 160, 0)
    # A load that the model lacks is no failure, since this model is stable.
    assert estimation.window_states(estimator, y + np.linspace(0, 50, 160)[:, None, None, None], u)[
        1
    ].all()

    blocks = {name: 1.1 * getattr(estimator.problem.dynamics, name) for name in ("A", *SIDES)}
    problem = estimator.problem.replace(dynamics=jg.Dynamics(B=np.eye(2), **blocks))
    _, worst, solved = estimation.error_ratios(
        dataclasses.replace(estimator, problem=problem), 160, 0
    )
    assert not solved and worst < 10


@pytest.mark.large
def test_loads_between_sensors_do_not_wander_in_float32(float32):
    plate, load = jg.models.heat(16, 16, 8, key=jax.random.key(3)), 0.05
    noise = {"process_cov": 1e-3, "sensor_cov": 1e-2, "drift_cov": 0.0, "disturbance_cov": 1e-2}
    estimator = jg.Estimator(plate, kalman.sparse_sensors(16), solver=FEEDBACK, **noise)
    x, y, u = kalman.record(estimator, np.zeros((16, 16, 1)), 200, 0, load)
    u = np.concatenate([u[:1], u])
    ours, best = (
        estimation.window_states(estimator, y, u)[0],
        estimation.filter_states(estimator, y, u),
    )
    assert np.linalg.norm((ours - x)[100:]) < 1.3 * np.linalg.norm((best - x)[100:])


def pinned_estimators():
    """One with a Kalman filter and one without, whose states are in `tests/data`."""
    exact = chain(np.random.default_rng(0), process_cov=1e-2)
    return exact, dataclasses.replace(exact, C=lambda x: jnp.tanh(x[:1]), solver=jg.SQP(FEEDBACK))


@slow
def test_stored_states_go_on_as_they_did():
    second, third = (
        jg.load(Path(__file__).parents[1] / f"data/estimator_state_{k}.npz") for k in "23"
    )
    assert second["results"] == [jg.RESULTS.stitched, jg.RESULTS.diverged]
    exact, approximate = pinned_estimators()
    # The modes of the second file corrected the arrival cost, so its estimates are only similar.
    runs = zip(
        (exact, approximate, approximate), (*second["runs"], third), (1e-7, 0.06, 1e-7), strict=True
    )
    for estimator, (state, later), tolerance in runs:
        for expected in later:
            x, state, _ = estimator.step(np.full((1, 4, 1), 0.3), 0.1, state)
            np.testing.assert_allclose(x, expected, atol=tolerance)
