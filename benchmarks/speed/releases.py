"""Run time against the released commit, taking turns with it."""

import itertools
import statistics
import time

import jax
import numpy as np

import jaxgrid as jg
from benchmarks.speed.estimation import NOISE
from benchmarks.tools import released, workloads
from benchmarks.tools.measure import Timing, in_turns, isolated
from benchmarks.tools.report import number, publish, show, table
from cases import kalman
from cases.families import FAMILIES, case_1, initial_state

HEADER = ["Milliseconds", "Release", "Speed-up", "Iterations", "Release", "Compile (s)", "Release"]


def _race(workload: workloads.Workload, commit: str = released.LAST) -> tuple[Timing, Timing]:
    ours, theirs = in_turns(workload(jg), workload(released.package(commit)))
    for a, b in zip(*(jax.tree.leaves(timing.value[0]) for timing in (ours, theirs)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-7 * np.abs(b).max())
    return ours, theirs


def _row(name: str, ours: Timing, theirs: Timing) -> list[object]:
    times = [1e3 * ours.seconds, 1e3 * theirs.seconds, theirs.seconds / ours.seconds]
    steps = [np.sum(timing.value[1]) for timing in (ours, theirs)]
    row = [name, *times, *steps, ours.compile_seconds, theirs.compile_seconds]
    print(row, flush=True)
    return row


def run_time() -> None:
    rows = [_row(name, *_race(workload)) for name, workload in workloads.WORKLOADS.items()]
    mean = statistics.geometric_mean(row[3] for row in rows)
    show(
        table(["Work", *HEADER], rows),
        f"The geometric mean of the speed-ups is {number(mean)}.",
    )


def _estimators() -> list[Timing]:
    """The median of steps 20 to 40, each called from Python."""
    runs = []
    for package in jg, released.package(released.LAST):
        plate = package.models.heat(80, 80, 10, key=jax.random.key(0))
        estimator = package.Estimator(plate, kalman.sparse_sensors(80), **NOISE)
        runs.append({"estimator": estimator, "state": estimator.init(), "seconds": []})
    _, y, u = kalman.record(runs[0]["estimator"], np.ones((80, 80, 1)), 40, 0)
    for t, run in itertools.product(range(41), runs):
        start = time.perf_counter()
        found = jax.block_until_ready(run["estimator"].step(y[t], u[t - 1], run["state"]))
        run["seconds"].append(time.perf_counter() - start)
        run["state"], run["value"] = found[1], (found[0], found[2].steps)
    return [Timing(a["value"], np.median(a["seconds"][20:]), a["seconds"][0], 0) for a in runs]


def headlines() -> None:
    rows = [_row(name, *_race(workload)) for name, workload in workloads.HEADLINES.items()]
    rows.append(_row("a step of estimating, 80x80", *_estimators()))
    show(table(["Work", *HEADER], rows))


def _solve_largest(jit: bool) -> None:
    problem, solve = case_1(100), jax.jit(workloads.solve) if jit else workloads.solve
    jax.block_until_ready(solve(problem, initial_state(problem)))


def peak_memory() -> None:
    calls = {"`problem.solve(x0)`": False, "The same under `jax.jit`, with every method": True}
    rows = [[call, isolated(_solve_largest, jit)[1]] for call, jit in calls.items()]
    publish("peak memory", table(["Call", "GB"], rows))


def other_families() -> None:
    names = [name for name in FAMILIES if name not in workloads.WORKLOADS]
    rows = [_row(name, *_race(workloads.single(FAMILIES[name]), released.FIRST)) for name in names]
    show(table(["Family", *HEADER], rows))


def batches() -> None:
    rows = []
    for name, bounds in [("none", None), ("inputs", workloads.INPUTS)]:
        mapped, looped = in_turns(*(workloads.batch(jg, bounds=bounds, loop=b) for b in (0, 1)))
        np.testing.assert_allclose(mapped.value[0], looped.value[0], atol=1e-8)
        rows.append([name, mapped.seconds / looped.seconds])
    show(table(["Bounds", "Time under `vmap` / under `lax.map`"], rows))
