"""The sparse direct solver on thin and sparse grids with limits on their states."""

import jax

import jaxgrid as jg
from benchmarks.reliability.linear import quickest_clarabel
from benchmarks.tools.measure import default_solve, in_turns
from benchmarks.tools.report import publish, table
from cases.applications import platoons, reservoirs
from cases.hard_problems import depots, levels
from cases.verdicts import verdict

THIN = {
    "depots, 12x12x40": lambda: depots(12, 12, 40),
    "reservoirs, 12x12x36": lambda: reservoirs(12, 12, 36),
    "levels, 12x10x60": lambda: levels(12, 10, 60),
    "storage, 4x12x48": lambda: (jg.models.storage(4, 12, 48, key=jax.random.key(0)), 0.0),
    "a lane of lorries, 1x100x60": lambda: platoons(1, 100, 60),
}


def _direct_solve(problem: jg.GridLQ, x0: jax.Array) -> jg.Solution:
    return problem.solve(x0, solver=jg.Direct(), u_previous=0, throw=False)


def thin_grids() -> None:
    rows = []
    for name, build in THIN.items():
        problem, x0 = build()
        direct, default = in_turns((_direct_solve, problem, x0), (default_solve, problem, x0))
        peer = quickest_clarabel(problem, x0)
        found = {verdict(problem, x0, each.value, peer) for each in (direct, default)}
        assert found <= {"solved", "unconfirmed"}, (name, found)
        seconds = [direct.seconds, default.seconds, peer.seconds]
        rows.append([name, *seconds, direct.compile_seconds, default.compile_seconds])
    header = ["Problem", "`Direct` (s)", "`Auto` (s)", "Clarabel (s)"]
    publish("thin grids", table([*header, "Compiling `Direct` (s)", "`Auto` (s)"], rows))
