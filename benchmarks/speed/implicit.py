"""Implicit dynamics: steps and memory as a plate is refined, and time against direct solvers."""

import jax
import numpy as np

import jaxgrid as jg
from benchmarks.reliability.linear import quickest_clarabel
from benchmarks.tools import peers
from benchmarks.tools.measure import in_turns, megabytes
from benchmarks.tools.report import publish, table
from cases import reference
from cases.implicit import plate
from cases.verdicts import errors, verdict

INPUTS = {"every cell": 1, "one cell in 16": 4}


def _solve(problem: jg.GridLQ, x0: jax.Array) -> jg.Solution:
    return problem.solve(x0, throw=False)


def implicit_steps() -> None:
    cases, columns = [(name, R) for name in INPUTS for R in (1, 1e-2, 1e-4, 1e-6)], {}
    for size in (32, 96, 256):
        program = jax.jit(_solve).lower(*plate(size, 1.0)).compile()
        plans = [program(*plate(size, float(R), INPUTS[name])) for name, R in cases]
        assert all(plan.result == jg.RESULTS.successful for plan in plans)
        each = 1e6 * megabytes(program) / (12 * size**2)
        columns[f"{size}x{size}"] = [*(int(plan.steps) for plan in plans), round(each)]
    names = [[name, f"{R:g}"] for name, R in cases] + [["bytes for a cell and time", ""]]
    rows = [[*name, *steps] for name, *steps in zip(names, *columns.values(), strict=True)]
    publish("implicit steps", table(["Inputs", "R", *columns], rows))


def _cholmod_seconds(problem: jg.GridLQ, x0: np.ndarray, cost: float) -> float:
    system, qp = peers.Schur(problem, x0), reference.assemble(problem, x0)
    system.b = system.b - system.qp.A @ (system.qp.q / system.qp.P.diagonal())
    found = min((peers.cholmod(system, order) for order in ("amd", "metis")), key=_seconds)
    w = -(system.qp.A.T @ found["delta"] + system.qp.q) / system.qp.P.diagonal()
    np.testing.assert_allclose(qp.value(w), cost, rtol=1e-8)
    return found["seconds"]


def _seconds(found: dict) -> float:
    return found["seconds"]


def implicit_peers() -> None:
    rows, cases = [], [(96, name, None) for name in INPUTS] + [(48, "one cell in 16", 2.0)]
    for size, name, most in cases:
        problem, x0 = plate(size, 1e-2, INPUTS[name])
        problem = problem.replace(bounds=jg.Bounds(u_min=most and 0.0, u_max=most))
        (ours,), peer = in_turns((_solve, problem, x0)), quickest_clarabel(problem, x0)
        assert verdict(problem, x0, ours.value, peer) == "solved"
        cost = errors(problem, x0, ours.value)[2]
        cholmod = "" if most else _cholmod_seconds(problem, x0, cost)
        label = f"{size}x{size}, {name}" + ", bounded" * bool(most)
        figures = ours.seconds, ours.value.steps, ours.compile_seconds, cholmod, peer.seconds
        rows.append([label, *figures])
    header = ["Plate and inputs", "Seconds", "Steps", "Compile (s)", "CHOLMOD (s)", "Clarabel (s)"]
    publish("implicit peers", table(header, rows))
