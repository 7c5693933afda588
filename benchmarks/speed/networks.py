"""Rate limits, limits between neighbours, and the network models: speed, and growth with size."""

import jax
import numpy as np

import jaxgrid as jg
from benchmarks.reliability.linear import quickest_clarabel
from benchmarks.speed.bounded import RACE, race
from benchmarks.tools.measure import Timing, exact_solve, in_turns, timed
from benchmarks.tools.report import publish, show, table
from cases.families import initial_state
from cases.verdicts import errors, verdict

ACROSS, DOWN = np.diag([1.0, 0]) @ np.eye(4)[::2], np.diag([0, 1.0]) @ np.eye(4)[::2]
LIMITS = {
    "rates": {"bounds": jg.Bounds(du_min=-0.02, du_max=0.02)},
    "stretch": {
        "outputs": jg.Outputs(ACROSS + DOWN, west=-ACROSS, north=-DOWN, y_min=-0.5, y_max=0.5)
    },
}


def _lattice(K: int, N: int, limits: str) -> jg.GridLQ:
    return jg.models.mass_spring_damper(K, N, 20, key=jax.random.key(0)).replace(**LIMITS[limits])


def _checked(problem: jg.GridLQ, timing: Timing) -> Timing:
    assert timing.value.result == jg.RESULTS.successful
    assert max(errors(problem, initial_state(problem), timing.value)[:2]) < 1e-8
    return timing


def network_peers() -> None:
    rows = []
    for name in LIMITS:
        problem = _lattice(20, 20, name)
        ours = _checked(problem, timed(exact_solve, problem, initial_state(problem)))
        rows.append(race(name, problem, ours))
    publish("network peers", table(["Limits", *RACE], rows))


def network_scaling() -> None:
    rows = []
    for name in LIMITS:
        problems = [_lattice(20, 20, name), _lattice(50, 80, name)]
        timings = in_turns(
            *((exact_solve, problem, initial_state(problem)) for problem in problems)
        )
        for problem, timing in zip(problems, timings, strict=True):
            steps, cells = int(_checked(problem, timing).value.steps), np.prod(problem.grid)
            each = 1e9 * timing.seconds / (steps * cells * problem.horizon)
            size = "{}x{}".format(*problem.grid)
            rows.append([name, size, timing.seconds, steps, float(each), timing.megabytes])
    header = ["Limits", "Grid", "Seconds", "Iterations", "ns for a cell, time and iteration", "MB"]
    show(table(header, rows))


def network_models() -> None:
    key, rows = jax.random.key(0), []
    for name, grid, x0 in [
        ("building", (10, 10), 18),
        ("storage", (4, 12), 0),
        ("storage", (8, 12), 0),
    ]:
        problem = getattr(jg.models, name)(*grid, 48, key=key)
        ours, peer = (
            timed(lambda p, x: p.solve(x, u_previous=0), problem, float(x0)),
            quickest_clarabel(problem, x0),
        )
        found = verdict(problem, x0, ours.value, peer)
        rows.append(
            [
                "{}, {}x{}x48".format(name, *grid),
                ours.seconds,
                peer.seconds,
                ours.value.steps,
                found,
            ]
        )
    publish(
        "network models", table(["Model", "Seconds", "Clarabel (s)", "Iterations", "Verdict"], rows)
    )
    assert all(row[-1] in ("solved", "unconfirmed") for row in rows)
