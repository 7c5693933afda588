"""A program's compile time follows its distinct kernels, so each has a budget of them.

The budgets are ceilings, about 5% above the largest count on any supported JAX. Lower one when a
change saves kernels, and raise one only for a gain that is worth the wait.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

import jaxgrid as jg
from cases.kernels import distinct_kernels

pytestmark = pytest.mark.versions
FEEDBACK = jg.PCG(jg.Feedback())


def lattice():
    return jg.models.mass_spring_damper(12, 12, 16, key=jax.random.key(0))


def bounded():
    return lattice().replace(bounds=jg.Bounds(u_min=-0.05, u_max=0.05))


def epidemic():
    return jg.models.epidemic(6, 6, 12, key=jax.random.key(0))


def effort(problem, x0, solver):
    return jnp.sum(problem.solve(x0, solver=solver).u ** 2)


def effort_in_closed_loop(problem, x0, solver):
    return jnp.sum(jg.simulate(jg.MPC(problem, solver=solver), x0, 3).u ** 2)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("build", "program", "solver", "budget"),
    [
        (lattice, effort, FEEDBACK, 243),
        (bounded, effort, jg.Auto(), 518),
        (epidemic, effort, jg.SQP(FEEDBACK), 600),
        slow(lattice, effort, jg.Auto(), 420),
        slow(bounded, eqx.filter_grad(effort_in_closed_loop), FEEDBACK, 593),
    ],
    ids=["one method", "bounded", "nonlinear", "with a fallback", "closed-loop gradient"],
)
def test_distinct_kernels(build, program, solver, budget):
    lowered = eqx.filter_jit(program).lower(build(), jnp.array(0.1), solver).lowered
    # A user's `jit` runs the pass that the other tests leave out.
    compiled = lowered.compile({"xla_disable_hlo_passes": "none"})
    assert budget / 2 < distinct_kernels(compiled) <= budget
