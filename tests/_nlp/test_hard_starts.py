"""Nonlinear problems that are steep, badly scaled or stationary where a solve begins."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrid as jg
from cases import textbook
from cases.networks import network
from cases.nonlinear import Ipopt, as_nonlinear
from cases.reference import qp_solve


def drained(x, u):
    return x + 0.5 * (u - 0.4 * x**0.5)


def tanks(targets):
    return jg.GridNLP(
        lambda x, u, *_: drained(x, u),
        lambda x, u, target: (x[0] - target) ** 2 + 0.1 * u[0] ** 2,
        **{"grid": (1, 2), "horizon": 10, "states": 1, "inputs": 1},
        cell_data=np.array([targets]),
        bounds=jg.Bounds(u_min=0.0, u_max=1.0, x_min=0.0),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("levels", "targets"),
    [
        *[((1, 1), targets) for targets in [(0.02, 0.02), (0.02, 1), (0.01, 1), (0.005, 0.005)]],
        *[(levels, (1, 1)) for levels in [(0, 0), (1e-12, 1e-12), (1e-20, 1)]],
    ],
)
def test_tanks_whose_outflow_is_infinitely_steep_when_empty(levels, targets):
    # IPOPT's optima, for one tank with each first level and target.
    optimum = {(1, 0.005): 2.374546, (1, 0.01): 2.339262, (1, 0.02): 2.269927}
    optimum |= {(1, 1): 0.138405, (0, 1): 1.601035}
    problem, x0 = tanks(np.array(targets, float)), np.array(levels, float).reshape(1, 2, 1)
    plan = jax.device_get(problem.solve(x0))
    expected = sum(optimum[round(h), target] for h, target in zip(levels, targets, strict=True))
    assert plan.cost == pytest.approx(expected, abs=2e-5)
    assert np.abs(drained(plan.x[:-1], plan.u) - plan.x[1:]).max() < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("name", ["unicycle, sideways", "furnace", "positioning stage", "savings"])
def test_textbook_problems(name):
    kind = textbook.KINDS[name]
    draws = [textbook.draw(kind, seed) for seed in range(4)]
    ipopt = Ipopt(kind.family, draws[0][0])
    for problem, x0 in draws:
        plan = problem.solve(x0)
        assert plan.iterations < 60 and max(ipopt.errors(problem, x0, plan)) < 1e-8
        # From rest, IPOPT cannot move the unicycle. It has to stay at our optimum, though.
        theirs = ipopt(problem, x0, guess=plan if name.startswith("unicycle") else None)
        assert theirs.solved and plan.cost == pytest.approx(theirs.cost, rel=1e-6)


@pytest.mark.slow
def test_limits_on_states_inputs_and_rates_do_not_jam_the_steps():
    features = ("costs", "limits", "power", "rates", "inputs", "states")
    solver = jg.SQP(jg.PCG(jg.Feedback()))
    solve = jax.jit(lambda p, x0, rates: as_nonlinear(p).solve(x0, solver=solver, **rates))
    for seed in range(10):
        problem, x0, rates = network(seed, features, 2, 3, 3, periodic=(False, True))
        plan = solve(problem, x0, rates)
        assert plan.iterations < 40
        assert plan.cost == pytest.approx(qp_solve(problem, x0, **rates)[2], rel=1e-7)


@pytest.mark.slow
def test_a_heater_that_is_off_is_turned_on_again():
    """Its power is the square of its voltage, so off is stationary whatever the target."""

    def room(target, least):
        return jg.GridNLP(
            lambda x, u, *_: 0.85 * x + 0.1 * u**2,
            lambda x, u, target: (x[0] - target) ** 2 + 0.01 * u[0] ** 2,
            **{"grid": (1, 1), "horizon": 10, "states": 1, "inputs": 1},
            cell_data=np.full((1, 1), target),
            bounds=jg.Bounds(u_min=np.array([least]), u_max=np.array([30.0])),
        )

    # In the power, the problem is linear.
    def optimum(x0):
        cost = jg.Cost(2, 0, Q_final=0, x_ref=5, r=0.01)
        dynamics, bounds = jg.Dynamics([[0.85]], [[0.1]]), jg.Bounds(u_min=0)
        linear = jg.GridLQ(dynamics, cost, grid=(1, 1), horizon=10, bounds=bounds)
        return qp_solve(linear, x0)[2]

    mpc, x0 = jg.MPC(room(0.0, 0.0)), np.ones((1, 1, 1))
    for least in (0.0, -3.0):
        _, off, plan = mpc.step(x0, mpc.init(), room(0.0, least))
        assert np.abs(plan.u).max() < 1e-8
        for state in (off, mpc.init(), mpc.init(guess=jg.Guess(u=0.0))):
            assert mpc.step(x0, state, room(5.0, least))[2].cost == pytest.approx(optimum(x0))


@pytest.mark.slow
def test_inputs_under_a_logarithm_while_the_states_vanish():
    gains = np.array([[0.2, 0.9], [0.5, 0.85]])
    problem = jg.GridNLP(
        lambda x, u, *_: 0 * x,
        lambda x, u, gain: u[0] * (jnp.log(u[0]) - gain),
        **{"grid": (2, 2), "horizon": 2, "states": 1, "inputs": 1},
        cell_data=gains,
        bounds=jg.Bounds(u_min=0.0),
    )
    plan = problem.solve(0.0)
    np.testing.assert_allclose(plan.u[0, ..., 0], np.exp(gains - 1), rtol=1e-8)


@pytest.mark.slow
def test_a_window_leaves_a_shallow_saddle():
    """Haseltine and Rawlings' gas reaction 2A -> B, of which only the total pressure is read."""

    def reacted(x, *_):
        left = x[0] / (1 + 0.2 * x[2] * x[0])
        return jnp.stack([left, x[1] + (x[0] - left) / 2, x[2]])

    estimator = jg.Estimator(
        jg.GridNLP(reacted, jg.Cost(1.0, 1.0), grid=(1, 1), horizon=10, states=3, inputs=1),
        [[1, 1, 0]],
        process_cov=np.array([1e-6, 1e-6, 0]),
        sensor_cov=0.01,
        prior_cov=np.array([36, 36, 0.01]),
        bounds=jg.Bounds(x_min=0.0, x_max=np.array([np.inf, np.inf, 1])),
    )
    x, state = np.array([3, 1, 0.16]), estimator.init(np.array([0.1, 4.5, 0.2]))
    for noise in 0.1 * np.random.default_rng(2).normal(size=6):
        now, state, _ = estimator.step(np.full((1, 1, 1), x[0] + x[1] + noise), 0.0, state)
        x = reacted(x)
    # IPOPT's estimate from the prior.
    np.testing.assert_allclose(now.ravel(), [1.5119, 2.0454, 0.2219], atol=1e-4)
