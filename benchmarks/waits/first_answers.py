"""The wait for a first answer, each in a fresh process, taking turns with the released commit."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.tools import released
from benchmarks.tools.report import publish, show, table

# For each: its title, and how many processes it is the best of.
PLAIN = {
    "solve": ("A solve of the lattice", 5),
    "gradient": ("Its value and gradient, with bounds", 1),
    "readme": ("A solve, gradient and closed loop of the epidemic", 1),
}
JITTED = {
    "jit solve": "A solve of the lattice",
    "jit gradient": "Its value and gradient, with bounds",
    "jit loop": "The gradient of its closed loop",
    "jit nonlinear loop": "The same for the pendulums",
}


def _wait(package: str, *arguments: str) -> np.ndarray:
    """The seconds, and a number from the answer."""
    folders = Path(released.package(released.LAST).__path__[0]).parent, Path(__file__).parents[2]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    command = [sys.executable, Path(__file__).with_name("one_process.py"), package, *arguments]
    return np.array(subprocess.check_output(command, env=environment).split(), float)


def _row(title: str, name: str, ways: list[tuple[str, ...]], repeats: int = 1) -> list[object]:
    """The release's seconds, and then ours and their share for each way of running it."""
    calls = [(released.package(released.LAST).__name__, name)]
    calls += [("jaxgrid", name, *way) for way in ways]
    runs = np.array([[_wait(*call) for call in calls] for _ in range(repeats)])
    np.testing.assert_allclose(runs[..., 1], runs[0, 0, 1], rtol=1e-4 if name == "readme" else 1e-7)
    theirs, *ours = runs[..., 0].min(0)
    row = [title, theirs, *(figure for seconds in ours for figure in (seconds, seconds / theirs))]
    print(row, flush=True)
    return row


def first_answers() -> None:
    rows = [_row(title, name, [()], repeats) for name, (title, repeats) in PLAIN.items()]
    with tempfile.TemporaryDirectory() as cache:
        cached = [_wait("jaxgrid", "solve", cache)[0] for _ in range(2)][1]
    show(table(["Outside `jit`", "Release (s)", "Now (s)", "Share"], rows))
    publish(
        "first answers",
        table(["Outside `jit`", "Seconds"], [row[::2] for row in rows]),
        f"With the persistent cache filled, the first row takes {cached:.1f} s.",
    )


def first_answers_under_jit() -> None:
    rows = [_row(title, name, [(), ("chosen",)]) for name, title in JITTED.items()]
    header = ["Under `jit`", "Release (s)", "`Auto` (s)", "Share", "Chosen solver (s)", "Share"]
    show(table(header, rows))
    publish("first answers under jit", table(header[::2], [row[::2] for row in rows]))
