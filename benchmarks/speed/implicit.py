"""Implicit dynamics: steps and memory as a plate is refined, and time against direct solvers."""

import timeit

import jax
import numpy as np

import jaxgrid as jg
from benchmarks.reliability.linear import quickest_clarabel
from benchmarks.tools import peers
from benchmarks.tools.measure import default_solve, exact_solve, megabytes, timed
from benchmarks.tools.report import publish, table
from cases import reference
from cases.implicit import plate
from cases.verdicts import verdict

INPUTS = {"every cell": 1, "one cell in 16": 4}


def implicit_steps() -> None:
    cases, columns = [(name, R) for name in INPUTS for R in (1, 1e-2, 1e-4, 1e-6)], {}
    for size in (32, 96, 256):
        program = jax.jit(default_solve).lower(*plate(size, 1.0)).compile()
        plans = [program(*plate(size, float(R), INPUTS[name])) for name, R in cases]
        assert all(plan.result == jg.RESULTS.successful for plan in plans)
        alone = jax.jit(lambda p, x0: p.solve(x0, solver=jg.Multigrid(), throw=False))
        each = 1e6 * megabytes(alone.lower(*plate(size, 1.0)).compile()) / (12 * size**2)
        columns[f"{size}x{size}"] = [*(int(plan.steps) for plan in plans), round(each)]
    names = [[name, f"{R:g}"] for name, R in cases] + [["bytes for a cell and time", ""]]
    rows = [[*name, *steps] for name, *steps in zip(names, *columns.values(), strict=True)]
    publish("implicit steps", table(["Inputs", "R", *columns], rows))


def _beside_cholmod(problem: jg.GridLQ, x0: np.ndarray, cost: float) -> tuple[float, float]:
    """Our best time and CHOLMOD's, taking turns."""
    system, qp = peers.Schur(problem, x0), reference.assemble(problem, x0)
    system.b = system.b - system.qp.A @ (system.qp.q / system.qp.P.diagonal())
    program, given = jax.jit(exact_solve), jax.device_put((problem, x0))
    ours, theirs = [], []
    for ordering in ("amd", "metis", "metis"):
        ours += timeit.repeat(lambda: jax.block_until_ready(program(*given)), number=1, repeat=5)
        theirs.append((found := peers.cholmod(system, ordering))["seconds"])
        w = -(system.qp.A.T @ found["delta"] + system.qp.q) / system.qp.P.diagonal()
        np.testing.assert_allclose(qp.value(w), cost, rtol=1e-8)
    return min(ours), min(theirs)


def implicit_peers() -> None:
    rows, cases = [], [(96, name, None) for name in INPUTS] + [(48, "one cell in 16", 2.0)]
    for size, name, most in cases:
        problem, x0 = plate(size, 1e-2, INPUTS[name])
        problem = problem.replace(bounds=jg.Bounds(u_min=most and 0.0, u_max=most))
        ours, peer = timed(exact_solve, problem, x0), quickest_clarabel(problem, x0)
        assert verdict(problem, x0, ours.value, peer) == "solved"
        seconds, cholmod = (ours.seconds, "") if most else _beside_cholmod(problem, x0, peer.cost)
        label = f"{size}x{size}, {name}" + ", bounded" * bool(most)
        rows.append([label, seconds, ours.value.steps, ours.compile_seconds, cholmod, peer.seconds])
    header = [
        "Plate and inputs",
        "Seconds",
        "Iterations",
        "Compile (s)",
        "CHOLMOD (s)",
        "Clarabel (s)",
    ]
    publish("implicit peers", table(header, rows))
