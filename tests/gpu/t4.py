"""Compile for an NVIDIA T4 with XLA's real CUDA compiler, on a machine that has no GPU, and read the result.

It needs `jax-cuda12-plugin` and `nvidia-cuda-nvcc-cu12`, which `.ci/versions colab` installs.
"""

import functools
import importlib.util
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import jax

# The published figures of the card.
CARD = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 1024,
    "core_count": 40,
    "fpus_per_core": 64,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 64 * 2**10,
    "shared_memory_per_core": 64 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 320 * 10**9,
    "l2_cache_size": 4 * 2**20,
    "clock_rate_ghz": 1.59,
    "device_memory_size": 15 * 2**30,
    "cuda_compute_capability": "{ major: 7 minor: 5 }",
}

AVAILABLE = importlib.util.find_spec("jax_cuda12_plugin") is not None

KERNEL = re.compile(r" (fusion|copy|copy-start|custom-call|sort)\(")
TRANSFER = re.compile(r" (infeed|outfeed|send|recv)\(|callback|S\(5\)|MoveTo(Host|Device)")


def optimised(function, *arguments):
    """The text of the program that the card would run."""
    from jax.experimental import topologies

    facts = " ".join(f"{name}: {value}" for name, value in CARD.items())
    config = f'gpu_device_info {{ {facts} }} platform_name: "CUDA" device_description_str: "Tesla T4"'
    card = topologies.get_topology_desc("t4", "cuda", target_config=config, topology="1x1x1").devices[0]
    there = jax.sharding.SingleDeviceSharding(card)
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=there), arguments
    )
    toolkit = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations[0]
    with tempfile.TemporaryDirectory() as folder:
        jax.jit(function).lower(*shapes).compile({"xla_gpu_cuda_data_dir": toolkit, "xla_dump_to": folder})
        (path,) = Path(folder).glob("*after_optimizations.txt")
        return path.read_text()


class Cost(NamedTuple):
    """Kernel launches, waits for the host, and transfers to or from it.

    A library call counts as a wait, since it may make one. A conditional counts its dearest branch.
    """

    launches: int = 0
    waits: int = 0
    transfers: int = 0

    def plus(self, other, times=1):
        return Cost(*(mine + times * theirs for mine, theirs in zip(self, other, strict=True)))


class Program:
    """An optimised program. `turns` has the cost of one turn of each loop whose length it does not know."""

    def __init__(self, text):
        self.computations, self.turns = {}, []
        for line in text.splitlines():
            if heading := re.match(r"(?:ENTRY )?%?([\w.\-]+) .*\{$", line):
                lines = self.computations[heading[1]] = []
            elif line.startswith("  "):
                lines.append(line)
        self.outside = self._cost(re.search(r"^ENTRY %?([\w.\-]+)", text, re.M)[1])

    def _cost(self, name):
        """That of a computation, without the loops of unknown length."""
        total = Cost()
        for line in self.computations[name]:
            operation, *_ = line.partition("metadata=")
            if " while(" in operation:
                turn = functools.reduce(
                    Cost.plus, map(self._cost, re.findall(r"(?:body|condition)=%?([\w.\-]+)", operation))
                )
                if known := re.search(r'known_trip_count":\{"n":"(\d+)', line):
                    total = total.plus(turn, int(known[1]))
                else:
                    self.turns.append(turn.plus(Cost(waits=1)))
            elif " conditional(" in operation or " call(" in operation:
                names = [
                    word
                    for word in re.findall(r"[\w.\-]+", operation.partition("), ")[2])
                    if word in self.computations
                ]
                total = total.plus(max(map(self._cost, names))).plus(Cost(waits=" conditional(" in operation))
            else:
                total = total.plus(
                    Cost(
                        bool(KERNEL.search(operation)),
                        " custom-call(" in operation,
                        bool(TRANSFER.search(operation)),
                    )
                )
        return total
