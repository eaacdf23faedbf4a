"""The command line keeps what it compiles, so that the next run starts sooner."""

import os
import sys
from pathlib import Path

from hbjax.files.conventions import TRACED_FOLDER_VARIABLE


def cache_folder() -> Path:
    """hbjax's folder among the user's caches."""
    if base := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(base) / "hbjax"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "hbjax"


def keep_compilations() -> None:
    """Call this before JAX is imported. JAX's own variables, if the user has set them, take precedence."""
    if os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "").lower() in ("0", "false", "no", "off", "n", "f"):
        return
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    try:
        folder = cache_folder()
        # Private, because whoever can write there decides what code a fit runs.
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return  # With no home to write in, every run compiles.
    if os.access(folder, os.W_OK):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder / "compiled"))
        os.environ[TRACED_FOLDER_VARIABLE] = str(folder / "traced")
