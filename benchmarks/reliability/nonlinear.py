"""Small nonlinear problems from cold, at the default settings, against IPOPT."""

import collections
import itertools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import jaxgrid as jg
from benchmarks.tools.report import publish, table
from cases import cops, textbook
from cases import nonlinear_totals as totals
from cases.nonlinear import FAMILIES, Ipopt, draw
from cases.textbook_held_out import HELD_OUT

DRAWS, STARTS = 10, 20
# The solver was developed on smaller seeds.
FIRST_SEED, FAMILY_SEED = 2000, 1000
VERDICTS = ("same cost", "lower", "higher", "unsolved", "wrong", "only IPOPT failed", "both failed")


def verdict(ipopt: Ipopt, problem: jg.GridNLP, x0: np.ndarray) -> tuple[str, int, int]:
    """And the iterations of each solver."""
    ours, theirs = problem.solve(x0, throw=False), ipopt(problem, x0)
    errors = np.array(ipopt.errors(problem, x0, ours))
    if ours.result != jg.RESULTS.successful:
        found = "unsolved" if theirs.solved else "both failed"
    # An optimum may lie on a limit at which a slope is infinite.
    elif not (errors[0] < 1e-8 and np.all(errors[np.isfinite(errors)] < 1e-7)):
        found = "wrong"
    elif not theirs.solved:
        found = "only IPOPT failed"
    elif abs(ours.cost - theirs.cost) <= 1e-6 * abs(theirs.cost):
        found = "same cost"
    else:
        found = "lower" if ours.cost < theirs.cost else "higher"
    return found, int(ours.iterations), theirs.iterations


def _family(name: str) -> list[list]:
    ipopt, rows = Ipopt(FAMILIES[name], draw(name, (4, 4), 20, 0)[0]), []
    for bounded in (False, True):
        seeds = range(FAMILY_SEED, FAMILY_SEED + STARTS)
        runs = [verdict(ipopt, *draw(name, (4, 4), 20, seed, bounded)) for seed in seeds]
        verdicts, *iterations = zip(*runs, strict=True)
        count = collections.Counter(verdicts)
        counts = [*(count[k] for k in VERDICTS[:5]), sum(count[k] for k in VERDICTS[5:])]
        medians = [round(np.median(each)) for each in iterations]
        rows.append([name, "yes" if bounded else "no", *counts, *medians])
        print(rows[-1], flush=True)
    return rows


def cold_starts() -> None:
    # Nothing is timed here, so both cores can work.
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        rows = [row for rows in pool.map(_family, FAMILIES) for row in rows]
    header = ["Family", "Bounds", "Same cost", "Lower", "Higher", "Unsolved", "Wrong"]
    publish("cold starts", table([*header, "IPOPT failed", "Newton steps", "IPOPT's"], rows))


def _runs(name: str) -> list[tuple[str, int, int]]:
    kind = (textbook.KINDS | HELD_OUT)[name]
    draws = [textbook.draw(kind, seed) for seed in range(FIRST_SEED, FIRST_SEED + DRAWS)]
    ipopt = Ipopt(kind.family, draws[0][0])
    runs = [verdict(ipopt, *drawn) for drawn in draws]
    print(_row(name, runs), flush=True)
    jax.clear_caches()
    return runs


def _row(name: str, runs: list[tuple[str, int, int]]) -> list[object]:
    verdicts, *iterations = zip(*runs, strict=True)
    count = collections.Counter(verdicts)
    return [name, *(count[v] for v in VERDICTS), *(round(np.median(i)) for i in iterations)]


def textbook_problems() -> None:
    rows = []
    # Nothing is timed here, so both cores can work.
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for title, kinds in [("held out", HELD_OUT), ("in development", textbook.KINDS)]:
            runs = dict(zip(kinds, pool.map(_runs, kinds), strict=True))
            rows += [_row(k, v) for k, v in runs.items() if any(r[0] != VERDICTS[0] for r in v)]
            whole = [run for each in runs.values() for run in each]
            rows.append(_row(f"**all {len(kinds)} kinds {title}**", whole))
    header = ["Kind", *(v[0].upper() + v[1:] for v in VERDICTS), "Newton steps", "IPOPT's"]
    publish("textbook", table(header, rows))


def _cops_row(name: str, T: int) -> list[object]:
    case = cops.COPS[name]
    (problem, start), (optimum, theirs) = cops.problem_of(case, T), cops.by_ipopt(case, T)
    row: list[object] = [name, T, f"{optimum:.7g}", theirs]
    for guess in (start, None):
        plan = problem.solve(case.x0, guess=guess, throw=False)
        if plan.result != jg.RESULTS.successful:
            row.append(jg.result_names(plan.result))
        elif abs(plan.cost - optimum) <= 1e-6 * abs(optimum):
            row.append(int(plan.iterations))
        else:
            row.append(f"{plan.iterations}, to a cost of {plan.cost:.7g}")
    print(row, flush=True)
    jax.clear_caches()
    return row


def cops_problems() -> None:
    names, horizons = zip(*itertools.product(cops.COPS, (200, 800)), strict=True)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        rows = list(pool.map(_cops_row, names, horizons))
    header = ["Problem", "T", "IPOPT's cost", "Its steps", "Ours, from COPS's start", "From cold"]
    publish("cops", table(header, rows))


def _total_runs(name: str) -> list[object]:
    verdicts, iterations = collections.Counter(), []
    for seed in range(FIRST_SEED, FIRST_SEED + 25):
        drawn = totals.draw(totals.KINDS[name], (3, 4), 10, seed)
        solution = jax.device_get(drawn.problem.solve(drawn.x0, u_previous=0, throw=False))
        verdicts[totals.verdict(drawn, solution)] += 1
        iterations.append(solution.iterations)
    print(row := [name, *(verdicts[v] for v in VERDICTS), round(np.median(iterations))], flush=True)
    return row


def nonlinear_totals() -> None:
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        rows = list(pool.map(_total_runs, totals.KINDS))
    header = ["Kind", *(v[0].upper() + v[1:] for v in VERDICTS), "Newton steps"]
    publish("nonlinear totals", table(header, rows))
