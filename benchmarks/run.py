"""Run benchmarks, check every answer, and rewrite their tables and plots in docs/."""

import argparse
import sys
import time
from pathlib import Path

# Answers are checked against the tests' references.
sys.path.append(str(Path(__file__).parents[1] / "tests"))

import bounded
import devices
import differentiable
import estimation_speed
import networks_speed
import nonlinear_speed
import paper
import progress
import robustness
import speed
import sturdiness

SECTIONS = {
    function.__name__: function
    for function in [
        speed.against_peers, speed.families, speed.scaling, speed.shapes, speed.gradient,
        speed.stencil, speed.version, bounded.bounds, bounded.closed_loop, devices.devices,
        paper.paper_case_1, paper.paper_case_2, robustness.random_problems,
        robustness.hard_problems, progress.run_time, progress.other_families, progress.batches,
        progress.start_up, progress.peak_memory, differentiable.differentiable_peers,
        robustness.random_networks, networks_speed.network_peers, networks_speed.network_scaling,
        networks_speed.network_models, nonlinear_speed.cold_starts, nonlinear_speed.nonlinear_peer,
        nonlinear_speed.nonlinear_size, estimation_speed.estimator_peer,
        estimation_speed.window_lengths, robustness.edge_cases, sturdiness.textbook_problems,
        nonlinear_speed.long_horizons, progress.bounded_run_time,
    ]
}  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - SECTIONS.keys():
        parser.error(f"unknown sections {sorted(unknown)}")
    for name in chosen:
        start = time.perf_counter()
        SECTIONS[name]()
        print(f"{name} took {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
