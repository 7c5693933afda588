"""A limit on a sum over the grid: against Clarabel and a limit in each cell, and at other sizes."""

import jax
import numpy as np

import jaxgrid as jg
from benchmarks.reliability.linear import quickest_clarabel
from benchmarks.tools.measure import in_turns
from benchmarks.tools.report import measures, publish, table
from cases.verdicts import verdict

# The most treatment that there is at each time, for each cell.
SUPPLY = 0.03


def outbreak(size: int) -> tuple[jg.GridLQ, jg.GridLQ, np.ndarray]:
    """With the supply shared, and with an equal part of it fixed in each cell; and x0."""
    model = jg.models.spreading(size, size, 20, key=jax.random.key(0))
    supply = jg.Outputs([[0]], D=[[-1]], sum_over=("rows", "columns"), y_max=SUPPLY * size**2)
    shared = model.replace(bounds=jg.Bounds(u_max=0), outputs=supply)
    x0 = np.random.default_rng(0).uniform(0, 0.4, (size, size, 1))
    return shared, model.replace(bounds=jg.Bounds(u_min=-SUPPLY, u_max=0)), x0


def _solve(problem: jg.GridLQ, x0: jax.Array) -> jg.Solution:
    return problem.solve(x0, throw=False)


def total_peers() -> None:
    shared, apart, x0 = outbreak(24)
    ours, each = in_turns((_solve, shared, x0), (_solve, apart, x0))
    peer = quickest_clarabel(shared, x0)
    assert verdict(shared, x0, ours.value, peer) == "solved" and np.all(ours.value.y_multiplier > 0)
    assert each.value.result == jg.RESULTS.successful
    rows = [
        ["a total", "jaxgrid", ours.seconds, ours.value.steps, ours.compile_seconds],
        ["a total", "Clarabel", peer.seconds, "", ""],
        ["in each cell", "jaxgrid", each.seconds, each.value.steps, each.compile_seconds],
    ]
    ratios = [
        ("Clarabel's time over ours", peer.seconds / ours.seconds, "x"),
        (
            "Our time with the total, over that with a limit in each cell",
            ours.seconds / each.seconds,
            "x",
        ),
    ]
    header = ["Limit", "Solver", "Seconds", "Steps", "Compile (s)"]
    publish("total peers", table(header, rows), measures(ratios))


def total_scaling() -> None:
    sizes, rows = (30, 100), []
    timings = in_turns(*((_solve, *outbreak(size)[::2]) for size in sizes))
    for size, timing in zip(sizes, timings, strict=True):
        assert timing.value.result == jg.RESULTS.successful
        steps = int(timing.value.steps)
        each = 1e9 * timing.seconds / (steps * size**2 * 20)
        rows.append([f"{size}x{size}", timing.seconds, steps, each, timing.megabytes])
    header = ["Grid", "Seconds", "Steps", "ns for a cell, time and step", "MB"]
    publish("total scaling", table(header, rows))
