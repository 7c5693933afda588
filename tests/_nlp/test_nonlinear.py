"""Nonlinear problems, against IPOPT, `GridLQ` and published answers."""

import dataclasses
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import jaxgrid as jg
from cases.networks import assert_matches, fields, loss, network
from cases.nonlinear import FAMILIES, Ipopt, as_nonlinear, as_problem, draw
from cases.reference import assert_trees_close
from jaxgrid._nlp.functions import Arguments, Cells
from jaxgrid._topology.grid import Grid

QUICK = jg.SQP(jg.PCG(jg.Feedback()))
slow = pytest.mark.slow


def one_cell(dynamics, cost, horizon, states=1, **options):
    def moved(x, u, west, east, north, south, *data):
        return dynamics(x, u, *data)

    sizes = {"grid": (1, 1), "horizon": horizon, "states": states, "inputs": 1}
    return jg.GridNLP(moved, cost, **sizes, **options)


def test_dtoc4():
    h = 5 / 10

    def dynamics(x, u):
        return x + h * jnp.array([x[0] - x[1] + u[0] - x[1] ** 2 * x[0], x[0]])

    problem = one_cell(dynamics, jg.Cost(2 * h, 2 * h, Q_final=h), 9, states=2)
    solution = problem.solve([0, 1])
    assert solution.cost - h / 2 == pytest.approx(3.7508235, abs=1e-7)
    assert solution.iterations <= 10 and f"iterations={solution.iterations}" in repr(solution)
    # No start has an optimum of exactly zero until it is there.
    rest = problem.solve([0, 0])
    assert not np.any(rest.u) and rest.iterations <= 10
    assert problem.solve([np.nan, 0], throw=False).result == jg.RESULTS.nonfinite


@slow
@pytest.mark.parametrize("name", ["epidemic", "oscillators"])
def test_cold_starts_reach_the_optimum_of_ipopt(name):
    ipopt = Ipopt(FAMILIES[name], draw(name, (2, 2), 12, 0)[0])
    for seed, bounded in np.ndindex(3, 2):
        problem, x0 = draw(name, (2, 2), 12, seed, bounded)
        solution, theirs = problem.solve(x0), ipopt(problem, x0)
        # Without bounds, IPOPT can follow the epidemic to where its shares are negative.
        assert theirs.solved or not bounded
        assert solution.cost <= theirs.cost * (1 + 1e-7) or not theirs.solved
        assert max(ipopt.errors(problem, x0, solution)) < 1e-8
        np.testing.assert_allclose(problem.step(x0, solution.u[0]), solution.x[1], atol=1e-8)


@slow
def test_a_linear_model_with_everything_gives_the_linear_answer_and_derivatives():
    features = ("costs", "limits", "power", "rates", "inputs", "states")
    data = problem, x0, rates = network(0, features, 2, 3, 3, periodic=(False, True))

    def value(data, nonlinear):
        problem, solver = (as_nonlinear(data[0]), QUICK) if nonlinear else (data[0], QUICK.inner)
        if nonlinear:
            problem = problem.shard(
                jax.make_mesh((2, 2), ("rows", "columns"), (AxisType.Auto,) * 2)
            )
        solution = problem.solve(data[1], solver=solver, **data[2])
        return loss(fields(solution)), solution

    gradient = jax.jit(jax.grad(value, has_aux=True), static_argnums=1)
    found, solution = gradient(data, True)
    assert_matches(solution, problem, x0, **rates)
    assert_trees_close(found, gradient(data, False)[0], 1e-6)


@slow
def test_derivatives_need_the_whole_hessian():
    family, (problem, x0) = FAMILIES["oscillators"], draw("oscillators", (1, 2), 8, 0)
    problem = problem.replace(bounds=dataclasses.replace(problem.bounds, u_min=np.array([0.6])))
    data, ipopt = (x0, problem.cell_data, problem.bounds), Ipopt(family, problem, 1e-12)

    def rebuilt(data):
        return problem.replace(cell_data=data[1], bounds=data[2])

    def ours(data):
        solution = rebuilt(data).solve(data[0], solver=QUICK)
        return loss((solution.x, solution.u, 0.01 * solution.cost)), solution

    def theirs(step, direction):
        moved = jax.tree.map(lambda a, d: np.asarray(a) + step * d, data, direction)
        found = ipopt(rebuilt(moved), moved[0], guess=solution)
        return float(loss((found.x, found.u, 0.01 * found.cost)))

    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), data)
    gradient, solution = jax.jit(jax.grad(ours, has_aux=True))(data)
    assert np.any(solution.x_multiplier) and np.any(solution.u_multiplier)
    for index in range(3):
        zero = jax.tree.map(np.zeros_like, direction)
        one = *zero[:index], direction[index], *zero[index + 1 :]
        expected = (theirs(1e-5, one) - theirs(-1e-5, one)) / 2e-5
        found = sum(
            np.sum(g * d) for g, d in zip(*map(jax.tree.leaves, (gradient, one)), strict=True)
        )
        assert found == pytest.approx(expected, rel=1e-5)

    # Gauss-Newton's are those of the linearised problem, which has the same optimum.
    def cell(x, u, *rest):
        return jnp.stack(family.dynamics(jnp, x, u, rest[:4], rest[4]))

    dynamics = jg.linearise(cell, solution.x, solution.u, cell_data=problem.cell_data)
    linear = jg.GridLQ(dynamics, jg.Cost(2, 2), grid=(1, 2), horizon=8, bounds=problem.bounds)
    moved = [linear.solve(x0 + step * direction[0]) for step in (1e-5, -1e-5)]
    rough = np.subtract(*(loss((s.x, s.u, 0.01 * s.cost)) for s in moved)) / 2e-5
    assert abs(rough - np.sum(gradient[0] * direction[0])) > 0.01 * abs(rough)


class Leaky(eqx.Module):
    rate: jax.Array

    def __call__(self, x, u, west, east, north, south, inflow):
        return jax.nn.softplus(x + u + inflow) - self.rate * jnp.tanh(x * (1 + west))


@slow
def test_forward_and_second_derivatives_in_a_module_and_a_forecast():
    inflow = np.linspace(0.1, 0.5, 3).reshape(3, 1, 1)

    @jax.jit
    def effort(scale):
        sizes = {"grid": (1, 2), "horizon": 3, "states": 1, "inputs": 1}
        problem = jg.GridNLP(Leaky(0.3 * scale), jg.Cost(1, 0.5), **sizes, forecast=scale * inflow)
        return jnp.sum(problem.solve(1.0, solver=QUICK).u ** 2)

    (_, slope), (_, bend) = jax.jvp(lambda s: jax.jvp(effort, (s,), (1.0,)), (1.0,), (1.0,))
    below, at, above = (float(effort(1 + step)) for step in (-1e-3, 0.0, 1e-3))
    assert slope == pytest.approx((above - below) / 2e-3, rel=1e-5)
    assert bend == pytest.approx((above - 2 * at + below) / 1e-6, rel=1e-3)


@slow
def test_hard_starts_and_problems_without_an_answer():
    """One program, whose data turns the terms of a cell on and off."""

    def dynamics(x, u, c):
        return x + c[0] * u + c[1] * u**2 + c[2] * (jnp.log(jnp.where(c[2] != 0, x, 1)))

    def cost(x, u, c):
        return c[3] * u[0] ** 2 + c[4] * x[0] + c[5] * jnp.cos(x[0])

    def final_cost(x, c):
        return cost(x, [0.0], c)

    problem = one_cell(dynamics, cost, 4, final_cost=final_cost, cell_data=np.zeros((1, 1, 6)))

    def solve(terms, x0, guess=None, **limits):
        bounds = {"u_min": -np.inf, "u_max": np.inf, "x_min": -np.inf} | limits
        data = np.array(terms, float)[None, None]
        changed = problem.replace(cell_data=data, bounds=jg.Bounds(**bounds))
        return changed.solve(x0, guess=guess, throw=False)

    # At u = 0 the input has no effect on the linearised problem, which cannot reach x = 1.
    found = solve([0, 1, 0, 1, 0, 0], 0.0, x_min=1.0, u_min=0.0)
    assert found.result == jg.RESULTS.successful and found.cost == pytest.approx(1)
    # The first step goes to where the logarithm is NaN.
    found = solve([1, 0, -0.1, 0.2, 1, 0], 1.0)
    assert found.result == jg.RESULTS.successful and np.all(found.x[:-1] > 0)
    # The start is an equilibrium at the greatest cost.
    found = solve([1, 0, 0, 0.01, 0, 1], 0.0)
    assert found.result == jg.RESULTS.successful and found.cost < -2.5
    assert (
        solve([0, 1, 0, 1, 0, 0], 0.0, x_min=1.0, u_min=0.0, u_max=0.5).result
        == jg.RESULTS.infeasible
    )
    assert solve([0, -1, 0, 1, 0, 0], 0.0, x_min=1.0).result == jg.RESULTS.infeasible
    assert solve([1, 0, 0, 0, 1, 0], 0.0).result == jg.RESULTS.unbounded
    assert solve([1, 0, 1, 1, 0, 0], -1.0).result == jg.RESULTS.nonfinite
    assert (
        solve([1, 0, 0, 1, 0, 0], 0.0, u_min=1.0, u_max=0.0).result == jg.RESULTS.crossed_u_bounds
    )


@slow
def test_a_controller_and_the_real_time_iteration():
    problem, x0 = draw("pendulums", (1, 3), 10, 0)
    bounds = dataclasses.replace(problem.bounds, du_min=-2.0, du_max=2.0)
    problem, x0 = problem.replace(bounds=bounds), 0.3 * x0
    ipopt = lambda u: Ipopt(FAMILIES["pendulums"], problem, u_previous=u, rate_penalty=0.01)  # noqa: E731
    mpc = jg.MPC(problem, rate_penalty=0.01)
    x, state, iterations = x0, mpc.init(u_previous=0), []
    for _ in range(3):
        expected = ipopt(state.u_previous)(problem, x)
        u, state, plan = mpc.step(x, state)
        np.testing.assert_allclose(plan.u, expected.u, atol=1e-6)
        assert plan.cost == pytest.approx(expected.cost)
        x, iterations = problem.step(x, u), [*iterations, plan.iterations]
    assert iterations[-1] < iterations[0]

    hasty = jg.MPC(problem, solver=jg.SQP(max_iterations=1), throw=False, rate_penalty=0.01)
    run = jg.simulate(hasty, x0, 30, u_previous=0)
    assert (run.result == jg.RESULTS.max_steps_reached)[0] and np.abs(run.x[-1]).max() < 0.01
    assert np.abs(np.diff(run.u, axis=0, prepend=0)).max() <= 2


@slow
def test_the_gradient_of_a_closed_loop_with_a_moving_forecast():
    def run(rate):
        def at(t):
            inflow = 0.1 * (t + jnp.arange(3.0)).reshape(3, 1, 1)
            sizes = {"grid": (1, 2), "horizon": 3, "states": 1, "inputs": 1}
            return jg.GridNLP(Leaky(rate), jg.Cost(1, 0.5), **sizes, forecast=inflow)

        return jnp.sum(jg.simulate(jg.MPC(at(0), solver=QUICK), 1.0, 3, schedule=at).x ** 2)

    both = jax.jit(jax.vmap(jax.value_and_grad(run)))
    (below, _, above), (_, slope, _) = np.array(both(0.3 + np.array([-1e-4, 0, 1e-4])))
    assert slope == pytest.approx((above - below) / 2e-4, rel=1e-6)


@slow
def test_local_outbreaks_in_float32(float32):
    problem = jg.models.epidemic(8, 8, 25, key=jax.random.key(0))
    x0 = np.zeros((8, 8, 2), np.float32)
    x0[1, 1, 0] = 0.5
    solution = problem.solve(x0)
    assert solution.x.dtype == np.float32 and solution.iterations <= 25
    assert solution.x.min() > -1e-6 and solution.x.sum(-1).max() <= 1


def test_runge_kutta_is_of_fourth_order():
    def error(substeps):
        step = jg.RungeKutta(lambda x, u: -u * x**2, 0.5, substeps=substeps)
        return abs(step(jnp.ones(1), 2.0)[0] - 0.5)

    assert error(1) < 0.02 and 12 < error(8) / error(16) < 20


def test_a_function_is_known_by_what_it_does_now():
    gain = 2.0
    problem = one_cell(lambda x, u: gain * jax.nn.relu(x) + u, jg.Cost(1, 1), 2)
    assert problem.step(1.0, 0.5) == 2.5
    gain = 3.0
    assert problem.step(1.0, 0.5) == 3.5


def pinned():
    """Every leaf of the nonlinear modules. In the file, each holds its position."""
    one = jnp.ones((1, 1, 1))
    problem = jg.GridNLP(
        jg.RungeKutta(lambda x, *_: x, 1.0),
        jg.Cost(one[0], one[0]),
        **{"grid": (1, 1), "horizon": 1, "states": 1, "inputs": 1},
        cell_data=one,
        forecast=one,
        boundary=jg.Boundary(west=one),
        bounds=jg.Bounds(u_max=one),
        outputs=jg.Outputs(one[0]),
    )
    arrays = dict.fromkeys(["x", "u", "costate", "cost", "steps", "residual"], one)
    later = {"du_multiplier": one, "iterations": one}
    return problem, jg.Solution(**arrays, result=jg.RESULTS.successful, **later)


def test_stored_nonlinear_problems_still_load(tmp_path):
    path = Path(__file__).parents[1] / "data" / "nonlinear_1.eqx"
    p, solution = eqx.tree_deserialise_leaves(path, like=pinned())
    leaves = [p.dynamics.dt, p.cost.Q, p.cost.R, p.cell_data, p.forecast, p.boundary.west]
    assert [leaf.item() for leaf in [*leaves, p.bounds.u_max, p.outputs.C]] == list(range(8))
    assert (solution.du_multiplier.item(), solution.iterations.item()) == (15, 16)
    saved = solution, jg.SQP(jg.PCG(jg.Feedback()), rtol=1e-6, max_iterations=3)
    jg.save(tmp_path / "now.npz", saved)
    assert eqx.tree_equal(jg.load(tmp_path / "now.npz"), saved)
    with pytest.raises(TypeError, match="Its functions are code"):
        jg.save(tmp_path / "now.npz", p)


def test_functions_and_data_that_make_no_sense():
    problem = as_problem(FAMILIES["tanks"], np.ones((2, 3, 1)), 4)

    def looping(x, u, data):
        return jax.lax.while_loop(lambda v: v > 1, lambda v: v / 2, x[0])

    for call, message in [
        (
            lambda: problem.replace(dynamics=lambda x, u, *_: u[0]),
            r"dynamics: .* shape \(1,\), got",
        ),
        (lambda: problem.replace(cost=lambda x, u, data: x), r"cost: .*shape \(\).* Sum"),
        (
            lambda: problem.replace(final_cost=lambda x: x[0]),
            r"final_cost\(x, cell_data\); .* \(x\)",
        ),
        (lambda: problem.replace(cost=lambda x, *_: 1 if x[0] else 0), "cost: .* JAX can trace"),
        (lambda: problem.replace(cost=lambda x, *_: np.sin(x[0])), "cost: .* JAX can trace"),
        (lambda: problem.replace(cost=looping), "cost: .* differentiate twice"),
        (lambda: problem.replace(cost=1.0), "cost: expected a function, got float"),
        (
            lambda: problem.replace(cell_data={"a": np.ones((3, 2))}),
            r"cell_data\['a'\]: .*\(2, 3, ",
        ),
        (lambda: problem.replace(cell_data="text"), "cell_data: expected an array"),
        (lambda: problem.replace(forecast=np.ones((5, 1, 1))), r"forecast: .*\(4, 2, 3, "),
        (lambda: problem.replace(states=0), "states: expected a positive integer"),
        (lambda: problem.replace(bounds=jg.Bounds(u_max=[1, 2])), r"u_max: expected shape \(1,\)"),
        (lambda: problem.solve(np.ones(2)), r"x0: expected shape \(1,\)"),
        (lambda: problem.solve(1.0, solver=jg.Auto()), r"solver: expected jg.SQP\(\)"),
        (lambda: jg.MPC(problem, solver=jg.Auto()), r"solver: expected jg.SQP\(\)"),
        (lambda: jg.SQP(jg.Feedback()), "inner: expected a solver"),
        (lambda: jg.SQP(max_iterations=0), "max_iterations: expected a positive"),
        (lambda: jg.RungeKutta(lambda x: x, -1.0), "dt: expected one positive number"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()


def test_the_stored_hessian_leaves_out_only_what_the_dynamics_do_not_read():
    def dynamics(x, u, west, east, north, south):
        slope = jax.jit(lambda a: jnp.sin(a[0] * a[2]))(west) * x[1] + jnp.prod(north) * east[1]
        return x * (u[0] + slope)

    problem = jg.GridNLP(dynamics, jg.Cost(1, 1), grid=(2, 2), horizon=1, states=3, inputs=1)
    cells = Cells(problem._snapshot()._functions, [], {}, None, Grid((2, 2)))
    assert cells.sides == {("x", (0, -1)): [0, 2], ("x", (0, 1)): [1], ("x", (-1, 0)): [0, 1, 2]}

    rng = np.random.default_rng(0)
    x, u, costate, dx, du = (jnp.array(rng.normal(size=(1, a, 2, 2))) for a in (3, 1, 3, 3, 1))
    H, moved = (
        eqx.filter_jit(cells.hessian)(Arguments(x, u), costate),
        cells.gathered(Arguments(dx, du)),
    )

    def along(step):
        return jnp.sum(costate * cells.next_state(x + step * dx, u + step * du))

    expected = float(jax.jit(jax.hessian(along))(0.0))
    assert np.einsum("takn,tabkn,tbkn", moved, H, moved) == pytest.approx(expected, rel=1e-12)


@pytest.mark.slow
def test_an_inner_tolerance_of_zero_is_as_none():
    problem = one_cell(lambda x, u, *_: x + jnp.sin(x) / 5 + u, jg.Cost(1, 1), 8)
    steps = [
        problem.solve(1.0, solver=jg.SQP(jg.PCG(jg.Feedback(), rtol=k))).steps for k in (0.0, None)
    ]
    assert steps[0] == steps[1]
