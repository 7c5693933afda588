import gc
import os

# Tests are tiny, so nearly all their time goes into compiling. Set JAXGRID_TEST_OPTIMISED=1 to run
# them with the compiler's usual settings.
if not os.environ.get("JAXGRID_TEST_OPTIMISED"):
    import importlib.metadata

    flags = ["--xla_backend_optimization_level=0", "--xla_cpu_parallel_codegen_split_count=1"]
    flags.append("--xla_disable_hlo_passes=while-loop-invariant-code-motion")
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")])
os.environ["MPLBACKEND"] = "Agg"
# OpenBLAS's idle threads spin, which takes the other worker's core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

# Tracing makes millions of objects that live on, which Python would search for cycles in vain.
gc.set_threshold(200_000, 50, 50)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 4)


@pytest.fixture
def float32():
    """JAX as it is by default."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    # Each program maps hundreds of kernels, and a process may hold only so many mappings.
    yield
    jax.clear_caches()


@pytest.fixture
def compiled():
    """A list that grows with each compilation."""
    events = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
