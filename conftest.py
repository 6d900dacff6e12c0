import gc
import importlib.metadata
import os
from pathlib import Path

# The tests run side by side, and the references' own BLAS threads would compete for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Most tests spend their time compiling, which these flags cut by half. Whole fits and the manual get none.
# XLA aborts on a flag that it does not know, and later versions have dropped some.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0"
    + (
        " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        " --xla_llvm_disable_expensive_passes=true"
        if importlib.metadata.version("jaxlib").startswith("0.10.")
        else ""
    ),
)

import hypothesis
import jax
import pytest

jax.config.update("jax_enable_x64", True)
# Tracing makes many small objects and notes where each came from. Neither is worth its time here.
gc.set_threshold(100_000)
jax.config.update("jax_traceback_in_locations_limit", 0)
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("slow") and not item.get_closest_marker("timeout"):
            item.add_marker(pytest.mark.timeout(600))


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets, which are not part of the project."""
    if not os.environ.get("JAX_OFT_DATA"):
        pytest.skip("set JAX_OFT_DATA to the folder of public data sets (see docs/architecture.md)")
    return Path(os.environ["JAX_OFT_DATA"]).resolve()


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each compiled kernel takes memory maps, and a process crashes at Linux's limit of 65,530."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()
