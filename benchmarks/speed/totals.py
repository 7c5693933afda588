"""A limit on a sum over the grid: against Clarabel and a limit in each cell, and at other sizes."""

import jax
import numpy as np

import jaxgrid as jg
from benchmarks.reliability.linear import quickest_clarabel
from benchmarks.tools.measure import default_solve, in_turns
from benchmarks.tools.report import publish, show, table
from cases.verdicts import verdict

# The sample time, and the treatment that there is for each cell in a step. Left alone, the first
# outbreak grows about fourfold over the horizon, and the second two hundredfold.
OUTBREAKS = {"slow": (0.25, 0.01), "fast": (1.0, 0.03)}


def outbreak(kind: str, size: int) -> tuple[jg.GridLQ, jg.GridLQ, np.ndarray]:
    """With the supply shared, and with an equal part of it fixed in each cell; and x0."""
    dt, each = OUTBREAKS[kind]
    model = jg.models.spreading(size, size, 20, key=jax.random.key(0), dt=dt)
    supply = jg.Outputs([[0]], D=[[-1]], sum_over=("rows", "columns"), y_max=each * size**2)
    shared = model.replace(bounds=jg.Bounds(u_max=0), outputs=supply)
    x0 = np.random.default_rng(0).uniform(0, 0.4, (size, size, 1))
    return shared, model.replace(bounds=jg.Bounds(u_min=-each, u_max=0)), x0


def total_peers() -> None:
    rows = []
    for kind in OUTBREAKS:
        shared, apart, x0 = outbreak(kind, 24)
        ours, each = in_turns((default_solve, shared, x0), (default_solve, apart, x0))
        peer = quickest_clarabel(shared, x0)
        assert verdict(shared, x0, ours.value, peer) == "solved"
        assert np.all(ours.value.y_multiplier > 0) and each.value.result == jg.RESULTS.successful
        figures = [ours.seconds, ours.value.steps, ours.compile_seconds, peer.seconds]
        rows.append([kind, *figures, each.seconds, each.value.steps, each.compile_seconds])
    header = ["Outbreak", "Seconds", "Iterations", "Compile (s)", "Clarabel (s)"]
    publish(
        "total peers",
        table([*header, "Limits in each cell (s)", "Iterations", "Compile (s)"], rows),
    )


def total_scaling() -> None:
    sizes, rows = (30, 100), []
    timings = in_turns(*((default_solve, *outbreak("slow", size)[::2]) for size in sizes))
    for size, timing in zip(sizes, timings, strict=True):
        assert timing.value.result == jg.RESULTS.successful
        steps = int(timing.value.steps)
        each = 1e9 * timing.seconds / (steps * size**2 * 20)
        rows.append([f"{size}x{size}", timing.seconds, steps, each, timing.megabytes])
    header = ["Grid", "Seconds", "Iterations", "ns for a cell, time and iteration", "MB"]
    show(table(header, rows))
