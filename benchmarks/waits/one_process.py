"""Print the seconds that one piece of work takes in this process, and a number from its answer.

Its arguments are the package's name, the work's, and optionally "chosen" or a folder for JAX's
persistent cache. The time includes building the model, but not importing or choosing a solver.
"""

import importlib
import sys
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

jg: Any = importlib.import_module(sys.argv[1])
Case = tuple[Any, jax.Array]


def lattice() -> Case:
    problem = jg.models.mass_spring_damper(12, 12, 16, key=jax.random.key(0))
    return problem, jax.random.uniform(jax.random.key(1), (12, 12, 4), minval=-1, maxval=1)


def bounded() -> Case:
    problem, x0 = lattice()
    return problem.replace(bounds=jg.Bounds(u_min=-0.05, u_max=0.05)), x0


def pendulums() -> Case:
    problem = jg.models.pendulums(6, 6, 12, key=jax.random.key(0))
    return problem, jax.random.uniform(jax.random.key(1), (6, 6, 2), minval=-0.3, maxval=0.3)


def epidemic() -> Case:
    problem = jg.models.epidemic(24, 24, horizon=20, key=jax.random.key(0))
    return problem, jnp.zeros((24, 24, 2)).at[5:10, 4:9, 0].set(0.3).at[12:20, 15:18, 0].set(0.4)


def effort(problem: Any, x0: jax.Array, options: dict) -> jax.Array:
    return jnp.sum(problem.solve(x0, **options).u ** 2)


def effort_in_closed_loop(problem: Any, x0: jax.Array, options: dict) -> jax.Array:
    return jnp.sum(jg.simulate(jg.MPC(problem, **options), x0, 10).u ** 2)


def readme(problem: Any, x0: jax.Array, options: dict) -> tuple:
    solution = problem.solve(x0)
    gradient = eqx.filter_grad(lambda p: p.solve(x0).cost)(problem)
    return solution.cost, gradient, jg.simulate(jg.MPC(problem), x0, steps=12)


gradient, jit = eqx.filter_value_and_grad, eqx.filter_jit
WORK: dict[str, tuple[Callable[[], Case], Callable]] = {
    "solve": (lattice, effort),
    "readme": (epidemic, readme),
    "gradient": (bounded, gradient(effort)),
    "jit solve": (lattice, jit(effort)),
    "jit gradient": (bounded, jit(gradient(effort))),
    "jit loop": (bounded, jit(gradient(effort_in_closed_loop))),
    "jit nonlinear loop": (pendulums, jit(gradient(effort_in_closed_loop))),
}


def main(name: str, how: str = "") -> None:
    # The README's example runs as it is written, in float32.
    jax.config.update("jax_enable_x64", name != "readme")
    if how not in ("", "chosen"):
        jax.config.update("jax_compilation_cache_dir", how)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    (build, work), start = WORK[name], time.perf_counter()
    problem, x0 = jax.block_until_ready(build())
    building = time.perf_counter() - start
    options = {"solver": problem.choose_solver(x0)} if how == "chosen" else {}
    start = time.perf_counter()
    answer = jax.block_until_ready(work(problem, x0, options))
    print(building + time.perf_counter() - start, float(jax.tree.leaves(answer)[0]))


if __name__ == "__main__":
    main(*sys.argv[2:])
