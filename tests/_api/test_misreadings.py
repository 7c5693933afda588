"""Arguments that could be taken in the wrong sense are taken in the right one, or refused."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrid as jg
from cases import reference
from cases.networks import network

FEEDBACK = jg.PCG(jg.Feedback())
ONE_CELL = {"grid": (1, 1), "horizon": 4}
CELLS = {"grid": (3, 3), "horizon": 2, "states": 1, "inputs": 1}
LEAKY = jg.Dynamics([[0.5]], [[1]])


@pytest.mark.parametrize(
    "big", [5_000_000_000, [5_000_000_000], np.array([5_000_000_000]), np.uint64(5 * 10**9), 10**30]
)
def test_integers_beyond_32_bits_keep_their_values(big, float32):
    value = np.float32(np.ravel(big)[0])
    problem = jg.GridLQ(jg.Dynamics([[0.5]], [[1]]), jg.Cost(1, 1), **ONE_CELL)
    assert jg.Bounds(u_max=big).u_max == value and problem.step(big, 0) == value / 2
    offset = eqx.tree_at(lambda p: p.dynamics.offset, problem, big, is_leaf=lambda a: a is None)
    assert offset.step(0, 0) == value


def test_so_do_those_that_a_function_is_given(float32):
    big, rest = np.full((1, 1), 5_000_000_000), np.zeros((1, 1, 1))

    def filled(x, u, west, east, north, south, data):
        return x + data["big"] * jnp.array([1.0, 2.0])[data["index"]]

    data = {"big": big, "index": np.ones((1, 1), int)}
    assert np.all(jg.GridNLP(filled, jg.Cost(1, 1), cell_data=data, **CELLS).step(0, 0) == 1e10)
    assert jg.linearise(filled, rest, rest, cell_data=data).offset == 1e10
    late = jg.GridLQ(
        jg.Dynamics([[1]], [[1]], offset=np.arange(4).reshape(4, 1, 1, 1)),
        jg.Cost(1, 1),
        **ONE_CELL,
    )
    assert late.step(0, 0, np.int64(2**32)) == 3


def weighted(west, east, north, south):
    return west + 10 * east + 100 * north + 1000 * south


class Named(eqx.Module):
    def __call__(self, x, u, south, west, north, east):
        return weighted(west, east, north, south)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, u, north, south, east, west: weighted(west, east, north, south),
        lambda x, u, *, south, north, east, west: weighted(west, east, north, south),
        lambda x, u, south, a, b, c: weighted(a, b, c, south),
        lambda x, u, north, *rest: weighted(*rest[:2], north, rest[2]),
        functools.partial(lambda k, x, u, east, west, n, s: k * weighted(west, east, n, s), 1),
        jax.jit(Named().__call__),
        Named(),
    ],
)
def test_neighbours_go_by_their_names(function):
    x, expected = jnp.arange(9.0).reshape(3, 3, 1), weighted(3, 5, 1, 7)

    def step(dynamics):
        return jg.GridNLP(dynamics, jg.Cost(1, 1), **CELLS).step(x, 0)[1, 1, 0]

    assert step(function) == expected
    for rule in (jg.RungeKutta(function, 0.5), jg.Implicit(function, 0.5, theta=0)):
        assert step(rule) == pytest.approx(4 + expected / 2)
    found = jg.linearise(function, x, 0 * x)
    assert [getattr(found, k)[1, 1, 0, 0] for k in reference.SIDES] == [1, 10, 100, 1000]


def test_so_do_pairs_and_the_neighbours_of_an_output():
    def moved(x, u, south, north, east, west, data):
        return weighted(west[1], east[1], north[1], south[1]) + data

    output = jg.NonlinearOutputs(lambda x, north, south, west, east, data: north, inputs=False)
    options = {"neighbour_inputs": True, "cell_data": np.ones((1, 1)), "outputs": output}
    problem = jg.GridNLP(moved, jg.Cost(1, 1), **options, **CELLS)
    assert problem.step(0, jnp.arange(9.0).reshape(3, 3, 1))[1, 1] == weighted(3, 5, 1, 7) + 1
    assert problem._snapshot().outputs.function(*jnp.arange(6.0)[:, None], 0.0) == 4


def test_rate_limits_need_the_previous_input():
    free = jg.GridLQ(LEAKY, jg.Cost(1, 1), **ONE_CELL)
    problem = free.replace(bounds=jg.Bounds(du_max=0.5))
    curved = jg.GridNLP(lambda x, u, *_: x + u, jg.Cost(1, 1), bounds=problem.bounds, **CELLS)
    for call in [
        lambda: problem.solve(0),
        lambda: problem.to_qp(0),
        lambda: problem.choose_solver(0),
        lambda: curved.solve(0),
        lambda: jax.jit(lambda p: p.solve(0))(problem),
        lambda: jg.MPC(problem).init(),
        lambda: jg.simulate(jg.MPC(problem), 0, 2),
        lambda: jg.simulate(jg.MPC(free), 0, 2, schedule=lambda t: problem),
        lambda: (mpc := jg.MPC(free, solver=FEEDBACK)).step(0, mpc.init(), problem),
    ]:
        with pytest.raises(ValueError, match="u_previous: expected the input that was last"):
            call()
    later = jg.Bounds(du_max=np.array([np.inf, 1, 1, 1]).reshape(4, 1, 1, 1))
    assert free.replace(bounds=later).to_qp(0).A.shape[0] == 5 + 3


def test_a_signal_with_a_time_axis_needs_a_schedule():
    plain, T, states = (
        jg.GridLQ(LEAKY, jg.Cost(1, 1), **ONE_CELL),
        np.ones((4, 1, 1, 1)),
        np.ones((5, 1, 1, 1)),
    )
    nonlinear = {"states": 1, "inputs": 1, "forecast": T, **ONE_CELL}
    for name, problem in {
        "dynamics.offset": plain.replace(dynamics=jg.Dynamics([[1]], [[1]], offset=T)),
        "boundary.west": plain.replace(boundary=jg.Boundary(west=T[:, 0])),
        "cost.q, cost.r, cost.x_ref, cost.u_ref": plain.replace(
            cost=jg.Cost(1, 1, q=states, r=T, x_ref=states, u_ref=T)
        ),
        "outputs.y_ref": plain.replace(outputs=jg.Outputs([[1]], weight=1, y_ref=states)),
        "shared.r": plain.replace(shared=jg.SharedInputs(size=1, R=1, r=T[:, 0, 0])),
        "forecast": jg.GridNLP(lambda x, u, *_: x + u, jg.Cost(1, 1), **nonlinear),
    }.items():
        with pytest.raises(ValueError, match=f"schedule: .* time axis in {name}; got none"):
            jg.simulate(jg.MPC(problem), 0, 2)
    model = plain.replace(dynamics=jg.Dynamics([[1]], [[1]], offset=T))
    estimator = jg.Estimator(model, [[1]], process_cov=1, sensor_cov=1)
    with pytest.raises(ValueError, match=r"the estimator's dynamics\.offset"):
        jg.simulate(jg.MPC(plain), 0, 2, estimator=estimator)
    terminal = plain.replace(cost=jg.Cost(states[..., None], 1), bounds=jg.Bounds(x_max=states))
    assert jax.eval_shape(lambda: jg.simulate(jg.MPC(terminal, solver=FEEDBACK), 0, 2)).x.size == 3


def test_a_window_cuts_every_time_axis_and_holds_the_last_values():
    features = "links", "costs", "limits", "power", "rates", "inputs", "states"
    problem = network(0, features, 2, 3, 6, 2, 2, (False, False), True)[0]
    prices = np.arange(12.0).reshape(6, 2)
    problem = problem.replace(shared=jg.SharedInputs(np.ones((2, 2)), R=np.eye(2), r=prices))
    traced, cut = jax.jit(lambda t: problem.window(t, 4)), 0
    for start in (0, 1, 4, 9):
        found = problem.window(start, 4)
        assert eqx.tree_equal(found, traced(start)) and found.replace().horizon == 4
        for whole, part in zip(*map(jax.tree.leaves, (problem, found)), strict=True):
            if whole.shape != part.shape:
                whole, cut = (
                    whole[np.minimum(start + np.arange(len(part)), len(whole) - 1)],
                    cut + 1,
                )
            np.testing.assert_array_equal(part, whole)
    assert cut > 4 * 15 and found.shared.r.shape == (4, 2)
    with pytest.raises(ValueError, match="start: expected a time from 0 on"):
        problem.window(-1, 4)


def test_a_run_through_windows_follows_the_reference():
    target = np.r_[0, 0, 0, 5, 5, 5, 5.0]
    day = jg.GridLQ(
        LEAKY, jg.Cost(1, 1e-9, x_ref=target.reshape(-1, 1, 1, 1)), grid=(1, 1), horizon=6
    )
    mpc = jg.MPC(day.window(0, 2), solver=FEEDBACK)
    run = jg.simulate(mpc, 0.0, 8, schedule=lambda t: day.window(t, 2))
    np.testing.assert_allclose(run.x.ravel(), [*target, 5, 5], atol=1e-6)

    options = {"states": 1, "inputs": 1, "forecast": {"a": target[:6].reshape(6, 1, 1)}}
    curved = jg.GridNLP(
        lambda x, u, w, e, n, s, f: x + f["a"], day.cost, grid=(1, 1), horizon=6, **options
    )
    assert [curved.window(t, 3).step(0, 0).item() for t in (2, 3, 7)] == [0, 5, 5]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sum_over", "cut"),
    [
        ((), None),
        (("rows", "columns"), 3),
        ("time", None),
        ((), 2),
    ],
)
def test_a_peak_charge_on_a_state_counts_the_last_one(sum_over, cut):
    problem = jg.GridLQ(
        jg.Dynamics([[0.5]], [[1.0]], west=[[0.2]]),
        jg.Cost(1, 0.01, x_ref=[[[5], [3]]]),
        grid=(1, 2),
        horizon=4,
        shared=jg.SharedInputs([[0.1]], r=4.0, constant=True),
        outputs=jg.Outputs([[1]], V=[[-1]], y_max=0, sum_over=sum_over),
    )
    plan, T = problem.solve(0.0, horizon=cut), cut or 4
    x, _, cost = reference.qp_solve(problem, 0.0, cut)
    np.testing.assert_allclose(plan.x[: T + 1], x, atol=1e-7)
    assert plan.cost == pytest.approx(cost) and len(plan.y) == (1 if sum_over == "time" else 5)
    if not sum_over:
        assert plan.x[T].max() == pytest.approx(plan.v.item()) and plan.v > 2
    if cut is None:
        qp, w = problem.to_qp(0.0), np.concatenate([plan.x, plan.u, plan.v], None)
        np.testing.assert_allclose((qp.A @ w)[plan.x.size :], plan.y[-4:].ravel(), atol=1e-9)
