"""What users spend their time on. Each takes a package, so that the release can run it too."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp

import jaxgrid as jg
from benchmarks.tools.released import converted
from cases import nonlinear
from cases.applications import APPLICATIONS
from cases.families import advection, case_1, case_2, initial_state
from cases.implicit import plate

INPUTS = jg.Bounds(u_min=-0.05, u_max=0.05)

# From a package: a function that returns what is to be compared and the steps, and its arguments.
Workload = Callable[[ModuleType], tuple]


def lattice(size: int, horizon: int) -> jg.GridLQ:
    return jg.models.mass_spring_damper(size, size, horizon, key=jax.random.key(0))


def solve(problem: Any, x0: jax.Array) -> tuple[jax.Array, jax.Array]:
    solution = problem.solve(x0)
    return solution.u, solution.steps


def single(build: Callable[[], jg.GridLQ]) -> Workload:
    return lambda package: (solve, converted(build(), package), initial_state(build()))


def gradient(package: ModuleType) -> tuple:
    def loss(problem: Any, x0: jax.Array) -> tuple[jax.Array, jax.Array]:
        solution = problem.solve(x0)
        return jnp.sum(solution.u**2) + jnp.sum(solution.x[-1] ** 2), solution.steps

    problem = case_1(30)
    run = jax.grad(loss, (0, 1), has_aux=True)
    return run, converted(problem, package), initial_state(problem)


def batch(package: ModuleType, *, bounds: jg.Bounds | None = INPUTS, loop: bool = False) -> tuple:
    """128 lattices, each with its own masses and start."""

    def member(key: jax.Array) -> tuple[Any, jax.Array]:
        masses, start = jax.random.split(key)
        problem = jg.models.mass_spring_damper(6, 6, 20, key=masses).replace(bounds=bounds)
        x0 = jax.random.uniform(start, (6, 6, 4), minval=-1, maxval=1)
        return converted(problem, package), x0

    def in_a_loop(*members: Any) -> tuple[jax.Array, jax.Array]:
        return jax.lax.map(lambda pair: solve(*pair), members)

    members = jax.vmap(member)(jax.random.split(jax.random.key(0), 128))
    return in_a_loop if loop else jax.vmap(solve), *members


def closed_loop(package: ModuleType) -> tuple:
    def run(problem: Any, x0: jax.Array) -> tuple[jax.Array, jax.Array]:
        rollout = package.simulate(package.MPC(problem), x0, 20)
        return rollout.u, rollout.steps

    problem = lattice(12, 20).replace(bounds=INPUTS)
    return run, converted(problem, package), initial_state(problem)


def optimal_cost(problem: Any, x0: jax.Array) -> tuple[jax.Array, jax.Array]:
    solution = problem.solve(x0)
    return solution.cost, solution.steps


def applied(build: Callable[[], tuple], bounds: jg.Bounds | None = None) -> Workload:
    def workload(package: ModuleType) -> tuple:
        problem, x0 = build()
        return (
            optimal_cost,
            converted(problem.replace(bounds=bounds or problem.bounds), package),
            x0,
        )

    return workload


def pendulums(package: ModuleType) -> tuple:
    x0 = nonlinear.draw("pendulums", (16, 16), 20, 1000)[1]
    problem = package.models.pendulums(16, 16, 20, key=jax.random.key(1000))
    return lambda x0: optimal_cost(problem, x0), 0.5 * x0


# The README's rows that are not among the next ones.
HEADLINES: dict[str, Workload] = {
    "building": applied(APPLICATIONS["building"]),
    "plate, 96x96": applied(lambda: plate(96, 1e-2, 4)),
    "plate, 48x48, bounded": applied(lambda: plate(48, 1e-2, 4), jg.Bounds(u_min=0.0, u_max=2.0)),
    "pendulums": pendulums,
}
WORKLOADS: dict[str, Workload] = {
    "Case I, 40^3": single(lambda: case_1(40)),
    "Case I, 100^3": single(lambda: case_1(100)),
    "Case II, 40^3": single(lambda: case_2(40)),
    "advection, sparse inputs, 64x64x40": single(lambda: advection(64, 40)),
    "Case I, input bounds, 30^3": single(lambda: case_1(30).replace(bounds=INPUTS)),
    "Case I, gradient, 30^3": gradient,
    "`vmap` over 128 bounded, 6x6x20": batch,
    "20 closed-loop steps, bounded, 12x12x20": closed_loop,
}
