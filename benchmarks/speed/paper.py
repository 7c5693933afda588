"""The paper's six figures: iterations, time and condition number, for both cases."""

import matplotlib.pyplot as plt

import jaxgrid as jg
from benchmarks.tools import peers
from benchmarks.tools.measure import EXACT, PAPER, TOLERANCE, isolated, solve
from benchmarks.tools.report import DOCS, publish, table
from cases.families import case_1, case_2, initial_state

CASES = {"I": case_1, "II": case_2}
# The sizes that each method reaches in a minute or so; PCG goes on to 100 whatever it takes.
REACH = {
    "I": {
        "PCG": (10, 20, 40, 100),
        "NBJM": (10, 20),
        "CHOLMOD": (10, 20, 30),
        "Lanczos": (10, 20, 40),
    },
    "II": {
        "PCG": (10, 20, 40, 100),
        "NBJM": (10,),
        "CHOLMOD": (10, 20, 40),
        "Lanczos": (10, 20),
    },
}
PANELS = {
    "iterations": ["PCG iterations", "NBJM iterations"],
    "seconds": ["PCG (s)", "NBJM (s)", "CHOLMOD (s)"],
    "condition number": ["κ(Δ)", "κ preconditioned"],
}


def _pcg(case: str, size: int) -> tuple[int, float]:
    timing = solve(CASES[case](size), PAPER)
    return int(timing.value.steps), timing.seconds


def _measure(case: str, size: int) -> dict[str, float]:
    problem, reach, row = CASES[case](size), REACH[case], {}
    if size in reach["PCG"]:
        (row["PCG iterations"], row["PCG (s)"]), row["PCG peak (GB)"] = isolated(_pcg, case, size)
    if size in reach["NBJM"]:
        timing = solve(problem, jg.NBJM(**EXACT))
        row["NBJM iterations"], row["NBJM (s)"] = int(timing.value.steps), timing.seconds
    if size in reach["CHOLMOD"]:
        system = peers.Schur(problem, initial_state(problem))
        run = peers.cholmod(system, "metis" if case == "I" else "amd")
        assert system.residual(run["delta"]) <= TOLERANCE
        row["CHOLMOD (s)"] = run["seconds"]
    if size in reach["Lanczos"]:
        row["κ(Δ)"] = jg.condition_number(problem)
        row["κ preconditioned"] = jg.condition_number(problem, jg.NestedJacobi())
    return row


def _figures(case: str) -> None:
    rows = {size: _measure(case, size) for size in sorted(set().union(*REACH[case].values()))}
    columns = [name for names in PANELS.values() for name in names] + ["PCG peak (GB)"]
    lines = [[size, *(row.get(name, "") for name in columns)] for size, row in rows.items()]
    publish(f"case {case}", table(["K = N = T", *columns], lines))

    figure, axes = plt.subplots(1, 3, figsize=(10, 3.1), layout="constrained")
    for ax, (label, names) in zip(axes, PANELS.items(), strict=True):
        for name in names:
            sizes = [size for size in rows if name in rows[size]]
            short = name.removesuffix(" iterations").removesuffix(" (s)")
            ax.loglog(sizes, [rows[size][name] for size in sizes], "o-", label=short)
        ax.set(xlabel="K = N = T", ylabel=label)
        ax.set_xticks([10, 20, 40, 100], ["10", "20", "40", "100"])
        ax.set_xticks([], minor=True)
        ax.legend()
    figure.suptitle(f"Case {case}")
    figure.savefig(DOCS / "images" / f"case_{case}.png", dpi=100)


def paper_case_1() -> None:
    _figures("I")


def paper_case_2() -> None:
    _figures("II")
