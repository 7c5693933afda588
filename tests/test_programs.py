"""The examples do what they claim, and the notebooks run."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest

pytestmark = [pytest.mark.programs, pytest.mark.timeout(1500)]
ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def _quick_compiling(monkeypatch):
    """A program's own `jit` gets the options that the manual suggests, as the library's do."""
    if "XLA_FLAGS" not in os.environ:
        flags = ["--xla_backend_optimization_level=1"]
        flags += ["--xla_cpu_use_fusion_emitters=false"] * jax.__version__.startswith("0.10.")
        flags += ["--xla_disable_hlo_passes=while-loop-invariant-code-motion"]
        monkeypatch.setenv("XLA_FLAGS", " ".join(flags))


def output_of(script, *arguments):
    command = [sys.executable, ROOT / "examples" / script, *arguments]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def first_figures(*command):
    """The first number on each line that an example prints."""
    return [float(re.search(r"\d+\.\d+", line)[0]) for line in output_of(*command).splitlines()]


def test_bounds_hold_the_levels():
    # The second notebook runs this controller at the example's own size.
    free, bounded = first_figures("irrigation.py", "--size", "4")
    assert bounded <= 0.02 < free


def test_planning_for_the_tariff_lowers_the_bill(tmp_path):
    lines = output_of("building.py", "--picture", tmp_path / "day.png").splitlines()
    bills, peaks, _ = zip(
        *(map(float, re.findall(r"\d+\.\d+", line)) for line in lines), strict=True
    )
    assert bills[1] < min(0.9 * bills[0], bills[2]) and (tmp_path / "day.png").exists()
    assert peaks[3] < peaks[2] == 2.5 * 48 < peaks[1]


def test_planned_crews_save_more_of_the_town(tmp_path):
    where_it_burns, planned, crews = first_figures(
        "wildfire.py", "--picture", tmp_path / "fire.png"
    )
    assert planned < 0.85 * where_it_burns and crews <= 12 and (tmp_path / "fire.png").exists()


def test_planned_signals_shorten_the_queues(tmp_path):
    fixed, planned = first_figures("traffic.py", "--picture", tmp_path / "streets.png")
    assert planned < 0.7 * fixed and (tmp_path / "streets.png").exists()


def test_the_plate_takes_on_the_pattern(tmp_path):
    before, after = first_figures("plate.py", "--picture", tmp_path / "plate.png")
    assert after < 0.25 * before and (tmp_path / "plate.png").exists()


def test_the_heads_stay_within_their_limits(tmp_path):
    free, limited = first_figures("storage.py", "--picture", tmp_path / "day.png")
    assert limited <= 0.1 < free and (tmp_path / "day.png").exists()


@pytest.mark.parametrize(
    ("script", "share"),
    [("learn_cost.py", 0.05), ("learn_springs.py", 0.05), ("tune_closed_loop.py", 0.99)],
)
def test_learning_helps_on_unseen_data(script, share):
    before, after = first_figures(script)
    assert after < share * before


def test_a_model_learned_from_sensors_estimates_as_well_as_the_true_one():
    before, after, true = first_figures("learn_from_sensors.py")
    assert after < 1.5 * true < 0.1 * before


def test_the_cluster_example_on_one_process():
    assert "successful" in output_of("cluster.py")


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)

    def pictures():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    stored = pictures()
    nbclient.NotebookClient(notebook).execute()
    assert pictures() == stored > 0


def test_the_accelerator_benchmark_at_small_sizes():
    command = [sys.executable, "-m", "benchmarks", "accelerator"]
    # Its answers matter here, and not its times.
    quick = os.environ | {
        "XLA_FLAGS": os.environ["XLA_FLAGS"] + " --xla_backend_optimization_level=0"
    }
    report = subprocess.check_output(command, cwd=ROOT, env=quick, text=True)
    assert report.count("the gradient by") == 8 and report.count("and on the CPU") == 8
