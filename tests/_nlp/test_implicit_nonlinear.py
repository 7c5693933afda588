"""`jg.Implicit`, the theta method for a nonlinear grid."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxgrid as jg
from cases import kalman, nonlinear, reference
from cases.random_problems import SIDES

slow = pytest.mark.slow


@slow
@pytest.mark.parametrize(
    ("name", "grid"), [("ignition", (11, 12)), ("brusselator", (3, 4)), ("outbreak", (1, 2))]
)
def test_reactions_against_ipopt(name, grid):
    peer = nonlinear.Ipopt(nonlinear.IMPLICIT[name], nonlinear.draw(name, grid, 12, 0)[0])
    for seed in range(3):
        problem, x0 = nonlinear.draw(name, grid, 12, seed)
        plan, expected = problem.solve(x0), peer(problem, x0)
        assert expected.solved and max(peer.errors(problem, x0, plan)) < 1e-7
        assert plan.cost == pytest.approx(expected.cost, rel=1e-7)
        # A barrier that took a stiff row's defect for a state's would need twice as many.
        assert name != "brusselator" or plan.iterations <= 13
        np.testing.assert_allclose(problem.step(plan.x[9], plan.u[9]), plan.x[10], atol=1e-7)


def rod(rate, dt, theta=0.5, edge=None, **options):
    """Its conductivity, its reaction and its heaters' effect all depend on the temperature."""

    def derivative(x, u, *sides):
        flow = sum((2 + jnp.tanh(x + other)) * (other - x) for other in sides)
        return 3 * flow - rate * x**3 + u * (1 + 0.3 * jnp.sin(x))

    return jg.GridNLP(
        jg.Implicit(derivative, dt, theta),
        jg.Cost(1.0, 0.01, x_ref=0.7),
        grid=(1, 3),
        horizon=4,
        states=1,
        inputs=1,
        boundary=jg.Boundary(west=edge),
        **options,
    )


@slow
def test_derivatives_of_a_plan_and_of_a_step():
    def loss(rate, dt, edge, x0):
        problem = rod(rate, dt, edge=edge, bounds=jg.Bounds(u_max=16.0))
        plan = problem.solve(x0)
        return jnp.sum(jnp.sin(plan.u / 9)) + jnp.sum(problem.step(x0, plan.u[1], 3) ** 2), None

    edge, x0 = jnp.linspace(0, 1, 5).reshape(5, 1, 1), jnp.array([[[0.1], [1.0], [-0.5]]])
    point = jax.tree.map(lambda a: jnp.array(np.array(a)), (2.0, 0.3, edge, x0))
    gradient = jax.grad(loss, (0, 1, 2, 3), has_aux=True)(*point)[0]
    reference.assert_slopes_match(loss, point, gradient)


def as_linear_and_as_implicit(theta, method):
    own, link = np.array([[-9, 1], [-2, -8.0]]), np.array([[2, 0], [0.5, 1]])
    continuous = jg.Dynamics(own, [[0], [1.0]], **dict.fromkeys(SIDES, link))
    edge = np.linspace(0, 1, 4)[:, None, None] * np.ones((4, 3, 2))
    same = {"grid": (3, 3), "horizon": 3, "boundary": jg.Boundary(north=edge)}
    same |= {"cost": jg.Cost(1.0, 0.01), "bounds": jg.Bounds(u_min=-1.0, du_max=0.5)}
    step = jg.Implicit(
        lambda x, u, *sides: own @ x + link @ sum(sides) + jnp.pad(u, (1, 0)), 0.5, theta
    )
    linear = jg.GridLQ(jg.discretise(continuous, 0.5, method=method), **same)
    return linear, jg.GridNLP(step, states=2, inputs=1, **same)


@slow
def test_a_linear_model_on_devices_and_from_inputs_alone():
    linear, problem = as_linear_and_as_implicit(0.5, "crank_nicolson")
    x0 = np.random.default_rng(0).normal(size=(3, 3, 2))
    x, u, _ = reference.qp_solve(linear, x0)
    problem = problem.shard(jax.make_mesh((2, 1), ("rows", "columns")))
    plan = problem.solve(x0, guess=jg.Guess(u=u), u_previous=0)
    np.testing.assert_allclose(plan.u, u, atol=1e-6)
    np.testing.assert_allclose(problem.step(x[2], u[2], 2), x[3], atol=1e-8)


@slow
def test_the_estimator_of_a_linear_model_is_the_kalman_smoother():
    noise = {"C": [[1.0, 0]], "process_cov": 0.1, "sensor_cov": 0.01, "drift_cov": 0.01}
    problems = as_linear_and_as_implicit(1.0, "backward_euler")
    linear, estimator = (jg.Estimator(problem, **noise) for problem in problems)
    _, y, u = kalman.record(linear, np.ones((3, 3, 2)), 3, 0)
    expected = kalman.smooth(linear, y, u)[0]
    state = estimator.init()
    for t in range(4):
        moved = jax.tree.map(lambda edge, t=t: jnp.roll(edge, 1 - t, 0), problems[1].boundary)
        _, state, found = estimator.step(y[t], u[t - 1], state, problems[1].replace(boundary=moved))
    np.testing.assert_allclose(found.x, expected, atol=1e-6)


def one_cell(derivative, dt, theta=1.0):
    step = jg.Implicit(lambda x, u, *_: derivative(x) + u, dt, theta)
    return jg.GridNLP(step, jg.Cost(0.0, 1.0), grid=(1, 1), horizon=2, states=1, inputs=1)


def test_a_step_is_solved_or_says_why_not():
    # x = x0 + x^2 has a root only if x0 is at most 1/4.
    blowing_up = one_cell(jnp.square, 1.0)
    for x0, expected in [(0.0, 0.0), (0.24, 0.4), (-1e12, 0.5 - (0.25 + 1e12) ** 0.5)]:
        np.testing.assert_allclose(blowing_up.step(x0, 0.0).item(), expected, rtol=1e-12)
    with pytest.raises(eqx.EquinoxRuntimeError, match="found no next state"):
        blowing_up.step(0.3, 0.0)
    assert np.isnan(blowing_up.step(np.nan, 0.0))
    np.testing.assert_allclose(one_cell(jnp.square, 0.5, 0).step(2.0, 1.0), [[[4.5]]])
    second = jax.hessian(lambda x0: blowing_up.step(x0, 0.0).sum())(0.24)
    assert second == pytest.approx(2 / 0.2**3)


@slow
@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_a_mass_matrix_with_an_algebraic_row(sign):
    """2 dx/dt + dz/dt = z - x, and z^3 + z = x + u. That may be written with either sign."""

    def derivative(x, u, west, east, north, south, sign):
        return jnp.stack([x[1] - x[0] + west[0] / 2, sign * (x[1] ** 3 + x[1] - x[0] - u[0])])

    def stepped(x, u):
        def equations(later):
            later = later.reshape(2, 2)
            f = [derivative(later[k], u[k], k * later[0], 0, 0, 0, 1.0) for k in range(2)]
            return np.ravel(0.5 * np.array(f) - (later - x) @ mass.T)

        return scipy.optimize.fsolve(equations, np.zeros(4), xtol=1e-12).reshape(2, 2)

    mass = np.array([[2.0, 1], [0, 0]])
    sizes = {"grid": (1, 2), "horizon": 3, "states": 2, "inputs": 1}
    step, cost = jg.Implicit(derivative, 0.5, mass=mass), jg.Cost([1, 0], 0.1, x_ref=2)
    problem = jg.GridNLP(step, cost, **sizes, cell_data=np.full((1, 1), sign))
    plan = jax.device_get(problem.solve(x0 := np.array([[[0.5, 3.0], [0, -2.0]]])))
    for x, u, later in zip(plan.x, plan.u, plan.x[1:], strict=False):
        np.testing.assert_allclose(later[0], stepped(x[0], u[0]), atol=1e-8)
        np.testing.assert_allclose(problem.step(x, u), later, atol=1e-8)

    def total(u):
        states = itertools.accumulate(u[:, 0], stepped, initial=x0[0])
        return sum(np.sum((x[:, 0] - 2) ** 2) for x in states) / 2 + 0.05 * np.sum(u**2)

    nudge = 1e-4 * np.cos(np.arange(6)).reshape(plan.u.shape)
    assert abs(total(plan.u + nudge) - total(plan.u - nudge)) < 1e-9


@slow
def test_a_singular_step_is_named_in_a_plan_and_in_a_loop():
    problem = one_cell(lambda x: x, 1.0)
    assert problem.solve(0.0, throw=False).result == jg.RESULTS.singular_dynamics
    run = jg.simulate(jg.MPC(problem, throw=False), 0.0, 1)
    assert np.all(run.result == jg.RESULTS.singular_dynamics)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: jg.Implicit(3, 0.1), TypeError, "derivative: expected a function, got int"),
        (lambda: jg.Implicit(abs, -1.0), ValueError, "dt: expected one positive number"),
        (lambda: jg.Implicit(abs, 1.0, 0.5, mass=[1, 0]), ValueError, "theta: expected 1 with"),
        (lambda: jg.Implicit(abs, 1.0, 1.5), ValueError, "theta: expected .* got 1.5"),
        (lambda: one_cell(lambda x: jnp.ones(2), 1.0), ValueError, r"derivative: .* shape \(1,\)"),
        (lambda: jg.linearise(jg.Implicit(abs, 1.0), 0, 0), TypeError, "function: .* Implicit"),
    ],
)
def test_mistakes_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make()
