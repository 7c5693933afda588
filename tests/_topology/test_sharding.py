"""One grid over four CPU devices, over two processes, and lowered for accelerators."""

import re
import socket
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import jaxgrid as jg
from cases.dense import dense_solve
from cases.exchanges import overlaps
from cases.reference import (
    assert_optimal,
    assert_trees_close,
    plain_problem,
    qp_solve,
    random_problem,
)

FEEDBACK = jg.PCG(jg.Feedback())


def mesh_of(shape, kind=AxisType.Auto):
    return jax.make_mesh(shape, ("rows", "columns"), (kind, kind))


def loss(x, u, costate, cost):
    return jnp.sum(jnp.sin(x)) + jnp.sum(u**2) + jnp.sum(jnp.cos(costate)) + cost


@pytest.mark.parametrize(
    ("shape", "kind", "grid", "solver"),
    [
        pytest.param((2, 2), AxisType.Explicit, (4, 6), jg.Auto(), marks=pytest.mark.slow),
        ((1, 4), AxisType.Auto, (3, 8), FEEDBACK),
        ((4, 1), AxisType.Explicit, (5, 3), jg.PCG(jg.TimeLine())),
    ],
    ids=str,
)
def test_solutions_and_gradients_without_gathering(shape, kind, grid, solver):
    problem, x0 = random_problem(0, *grid, 2, varying=False)
    mesh = mesh_of(shape, kind)

    def solved(problem, x0):
        solution = problem.solve(x0, solver=solver)
        return loss(solution.x, solution.u, solution.costate, solution.cost), solution

    sharded = problem.shard(mesh)
    with jax.set_mesh(mesh):
        compiled = jax.jit(jax.grad(solved, has_aux=True)).lower(sharded, x0).compile()
        gradient, solution = compiled(sharded, x0)
    assert_optimal(jax.device_get(solution), problem, x0)
    expected = jax.jit(jax.grad(lambda p: loss(*dense_solve(p, x0))))(problem)
    assert_trees_close(jax.tree.leaves(jax.device_get(gradient)), jax.tree.leaves(expected), 1e-8)
    assert not any(overlaps(compiled.as_text()))
    if grid[0] % shape[0] == 0:
        assert not re.search("all-gather|all-to-all", compiled.as_text())
        tile = (grid[0] // shape[0], grid[1] // shape[1])
        assert solution.x.addressable_shards[0].data.shape == (3, *tile, 2)
        assert gradient.dynamics.A.addressable_shards[0].data.shape == (*tile, 2, 2)


@pytest.mark.slow
def test_tiles_overlap_across_devices():
    # Each device has one tile, so only what they see of each other can save steps.
    problem, x0 = plain_problem(0, 5, 6, 4)
    sharded = problem.shard(mesh_of((2, 2)))
    apart, overlapping = (sharded.solve(x0, solver=jg.Schwarz((3, 3), k)) for k in (0, 1))
    assert_optimal(jax.device_get(apart), problem, x0)
    assert_optimal(jax.device_get(overlapping), problem, x0)
    assert overlapping.steps < 0.6 * apart.steps


def test_the_papers_preconditioner_is_exact_across_columns():
    # Three columns to a device, so that tiles of two straddle devices; and one of padding.
    problem, x0 = plain_problem(0, 3, 11, 3)
    solver = jg.PCG(jg.NestedJacobi(), history=True, max_steps=100)
    sharded = problem.shard(mesh_of((1, 4))).solve(x0, solver=solver)
    alone = problem.solve(x0, solver=solver)
    assert sharded.steps == alone.steps
    np.testing.assert_allclose(sharded.history[:10], alone.history[:10], rtol=1e-8)


def test_the_papers_preconditioner_stays_definite_across_rows():
    # NBJM converges only if it does. Strong coupling and one row to a device are the hard case.
    problem, x0 = random_problem(0, 4, 4, 1, 1, 1, coupling=1.0)
    assert_optimal(problem.shard(mesh_of((4, 1))).solve(x0, solver=jg.NBJM()), problem, x0)


@pytest.mark.slow
def test_a_bounded_controller_over_scenarios():
    bounds = jg.Bounds(u_min=-0.2, u_max=0.3, x_max=0.5, x_penalty=10)
    problem, x0 = plain_problem(0, 3, 4, 3, bounds=bounds)
    mpc = jg.MPC(problem.shard(mesh_of((2, 2), AxisType.Explicit)), solver=FEEDBACK)
    runs = jax.device_get(jax.vmap(lambda x: jg.simulate(mpc, x, 2))(np.stack([x0, -x0])))
    for x, u in zip(runs.x, runs.u, strict=True):
        for t in range(2):
            planned, inputs, _ = qp_solve(problem, x[t])
            np.testing.assert_allclose(u[t], inputs[0], atol=1e-7)
            np.testing.assert_allclose(x[t + 1], planned[1], atol=1e-7)


@pytest.mark.slow
def test_a_controller_with_a_rate_penalty_keeps_its_factors_on_each_device():
    problem, x0 = plain_problem(0, 4, 4, 3)
    mesh = mesh_of((2, 2), AxisType.Explicit)
    start = jax.device_put(x0, jax.NamedSharding(mesh, jax.P("rows", "columns")))
    sharded, alone = (
        jg.simulate(jg.MPC(p, solver=FEEDBACK, rate_penalty=2.0), x, 3)
        for p, x in [(problem.shard(mesh), start), (problem, x0)]
    )
    np.testing.assert_allclose(sharded.u, alone.u, atol=1e-9)


@pytest.mark.slow
def test_bounded_gradients_at_a_traced_horizon_and_a_failure():
    problem, x0 = plain_problem(0, 4, 4, 3, bounds=jg.Bounds(u_min=-0.2, u_max=0.3))

    @jax.jit
    @jax.grad
    def gradient(problem, x0, horizon):
        solution = problem.solve(x0, solver=FEEDBACK, horizon=horizon)
        return loss(solution.x, solution.u, solution.costate, solution.cost)

    sharded = problem.shard(mesh_of((2, 2)))
    found, expected = (jax.tree.leaves(gradient(p, x0, 2)) for p in (sharded, problem))
    assert_trees_close(found, expected, 1e-8)
    # Only one device sees this, and all must agree on it.
    x0[3, 3] = np.nan
    with pytest.raises(Exception, match="NaN or infinity"):
        jax.block_until_ready(gradient(sharded, x0, 2))


def test_refusals():
    problem, x0 = plain_problem()
    with pytest.raises(ValueError, match=r"mesh: .*3x4 grid, got a 4x1 mesh"):
        problem.shard(mesh_of((4, 1)))
    with pytest.raises(ValueError, match=r"mesh: .*two axes"):
        problem.shard(jax.make_mesh((4,), ("cells",)))
    for method in (jg.Spectral, jg.Riccati):
        with pytest.raises(ValueError, match=f"{method.__name__}.*one device"):
            problem.shard(mesh_of((1, 4))).solve(x0, solver=jg.PCG(method()))


@pytest.mark.parametrize("bounds", [None, jg.Bounds(u_max=1, x_min=-1)], ids=["free", "bounded"])
@pytest.mark.parametrize("shape", [None, (2, 2)], ids=str)
def test_lowering_for_accelerators(bounds, shape):
    problem, x0 = plain_problem(0, 6, 6, bounds=bounds)
    leaves, structure = jax.tree.flatten(problem.shard(mesh_of(shape)) if shape else problem)

    def effort(leaves):
        return jnp.sum(structure.unflatten(leaves).solve(x0, throw=False).u ** 2)

    exported = jax.export.export(jax.jit(jax.value_and_grad(effort)), platforms=("cuda", "tpu"))(
        leaves
    )
    assert exported.platforms == ("cuda", "tpu") and exported.nr_devices == (4 if shape else 1)
    assert "callback" not in exported.mlir_module()


@pytest.mark.slow
def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = Path(__file__).parents[2] / "examples" / "cluster.py"
    command = [sys.executable, script, "--size", "4", "--horizon", "3", "--save"]

    def joined(rank):
        return ["--coordinator", address, "--processes", "2", "--rank", str(rank)]

    runs = [
        subprocess.Popen([*command, tmp_path / f"{rank}.npz", *joined(rank)]) for rank in range(2)
    ]
    try:
        assert [run.wait(timeout=200) for run in runs] == [0, 0]
    finally:
        for run in runs:
            run.kill()

    def whole(name, axis):
        return np.concatenate([np.load(tmp_path / f"{rank}.npz")[name] for rank in range(2)], axis)

    leak, x0 = whole("leak", 1), whole("x0", 1)

    def reference(leak):
        sides = dict.fromkeys(("west", "east", "north", "south"), 0.2 * np.eye(1))
        dynamics = jg.Dynamics(0.2 - leak, [[1]], **sides)
        return qp_solve(jg.GridLQ(dynamics, jg.Cost(1, 1), grid=(4, 4), horizon=3), x0)[1]

    np.testing.assert_allclose(whole("u", 2), reference(leak), atol=1e-8)
    direction = np.random.default_rng(0).normal(size=leak.shape)
    high, low = (np.sum(reference(leak + step * direction) ** 2) for step in (1e-5, -1e-5))
    assert np.sum(whole("gradient", 1) * direction) == pytest.approx((high - low) / 2e-5, rel=1e-6)


def test_numbers_and_lists_put_in_by_tree_at_can_be_sharded():
    problem, x0 = plain_problem(0, 2, 2, 2)
    changed = eqx.tree_at(lambda p: (p.cost.R, p.cost.Q), problem, (0.5, [1.0, 2.0]))
    solution = changed.shard(mesh_of((2, 2))).solve(x0, solver=FEEDBACK)
    assert_optimal(jax.device_get(solution), problem.replace(cost=jg.Cost([1, 2], 0.5)), x0)
