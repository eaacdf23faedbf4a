"""Keeping compiled programs on the disk, so that the next process starts sooner. It imports no JAX.

JAX reads and writes the entries. It writes each in place and never replaces one, so an entry that a full disk
or a killed process has cut short would stay for good. This module deletes those, and limits the size.
"""

from __future__ import annotations

import atexit
import contextlib
import importlib
import os
import sys
import warnings
import zlib
from pathlib import Path

import platformdirs

from hbjax.support.files.atomic import PathLike

__all__ = ["enable_cache"]

MAX_MEGABYTES = 500

_ENTRY = f"*-{'[0-9a-f]' * 64}-cache"
"""How JAX names an entry: for its function and the digest of its program. No other file is ever deleted."""

_LAST_CHECK = ".hbjax-checked"
"""An empty file whose time says which entries are already known to be whole."""

_ZSTANDARD_SIGNATURE = b"\x28\xb5\x2f\xfd"


def _entries(folder: Path) -> dict[Path, os.stat_result]:
    entries = {}
    for path in folder.glob(_ENTRY):
        with contextlib.suppress(OSError):  # Another process may just have deleted it.
            entries[path] = path.stat()
    return entries


def _is_whole(entry: bytes) -> bool:
    """Whether it unpacks. JAX packs an entry with Zstandard where that is installed, or else with zlib."""
    try:
        if entry.startswith(_ZSTANDARD_SIGNATURE):
            library = "compression.zstd" if sys.version_info >= (3, 14) else "zstandard"
            importlib.import_module(library).decompress(entry)
        else:
            zlib.decompress(entry)
    except ImportError:
        return True  # It belongs to another installation, and this one never looks it up.
    except Exception:
        return False
    return True


def _delete_damaged(folder: Path) -> None:
    """Check each entry that has changed since the last check, so that JAX can write a damaged one anew."""
    marker = folder / _LAST_CHECK
    with contextlib.suppress(OSError):
        last_check = marker.stat().st_mtime if marker.exists() else 0
        marker.touch()
        for path, facts in _entries(folder).items():
            with contextlib.suppress(OSError):
                if max(facts.st_mtime, facts.st_ctime) >= last_check and not _is_whole(path.read_bytes()):
                    path.unlink()


def _trim(folder: Path, max_bytes: float) -> None:
    """Delete the entries that have gone unused for longest, until the rest fit."""
    entries = _entries(folder)
    excess = sum(facts.st_size for facts in entries.values()) - max_bytes
    for path in sorted(entries, key=lambda path: max(entries[path].st_atime, entries[path].st_mtime)):
        if excess <= 0:
            return
        with contextlib.suppress(OSError):  # Another process may be reading it, or trimming too.
            path.unlink()
        excess -= entries[path].st_size


def _point_jax_at(folder: Path, *, overrule: bool) -> Path:
    """Turn JAX's cache on, and return its folder. One that the user gave to JAX stays, unless overruled."""
    if "jax" not in sys.modules:  # JAX reads these when it is imported.
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        if overrule or not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        return Path(os.environ["JAX_COMPILATION_CACHE_DIR"])
    import jax
    from jax.experimental.compilation_cache import compilation_cache

    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if overrule or not jax.config.values["jax_compilation_cache_dir"]:
        compilation_cache.set_cache_dir(str(folder))
        compilation_cache.reset_cache()  # Or an earlier compilation would have settled that there is none.
    return Path(jax.config.values["jax_compilation_cache_dir"])


def enable_cache(folder: PathLike | None = None, *, max_megabytes: float = MAX_MEGABYTES) -> Path | None:
    """Keep compiled programs on the disk, as the command line does, so that later processes start sooner.

    Call it once, before the first fit. The cache holds code that is run, so let nobody else write in its
    folder. It may be deleted at any time, and several processes may share it. A damaged entry is compiled
    again.

    Args:
        folder: where to keep them. None means `hbjax` among the user's caches, unless
            `JAX_COMPILATION_CACHE_DIR` names a folder.
        max_megabytes: the cache's size limit. Now and when the process ends, the entries that have gone
            unused for longest are deleted until the rest fit in it.

    Returns:
        The folder. It is None if `JAX_ENABLE_COMPILATION_CACHE=0` has turned caching off, or if the default
        folder cannot be written.
    """
    if isinstance(max_megabytes, bool | str) or not max_megabytes > 0:
        raise ValueError(f"max_megabytes must be a positive number, such as 500; got {max_megabytes!r}.")
    if os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "").lower() in ("0", "false", "no", "off", "n", "f"):
        return None
    try:
        default = platformdirs.user_cache_path("hbjax", appauthor=False, opinion=False)
        place = (default if folder is None else Path(folder).expanduser()).absolute()
        place.mkdir(0o700, parents=True, exist_ok=True)
        if not os.access(place, os.W_OK):
            raise PermissionError("it is read-only")
    except (OSError, RuntimeError) as error:
        if folder is None:
            return None  # With no home to write in, every process compiles.
        raise OSError(f"The cache cannot be kept in {folder} ({error}). Choose another folder.") from None
    compiled = place / "compiled"
    _trim(compiled, max_megabytes * 1e6)
    _delete_damaged(_point_jax_at(compiled, overrule=folder is not None))
    # An entry that another process is still writing, or that finds no room, only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache entry")
    atexit.unregister(_trim)
    atexit.register(_trim, compiled, max_megabytes * 1e6)
    return place
