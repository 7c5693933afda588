"""The examples do what they claim, and the notebooks run, at small sizes."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.programs
ROOT = Path(__file__).parents[1]


def first_figures(script, *options):
    """The first number on each line that an example prints."""
    command = [sys.executable, ROOT / "examples" / script, *options]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return [float(re.search(r"\d+\.\d+", line)[0]) for line in output.splitlines()]


@pytest.mark.parametrize(
    ("script", "updates", "share"),
    [
        ("learn_cost.py", 100, 0.05),
        ("learn_springs.py", 100, 0.05),
        ("tune_closed_loop.py", 15, 0.99),
    ],
)
def test_learning_helps_on_unseen_data(script, updates, share):
    before, after = first_figures(script, "--size", "2", "--updates", str(updates))
    assert after < share * before


def test_bounds_hold_the_levels():
    free, bounded = first_figures("irrigation.py", "--size", "2")
    assert bounded <= 0.02 < free


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("JAXGRID_SMALL", "1")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)

    def pictures():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    stored = pictures()
    nbclient.NotebookClient(notebook).execute()
    assert pictures() == stored > 0
