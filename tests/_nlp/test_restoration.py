"""Nonlinear problems whose first steps go astray, or whose constraints are dependent."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrid as jg
from cases import cops, textbook
from cases.nonlinear import Ipopt
from cases.textbook import at, effort, kind_of, limits

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["robot arm", "particle steering", "catalyst mixing"])
def test_cops_problems_from_their_own_start_and_from_cold(name):
    case = cops.COPS[name]
    (problem, start), (optimum, _) = cops.problem_of(case, 200), cops.by_ipopt(case, 200)
    assert optimum == pytest.approx(case.published, rel=1e-4)
    for guess in (start, None):
        assert problem.solve(case.x0, guess=guess).cost == pytest.approx(optimum, rel=1e-7)


def turned(xp, q, u, sides, data):
    """A unit quaternion, times that of a small turn."""
    i, j, k = 0.05 * data[0] * u[0], 0.05 * u[1], 0.05 * u[2]
    product = [
        q[0] - i * q[1] - j * q[2] - k * q[3],
        q[1] + i * q[0] + k * q[2] - j * q[3],
        q[2] + j * q[0] + i * q[3] - k * q[1],
        q[3] + k * q[0] + j * q[1] - i * q[2],
    ]
    return [each / xp.sqrt(1 + i**2 + j**2 + k**2) for each in product]


@pytest.mark.parametrize("x64", [True, False])
def test_a_goal_for_all_four_parts_of_a_unit_quaternion(x64):
    """Costates can grow along it without limit, and would then excuse any feasible plan."""
    whole = kind_of(
        turned, effort(1, 2, 3), at(1, 0, 0, 0), limits((-2, 2)), 30, 3, goal=at(*[0.5] * 4)
    )
    independent = whole._replace(goal=([-np.inf] + [0.5] * 3, [np.inf] + [0.5] * 3))
    ipopt = Ipopt(whole.family, textbook.draw(independent, 0)[0])
    for seed in range(4):
        theirs = ipopt(*textbook.draw(independent, seed))
        with jax.enable_x64(x64):
            problem, x0 = textbook.draw(whole, seed)
            plan = jax.device_get(problem.solve(x0))
        assert theirs.solved and plan.cost == pytest.approx(theirs.cost, rel=1e-7 if x64 else 1e-4)


def test_a_unicycle_turns_on_the_spot():
    """At rest, its heading has no curvature. The optimum is to turn at a steady rate."""
    kind = textbook.KINDS["unicycle, sideways"]
    kind = kind_of(
        kind.family.dynamics, effort(1, 1), at(0, 0, 0), limits((-2, 2)), 30, 2, goal=at(0, 0, 1)
    )
    problem, x0 = textbook.draw(kind, 0)
    turn = problem.step(x0, np.array([0.0, 1.0]))[0, 0, 2]
    steady = np.tile([0, 1 / (30 * turn)], (30, 1))
    np.testing.assert_allclose(problem.solve(x0).u[:, 0, 0], steady, atol=1e-8)


def test_an_output_that_is_pinned_twice_gives_the_optimum_or_a_failure(float32):
    def power(x, u, *_):
        own = u @ u + 0.1 * x[0] * u[0]
        return jnp.stack([own, jnp.exp(own - 1)])

    def plan(least, most):
        return jg.GridNLP(
            lambda x, u, *_: x + 0.1 * u,
            lambda x, u: (x[0] - 2) ** 2 + (x[1] - 3) ** 2,
            **{"grid": (1, 2), "horizon": 10, "states": 2, "inputs": 2},
            outputs=jg.NonlinearOutputs(power, y_min=[1.0, least], y_max=[1.0, most]),
            bounds=jg.Bounds(u_min=-2, u_max=2),
        ).solve(0.0, throw=False)

    once, twice = jax.device_get((plan(-np.inf, np.inf), plan(1.0, 1.0)))
    assert once.result == jg.RESULTS.successful
    assert twice.result != jg.RESULTS.successful or twice.cost == pytest.approx(once.cost, 1e-4)
