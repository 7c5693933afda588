"""Unbounded problems: against peers, across families and shapes, and with gradients."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import peers
from families import FAMILIES, case_1, case_2, initial_state, random_blocks
from measure import (
    AUTO,
    EXACT,
    PAPER,
    TOLERANCE,
    Timing,
    isolated,
    kkt_residual,
    solve,
    solved,
    timed,
)
from report import DOCS, measures, number, publish, table

import jaxgrid as jg


def checked(system: peers.Schur, ours: Timing, run: dict) -> dict:
    assert system.residual(run["delta"]) <= TOLERANCE
    np.testing.assert_allclose(system.inputs(run["delta"]), ours.value.u, atol=1e-6)
    return run


def _largest() -> tuple[float, float, int]:
    timing = solve(case_1(100))
    return timing.seconds, timing.compile_seconds, int(timing.value.steps)


def against_peers() -> None:
    rows, bars, ours, direct = [], {}, {}, {}
    for name, problem, ordering in [("I", case_1(40), "metis"), ("II", case_2(40), "amd")]:
        ours[name], system = solve(problem), peers.Schur(problem, initial_state(problem))
        runs = {"CHOLMOD": peers.cholmod(system, ordering), "PARDISO": peers.pardiso(system)}
        if name == "II":
            runs["PARDISO"] = min(
                runs["PARDISO"], peers.pardiso(system), key=lambda r: r["seconds"]
            )
        direct[name] = min(run["seconds"] for run in runs.values())
        mine = {"jaxgrid, `Auto`": ours[name]}
        if name == "I":
            runs["SciPy CG, diagonal"] = peers.diagonal_cg(system)
            mine["jaxgrid, the paper's method"] = solve(problem, PAPER)
        work = f"Case {name}, 40"
        for label, timing in mine.items():
            rows.append(
                [work, label, timing.seconds, timing.value.steps, timing.compile_seconds, ""]
            )
        for label, run in runs.items():
            rows.append(
                [
                    work,
                    label,
                    checked(system, ours[name], run)["seconds"],
                    "",
                    "",
                    run.get("again", ""),
                ]
            )
        bars[work] = {row[1]: row[2] for row in rows if row[0] == work}

    small = case_1(20)
    twenty, (function, arguments) = solve(small), peers.dense_riccati(small, initial_state(small))
    riccati = timed(function, *arguments)
    np.testing.assert_allclose(riccati.value, twenty.value.u, atol=1e-7)
    (seconds, compiling, steps), peak = isolated(_largest)
    tiny = case_1(3)
    least, system = solve(tiny), peers.Schur(tiny, initial_state(tiny))
    quickest = min((peers.cholmod(system, "amd") for _ in range(9)), key=lambda run: run["seconds"])
    rows += [
        [
            "Case I, 20",
            "jaxgrid, `Auto`",
            twenty.seconds,
            twenty.value.steps,
            twenty.compile_seconds,
            "",
        ],
        ["Case I, 20", "dense Riccati in JAX", riccati.seconds, "", riccati.compile_seconds, ""],
        ["Case I, 100", "jaxgrid, `Auto`", seconds, steps, compiling, ""],
        [
            "Case I, 3",
            "jaxgrid, `Auto`",
            least.seconds,
            least.value.steps,
            least.compile_seconds,
            "",
        ],
        [
            "Case I, 3",
            "CHOLMOD",
            checked(system, least, quickest)["seconds"],
            "",
            "",
            quickest["again"],
        ],
    ]
    first = bars["Case I, 40"]
    faster = [
        ("Case I, 40: over the faster direct solver", direct["I"] / ours["I"].seconds),
        ("Case I, 40: over SciPy's CG", first["SciPy CG, diagonal"] / ours["I"].seconds),
        ("Case II, 40: over the faster direct solver", direct["II"] / ours["II"].seconds),
        ("Case I, 20: over dense Riccati", riccati.seconds / twenty.seconds),
        ("Case I, 100: over CHOLMOD at 40", first["CHOLMOD"] / seconds),
        (
            "Paper's method, Case I, 40: over CHOLMOD",
            first["CHOLMOD"] / first["jaxgrid, the paper's method"],
        ),
    ]
    longest = max(row[4] for row in rows if row[1].startswith("jaxgrid"))
    publish(
        "peers",
        table(["Work", "Solver", "Seconds", "Steps", "Compile (s)", "Solve again (s)"], rows),
        measures(
            [(what, ratio, "x") for what, ratio in faster]
            + [
                ("Case I, 100: the process's peak memory", peak, " GB"),
                ("The longest compilation above", longest, " s"),
            ]
        ),
    )
    figure, axes = plt.subplots(
        2, sharex=True, figsize=(7, 3.6), height_ratios=(5, 3), layout="constrained"
    )
    for ax, (work, times) in zip(axes, bars.items(), strict=True):
        colours = ["C0" if label.startswith("jaxgrid") else "C7" for label in times]
        drawn = ax.barh([label.replace("`", "") for label in times], times.values(), color=colours)
        ax.bar_label(drawn, [f" {number(value)} s" for value in times.values()])
        ax.set(title=work, xscale="log", xlim=(0.01, 10 * direct["I"]))
        ax.invert_yaxis()
    axes[-1].set_xlabel("seconds to a residual of 1e-9, factorisation included")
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
        best = min(timing.seconds for timing in fixed.values() if solved(timing))
        cells = [
            f"{number(1e3 * t.seconds)} ({t.value.steps})" if solved(t) else "over 400 steps"
            for t in [*fixed.values(), auto]
        ]
        rows.append([name, *cells, auto.seconds / best, auto.seconds / fixed["paper"].seconds])
    publish("families", table(["Family", *methods, "Auto", "Auto / best", "Auto / paper"], rows))


def scaling() -> None:
    rows = []
    for name, solver in [("`Auto`", AUTO), ("Paper's method", PAPER)]:
        sizes = {"base": (20, 40, 20), "cells": (80, 100, 20), "horizon": (20, 40, 200)}
        runs = {
            label: solve(jg.models.mass_spring_damper(*size, key=jax.random.key(0)), solver)
            for label, size in sizes.items()
        }
        base = runs.pop("base")
        for label, run in runs.items():
            per_step = (run.seconds / run.value.steps) / (base.seconds / base.value.steps)
            for what, ratio in [
                ("time per step", per_step),
                ("memory", run.megabytes / base.megabytes),
            ]:
                rows.append((f"{name}, 10x the {label}: {what}", ratio, "x"))
    publish("scaling", measures(rows))


def shapes() -> None:
    problems = {
        "n = 12, m = 4, 16x16x20": random_blocks(16, 16, 20, 12, 4, 0.6, 0.1),
        "n = 32, m = 8, 8x8x20": random_blocks(8, 8, 20, 32, 8, 0.6, 0.1),
        "n = 32, m = 8, 1x1x20": random_blocks(1, 1, 20, 32, 8, 0.6, 0.1),
        "Case I, 1x1600x40": jg.models.mass_spring_damper(1, 1600, 40, key=jax.random.key(0)),
    }
    runs = {name: solve(problem) for name, problem in problems.items()}
    rows = [[name, t.seconds, t.value.steps, t.compile_seconds] for name, t in runs.items()]
    publish("shapes", table(["Problem", "Seconds", "Steps", "Compile (s)"], rows))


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
    ]
    memory = f"They take {both.megabytes:.0f} MB, and {loose.megabytes:.0f} MB at `rtol=1e-5`"
    publish("gradient", measures(rows), f"{memory}, which needs about half the steps.")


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
    publish(
        "stencil",
        f"Updating a 268 MB array in place moves {bandwidth / 1e9:.1f} GB/s.",
        table(["Grid", "ns per cell", "GB/s", "Share of that bandwidth"], rows),
    )


def version() -> None:
    """jaxgrid alone, to compare JAX releases."""
    rows = []
    for name, problem, solver in [
        ("Case I, 40", case_1(40), AUTO),
        ("Case II, 40", case_2(40), AUTO),
        ("Case I, 40, the paper's method", case_1(40), PAPER),
    ]:
        timing = solve(problem, solver)
        rows.append([name, timing.seconds, timing.compile_seconds])
    header = [f"JAX {jax.__version__}", "Seconds", "Compile (s)"]
    publish("oldest" if jax.__version__.startswith("0.10.") else "newest", table(header, rows))
