"""Arrays on a grid: block algebra, neighbours, sweeps in time, and devices."""
