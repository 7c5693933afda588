"""Each kind of call, under each JAX transform. A new kind of problem joins as a row of `CALLS`."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import jaxgrid as jg
from cases.nonlinear import as_nonlinear
from cases.reference import assert_trees_close, plain_problem, qp_solve

# None is near a change of the active set, where differences of Clarabel's answers lose digits.
STARTS = np.array([0.5, -1.0, 1.5, 3.0])
STEPS = 2


class Linear:
    """A solve, a gradient and a closed loop, as functions of one number, and their references."""

    def __init__(self, grid, solver, bounds=None, network=False):
        self.problem, self.x0 = plain_problem(0, *grid, 3, bounds=bounds)
        if network:
            dynamics = dataclasses.replace(self.problem.dynamics, B_west=[[0.3], [-0.2]])
            gap = jg.Outputs([[1, 0]], east=[[-1, 0]], weight=1, y_max=0.3, penalty=10)
            self.problem = self.problem.replace(
                dynamics=dynamics, outputs=gap, periodic=(False, True)
            )
        self.solver = solver
        self.posed = as_nonlinear(self.problem) if isinstance(solver, jg.SQP) else self.problem

    def __call__(self, start, throw=True):
        def effort(start):
            u = self.posed.solve(start * self.x0, solver=self.solver, throw=throw, u_previous=0).u
            return jnp.sum(u**2), u

        slope, u = jax.grad(effort, has_aux=True)(start)
        mpc = jg.MPC(self.posed, solver=self.solver, throw=throw)
        plant = functools.partial(self.plant, start)
        return u, slope, jg.simulate(mpc, self.x0, STEPS, plant=plant, u_previous=0).x[-1]

    def plant(self, gain, x, u, t):
        return 0.5 * x + gain * u

    def reference(self, start):
        u, above, below = (
            qp_solve(self.problem, s * self.x0)[1] for s in (start, start + 1e-4, start - 1e-4)
        )
        x, applied = self.x0, 0
        for t in range(STEPS):
            applied = qp_solve(self.problem, x, u_previous=applied)[1][0]
            x = self.plant(start, x, applied, t)
        return u, (np.sum(above**2) - np.sum(below**2)) / 2e-4, x


BOUNDS = jg.Bounds(u_min=-0.3, u_max=0.2, x_max=0.6, x_penalty=10.0)
RATES = jg.Bounds(u_max=0.2, du_min=-0.15, du_max=0.12)
CALLS = {
    "free": lambda: Linear((1, 2), jg.PCG(jg.Feedback())),
    "bounded": lambda: Linear((1, 2), jg.PCG(jg.Feedback()), BOUNDS),
    "network": lambda: Linear((1, 3), jg.PCG(jg.Feedback()), RATES, network=True),
    "nonlinear": lambda: Linear((1, 2), jg.SQP(jg.PCG(jg.Feedback())), BOUNDS),
    "free, every method": lambda: Linear((7, 8), jg.Auto()),
    "bounded, every method": lambda: Linear((7, 8), jg.Auto(), BOUNDS),
}


def mesh_of():
    return jax.make_mesh((4,), ("batch",), (AxisType.Auto,))


def each(function):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(function, STARTS))


def split(call):
    starts = jax.device_put(STARTS, jax.NamedSharding(mesh_of(), jax.P("batch")))
    return jax.jit(jax.vmap(call))(starts)


def shard_map(call):
    def local(starts):
        return jax.tree.map(lambda leaf: leaf[None], call(starts[0]))

    specs = dict.fromkeys(["in_specs", "out_specs"], jax.P("batch"))
    return jax.jit(jax.shard_map(local, mesh=mesh_of(), **specs))(STARTS)


def checkpoint(call):
    def both(start):
        (u, slope, x), pull = jax.vjp(jax.checkpoint(call), start)
        return u, pull((2 * u, 0 * slope, 0 * x))[0], x

    return each(jax.jit(both))


def export(call):
    exported = jax.export.export(jax.jit(functools.partial(call, throw=False)))(STARTS[0])
    return each(jax.jit(exported.call))


def debug_nans(call):
    with jax.debug_nans(True):
        return each(call)


def disable_jit(call):
    with jax.disable_jit():
        return jax.tree.map(lambda leaf: leaf[None], call(STARTS[0]))


TRANSFORMS = {
    "vmap": lambda call: jax.jit(jax.vmap(call))(STARTS),
    "scan": lambda call: jax.lax.scan(lambda _, start: (None, call(start)), None, STARTS)[1],
    "checkpoint": checkpoint,
    "shard_map": shard_map,
    "vmap over devices": split,
    "export": export,
    "debug_nans": debug_nans,
    "disable_jit": disable_jit,
}


def cases():
    # shard_map changes the types of values, which every loop of every method has to cope with.
    chosen = {
        "free": ["shard_map", "export", "vmap", "debug_nans", "disable_jit"],
        "bounded": TRANSFORMS,
        "network": ["shard_map", "debug_nans"],
    }
    for call in CALLS:
        for transform in chosen.get(call, ["shard_map"]):
            quick = call == "free" and transform in ("shard_map", "export")
            yield pytest.param(call, transform, marks=() if quick else pytest.mark.slow)


@pytest.mark.parametrize(("name", "transform"), list(cases()))
def test_transform(name, transform):
    call = CALLS[name]()
    found = jax.device_get(TRANSFORMS[transform](call))
    expected = jax.tree.map(lambda leaf: leaf[: len(found[0])], each(call.reference))
    assert_trees_close(found, expected, 1e-6)


def test_shard_map_sums_the_gradient_of_shared_data():
    def costs(R, starts):
        dynamics = jg.discretise(jg.Dynamics(0 * starts[None], [[1.0]]), 1.0)
        problem = jg.GridLQ(dynamics, jg.Cost(1.0, R), grid=(1, 1), horizon=1)
        return jax.vmap(lambda x0: problem.solve(x0).cost)(starts)

    def total(R):
        specs = {"in_specs": (jax.P(), jax.P("batch")), "out_specs": jax.P("batch")}
        each = jax.shard_map(costs, mesh=mesh_of(), **specs)(R, np.arange(4.0))
        return jnp.sum(each), each

    slope, found = jax.jit(jax.grad(total, has_aux=True))(1.0)
    np.testing.assert_allclose(found, [0, 0.75, 3, 6.75])
    # The cost is x0^2 (1 + R / (1 + R)) / 2.
    assert slope == pytest.approx(14 / 8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [jg.NBJM(), jg.PCG(jg.NestedJacobi()), jg.PCG(jg.Riccati()), jg.PCG(jg.Spectral())]
)
def test_named_methods_trace_under_shard_map(solver):
    problem, x0 = plain_problem(n=9)

    def local(starts):
        return jax.grad(lambda s: problem.solve(s[0] * x0, solver=solver).u.sum())(starts)

    specs = dict.fromkeys(["in_specs", "out_specs"], jax.P("batch"))
    assert jax.eval_shape(jax.shard_map(local, mesh=mesh_of(), **specs), STARTS).shape == (4,)
