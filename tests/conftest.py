"""Tests run in float64 with strict rank promotion, unless they ask for float32."""

import os
import shutil
import tempfile
from pathlib import Path

import hypothesis
import jax
import pytest

from tests.oracles import precision

hypothesis.settings.register_profile("hbjax", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("hbjax")


def pytest_configure(config):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    # Most of the suite's time is compilation, so its workers and subprocesses share one cache.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="hbjax-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])


@pytest.fixture
def float32():
    """JAX's default mode, which is what most users run."""
    with precision("float32"):
        yield


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with precision(request.param):
        yield request.param


@pytest.fixture(scope="session")
def public_data():
    folder = Path(os.environ.get("HBJAX_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        (pytest.fail if os.environ.get("HBJAX_REQUIRE_DATA") else pytest.skip)(
            "set HBJAX_DATA to the public data"
        )
    return folder


@pytest.fixture(scope="module", autouse=True)
def _quick_compilation(request):
    """The pure layers are tested on tiny inputs, where optimising the code takes longer than running it."""
    tiny = request.path.parent.name in ("numerics", "families", "chains", "ensemble")
    jax.config.update("jax_disable_most_optimizations", tiny)
