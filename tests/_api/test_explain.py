"""A failure says where it is, and a running solve or loop says what it does."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrid as jg

K, N, T = 2, 3, 4
FEEDBACK, slow = jg.PCG(jg.Feedback(), verbose=True), pytest.mark.slow


def pools(**changes):
    """`changes` are an index and a value for any of its arrays. All share one program."""
    blocks = {"A": 0.9, "Q": 1.0, "R": 1.0}
    arrays = {name: np.full((K, N, 1, 1), value) for name, value in blocks.items()}
    ends = {"u_min": -0.5, "u_max": 0.5, "du_min": -0.3, "du_max": 0.3}
    arrays |= {name: np.full((T, K, N, 1), value) for name, value in ends.items()}
    arrays |= {"x_min": np.full((T + 1, K, N, 1), -9.0), "north": np.zeros((T, N, 1))}
    for name, (index, value) in changes.items():
        arrays[name][index] = value
    return jg.GridLQ(
        jg.Dynamics(arrays.pop("A"), [[1.0]], north=[[0.05]]),
        jg.Cost(arrays.pop("Q"), arrays.pop("R")),
        grid=(K, N),
        horizon=T,
        boundary=jg.Boundary(north=arrays.pop("north")),
        bounds=jg.Bounds(**arrays),
    )


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"A": ((1, 2), np.nan)}, "- dynamics.A is nan at cell (1, 2)."),
        ({"north": ((3, 1), np.inf)}, "- boundary.north is inf at column 1, time 3."),
        ({"u_max": (2, np.nan)}, "u_max is nan at cell (0, 0), time 2, and 5 more like it."),
        ({"u_min": ((1, 0, 2), 0.7)}, "u_min is 0.7 and u_max is 0.5 at cell (0, 2), time 1."),
        ({"Q": ((1, 1), -2)}, "Q has the eigenvalue -2 at cell (1, 1)."),
        ({"R": ((0, 1), 0)}, "R has the eigenvalue 0 at cell (0, 1)."),
        ({"u_min": ((0, 1, 0), 0.4)}, "u can reach only -0.3 to 0.3 at cell (1, 0), time 0"),
        ({"x_min": ((3, 1, 2), 4)}, "x_min = 4 at cell (1, 2), time 3"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_error_names_the_place(changes, text):
    problem, options = pools(**changes), {"solver": FEEDBACK, "u_previous": 0}
    found = problem.explain(1.0, problem.solve(1.0, throw=False, **options), **options)
    assert text in found and not re.search("GridNLP|Estimator|function", found)
    with pytest.raises(eqx.EquinoxRuntimeError, match=re.escape(found)):
        problem.solve(1.0, **options)
    if "x_min" in changes:
        # The level can reach 0.9^3 + 0.9^2 0.3 + 0.9 0.5 + 0.5, and a little from the north.
        assert re.search(r"\n- x_min .* missed by 1\.\d+\.\n- .*u_max", found)
        assert set(re.findall(r"cell \((.*?)\)", found)) == {"1, 2"} and "u_min" not in found


def test_a_verbose_solve_prints_each_step(capsys):
    plan = pools().solve(1.0, solver=FEEDBACK, u_previous=0)
    jax.effects_barrier()
    header, *rows = (line.split() for line in capsys.readouterr().out.splitlines())
    columns = dict(zip(header, np.array(rows, float).T, strict=True))
    assert columns["step"].tolist() == list(range(len(rows))) and len(rows) > 2
    assert columns["iterations"][-1] == plan.steps and columns["excess"][-1] <= 1
    assert pools().explain(1.0, plan, u_previous=0) == "The solve was successful."


def rising(t):
    """From step 2 on, a level is out of reach."""
    problem = pools()
    least = jnp.where(t >= 2, 50.0, problem.bounds.x_min)
    return eqx.tree_at(lambda p: p.bounds.x_min, problem, least)


def test_a_run_records_its_plans_and_names_the_step_that_failed(capsys):
    def run(throw, **options):
        mpc = jg.MPC(pools(), solver=FEEDBACK, throw=throw)
        return jg.simulate(mpc, 1.0, 3, schedule=rising, u_previous=0, **options)

    found = run(False, record=lambda plan: {"u": plan.u[0], "cost": plan.cost}, progress=True)
    assert jg.result_names(found.result).tolist() == ["successful", "successful", "infeasible"]
    np.testing.assert_array_equal(found.recorded["u"], found.u)
    assert found.recorded["cost"].shape == (3,) and "3/3" in capsys.readouterr().err
    with pytest.raises(eqx.EquinoxRuntimeError, match=r"(?s)At step 2 .* x_min = 50 at cell"):
        run(True)


@slow
def test_so_does_a_batch_of_runs(capsys):
    def run(late):
        mpc = jg.MPC(pools(), solver=jg.PCG(jg.Feedback()))
        options = {"record": lambda plan: plan.x[1], "progress": True, "u_previous": 0}
        return jg.simulate(mpc, 1.0, 3, schedule=lambda t: rising(t - late), **options)

    runs = jax.jit(jax.vmap(run))
    found = jax.block_until_ready(runs(jnp.array([5, 6])))
    np.testing.assert_allclose(found.recorded, found.x[:, 1:], atol=1e-9)
    assert "3/3" in capsys.readouterr().err
    with pytest.raises(Exception, match=r"In member 1 .* At step 1 .* No plan obeys"):
        jax.block_until_ready(runs(jnp.array([5, -1])))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"plant": lambda x, u: x}, r"plant: .* plant\(x, u, t\); got one that takes \(x, u\)"),
        ({"schedule": lambda: 0}, r"schedule: .* schedule\(t\); got one that takes \(\)"),
        ({"record": lambda plan, t: t}, r"record: .* record\(plan\)"),
        ({"plant": lambda x, u, t: x + None}, "unsupported operand"),
        ({"progress": "yes"}, "progress: expected True or False"),
    ],
)
def test_a_function_is_told_its_arguments(options, message):
    problem = jg.models.heat(2, 2, 2, key=jax.random.key(0))
    with pytest.raises(TypeError, match=message):
        jg.simulate(jg.MPC(problem), 1.0, 2, **options)


def test_mistakes_are_named():
    with pytest.raises(TypeError, match=r"result: expected a jg\.RESULTS, .* got a int"):
        jg.result_names(0)
    with pytest.raises(TypeError, match=r"sol: expected a jg\.Solution"):
        pools().explain(1.0, None)
