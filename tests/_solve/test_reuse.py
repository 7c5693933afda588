"""Outside `jit`, calls share their programs, and the library keeps only so many."""

import logging
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrid as jg
from cases.dense import dense_solve
from cases.hard_problems import cheap_control
from cases.networks import fields, loss, network
from cases.nonlinear import as_nonlinear
from cases.reference import assert_trees_close, plain_problem, qp_solve, random_problem
from jaxgrid._jax import platforms, programs

BOUNDS = jg.Bounds(u_min=-0.3, u_max=0.2)


@pytest.fixture
def announced(caplog):
    """What the log has said is being compiled."""
    caplog.set_level(logging.INFO, "jaxgrid")
    return lambda: [r.args[0] for r in caplog.records if r.msg.startswith("Compiling")]


@pytest.mark.parametrize("kind", ["linear", pytest.param("nonlinear", marks=pytest.mark.slow)])
def test_a_solve_its_gradient_and_a_closed_loop_are_one_program(kind, announced):
    linear, x0 = plain_problem(0, 2, 3, 5, bounds=BOUNDS)
    problem = as_nonlinear(linear) if kind == "nonlinear" else linear
    solution = problem.solve(x0)
    np.testing.assert_allclose(solution.u, qp_solve(linear, x0)[1], atol=1e-7)
    np.testing.assert_allclose(problem.solve(x0, guess=solution).u, solution.u, atol=1e-10)
    assert problem.solve(0.0).cost == 0
    mpc, x = jg.MPC(problem), x0
    for found in jg.simulate(mpc, x0, 3).x[1:]:
        x = qp_solve(linear, x)[0][1]
        np.testing.assert_allclose(found, x, atol=1e-7)
    slope = jax.grad(lambda x0: problem.solve(x0).cost)(x0)
    np.testing.assert_allclose(slope, solution.costate[0], atol=1e-10)
    assert announced() == ["the solver"]


@pytest.mark.slow
def test_a_cold_solve_takes_the_same_steps_as_under_jit():
    problem, x0, options = network(1, ("limits", "inputs"), K=1, N=3, T=3)

    def steps(x0):
        return problem.solve(x0, solver=jg.PCG(jg.Feedback()), **options).steps

    assert abs(steps(x0) - jax.jit(steps)(x0)) <= 2


def test_a_loop_is_compiled_whole_once_that_pays(announced, monkeypatch):
    monkeypatch.setattr(platforms, "CPU", platforms.CPU._replace(steps_from_python=7))
    problem, x0 = plain_problem(0, 1, 2, 3)
    mpc = jg.MPC(problem, solver=jg.PCG(jg.Feedback()))
    runs = [jg.simulate(mpc, x0, 3) for _ in range(2)]
    assert len(announced()) == 1
    assert_trees_close(jg.simulate(mpc, x0, 3), runs[0], 1e-12)
    assert len(announced()) == 2


def _vjp_inside_jit(function):
    def gradient(point):
        value, pull = jax.vjp(function, point)
        return jax.jit(pull)(jnp.ones_like(value))

    return gradient


def _stacked(point):
    return jnp.stack([point, 2 * point])


TRANSFORMS = {
    "jacfwd": jax.jacfwd,
    "jacrev": jax.jacrev,
    "vmap of jacrev": lambda f: lambda p: jax.vmap(jax.jacrev(f))(_stacked(p)),
    "jacrev of vmap": lambda f: lambda p: jax.jacrev(jax.vmap(f))(_stacked(p)),
    "linearize": lambda f: lambda p: jax.linearize(f, p)[1](p),
    "a pullback under jit": _vjp_inside_jit,
    "hessian": jax.hessian,
    "jacrev twice": lambda f: jax.jacrev(jax.jacrev(f)),
}


@pytest.mark.parametrize(
    "name", [n if n == "jacrev" else pytest.param(n, marks=pytest.mark.slow) for n in TRANSFORMS]
)
def test_transforms_outside_jit(name):
    problem, x0 = random_problem(0, 1, 2, 3)

    def through(solve):
        def function(point):
            varied = eqx.tree_at(lambda p: p.cost.R, problem, point[0] * problem.cost.R)
            return solve(varied, point[1] * x0).ravel()

        return TRANSFORMS[name](function)(jnp.array([0.7, 1.2]))

    found = through(lambda p, x0: p.solve(x0).u)
    expected = jax.jit(lambda: through(lambda p, x0: dense_solve(p, x0)[1]))()
    assert_trees_close(found, expected, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cut short", "nonlinear", "closed loop"])
def test_a_gradient_outside_jit_matches_differences(kind, announced):
    problem, x0, options = network(0, K=1, N=2, T=3, varying=kind != "closed loop")
    inner = jg.PCG(jg.Feedback())

    def value(scale):
        varied = eqx.tree_at(lambda p: p.dynamics.B, problem, scale * problem.dynamics.B)
        if kind == "closed loop":
            free = varied.replace(bounds=None, outputs=None)
            mpc = jg.MPC(free, solver=inner, rate_penalty=1.0)
            return jnp.sum(jg.simulate(mpc, x0, 4, schedule=lambda t: free).x ** 2)
        if kind == "nonlinear":
            return loss(fields(as_nonlinear(varied).solve(x0, solver=jg.SQP(inner), **options)))
        return loss(fields(varied.solve(x0, solver=inner, horizon=2, **options)))

    expected = (value(jnp.float64(1 + 1e-6)) - value(jnp.float64(1 - 1e-6))) / 2e-6
    assert jax.grad(value)(jnp.float64(1)) == pytest.approx(float(expected), rel=1e-4)
    assert announced().count("the solver") == 1


@pytest.mark.slow
def test_a_loop_with_an_estimator_has_two_programs(announced):
    problem = jg.models.heat(1, 3, 2, key=jax.random.key(0), spacing=1)
    noise = jnp.asarray(np.random.default_rng(0).normal(size=(5, 1, 3, 1)))

    def effort(scale):
        estimator = jg.Estimator(problem, [[1]], process_cov=0.1, sensor_cov=scale, drift_cov=0.01)
        around = {
            "schedule": lambda t: problem.replace(boundary=jg.Boundary(west=0.1 * t)),
            "sensor": lambda x, t: x + 0.1 * noise[t],
        }
        run = jg.simulate(
            jg.MPC(problem, rate_penalty=scale), 1.0, 5, estimator=estimator, **around
        )
        return jnp.sum(run.u**2)

    scale = jnp.float64(0.1)
    expected = (effort(scale + 1e-5) - effort(scale - 1e-5)) / 2e-5
    assert jax.grad(effort)(scale) == pytest.approx(float(expected), rel=1e-6)
    assert len(announced()) == 2


def test_a_derivative_gets_methods_that_its_solve_did_not_need(announced):
    problem, x0 = cheap_control(3, 4, 8, 1, 1.1, 0.6)
    first = jax.grad(lambda x0: problem.solve(x0).u[0, 0, 0, 0])(0 * x0)
    assert announced() == ["the solver"]
    assert np.sum(first * x0) == pytest.approx(qp_solve(problem, x0)[1][0, 0, 0, 0], rel=1e-6)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists a process's memory maps")
def test_a_sweep_over_shapes_frees_its_programs(monkeypatch):
    def maps_after(horizon):
        problem = jg.GridLQ(jg.Dynamics([[1]], [[1]]), jg.Cost(1, 1), grid=(1, 1), horizon=horizon)
        assert problem.solve(1.0, solver=jg.PCG(jg.Feedback())).cost > 0.7
        return programs.maps_in_use()

    monkeypatch.setattr(programs, "_MAPS", 1)
    first = maps_after(21)
    one = next(reversed(programs._kept.values())).maps
    assert [maps_after(horizon) for horizon in (22, 23, 24)][-1] < first + one


def _alike():
    sides = dict.fromkeys(["west", "east", "north", "south"], np.full((1, 1), 0.4))
    problem = jg.GridLQ(jg.Dynamics([[1]], [[1]], **sides), jg.Cost(1, 1), grid=(8, 8), horizon=6)
    return problem, np.random.default_rng(0).normal(size=(8, 8, 1))


def _without_R():
    problem, x0 = plain_problem(0, 4, 4, 4, bounds=BOUNDS)
    return problem.replace(cost=jg.Cost(1, 0)), x0


CHOICES = {
    "easy": (lambda: cheap_control(3, 4, 8, 1, 0.2, 0.01), jg.PCG(jg.Feedback())),
    "unstable": (lambda: cheap_control(3, 4, 8, 1, 1.1, 0.6), jg.Schwarz((3, 4), 0)),
    "alike": (_alike, jg.PCG(jg.Spectral())),
    "without R": (_without_R, jg.Schwarz((4, 4), 0)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CHOICES)
def test_the_chosen_solver_solves_the_problem_alone(name):
    (problem, x0), expected = CHOICES[name][0](), CHOICES[name][1]
    solver = problem.choose_solver(x0)
    assert solver == expected
    cost = jax.jit(lambda x0: problem.solve(x0, solver=solver).cost)(x0)
    assert cost == pytest.approx(qp_solve(problem, x0)[2], rel=1e-7)


@pytest.mark.slow
def test_a_nonlinear_problem_chooses_its_inner_solver():
    problem = jg.models.pendulums(4, 4, 5, key=jax.random.key(0))
    assert problem.choose_solver(0.1) == jg.SQP(jg.PCG(jg.Feedback()))


def test_a_solver_cannot_be_chosen_under_a_transform():
    problem, x0 = plain_problem()
    for transform in (jax.jit, jax.grad):
        with pytest.raises(ValueError, match="choose_solver: expected a call outside jit"):
            transform(lambda x0: problem.choose_solver(x0))(x0)
