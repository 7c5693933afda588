"""Run benchmarks, check every answer, and rewrite any of their tables and plots in docs/."""

import argparse
import importlib
import time

MODULES = {
    "speed.unbounded": "against_peers families scaling shapes gradient stencil version",
    "speed.bounded": "bounds closed_loop",
    "speed.direct": "thin_grids",
    "speed.networks": "network_peers network_scaling network_models",
    "speed.totals": "total_peers total_scaling",
    "speed.implicit": "implicit_steps implicit_peers",
    "speed.nonlinear": "nonlinear_peer nonlinear_size long_horizons",
    "speed.estimation": "estimator_peer window_lengths drawn_grids error_bars noise_fit",
    "speed.differentiable": "differentiable_peers",
    "speed.devices": "devices",
    "accelerator": "accelerator",
    "speed.paper": "paper_case_1 paper_case_2",
    "speed.releases": "run_time headlines other_families batches peak_memory",
    "waits.first_answers": "first_answers first_answers_under_jit",
    "reliability.linear": "random_problems random_networks random_totals random_implicit "
    "random_soft_limits loop_gradients wide_data hard_problems edge_cases",
    "reliability.nonlinear": "cold_starts textbook_problems cops_problems nonlinear_totals",
}
SECTIONS = {name: module for module, names in MODULES.items() for name in names.split()}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; default: all")
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - SECTIONS.keys():
        parser.error(f"unknown sections {sorted(unknown)}")
    for name in chosen:
        start = time.perf_counter()
        getattr(importlib.import_module(f"benchmarks.{SECTIONS[name]}"), name)()
        print(f"{name} took {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
