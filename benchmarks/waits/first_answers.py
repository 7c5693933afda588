"""The wait for a first answer, each in a fresh process, taking turns with the released commit."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.tools import released
from benchmarks.tools.report import publish, table

WORK = {
    "solve": "A solve of the lattice",
    "gradient": "Its value and gradient, with bounds",
    "readme": "The README's solve, gradient and closed loop",
    "jit solve": "Under `jit`: a solve of the lattice",
    "jit gradient": "Under `jit`: its value and gradient, with bounds",
    "jit loop": "Under `jit`: the gradient of its closed loop",
    "jit nonlinear loop": "Under `jit`: the same for the pendulums",
}


def _wait(package: str, *arguments: str) -> np.ndarray:
    """The seconds, and a number from the answer."""
    folders = Path(released.package(released.LAST).__path__[0]).parent, Path(__file__).parents[2]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    command = [sys.executable, Path(__file__).with_name("one_process.py"), package, *arguments]
    return np.array(subprocess.check_output(command, env=environment).split(), float)


def first_answers() -> None:
    rows = []
    for name, title in WORK.items():
        runs = [_wait(released.package(released.LAST).__name__, name), _wait("jaxgrid", name)]
        if name.startswith("jit"):
            runs.append(_wait("jaxgrid", name, "chosen"))
        (theirs, *ours), answers = np.transpose(runs)
        np.testing.assert_allclose(answers, answers[0], rtol=1e-4 if name == "readme" else 1e-7)
        figures = [figure for seconds in ours for figure in (seconds, seconds / theirs)]
        rows.append([title, theirs, *figures, "", ""][:6])
        print(rows[-1], flush=True)
    with tempfile.TemporaryDirectory() as cache:
        cached = [_wait("jaxgrid", "solve", cache)[0] for _ in range(2)][1]
    publish(
        "first answers",
        table(["Work", "Release (s)", "`Auto` (s)", "Share", "Chosen solver (s)", "Share"], rows),
        f"With the persistent cache filled, the first row takes {cached:.1f} s.",
    )
