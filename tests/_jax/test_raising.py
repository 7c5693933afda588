"""A failure is raised wherever the solve runs, and is marked where errors are turned off."""

import contextlib
import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import jaxgrid as jg

pytestmark = pytest.mark.versions
FEEDBACK = jg.PCG(jg.Feedback())


def one_cell():
    return jg.GridLQ(jg.Dynamics([[1.0]], [[1.0]]), jg.Cost(1.0, 1.0), grid=(1, 1), horizon=1)


@pytest.mark.parametrize("field", ["steps", "result", "history", "residual"])
def test_any_output_alone_raises(field):
    solver = jg.PCG(jg.Feedback(), history=True, max_steps=3)
    with pytest.raises(Exception, match="NaN or infinity"):
        output = jax.jit(lambda x0: getattr(one_cell().solve(x0, solver=solver), field))(np.nan)
        jax.block_until_ready(output)


@pytest.mark.parametrize("how", ["placed", "in_shardings", "shard_map", "derivative"])
def test_a_failure_on_one_device_raises_on_all(how):
    mesh = jax.make_mesh((2,), ("batch",), (AxisType.Auto,))
    sharding = jax.NamedSharding(mesh, jax.P("batch"))

    def cost(x0):
        return one_cell().solve(x0, solver=FEEDBACK).cost

    def slope(factor):
        return jax.grad(lambda x: (factor * one_cell().solve(x, solver=FEEDBACK).u).sum())(1.0)

    # The sum is an exchange in which a device that went on would wait for the other.
    def total(values):
        return jnp.sum(jax.vmap(slope if how == "derivative" else cost)(values))

    program = jax.jit(total, in_shardings=sharding) if how == "in_shardings" else jax.jit(total)
    if how == "shard_map":
        specs = {"in_specs": jax.P("batch"), "out_specs": jax.P()}
        program = jax.jit(
            jax.shard_map(lambda x: jax.lax.psum(total(x), "batch"), mesh=mesh, **specs)
        )

    def run(*values):
        values = np.array(values)
        return float(program(values if how == "in_shardings" else jax.device_put(values, sharding)))

    for member, values in enumerate([(np.nan, 1.0), (1.0, np.nan)]):
        with pytest.raises(Exception, match=f"member {member} of the batch.*NaN or infinity"):
            run(*values)
    assert run(1.0, 2.0) == pytest.approx(-1.5 if how == "derivative" else 3.75)


def test_a_failure_in_nested_batches_names_the_first_member():
    starts = np.array([[1, 2, 3], [4, np.nan, np.nan]])
    with pytest.raises(eqx.EquinoxRuntimeError, match="In member 4 of the batch"):
        jax.vmap(jax.vmap(lambda x0: one_cell().solve(x0, solver=FEEDBACK).cost))(starts)


def test_a_batch_along_an_explicit_axis_is_sent_to_shard_map():
    mesh = jax.make_mesh((2,), ("batch",), (AxisType.Explicit,))
    starts = jax.device_put(np.ones(2), jax.NamedSharding(mesh, jax.P("batch")))

    def cost(x0):
        return one_cell().solve(x0, solver=FEEDBACK).cost

    def loop(x0):
        return jg.simulate(jg.MPC(one_cell()), x0, 1).x

    for call in (cost, jax.jit(cost), jax.grad(cost), loop):
        for context in (contextlib.nullcontext, lambda: jax.set_mesh(mesh)):
            with context(), pytest.raises(ValueError, match=r"Explicit axis 'batch'.*shard_map"):
                jax.jit(jax.vmap(call))(starts)
    whole = jax.device_put(np.ones(2), jax.NamedSharding(mesh, jax.P()))
    np.testing.assert_allclose(jax.vmap(cost)(whole), 0.75)


WITHOUT_ERRORS = """
import jax, jax.numpy as jnp, jaxgrid as jg
dynamics = jg.Dynamics([[1.0]], [[1.0]], east=[[0.5]])
problem = jg.GridLQ(dynamics, jg.Cost(1.0, 1.0), grid=(1, 3), horizon=3)
def solve(x0):
    return problem.solve(x0, solver=jg.PCG(jg.Feedback(), max_steps=1))
def slopes(x0):
    return jax.jacrev(lambda x0: (solve(x0).cost, solve(x0).u[0, 0, 0, 0]))(x0), solve(x0)
found, batch = jax.jit(jax.vmap(slopes))(jnp.array([0.0, 1.0]))
print(*jnp.isnan(jnp.array(found)).ravel(), *jnp.isnan(batch.cost))
print(jax.tree.map(lambda leaf: leaf[1], batch))
print(solve(1.0))
"""


@pytest.mark.parametrize("mode", ["nan", pytest.param("off", marks=pytest.mark.slow)])
def test_with_errors_off_a_failure_has_no_gradient_and_prints(mode):
    command, settings = [sys.executable, "-c", WITHOUT_ERRORS], {"EQX_ON_ERROR": mode}
    flags, *printed = subprocess.check_output(
        command, env=os.environ | settings, text=True
    ).splitlines()
    # One step solves the first member, but not the derivative of its plan.
    assert flags == f"False True True True False {mode == 'nan'}"
    for line in printed:
        assert line.startswith("Solution(max_steps_reached") and ("cost=nan" in line) == (
            mode == "nan"
        )
    assert len(printed) == 2


def test_a_huge_step_limit_is_no_limit():
    solver = jg.PCG(jg.Feedback(), max_steps=10**12)
    assert jax.grad(lambda x: one_cell().solve(x, solver=solver).u.sum())(1.0) == pytest.approx(
        -0.5
    )
    with pytest.raises(ValueError, match=r"max_steps: expected at most .* got 1,000,000,000,000"):
        jg.Auto(max_steps=10**12, history=True)


def test_other_integers_do_not_wrap_round(float32):
    with pytest.raises(ValueError, match=r"horizon: expected an integer in 1\.\.1, got 4294967297"):
        one_cell().solve(1.0, horizon=2**32 + 1)
    assert one_cell().step(1.0, 2.0, 10**12) == 3
    long = one_cell().replace(horizon=300).solve(1.0, solver=FEEDBACK, horizon=jnp.uint8(255))
    assert long.cost == pytest.approx((1 + 5**0.5) / 4)


def test_valid_input_does_not_trip_debug_nans():
    uncoupled = one_cell().replace(grid=(11, 11), horizon=2)
    idle = uncoupled.replace(dynamics=jg.Dynamics([[1.0]], [[1.0]], east=[[0.0]], north=[[0.0]]))
    with jax.debug_nans(True):
        plan = uncoupled.solve(1.0, solver=jg.PCG(jg.Feedback(), history=True, max_steps=4))
        states = [jg.MPC(problem).init() for problem in (uncoupled, idle)]
    assert plan.history.shape == (4,) and not plan.history[plan.steps :].any()
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(states))


def test_a_history_follows_debug_nans_in_a_program_that_is_already_compiled():
    solver = jg.PCG(jg.Feedback(), history=True, max_steps=4)
    assert np.isnan(one_cell().solve(1.0, solver=solver).history[-1])
    with jax.debug_nans(True):
        assert one_cell().solve(1.0, solver=solver).history[-1] == 0
