"""Loops that XLA compiles whole on a CPU.

XLA's CPU runtime dispatches each operation of a loop's body on its own, which in a scan over frames costs far
more than the arithmetic. A call that carries two attributes is instead compiled as one function, loops and
all. The attributes are internal to XLA, so only this file knows them, and no result depends on them.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from hbjax.numerics.trees import add_up

ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}

_SELF_CONTAINED = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bessel_i0e bessel_i1e
    bitcast_convert_type broadcast_in_dim cbrt ceil clamp closed_call clz concatenate cond
    convert_element_type copy cos cosh custom_jvp_call digamma div dynamic_slice dynamic_update_slice eq erf
    erfc exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le le_to lgamma log log1p logistic
    lt lt_to max min mul ne neg not or pad pow reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum rem reshape rev round rsqrt scan select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh tile
    transpose unstack while xor
    """.split()  # noqa: SIM905
)
"""The primitives for which XLA writes its own code. Others, such as a sort, a scatter or a factorisation,
call its runtime, and a kernel that holds one fails to link."""


_LIBRARY_SIZE = 4096
"""XLA also hands a sum or a maximum of this many floats to a library."""


def _is_self_contained(equation: Any) -> bool:
    """Whether a kernel can hold this equation of a jaxpr, and all within it."""
    name = equation.primitive.name
    if name.startswith("reduce_"):
        operand = equation.invars[0].aval
        if operand.dtype.kind == "f" and operand.size >= _LIBRARY_SIZE:
            return False
    jaxprs = [value for value in jax.tree.leaves(equation.params) if hasattr(value, "eqns")]
    return name in _SELF_CONTAINED and all(
        _is_self_contained(each) for inner in jaxprs for each in inner.eqns
    )


def one_kernel(function: Callable) -> Callable:
    """Make a function of arrays that a CPU runs as one kernel. It has no derivatives in reverse mode.

    It is run as usual if it holds what a kernel cannot, as a user's own family may. Under `vmap`, the kernel
    runs for one member of the batch after another.

    Args:
        function: takes pytrees of numeric arrays by position, and closes over none.

    Returns:
        A function with the same results.
    """
    usual = jax.jit(function)

    @jax.jit
    def whole(*arguments: Any) -> tuple[Any, Array]:
        # XLA aborts if a kernel has an argument that it never reads, and it may simplify any other use away.
        firsts = [lax.slice(leaf, (0,) * leaf.ndim, (1,) * leaf.ndim) for leaf in jax.tree.leaves(arguments)]
        return usual(*arguments), add_up(first.reshape(()).astype("float32") for first in firsts)

    # Batching could turn a slice into a scatter, which a kernel cannot hold.
    @sequential_vmap
    def tagged(*arguments: Any) -> Any:
        return set_xla_metadata(whole(*arguments), **ATTRIBUTES)

    def kernel(*arguments: Any) -> Any:
        has_empty = any(leaf.size == 0 for leaf in jax.tree.leaves(arguments))
        traced = usual.trace(*arguments)
        # Newer versions of JAX keep some functions whole at first, and show their primitives in `lojax`.
        equations = getattr(traced, "lojax", traced).jaxpr.eqns
        if has_empty or not all(map(_is_self_contained, equations)):
            return usual(*arguments)
        return tagged(*arguments)[0]

    return kernel


def computed_once(x: Array) -> Array:
    """`x`, kept in an array of its own. XLA would otherwise compute it again for each entry that reads it.

    It does not repeat a division, so this divides by a 1 that it cannot recognise.
    """
    return x / lax.stop_gradient(lax.clamp(x.dtype.type(1), x, x.dtype.type(1)))
