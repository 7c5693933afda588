"""Every measurement in the manual. `python -m benchmarks` runs them."""
