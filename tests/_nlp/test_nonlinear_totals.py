"""Totals, shared inputs, nonlinear outputs and flows between cells, in nonlinear problems."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrid as jg
from cases.nonlinear_totals import CELLS, KINDS, draw, verdict
from cases.reference import assert_slopes_match, assert_trees_close

slow = pytest.mark.slow
EPIDEMIC, PENDULUMS, BASINS, TILES = KINDS.values()
# Their last inputs would rest on a limit of 0 without pressing on it, where a plan has a kink.
LIT_TILES = TILES._replace(bounds={"u_min": 0.01, "u_max": 1})


@slow
@pytest.mark.parametrize("kind", [EPIDEMIC, BASINS], ids=["supplies", "flows"])
def test_against_ipopt(kind):
    for seed in range(5):
        drawn = draw(kind, (2, 3), 8, seed)
        plan = jax.device_get(drawn.problem.solve(drawn.x0, u_previous=0))
        assert verdict(drawn, plan) == "same cost"


@slow
def test_a_supply_that_cannot_be_met():
    problem, x0 = draw(EPIDEMIC, (2, 3), 8, 0)[2:]
    short = eqx.tree_at(lambda p: p.outputs[0].y_max, problem, jnp.asarray(-0.5))
    assert short.solve(x0, throw=False).result == jg.RESULTS.infeasible
    none = eqx.tree_at(lambda p: p.outputs[0].y_max, problem, jnp.asarray(0.0))
    assert not np.any(np.abs(none.solve(x0).u) > 1e-14)


@slow
@pytest.mark.parametrize("kind", [PENDULUMS, LIT_TILES], ids=["outputs", "shared"])
def test_warm_starts_and_derivatives(kind):
    drawn = draw(kind, (2, 3), 8, 3)
    plan = jax.device_get(drawn.problem.solve(drawn.x0))
    assert verdict(drawn, plan) in ("same cost", "lower")
    assert all(np.any(y) for y in plan.y_multiplier[:2])
    assert drawn.problem.solve(drawn.x0, guess=plan).iterations <= 1
    arrays, functions = eqx.partition(drawn.problem, eqx.is_array)

    def loss(arrays, x0):
        near = eqx.combine(arrays, functions).solve(x0, guess=plan)
        fields = jax.tree.leaves((near.x, near.u, near.v, near.y))
        return near.cost + sum(jnp.sum(jnp.sin(field)) for field in fields), near

    point = jax.tree.map(lambda a: jnp.array(np.array(a)), (arrays, drawn.x0))
    assert_slopes_match(loss, point, jax.grad(loss, (0, 1), has_aux=True)(*point)[0], 2e-4)


@slow
def test_a_peak_on_devices_in_closed_loop():
    """The constant v is the greatest total flow, which the cost charges for."""

    def flow(x, u, west, east, north, south, v):
        return west[1] * jnp.tanh(west[0])

    def dynamics(x, u, *rest):
        return 0.9 * x + 0.2 + flow(x, u, *rest) - u * jnp.tanh(x)

    problem = jg.GridNLP(
        dynamics,
        lambda x, u, v: x[0] ** 2 + 0.1 * u[0] ** 2 + 0.05 * v[0],
        grid=(3, 3),
        horizon=4,
        states=1,
        inputs=1,
        bounds=jg.Bounds(u_min=0, u_max=1),
        outputs=jg.NonlinearOutputs(lambda *a: flow(*a) - a[-1] / 9, sum_over=CELLS, y_max=0),
        shared=jg.SharedInputs(size=1, constant=True),
        neighbour_inputs=True,
    )
    sharded, solver = (
        problem.shard(jax.make_mesh((2, 2), ("rows", "columns"))),
        jg.SQP(jg.PCG(jg.Feedback())),
    )
    runs = [jg.simulate(jg.MPC(each, solver=solver), 1.0, 2) for each in (sharded, problem)]
    assert_trees_close(*((run.x, run.u, run.v) for run in runs), 1e-7)
    plan = problem.solve(1.0, solver=solver)
    flows = np.sum((plan.u * np.tanh(plan.x[:-1]))[:, :, :-1], (1, 2, 3))
    assert plan.v.item() == pytest.approx(flows.max()) and flows.max() > 0.1
    np.testing.assert_allclose(runs[1].x[1], plan.x[1], atol=1e-9)


@slow
def test_an_estimator_follows_flows_between_cells():
    problem = jg.models.traffic(2, 2, 4, key=jax.random.key(0))
    u, x = np.random.default_rng(0).uniform(0.1, 0.5, (4, 2, 2, 2)), [jnp.full((2, 2, 2), 0.4)]
    for t in range(4):
        x.append(problem.step(x[-1], u[t]))
    estimator = jg.Estimator(problem, [[1, 0]], process_cov=1e-3, sensor_cov=1e-2)
    np.testing.assert_allclose(estimator.smooth(np.array(x)[..., :1], u, 0.4).x, x, atol=1e-8)


def test_traffic_neither_loses_vehicles_nor_overfills_a_block():
    problem, rng = jg.models.traffic(4, 5, 3, key=jax.random.key(0)), np.random.default_rng(0)
    for _ in range(20):
        x, u = rng.random((4, 5, 2)) ** rng.choice([0.1, 1, 10]), rng.uniform(0.1, 0.45, (4, 5, 2))
        # The crossings where vehicles leave the grid show red.
        u[-1] = u[:, -1] = 0
        moved = problem.step(x, u)
        assert moved.sum() == pytest.approx(x.sum() + 0.5 * problem.cell_data.sum())
        assert moved.min() >= 0 and moved[1:, 1:].max() <= 1 and np.any(moved[1:, 1:] != x[1:, 1:])


def test_fire_spreads_downwind_and_crews_put_it_out():
    problem = jg.models.wildfire(3, 3, 4, key=jax.random.key(0), wind=(-1.0, 1.0))
    x = jnp.zeros((3, 3, 2)).at[1, 1, 0].set(0.5)
    left, fought = (problem.step(x, crews)[..., 0] for crews in (0.0, 2.0))
    assert min(left[1, 2], left[0, 1]) > 3 * max(left[1, 0], left[2, 1]) > 0
    assert fought[1, 1] < left[1, 1] / 2


def build(**options):
    sizes = {"grid": (2, 2), "horizon": 3, "states": 1, "inputs": 1}
    return jg.GridNLP(lambda x, u, *_: x + u, jg.Cost(1, 1), **sizes, **options)


def limited(function, **options):
    return build(outputs=(jg.Outputs([[1]]), jg.NonlinearOutputs(function, **options)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: limited(lambda x, *_: x[0]),
            r"outputs\[1\].function: expected .* shape \(p,\).* y\[None\]",
        ),
        (
            lambda: limited(lambda x, u, w, e, n, s: x, inputs=False),
            r"function\(x, west, east, north, south\); got one that takes \(x, u, w, e, n, s\)",
        ),
        (
            lambda: limited(lambda x, *_: x, y_max=[1, 2]),
            r"outputs\[1\].y_max: expected shape \(1,\)",
        ),
        (lambda: limited(None), "function: expected a function"),
        (lambda: limited(lambda x, *_: x, inputs=0), "inputs: expected True or False"),
        (lambda: limited(lambda x, *_: x, penalty=1), "penalty: expected y_min or y_max"),
        (lambda: build(shared=jg.SharedInputs([[1]])), "shared.B: expected none in a GridNLP"),
        (lambda: build(shared=2), "shared: expected a jg.SharedInputs"),
        (lambda: build(neighbour_inputs="yes"), "neighbour_inputs: expected True or False"),
        (lambda: build(shared=jg.SharedInputs(size=2)).step(0, 0), r"v: expected .* \(2,\)"),
        (
            lambda: jg.models.heat(2, 2, 3, key=jax.random.key(0)).replace(
                outputs=jg.NonlinearOutputs(abs)
            ),
            "outputs: expected a jg.Outputs, got NonlinearOutputs",
        ),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
