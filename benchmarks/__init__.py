"""Every measurement in the manual. `python -m benchmarks` runs them."""

import jax

jax.config.update("jax_enable_x64", True)
