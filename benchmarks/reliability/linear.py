"""The default solver on random, hard and applied problems, checked against Clarabel."""

import collections
import functools
import multiprocessing
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import jaxgrid as jg
from benchmarks.tools.measure import default_solve, timed
from benchmarks.tools.report import publish, show, table
from cases import closed_loops, edge_problems, implicit, soft_limits
from cases import random_totals as totals
from cases import wide_data as wide
from cases.applications import APPLICATIONS
from cases.edge_problems import Family
from cases.hard_problems import HARD
from cases.random_problems import Draw, Shape, draw
from cases.verdicts import Optimum, clarabel_optimum, in_precision, verdict

# The largest come first, since they take longest.
DRAWS = {
    Shape(14, 14, 8, 4, 2): 20,
    Shape(7, 8, 12, 2, 1): 200,
    Shape(4, 5, 15, 3, 2): 600,
    Shape(2, 3, 25, 3, 1): 600,
    Shape(1, 1, 30, 4, 2): 580,
}
NETWORK_DRAWS = {
    Shape(7, 8, 12, 2, 1): 40,
    Shape(4, 5, 15, 3, 2): 120,
    Shape(2, 3, 25, 3, 1): 240,
    Shape(1, 1, 30, 4, 2): 200,
}
TOTAL_DRAWS = {
    Shape(4, 5, 15, 3, 2): 120,
    Shape(2, 3, 25, 3, 1): 240,
    Shape(1, 1, 30, 4, 2): 140,
}
IMPLICIT_DRAWS = {
    Shape(9, 10, 8, 2, 1): 60,
    Shape(4, 5, 15, 3, 2): 140,
    Shape(2, 3, 25, 3, 1): 200,
    Shape(1, 1, 30, 4, 2): 100,
}
SOFT_DRAWS = {Shape(4, 5, 15, 3, 2): 100, Shape(2, 3, 25, 3, 1): 200}
LOOPS = 1000
WIDE_DRAWS = {Shape(4, 5, 15, 3, 2): 120, Shape(2, 3, 25, 3, 1): 480}
SMALL, MEDIUM = Shape(2, 3, 8, 2, 1), Shape(6, 5, 6, 2, 2)
EDGE_DRAWS = {
    Family("GridNLP", MEDIUM, "u"): 60,
    Family("GridLQ", MEDIUM, "ux"): 100,
    Family("GridNLP", SMALL, "ux"): 120,
    Family("GridNLP", SMALL, "u"): 90,
    Family("Estimator of a GridNLP", SMALL): 80,
    Family("Estimator", MEDIUM): 120,
    Family("GridLQ", MEDIUM, "u"): 100,
    Family("GridLQ", MEDIUM): 60,
    Family("GridLQ", SMALL, "ux"): 100,
    Family("GridLQ", SMALL, "u"): 90,
    Family("GridLQ", Shape(1, 1, 12, 3, 2), "ux"): 80,
}
PRECISIONS = (np.float64, np.float32)
# The solver was developed on smaller seeds.
FIRST_SEED = 20_000

Drawer = Callable[[Shape, int], Draw]


def _draws(shape: Shape, count: int, drawn: Drawer) -> list[tuple[dict[str, str], list[str]]]:
    """Each problem's traits, and its verdict in each precision."""
    rows = []
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        problem, x0, traits = drawn(shape, seed)
        best, verdicts = clarabel_optimum(problem, x0), []
        for dtype in PRECISIONS:
            solution = in_precision(dtype, default_solve, problem, x0)
            verdicts.append(verdict(problem, x0, solution, best))
            if verdicts[-1] != "solved":
                print(
                    f"  {shape}, {seed}: {verdicts[-1]}; {solution}; {best.cost}; {traits}",
                    flush=True,
                )
        name = "{}x{}x{}, n = {}, m = {}".format(*shape)
        rows.append(({"shape": name} | traits, verdicts))
    jax.clear_caches()
    return rows


def _by_trait(solve: Callable, *arguments: Iterable) -> dict[str, list[list]]:
    """The verdicts of the draws that have each trait, from `solve` for each of these arguments."""
    # Nothing is timed here, so both cores can work.
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        draws = [row for rows in pool.map(solve, *arguments) for row in rows]
    groups = collections.defaultdict(list)
    for traits, verdicts in draws:
        for position, (trait, value) in enumerate(traits.items()):
            groups[position, f"{trait}: {value}"].append(verdicts)
        groups[len(traits), "**all**"].append(verdicts)
    return {trait: group for (_, trait), group in sorted(groups.items())}


def _publish_total(name: str, header: list[str], rows: list[list]) -> None:
    """The manual keeps all the draws together, and the kind that float32 solves least often."""
    show(table(header, rows))
    column = next(k for k, title in enumerate(header) if title.startswith("float32"))
    worst = min(rows[:-1], key=lambda row: float(row[column].rstrip("%")))
    publish(name, table(header, [rows[-1], worst]))


def _shares(groups: dict[str, list[list]]) -> tuple[list[str], list[list]]:
    """The header and the rows of a table of verdicts."""

    def shares(verdicts: tuple[str, ...]) -> list[object]:
        count = collections.Counter(verdicts)
        share = (count["solved"] + count["unconfirmed"]) / len(verdicts)
        return [f"{share:.1%}", count["unconfirmed"], count["sensitive"], count["wrong"]]

    rows = [
        [trait, len(group), *(cell for one in zip(*group, strict=True) for cell in shares(one))]
        for trait, group in groups.items()
    ]
    columns = ["solved", "of which unconfirmed", "sensitive", "wrong"]
    header = ["Problems", "Drawn", f"float64: {columns[0]}", *columns[1:]]
    return [*header, f"float32: {columns[0]}", *columns[1:]], rows


def _publish_draws(name: str, counts: dict[Shape, int], drawn: Drawer) -> None:
    groups = _by_trait(_draws, counts, counts.values(), [drawn] * len(counts))
    _publish_total(name, *_shares(groups))


def random_problems() -> None:
    _publish_draws("random", DRAWS, draw)


def random_networks() -> None:
    _publish_draws("random networks", NETWORK_DRAWS, functools.partial(draw, network=True))


def random_totals() -> None:
    _publish_draws("random totals", TOTAL_DRAWS, totals.draw)


def random_implicit() -> None:
    _publish_draws("random implicit", IMPLICIT_DRAWS, implicit.draw)


def random_soft_limits() -> None:
    _publish_draws("soft limits", SOFT_DRAWS, soft_limits.draw)


def _loops(dtype: type, seeds: range) -> list[tuple[dict[str, str], list[str]]]:
    judge, rows = closed_loops.judge(dtype), []
    for seed in seeds:
        drawn = closed_loops.draw(seed)
        rows.append(({"precision": np.dtype(dtype).name}, [found := judge(drawn)]))
        if found in ("NaN", "wrong") or (found == "failed" and drawn.traits["limits"] != "hard"):
            print(f"  {np.dtype(dtype)}, {seed}: {found}; {drawn.traits}", flush=True)
    return rows


def loop_gradients() -> None:
    groups = _by_trait(_loops, PRECISIONS, 2 * [range(FIRST_SEED, FIRST_SEED + LOOPS)])
    columns = {"failed": "A step failed", "NaN": "Gradient NaN", "right": "Right", "wrong": "Wrong"}
    columns["no derivative"] = "The two sides differ"
    rows = []
    for name in ("float64", "float32"):
        count = collections.Counter(found for (found,) in groups[f"precision: {name}"])
        shown = [*columns] if name == "float64" else ["failed", "NaN"]
        rows.append([name, LOOPS, *(count[k] if k in shown else "" for k in columns)])
    publish("loop gradients", table(["Precision", "Drawn", *columns.values()], rows))


def _wide_draws(shape: Shape, count: int) -> list[tuple[dict[str, str], list[str]]]:
    draws = (wide.draw(shape, seed) for seed in range(FIRST_SEED, FIRST_SEED + count))
    return [
        (each.traits, [wide.verdict(each, k, default_solve) for k in PRECISIONS]) for each in draws
    ]


def wide_data() -> None:
    publish("wide data", table(*_shares(_by_trait(_wide_draws, WIDE_DRAWS, WIDE_DRAWS.values()))))


def _edge_draws(family: Family, count: int) -> list[tuple[dict[str, str], list]]:
    judges, rows = [edge_problems.judge(family, dtype) for dtype in PRECISIONS], []
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        drawn = edge_problems.draw(family, seed)
        rows.append((drawn.traits, verdicts := [judge(drawn) for judge in judges]))
        if any(v.value != "right" or v.gradient not in ("right", "undefined") for v in verdicts):
            print(f"  {family}, {seed}: {verdicts}; {drawn.traits}", flush=True)
    jax.clear_caches()
    return rows


def edge_cases() -> None:
    def shares(verdicts: tuple) -> list[object]:
        values, gradients = map(collections.Counter, zip(*verdicts, strict=True))
        defined = len(verdicts) - gradients["undefined"]
        right = f"{values['right'] / len(verdicts):.1%}"
        return [right, values["false"], f"{gradients['right']} of {defined}"]

    rows = [
        [trait, len(group), *(cell for one in zip(*group, strict=True) for cell in shares(one))]
        for trait, group in _by_trait(_edge_draws, EDGE_DRAWS, EDGE_DRAWS.values()).items()
    ]
    columns = ["values right", "false", "gradients right"]
    header = ["Problems", "Drawn", f"float64: {columns[0]}", *columns[1:]]
    _publish_total("edge cases", [*header, f"float32: {columns[0]}", *columns[1:]], rows)


def quickest_clarabel(problem: jg.GridLQ, x0: np.ndarray) -> Optimum:
    """The quickest run. Its simpler factorisation is tried too where that may win."""
    options = dict.fromkeys(["tol_feas", "tol_gap_abs", "tol_gap_rel"], 1e-8)
    runs = [clarabel_optimum(problem, x0, direct_solve_method="faer", **options)]
    for method in 2 * ["qdldl", "faer"] if runs[0].seconds < 1 else []:
        runs.append(clarabel_optimum(problem, x0, direct_solve_method=method, **options))
    return min(runs, key=lambda run: run.seconds)


def hard_problems() -> None:
    rows = []
    for name, build in (HARD | APPLICATIONS).items():
        problem, x0 = build()
        ours = timed(default_solve, problem, x0)
        peer = quickest_clarabel(problem, x0)
        found = verdict(problem, x0, ours.value, peer)
        seconds = [ours.seconds, peer.seconds]
        rows.append([name, *seconds, ours.value.steps, ours.compile_seconds, found])
        print(rows[-1], flush=True)
    header = ["Problem", "Seconds", "Clarabel (s)", "Iterations", "Compile (s)", "Verdict"]
    publish("hard", table(header, rows))
    assert all(row[-1] in ("solved", "unconfirmed") for row in rows)
