"""Solve the paper's Case I with the paper's method, and then with the default solver."""

import argparse
import logging
import sys
import time

import jax

import jaxgrid as jg


def main() -> None:
    parser = argparse.ArgumentParser("python -m jaxgrid", description=__doc__)
    parser.add_argument("--size", type=int, default=40, help="K = N = T")
    size = parser.parse_args().size
    if sys.stderr.isatty():
        logging.basicConfig(format="%(message)s")
        logging.getLogger("jaxgrid").setLevel(logging.INFO)

    jax.config.update("jax_enable_x64", True)
    problem = jg.models.mass_spring_damper(size, size, size, key=jax.random.key(0))
    x0 = jax.random.uniform(jax.random.key(1), (size, size, 4), minval=-1, maxval=1)
    print(problem)

    for name, solver in [
        ("paper's method", jg.PCG(jg.NestedJacobi(inner=2, outer=2), rtol=0.0, atol=1e-9)),
        ("default solver", jg.Auto(rtol=0.0, atol=1e-9)),
    ]:
        start = time.perf_counter()
        problem.solve(0 * x0, solver=solver)  # which only compiles, since there is nothing to do
        middle = time.perf_counter()
        solution = jax.block_until_ready(problem.solve(x0, solver=solver))
        end = time.perf_counter()
        print(
            f"{name}: {solution.steps} steps, residual {solution.residual:.1e}, "
            f"cost {solution.cost:.6f}, {end - middle:.2f} s ({middle - start:.1f} s to compile)"
        )


if __name__ == "__main__":
    main()
