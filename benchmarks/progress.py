"""Run time and start-up against the released commit, taking turns with it."""

import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import released
import workloads
from families import FAMILIES, case_1, initial_state
from measure import Timing, in_turns, isolated
from report import number, publish, table

import jaxgrid as jg

HEADER = ["Milliseconds", "Release", "Speed-up", "Steps", "Release", "Compile (s)", "Release"]


def _race(workload: workloads.Workload, commit: str = released.FIRST) -> tuple[Timing, Timing]:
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
    publish(
        "run time",
        table(["Work", *HEADER], rows),
        f"The geometric mean of the speed-ups is {number(mean)}.",
    )


def bounded_run_time() -> None:
    chosen = {name: work for name, work in workloads.WORKLOADS.items() if "bound" in name}
    rows = [_row(name, *_race(work, released.LAST)) for name, work in chosen.items()]
    publish("bounded run time", table(["Work", *HEADER], rows))


def _solve_largest(jit: bool) -> None:
    problem, solve = case_1(100), jax.jit(workloads.solve) if jit else workloads.solve
    jax.block_until_ready(solve(problem, initial_state(problem)))


def peak_memory() -> None:
    calls = {"`problem.solve(x0)`": False, "The same under `jax.jit`, with every method": True}
    rows = [[call, isolated(_solve_largest, jit)[1]] for call, jit in calls.items()]
    publish("peak memory", table(["Call", "GB"], rows))


def other_families() -> None:
    names = [name for name in FAMILIES if name not in workloads.WORKLOADS]
    rows = [_row(name, *_race(workloads.single(FAMILIES[name]))) for name in names]
    publish("other families", table(["Family", *HEADER], rows))


def batches() -> None:
    rows = []
    for name, bounds in [("none", None), ("inputs", workloads.INPUTS)]:
        mapped, looped = in_turns(*(workloads.batch(jg, bounds=bounds, loop=b) for b in (0, 1)))
        np.testing.assert_allclose(mapped.value[0], looped.value[0], atol=1e-8)
        rows.append([name, mapped.seconds / looped.seconds])
    publish("batches", table(["Bounds", "Time under `vmap` / under `lax.map`"], rows))


def _first_answer(package: str, *cache: str) -> np.ndarray:
    """The seconds to import, to build and to solve, and the cost."""
    script, folder = Path(__file__).with_name("first_answer.py"), released.package().__path__[0]
    environment = os.environ | {"PYTHONPATH": str(Path(folder).parent)}
    printed = subprocess.check_output([sys.executable, script, package, *cache], env=environment)
    return np.array(printed.split(), float)


def start_up() -> None:
    with tempfile.TemporaryDirectory() as cache:
        _first_answer("jaxgrid", cache)
        kinds = [(released.package().__name__,), ("jaxgrid",), ("jaxgrid", cache)]
        runs = np.array([[_first_answer(*kind) for kind in kinds] for _ in range(3)])
    np.testing.assert_allclose(runs[..., 3], runs[0, 0, 3], rtol=1e-10)
    theirs, fresh, cached = runs[..., 1:3].sum(-1).min(0)
    ours, release = _race(workloads.closed_loop_gradient)
    pairs = {
        "Build a 12x12x20 lattice and solve it, in a fresh process": (fresh, theirs),
        "The same, with the persistent cache filled": (cached, theirs),
        "Compile the gradient of the bounded closed loop": (
            ours.compile_seconds,
            release.compile_seconds,
        ),
    }
    rows = [[name, seconds, seconds / before] for name, (seconds, before) in pairs.items()]
    publish(
        "start-up",
        table(["Wait", "Seconds", "Over the release's"], rows),
        f"Importing JAX and jaxgrid takes {number(runs[:, 1, 0].min())} s more.",
    )
