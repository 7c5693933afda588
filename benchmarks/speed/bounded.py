"""Bounded problems and closed loops, against QP solvers."""

import time

import jax
import numpy as np

import jaxgrid as jg
from benchmarks.tools import peers
from benchmarks.tools.measure import Timing, isolated, solve
from benchmarks.tools.report import measures, number, publish, table
from benchmarks.tools.workloads import INPUTS
from cases.families import case_1, initial_state

# The tolerance of the peers, and of both sides in closed loop.
ACCURACY = 1e-6
VELOCITIES = jg.Bounds(x_min=[-np.inf, -0.3] * 2, x_max=[np.inf, 0.3] * 2)


def _run_peer(name: str, qp: jg.QP, tolerance: float) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    w = getattr(peers, name.lower())(qp, tolerance)
    return time.perf_counter() - start, qp.unpack(w)[1]


def race(work: str, problem: jg.GridLQ, ours: Timing) -> tuple[list[list], float]:
    """The rows for one problem, and our speed over the fastest peer's."""
    qp = problem.to_qp(initial_state(problem))
    rows, best = (
        [
            [
                work,
                "jaxgrid",
                ours.seconds,
                f"{ours.value.steps} iterations; {ours.compile_seconds:.0f} s to compile",
            ]
        ],
        np.inf,
    )
    # The peers get looser tolerances than ours; the table shows the accuracy they reach.
    for name, tolerance in [("Clarabel", 1e-8), ("OSQP", ACCURACY), ("PIQP", ACCURACY)]:
        limit = None if best == np.inf else best + 10
        if (found := isolated(_run_peer, name, qp, tolerance, limit=limit)) is None:
            rows.append([work, name, f"over {number(limit - 10)}", "stopped"])
            continue
        seconds, u = found[0]
        error = np.abs(u - ours.value.u).max()
        assert error < 1e-2, (name, error)
        rows.append([work, name, seconds, f"inputs within {error:.0e}"])
        best = min(best, seconds)
    return rows, best / ours.seconds


def _closed_loop(work: str, problem: jg.GridLQ, count: int = 15) -> list:
    """Each solver's mean over the steps after the first, on the same states."""
    solver = jg.Auto(rtol=0.0, atol=ACCURACY)
    mpc, x, plans, seconds = jg.MPC(problem, solver=solver), initial_state(problem), [], []
    state = mpc.init()
    for _ in range(count):
        start = time.perf_counter()
        u, state, plan = jax.block_until_ready(mpc.step(x, state))
        seconds.append(time.perf_counter() - start)
        plans.append(plan)
        x = problem.step(x, u)
    blank = mpc.init()
    cold = [mpc.step(plan.x[0], blank)[2].steps for plan in plans[1:]]

    qp, theirs = problem.to_qp(plans[0].x[0]), []
    peer, low, high = peers.osqp_solver(qp, ACCURACY), qp.l.copy(), qp.u.copy()
    bounded = qp.A[plans[0].x.size :].tocsr().indices

    def shifted(w: np.ndarray) -> np.ndarray:
        return np.concatenate([np.concatenate([a[1:], a[-1:]]).ravel() for a in qp.unpack(w)])

    for plan in plans:
        low[: x.size] = high[: x.size] = -np.ravel(plan.x[0])
        start = time.perf_counter()
        peer.update(l=low, u=high)
        found = peer.solve(raise_error=True)
        theirs.append(time.perf_counter() - start)
        np.testing.assert_allclose(qp.unpack(found.x)[1], plan.u, atol=1e-3)
        costate, y = np.zeros((2, len(qp.q)))
        costate[: plan.x.size], y[bounded] = np.split(found.y, [plan.x.size])
        duals = np.concatenate([shifted(costate)[: plan.x.size], shifted(y)[bounded]])
        peer.warm_start(x=shifted(found.x), y=duals)
    warm = [plan.steps for plan in plans[1:]]
    means = [float(np.mean(values)) for values in (cold, warm, seconds[1:], theirs[1:])]
    return [work, *means[:2], 1e3 * means[2], 1e3 * means[3]]


def bounds() -> None:
    inputs, velocities = case_1(20).replace(bounds=INPUTS), case_1(12).replace(bounds=VELOCITIES)
    rows, ratio = race("inputs, 20", inputs, solve(inputs))
    rows += race("velocities, 12", velocities, solve(velocities))[0]
    large = solve(case_1(60).replace(bounds=INPUTS))
    rows.append(
        [
            "inputs, 60",
            "jaxgrid",
            large.seconds,
            f"{large.value.steps} iterations; {large.megabytes:.0f} MB",
        ]
    )
    publish(
        "bounds",
        table(["Bounds, size", "Solver", "Seconds", "Remarks"], rows),
        measures([("Input bounds, 20: over the fastest peer", ratio, "x")]),
    )


def closed_loop() -> None:
    model = jg.models.mass_spring_damper(10, 10, 20, key=jax.random.key(0))
    kinds = {"none": None, "inputs": INPUTS, "velocities": VELOCITIES}
    rows = [_closed_loop(name, model.replace(bounds=bounds)) for name, bounds in kinds.items()]
    header = [
        "Bounds",
        "Iterations, cold",
        "Iterations, warm",
        "jaxgrid, warm (ms)",
        "OSQP, warm (ms)",
    ]
    publish("closed loop", table(header, rows))
