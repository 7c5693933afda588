"""Unbounded problems: against peers, across families and shapes, and with gradients."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxgrid as jg
from benchmarks.tools import peers
from benchmarks.tools.measure import (
    AUTO,
    EXACT,
    PAPER,
    TOLERANCE,
    Timing,
    kkt_residual,
    solve,
    solved,
    timed,
)
from benchmarks.tools.report import DOCS, measures, number, publish, show, table
from cases.families import FAMILIES, case_1, case_2, initial_state, random_blocks


def _on_delta(problem: jg.GridLQ, solvers: dict[str, Callable], repeats: int) -> dict[str, tuple]:
    """For each peer: its seconds, those over ours, and the seconds for a further solve."""
    ours, system, found = solve(problem), peers.Schur(problem, initial_state(problem)), {}
    for name, solver in solvers.items():
        run = min((solver(system) for _ in range(repeats)), key=lambda run: run["seconds"])
        assert system.residual(run["delta"]) <= TOLERANCE
        np.testing.assert_allclose(system.inputs(run["delta"]), ours.value.u, atol=1e-6)
        found[name] = run["seconds"], run["seconds"] / ours.seconds, run.get("again", "")
    return found


def _dense_riccati(problem: jg.GridLQ) -> tuple:
    function, arguments = peers.dense_riccati(problem, initial_state(problem))
    ours, theirs = solve(problem), timed(function, *arguments)
    np.testing.assert_allclose(theirs.value, ours.value.u, atol=1e-7)
    return theirs.seconds, theirs.seconds / ours.seconds, ""


def against_peers() -> None:
    metis, amd = (functools.partial(peers.cholmod, ordering=name) for name in ("metis", "amd"))
    first = {"CHOLMOD": metis, "PARDISO": peers.pardiso, "SciPy CG, diagonal": peers.diagonal_cg}
    found = {
        "Case I, 40": _on_delta(case_1(40), first, 1),
        "Case II, 40": _on_delta(case_2(40), {"CHOLMOD": amd, "PARDISO": peers.pardiso}, 2),
        "Case I, 20": {"dense Riccati in JAX": _dense_riccati(case_1(20))},
        "Case I, 3": _on_delta(case_1(3), {"CHOLMOD": amd}, 9),
    }
    rows = [[work, peer, *run] for work, runs in found.items() for peer, run in runs.items()]
    publish("peers", table(["Work", "Peer", "Seconds", "Speed-up", "Solve again (s)"], rows))

    figure, ax = plt.subplots(figsize=(7, 2.8), layout="constrained")
    ratios = np.array([row[3] for row in rows])
    colours = np.where(ratios > 1, "C0", "C1")
    drawn = ax.barh([f"{row[0]}: {row[1]}" for row in rows], ratios - 1, left=1, color=colours)
    ax.bar_label(drawn, [f" {number(ratio)} " for ratio in ratios])
    ax.set(xscale="log", xlim=(ratios.min() / 4, ratios.max() * 4))
    ax.set_xlabel("the peer's time over jaxgrid's, to a residual of 1e-9")
    ax.invert_yaxis()
    figure.savefig(DOCS / "images" / "peers.png", dpi=110)


def families() -> None:
    methods = {"paper": jg.NestedJacobi(), "TimeLine": jg.TimeLine()}
    methods |= {"Spectral": jg.Spectral(), "Feedback": jg.Feedback()}
    rows = []
    for name, build in FAMILIES.items():
        problem = build()
        auto, fixed = solve(problem), {}
        for label, method in methods.items():
            fixed[label] = solve(problem, jg.PCG(method, max_steps=400, **EXACT), may_fail=True)
        ratios = [t.seconds / auto.seconds if solved(t) else "slow" for t in fixed.values()]
        rows.append([name, *ratios])
    publish("families", table(["Family", *methods], rows))


def scaling() -> None:
    rows, sizes = [], [(20, 40, 20), (20, 40, 200), (80, 100, 20), (200, 400, 20)]
    for name, solver, count in [("`Auto`", AUTO, 4), ("the paper's", PAPER, 3)]:
        for size in sizes[:count]:
            run = solve(jg.models.mass_spring_damper(*size, key=jax.random.key(0)), solver)
            costs = np.array([1e9 * run.seconds / run.value.steps, 1e6 * run.megabytes])
            rows.append([name, "x".join(map(str, size)), *(costs / np.prod(size))])
    publish("scaling", table(["Method", "Size", "Nanoseconds for an iteration", "Bytes"], rows))


def shapes() -> None:
    problems = {
        "n = 12, m = 4, 16x16x20": random_blocks(16, 16, 20, 12, 4, 0.6, 0.1),
        "n = 32, m = 8, 8x8x20": random_blocks(8, 8, 20, 32, 8, 0.6, 0.1),
        "n = 32, m = 8, 1x1x20": random_blocks(1, 1, 20, 32, 8, 0.6, 0.1),
        "Case I, 1x1600x40": jg.models.mass_spring_damper(1, 1600, 40, key=jax.random.key(0)),
    }
    runs = {name: solve(problem) for name, problem in problems.items()}
    rows = [[name, t.seconds, t.value.steps, t.compile_seconds] for name, t in runs.items()]
    show(table(["Problem", "Seconds", "Iterations", "Compile (s)"], rows))


def _with_gradient(problem: jg.GridLQ, solver: jg.Solver) -> Timing:
    def loss(problem: jg.GridLQ, x0: jax.Array) -> jax.Array:
        solution = problem.solve(x0, solver=solver)
        return jnp.sum(solution.u**2) + jnp.sum(solution.x[-1] ** 2)

    timing = timed(jax.value_and_grad(loss, (0, 1)), problem, initial_state(problem))
    # The loss is a quadratic form in x0, so this product is twice its value.
    value, (_, slope) = timing.value
    np.testing.assert_allclose(np.sum(slope * initial_state(problem)), 2 * value, rtol=1e-3)
    return timing


def gradient() -> None:
    problem = case_1(40)
    # At the default tolerance, the solve and its derivative solve are equally accurate.
    alone = timed(lambda p, x0: p.solve(x0), problem, initial_state(problem))
    assert kkt_residual(problem, initial_state(problem), alone.value) < TOLERANCE
    both = _with_gradient(problem, jg.Auto())
    loose = _with_gradient(problem, jg.Auto(rtol=1e-5))
    rows = [
        ("Value and gradient, in solves", both.seconds / alone.seconds, "x"),
        ("Their compilation", both.compile_seconds, " s"),
        ("Their memory, over that at `rtol=1e-5`", both.megabytes / loose.megabytes, "x"),
    ]
    publish("gradient", measures(rows))


def stencil() -> None:
    rows, repeats = [], 20
    source = jnp.ones(2**25)
    copy = timed(lambda a: jax.lax.fori_loop(0, repeats, lambda _, a: 0.5 * a + 1, a), source)
    bandwidth = 2 * source.nbytes * (repeats + 1) / copy.seconds
    for size in (40, 100, 600):
        problem = jg.models.mass_spring_damper(size, size, 1, key=jax.random.key(0))
        # The solvers' own kernel, in their own layout.
        A = jg._lq.conditioning.reduction_of(problem, None)[0].schur.system.A.at_time(0)
        x, count = jnp.ones((4, size, size)), 8_000_000 // size**2
        run = timed(lambda A, x, n=count: jax.lax.fori_loop(0, n, lambda _, x: 1 + A(x), x), A, x)
        moved = count * (sum(M.nbytes for M in A.blocks.values()) + 2 * x.nbytes) / run.seconds
        rows.append(
            [
                f"{size}x{size}",
                1e9 * run.seconds / count / size**2,
                moved / 1e9,
                f"{moved / bandwidth:.0%}",
            ]
        )
    show(
        f"Updating a 268 MB array in place moves {bandwidth / 1e9:.1f} GB/s.",
        table(["Grid", "ns per cell", "GB/s", "Share of that bandwidth"], rows),
    )


def version() -> None:
    """jaxgrid alone, to compare JAX releases."""
    rows = []
    for name, problem in [("Case I, 50", case_1(50)), ("Case II, 50", case_2(50))]:
        timing = solve(problem)
        rows.append([name, timing.seconds, timing.compile_seconds])
    header = [f"JAX {jax.__version__}", "Seconds", "Compile (s)"]
    show(table(header, rows))
