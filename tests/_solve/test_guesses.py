"""`Guess`, and masks: nothing that a user passes is dropped quietly."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import jaxgrid as jg
from cases.reference import plain_problem, qp_solve

FEEDBACK = jg.PCG(jg.Feedback())


def double_well():
    """Its optima lie near x = 1 and x = -1, and a cold start finds the first."""
    return jg.GridNLP(
        lambda x, u, *_: x + u,
        lambda x, u: (x[0] ** 2 - 1) ** 2 + u[0] ** 2,
        **{"grid": (1, 1), "horizon": 5, "states": 1, "inputs": 1},
        bounds=jg.Bounds(u_min=-0.5, u_max=0.5),
    )


def test_states_or_inputs_alone_choose_the_optimum():
    problem = double_well()
    cold = problem.solve(0.0, guess=jg.Guess())
    assert cold.x[-1] > 0.9
    mirrored = [
        jg.Guess(u=-0.2),
        jg.Guess(u=np.array([-9.0, -9, 0, 0, 0]).reshape(5, 1, 1, 1)),
        jg.Guess(x=[-1]),
        jg.Guess(-cold.x, -cold.u),
    ]
    for guess in mirrored:
        np.testing.assert_allclose(problem.solve(0.0, guess=guess).x, -cold.x, atol=1e-8)


@pytest.mark.slow
def test_a_solution_without_states_and_a_controller_start_from_their_inputs():
    problem = double_well()
    cold = problem.solve(0.0)
    blank = eqx.tree_at(lambda s: s.u, jax.tree.map(jnp.zeros_like, cold), -cold.u)
    np.testing.assert_allclose(problem.solve(0.0, guess=blank).x, -cold.x, atol=1e-8)
    mpc = jg.MPC(problem)
    for guess, sign in [(None, 1), (jg.Guess(u=-0.2), -1), (jg.Guess(x=-1), -1), (blank, -1)]:
        u, state, plan = mpc.step(0.0, mpc.init(guess=guess))
        np.testing.assert_allclose(plan.x, sign * cold.x, atol=1e-8)
        assert sign * mpc.step(u, state)[2].x[-1] > 0.9
    assert mpc.step(0.0, mpc.init(guess=cold))[2].iterations == 0


@pytest.mark.slow
@pytest.mark.parametrize("sharded", [False, True])
def test_the_states_of_a_linear_problem_are_simulated(sharded):
    problem, x0 = plain_problem(K=3, N=2, bounds=jg.Bounds(du_max=9.0) if sharded else None)
    x, u, _ = qp_solve(problem, x0)
    if sharded:
        problem = problem.shard(jax.make_mesh((2, 2), ("rows", "columns"), (AxisType.Auto,) * 2))
    # So loose a tolerance takes whatever the solve starts from.
    mpc = jg.MPC(problem, solver=jg.PCG(jg.Feedback(), atol=1e3))
    for plan in [
        problem.solve(x0, solver=mpc.solver, guess=jg.Guess(u=u), u_previous=0),
        mpc.step(x0, mpc.init(guess=jg.Guess(u=u), u_previous=0))[2],
    ]:
        assert plan.steps == 0
        np.testing.assert_allclose(plan.x, x, atol=1e-8)
    np.testing.assert_allclose(
        problem.solve(x0, solver=FEEDBACK, guess=jg.Guess(x), u_previous=0).u, u, atol=1e-7
    )


def test_guesses_that_make_no_sense():
    problem = plain_problem()[0]
    with pytest.raises(TypeError, match=r"guess: expected .* got ndarray. .*jg\.Guess\(u="):
        problem.solve(1.0, guess=np.ones((5, 3, 4, 1)))
    with pytest.raises(ValueError, match=r"guess\.x: expected shape .* must be 1 or T\+1 = 6"):
        problem.solve(1.0, guess=jg.Guess(x=np.ones((5, 3, 4, 2))))
    with pytest.raises(ValueError, match=r"guess\.u: .*One leading axis is ambiguous"):
        jg.MPC(problem).init(guess=jg.Guess(u=np.ones((5, 1))))


def test_masked_readings_are_missing():
    problem = jg.GridLQ(jg.Dynamics([[0.9]], [[1.0]]), jg.Cost(1, 1), grid=(1, 1), horizon=4)
    estimator = jg.Estimator(problem, [[1.0]], process_cov=0.1, sensor_cov=0.1, solver=FEEDBACK)
    y = np.ma.masked_equal(np.array([10, 9, -999, 7, 6]).reshape(5, 1, 1, 1), -999)
    expected = estimator.smooth((1.0 * y).filled(np.nan), 0.0).x
    assert expected.min() > 5
    for given in [y, 1.0 * y, list(y), [[[[entry]]] for entry in y.ravel()]]:
        np.testing.assert_array_equal(estimator.smooth(given, 0.0).x, expected)
    assert estimator.step(y[2], 0.0, estimator.init(3.0))[0] == pytest.approx(3)


def test_a_mask_on_anything_else_is_refused(tmp_path):
    hole, frames = np.ma.masked_equal([[1.0]], 1), [np.ma.masked_equal([[[1.0]]], 1)] * 5
    problem = double_well()
    for name, call in [
        ("A", lambda: jg.Dynamics(hole, [[1]])),
        ("offset", lambda: jg.Dynamics([[1]], [[1]], offset=frames)),
        ("u_max", lambda: jg.Bounds(u_max=[np.ma.masked])),
        ("x0", lambda: problem.solve([hole])),
        ("u", lambda: jg.Guess(u=frames)),
        ("cell_data", lambda: problem.replace(cell_data=hole)),
        ("cell_data", lambda: jg.linearise(lambda x, *_: x, [[[1]]], [[[1]]], cell_data=hole)),
        ("B", lambda: jg.Dynamics.from_global([[1.0]], hole, grid=(1, 1))),
        ("value.y", lambda: jg.save(tmp_path / "file", {"y": hole})),
    ]:
        with pytest.raises(ValueError, match=f"{name}: expected a value for every entry, got 1 "):
            call()
    # Readers of netCDF files give masked arrays even where nothing is missing.
    assert jg.Dynamics(np.ma.array([[2.0]], mask=False), [[1]]).A == 2
