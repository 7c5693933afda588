"""Solve and differentiate one grid across several processes, none of which holds all of it.

Start one copy for each host. Under Slurm or Open MPI, JAX finds the others by itself:

    srun --nodes 4 --ntasks-per-node 1 python examples/cluster.py --detect --size 2000

Elsewhere, give each the first host's address and its own rank. On one machine:

    python examples/cluster.py --coordinator 127.0.0.1:29500 --processes 2 --rank 0 &
    python examples/cluster.py --coordinator 127.0.0.1:29500 --processes 2 --rank 1
"""

import argparse
import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxgrid as jg


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--size", type=int, default=64, help="rows and columns of the grid")
    parser.add_argument("--horizon", type=int, default=20)
    parser.add_argument("--detect", action="store_true", help="join the scheduler's cluster")
    parser.add_argument("--coordinator", help="address:port of rank 0")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--rank", type=int)
    parser.add_argument("--save", help="write this process's first tile to an .npz file")
    args = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    if args.detect:
        jax.distributed.initialize()
    elif args.coordinator:
        jax.distributed.initialize(
            args.coordinator,
            args.processes,
            args.rank,
            # Without this, the coordinator listens on every interface.
            coordinator_bind_address=args.coordinator,
            cluster_detection_method="deactivate",
            initialization_timeout=120,
        )
    count = jax.device_count()
    rows = max(d for d in range(1, math.isqrt(count) + 1) if count % d == 0)
    mesh = Mesh(np.reshape(jax.devices(), (rows, -1)), ("rows", "columns"))
    grid = (args.size, args.size)

    def tiled(seed: int, high: float, *item: int) -> jax.Array:
        """Random data for each cell. JAX asks each process for its own tiles only."""

        def tile(index: tuple[slice, ...]) -> np.ndarray:
            i, j = (range(args.size)[part] for part in index[:2])
            return np.random.default_rng([seed, i[0], j[0]]).uniform(
                0, high, (len(i), len(j), *item)
            )

        sharding = NamedSharding(mesh, PartitionSpec("rows", "columns"))
        return jax.make_array_from_callback((*grid, *item), sharding, tile)

    def effort(leak: jax.Array, x0: jax.Array) -> tuple[jax.Array, jg.Solution]:
        sides = dict.fromkeys(("west", "east", "north", "south"), np.array([[0.2]]))
        dynamics = jg.Dynamics(0.2 - leak, [[1]], **sides)
        problem = jg.GridLQ(dynamics, jg.Cost(1, 1), grid=grid, horizon=args.horizon).shard(mesh)
        solution = problem.solve(x0)
        return jnp.sum(solution.u**2), solution

    leak, x0 = tiled(0, 0.1, 1, 1), tiled(1, 1.0, 1)
    if sys.stderr.isatty():
        print("Compiling the solver and its derivative.", file=sys.stderr)
    gradient, solution = jax.jit(jax.grad(effort, has_aux=True))(leak, x0)
    print(f"process {jax.process_index()} of {jax.process_count()}: {solution}")
    if args.save:
        arrays = {"leak": leak, "x0": x0, "u": solution.u, "gradient": gradient}
        np.savez(args.save, **{name: a.addressable_data(0) for name, a in arrays.items()})


if __name__ == "__main__":
    main()
