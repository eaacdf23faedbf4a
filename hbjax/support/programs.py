"""`jax.jit` for the programs of a fit, whose first call would otherwise be most of the wait.

A `Program` can compile ahead on another thread, so that the next is traced meanwhile. It has options that
shorten the compilation. With `enable_cache`, a later process traces it but does not compile it.
"""

import collections
import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from hbjax.support.devices import default_device, in_background

HOT = {
    # Several threads call a program at once, so XLA should not wait for help from other cores.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # Its library of reductions is slow on small arrays.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Its older code generator, at this level, compiles in half the time and loses about a tenth in speed.
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    # A processor with AVX-512 would otherwise use half of each register.
    "xla_cpu_prefer_vector_width": 512,
}
"""The compiler's options, on a CPU, for a program in which a fit spends time."""

COLD = {**HOT, "xla_backend_optimization_level": 0}
"""For a program that takes longer to compile than it will ever run."""

MAX_KEPT = 200
"""So many compiled programs stay loaded. They take memory maps, and XLA aborts when Linux has no more."""


class _Compilation:
    """A traced program, which the first thread to need it compiles. `results` has the shapes of its own."""

    def __init__(self, lowered: Any, options: Mapping[str, Any]) -> None:
        self.results = lowered.out_info
        self._lowered, self._options = lowered, options
        self._executable: Any = None
        self._lock = threading.Lock()

    def executable(self) -> Any:
        with self._lock:
            if self._executable is None:
                self._executable = _compile(self._lowered, self._options)
                self._lowered = None
            return self._executable


_compilations: collections.OrderedDict[Any, _Compilation] = collections.OrderedDict()
_config: Any = jax.config
_lock = threading.RLock()


def _compile(lowered: Any, options: Mapping[str, Any]) -> Any:
    """An XLA that does not know an option compiles without it."""
    try:
        return lowered.compile(dict(options))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not options:
            raise
        others = {name: value for name, value in options.items() if name not in str(error)}
        return _compile(lowered, others if len(others) < len(options) else {})


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Tracing makes a great many objects and frees few, so the collector would only search them again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _is_divided(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and len(leaf.sharding.device_set) > 1


class Program:
    """A jitted function. Its arguments by position are trees of arrays, and those by keyword are static.

    Inside a transformation it is the plain function, since only the outermost `jit` can have options.
    """

    def __init__(self, function: Callable, options: Mapping[str, Any]) -> None:
        self.function, self.options = function, options
        functools.update_wrapper(self, function)

    def _lower(self, structure: Any, shapes: list, static: dict[str, Any]) -> _Compilation:
        def on_leaves(*leaves: Any) -> Any:
            return self.function(*structure.unflatten(leaves), **static)

        on_leaves.__name__ = self.function.__name__
        with _without_garbage_collection():
            lowered = jax.jit(on_leaves).lower(*shapes)
        options = self.options if default_device().platform == "cpu" else {}
        return _Compilation(lowered, options)

    def _compilation(self, leaves: list, structure: Any, static: dict[str, Any]) -> _Compilation:
        types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        key = self, structure, types, *static.items(), default_device(), jax.dtypes.canonicalize_dtype(float)
        with _lock:
            if key not in _compilations:
                shapes = [
                    jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))
                    for shape, dtype in types
                ]
                if static.get("mesh") is not None:  # An array that is divided among devices stays so.
                    shapes = [
                        leaf if _is_divided(leaf) else shape
                        for leaf, shape in zip(leaves, shapes, strict=True)
                    ]
                _compilations[key] = self._lower(structure, shapes, static)
                if len(_compilations) > MAX_KEPT:
                    _compilations.popitem(last=False)
            _compilations.move_to_end(key)
            return _compilations[key]

    def compile_ahead(self, *arguments: Any, **static: Any) -> Any:
        """Begin to compile for arguments of these shapes, and return the shapes of the result."""
        compilation = self._compilation(*jax.tree.flatten(arguments), static)
        in_background(compilation.executable)
        return compilation.results

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves) or _config.jax_disable_jit:
            return self.function(*arguments, **static)
        leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        return self._compilation(leaves, structure, static).executable()(*leaves)


def program(options: Mapping[str, Any]) -> Callable[[Callable], Program]:
    """A decorator that makes a `Program` with these options for the compiler."""
    return lambda function: Program(function, options)
