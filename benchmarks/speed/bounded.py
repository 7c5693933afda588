"""Bounded problems and closed loops, against QP solvers."""

import time

import jax
import numpy as np

import jaxgrid as jg
from benchmarks.tools import peers
from benchmarks.tools.measure import Timing, isolated, solve
from benchmarks.tools.report import number, publish, table
from benchmarks.tools.workloads import INPUTS
from cases.families import case_1, initial_state

# The tolerance of the peers, and of both sides in closed loop.
ACCURACY = 1e-6
VELOCITIES = jg.Bounds(x_min=[-np.inf, -0.3] * 2, x_max=[np.inf, 0.3] * 2)
# The peers get looser tolerances than ours, so the table shows the accuracy that they reach.
PEERS = {"Clarabel": 1e-8, "OSQP": ACCURACY, "PIQP": ACCURACY}
RACE = ["Seconds", "Iterations", "Compile (s)", *(f"{name} (s)" for name in PEERS)]
RACE += ["Speed-up", "Inputs differ by"]


def _run_peer(name: str, qp: jg.QP, tolerance: float) -> tuple[float, np.ndarray]:
    start = time.perf_counter()
    w = getattr(peers, name.lower())(qp, tolerance)
    return time.perf_counter() - start, qp.unpack(w)[1]


def _own_figures(work: str, ours: Timing) -> list[object]:
    return [work, ours.seconds, ours.value.steps, ours.compile_seconds]


def race(work: str, problem: jg.GridLQ, ours: Timing) -> list[object]:
    """A row under `RACE`. The speed-up and the difference are from the fastest peer."""
    qp, times, finished = problem.to_qp(initial_state(problem), u_previous=0), [], []
    for name, tolerance in PEERS.items():
        best = min(finished)[0] if finished else None
        found = isolated(_run_peer, name, qp, tolerance, limit=best and best + 10)
        if found is None:
            times.append(f"over {number(best)}")
            continue
        seconds, u = found[0]
        error = np.abs(u - ours.value.u).max()
        assert error < 1e-2, (name, error)
        times.append(seconds)
        finished.append((seconds, error))
    seconds, error = min(finished)
    return [*_own_figures(work, ours), *times, seconds / ours.seconds, f"{error:.0e}"]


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
    rows = [
        race("inputs, 20", inputs, solve(inputs)),
        race("velocities, 12", velocities, solve(velocities)),
    ]
    large = _own_figures("inputs, 60", solve(case_1(60).replace(bounds=INPUTS)))
    rows.append(large + [""] * (len(rows[0]) - len(large)))
    publish("bounds", table(["Bounds, size", *RACE], rows))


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
