"""Several Markov chains side by side: on a CPU's cores, or in a GPU's lanes."""

import dataclasses

import jax
import numpy as np

from hbjax.ensemble.gibbs import Chain, Target
from hbjax.fitting.layout import BATCH_CELLS
from hbjax.fitting.preparation import Prepared
from hbjax.fitting.sampling.sweeps import STRIDE, first_state, run_stride, run_strides
from hbjax.fitting.sampling.target import Start
from hbjax.numerics.trees import stack_on_host, take_on_host
from hbjax.results.draws import Draws
from hbjax.support.threads import in_threads

WARM_UP = 100
"""The sweeps in which the moves adapt. They are dropped, and so is the first fifth of a longer run."""

PACE = 0.15
"""How fast the moves adapt."""

MAX_KEPT, MAX_KEPT_NUMBERS = 320, 2**26
"""The most states that are kept whole for the traces' own results, and about the most numbers in them."""

MIN_KEPT = 128
"""So many may be kept, however many traces there are. That is also how many the traces' results come from."""


@dataclasses.dataclass
class Sampler:
    """The chains of one run, and all that is kept of their past.

    Attributes:
        data, target: the frames and the posterior.
        rngs: each chain's source of seeds.
        chains: their present states.
        readings: for each chain, the `Draws` of each stride.
        kept: whole states, by the number of their stride, for every `gap`-th one.
        num_sweeps: of each chain so far.
    """

    data: Prepared
    target: Target
    rngs: list[np.random.Generator]
    chains: list[Chain]
    readings: list[list[Draws]]
    kept: dict[int, list[Chain]] = dataclasses.field(default_factory=dict)
    gap: int = 1
    num_sweeps: int = 0

    @classmethod
    def begin(
        cls, data: Prepared, target: Target, start: Start, num_chains: int, seed: np.ndarray
    ) -> "Sampler":
        rngs = np.random.default_rng(seed).spawn(num_chains)
        chains = [first_state(_seed(rng), target, start) for rng in rngs]
        return cls(data, jax.device_put(target), rngs, chains, [[] for _ in rngs])

    @property
    def _dropped(self) -> int:
        """The strides of the warm-up."""
        return max(WARM_UP, self.num_sweeps // 5) // STRIDE

    def _stride(self, number: int) -> None:
        layout = self.data.layout
        spans, plan = layout.spans, layout.setting.plan
        arguments = spans, self.target, self.data.number(PACE * (number * STRIDE < WARM_UP))
        seeds = list(map(_seed, self.rngs))
        if plan.fixed and len(self.chains) * len(layout.tape) <= BATCH_CELLS:
            batch = run_strides(np.stack(seeds), stack_on_host(self.chains), *arguments, plan=plan)
            results = [take_on_host(batch, n) for n in range(len(seeds))]
        else:
            results = in_threads(
                lambda pair: run_stride(*pair, *arguments, plan=plan),
                zip(seeds, self.chains, strict=True),
                layout.workers,
            )
        self.chains = [chain for chain, _ in results]
        for readings, (_, draws) in zip(self.readings, results, strict=True):
            readings.append(jax.tree.map(np.array, draws))

    def _keep(self, number: int) -> None:
        if number % self.gap == 0:
            self.kept[number] = jax.tree.map(np.array, self.chains)
        size = sum(leaf.size for leaf in jax.tree.leaves(self.chains[0]))
        most = max(min(MAX_KEPT, MAX_KEPT_NUMBERS // size), MIN_KEPT, 2 * len(self.chains))
        if len(self.kept) * len(self.chains) > most:
            self.gap *= 2
        self.kept = {n: states for n, states in self.kept.items() if n % self.gap == 0 and n >= self._dropped}

    def advance(self) -> None:
        """Take every chain one stride further."""
        number = self.num_sweeps // STRIDE
        self._stride(number)
        self.num_sweeps += STRIDE
        self._keep(number)

    def draws(self) -> Draws:
        """Those after the warm-up, as `[chains, draws, priors, ...]` in standard units."""
        joined = [
            Draws(*map(np.concatenate, zip(*own[self._dropped :], strict=True))) for own in self.readings
        ]
        return Draws(*(np.array(part, float) for part in zip(*joined, strict=True)))

    def states(self) -> Chain:
        """The states that were kept, along a leading axis."""
        return stack_on_host([chain for chains in self.kept.values() for chain in chains])


def _seed(rng: np.random.Generator) -> np.ndarray:
    return rng.integers(2**32, size=2, dtype=np.uint32)
