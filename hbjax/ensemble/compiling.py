"""`jax.jit` for the large steps of a fit, with compiler options and a cache of what tracing gives.

JAX's persistent cache saves the compilation, but a new process must still trace each function to look it
up, which takes longer than a small fit. The command line therefore keeps the traced functions too.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.export
import jaxlib

from hbjax.files.atomic import write_bytes
from hbjax.files.conventions import TRACED_FOLDER_VARIABLE
from hbjax.numerics.threads import under_transformation

ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
"""For a function that several threads call at once. XLA would hand parts of its larger kernels to other
cores, and wait for them although they are busy."""

QUICKLY = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
"""XLA's older code generator for CPUs takes half the time. Only the tuned E-step is slower for it."""

ONCE = {**QUICKLY, "xla_backend_optimization_level": 0}
"""For a function that a fit calls once, and that reads no frames."""


@functools.cache
def _source_digest() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _export(function: Callable, leaves: list, structure: Any) -> tuple[Any, Any]:
    """The function on flat arguments, and its result with a zero for each array."""
    results = []

    def flat(*leaves: Any) -> list:
        arguments, options = jax.tree.unflatten(structure, leaves)
        results.append(function(*arguments, **options))
        return jax.tree.leaves(results[0])

    return jax.export.export(jax.jit(flat))(*leaves).serialize(), jax.tree.map(lambda _: 0, results[0])


def _kept(path: Path, export: Callable[[], tuple[Any, Any]]) -> tuple[Any, Any]:
    """What `_export` gives, from this file if it is there and whole. It begins with its own digest."""
    content = b""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
    digest, body = content[:32], content[32:]
    if digest != hashlib.sha256(body).digest():
        body = pickle.dumps(export())
        with contextlib.suppress(OSError):
            write_bytes(path, hashlib.sha256(body).digest() + body, True)
    serialized, skeleton = pickle.loads(body)
    return jax.export.deserialize(serialized), skeleton


class Step:
    """A jitted function whose static arguments are passed by keyword.

    Only the outermost `jit` can have options, so inside a transformation it is an ordinary one.
    """

    def __init__(self, function: Callable, static: tuple[str, ...], options: Mapping[str, Any]) -> None:
        self.function, self.static, self.options = function, static, dict(options)
        self.inner = jax.jit(function, static_argnames=static)
        self.outer = jax.jit(function, static_argnames=static, compiler_options=self.options)
        self.ready: dict[Any, Callable | None] = {}
        self.lock, self.__doc__ = threading.Lock(), function.__doc__

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        fixed = {name: value for name, value in options.items() if name in self.static}
        varying = {name: value for name, value in options.items() if name not in fixed}
        leaves, structure = jax.tree.flatten((arguments, varying))
        if under_transformation(leaves):
            return self.inner(*arguments, **options)
        key = *fixed.items(), structure, *map(jax.typeof, leaves), jax.dtypes.canonicalize_dtype(float)
        # A first call runs alone, or each thread would compile the same function.
        with contextlib.nullcontext() if key in self.ready else self.lock:
            first = key not in self.ready
            restored = self._restore(key, fixed, leaves, structure) if first else self.ready[key]
            result = self.outer(*arguments, **options) if restored is None else restored(leaves)
            self.ready[key] = restored
        return result

    def _restore(self, key: Any, fixed: dict[str, Any], leaves: list, structure: Any) -> Callable | None:
        folder = os.environ.get(TRACED_FOLDER_VARIABLE)
        if not folder or jax.device_count() > 1:
            return None
        versions = (
            _source_digest(),
            jax.__version__,
            jaxlib.__version__,
            eqx.__version__,
            jax.default_backend(),
        )
        name = f"{self.function.__name__}-{hashlib.sha256(repr((key, versions)).encode()).hexdigest()}"
        function = functools.partial(self.function, **fixed)
        exported, skeleton = _kept(Path(folder) / name, lambda: _export(function, leaves, structure))
        call, results = jax.jit(exported.call, compiler_options=self.options), jax.tree.structure(skeleton)
        return lambda leaves: jax.tree.unflatten(results, call(*leaves))


def step(options: Mapping[str, Any], *static: str) -> Callable[[Callable], Step]:
    """A decorator that takes compiler options and the names of the static arguments."""
    return lambda function: Step(function, static, options)
