"""Tests run in float64 with strict rank promotion, unless they ask for float32."""

import gc
import os
import shutil
import tempfile
from pathlib import Path

import hypothesis
import jax
import pytest

import hbjax as hb
from tests.oracles import HOSTILE_NAMES, precision, two_levels

hypothesis.settings.register_profile("hbjax", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("hbjax")


def pytest_configure(config):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    # Most of the suite's time is compilation, so its workers and subprocesses share one cache.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="hbjax-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["XDG_CACHE_HOME"] = os.environ["JAX_COMPILATION_CACHE_DIR"]  # Not the user's.
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    # XLA's older code generator compiles in half the time. An unknown flag is fatal, hence the limit.
    if jax.__version_info__ < (0, 11):
        os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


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


@pytest.fixture(scope="session")
def small_fit():
    """Two states, on ragged FRET traces with a gap and with names that are not to be trusted."""
    with precision("float32"):
        ratios = [0.25 + 0.5 * two_levels(n)[: 100 - 5 * n] + 0.01 * n for n in range(6)]
        ratios[1][30:33] = float("nan")
        channels = [800 * (1 - x) for x in ratios], [800 * x for x in ratios]
        fit = hb.fit(
            hb.fret_traces(*channels, 0.1, names=HOSTILE_NAMES, notes=[HOSTILE_NAMES[0]]), 2, plain=True
        )
        str(fit)
        return fit


@pytest.fixture(scope="module", autouse=True)
def _quick_compilation(request):
    """On tiny inputs, optimising the code takes longer than running it. The pure layers have no others."""
    pure = request.path.parent.name in ("numerics", "families", "chains", "ensemble")
    jax.config.update("jax_disable_most_optimizations", pure or getattr(request.module, "TINY", False))


@pytest.fixture(scope="module", autouse=True)
def _room_for_compiled_code():
    """Linux allows a process 65,530 memory maps, and XLA aborts when its compiled code has used them up."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def optimized():
    """For a test among tiny ones that runs for longer than it compiles."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
