"""The machinery that drives any method: the success test, refinement, and the Krylov iterations."""
