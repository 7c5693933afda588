"""Print the seconds that this process takes to import, to build a model, and to solve it.

Its arguments are the package's name, and optionally a folder for JAX's persistent cache.
"""

import importlib
import sys
import time

start = time.perf_counter()
jax, jg = map(importlib.import_module, ["jax", sys.argv[1]])
jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 2:
    jax.config.update("jax_compilation_cache_dir", sys.argv[2])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
imported = time.perf_counter()
problem = jax.block_until_ready(jg.models.mass_spring_damper(12, 12, 20, key=jax.random.key(0)))
built = time.perf_counter()
cost = float(problem.solve(1.0).cost)
print(imported - start, built - imported, time.perf_counter() - built, cost)
