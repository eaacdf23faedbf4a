"""The pooled fit of any scheme, from several starts, with its criterion. Each scheme is fitted once."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hbjax.fitting.discovery import graphs
from hbjax.fitting.discovery.memo import Memo
from hbjax.fitting.discovery.pooled import PooledData, PooledFit, Rates
from hbjax.kinetics.scheme import Scheme
from hbjax.kinetics.schemes import with_diagonal
from hbjax.support.threads import in_threads

NUM_STARTS = 3
"""Random starts for a scheme with states that share a level."""

MIN_LIFETIME = 1.0
"""A state that shares its level counts only if it lasts this many frames."""

MIN_DRIVEN_LIFETIME = 3.0
"""The same in a scheme that may be driven. Missing brief visits also puts a peak in the dwell times."""

ROUGH, FINE = 0.3, 0.01
"""The tolerances in nats for a start, and for the best start of a scheme that comes near the lead."""

NEAR = 25.0
"""A scheme is near the lead if its rough criterion is within this many nats of it."""

SLACK = 0.5
"""The fit of a saturated scheme may have stopped this many nats short of its optimum."""


def _lasts(fit: PooledFit) -> bool:
    """Whether every hidden state does."""
    levels = np.array(fit.scheme.levels)
    leaving = -np.diagonal(fit.rates, 0, 1, 2).max(0)
    one_way = not np.array_equal(fit.scheme.allowed, fit.scheme.allowed.T)
    least = MIN_DRIVEN_LIFETIME if one_way or fit.scheme.allowed.all() else MIN_LIFETIME
    return bool(np.all(leaving[np.bincount(levels)[levels] > 1] < 1 / least))


class Scored(NamedTuple):
    """A fit, with its log likelihood less the price of its rates."""

    fit: PooledFit
    criterion: float

    @property
    def merit(self) -> float:
        """The criterion, or minus infinity if a hidden state does not last."""
        return self.criterion if _lasts(self.fit) else -np.inf

    @property
    def scheme(self) -> Scheme:
        return self.fit.scheme


@dataclasses.dataclass
class Scorer:
    """The schemes that have been fitted to one set of levels.

    Attributes:
        data: the frames.
        visible: the rates of the scheme with one state on each level, from which all starts are drawn.
        price: the nats that a rate costs.
        seed: of the random starts.
        report: is told of each fit.
        memo: the rates that earlier runs of this search found.
        workers: how many fits may run at once.
        tried: by their signatures.
        variety: `variety_of` each set of states. It is the same for all their graphs, so that ties stay ties.
    """

    data: PooledData
    visible: Rates
    price: float
    seed: Sequence[int]
    report: Callable[[str], None]
    memo: Memo
    workers: int
    tried: dict[str, Scored] = dataclasses.field(default_factory=dict)
    variety: dict[tuple[int, ...], float] = dataclasses.field(default_factory=dict)

    def _random_start(self, scheme: Scheme, rng: np.random.Generator) -> Rates:
        """States on one level leave it at different paces, and exchange more slowly than they leave."""
        levels = np.array(scheme.levels)
        leaving = -np.diagonal(self.visible, 0, 1, 2)[:, levels, None]
        shared = (np.bincount(levels)[levels] > 1)[:, None]
        between = self.visible[:, levels][:, :, levels] * np.exp(
            shared * rng.normal(0, 1.2, (len(levels), 1))
        )
        within = leaving * np.exp(rng.uniform(-3.5, -0.5, scheme.allowed.shape))
        rates = np.where(np.equal.outer(levels, levels), within, between) * scheme.allowed
        return with_diagonal(rates)

    def cost(self, scheme: Scheme) -> float:
        """The price of its rates, in every group."""
        return self.price * graphs.num_rates(scheme) * len(self.visible)

    def _fit(self, scheme: Scheme, parent: Scored | None, ceiling: float) -> PooledFit:
        if (known := self.memo.get(scheme)) is not None:
            return self.data.evaluate(scheme, known)[0]
        rng = np.random.default_rng([*self.seed, *graphs.signature(scheme).encode()])
        hidden = scheme.num_states > len(set(scheme.levels))
        starts = [self._random_start(scheme, rng) for _ in range(NUM_STARTS if hidden else 1)]
        if hidden and parent is not None:
            starts[0] = with_diagonal(
                np.where(parent.scheme.allowed, parent.fit.rates, starts[0]) * scheme.allowed
            )
        lead = -np.inf if parent is None else parent.criterion
        near_the_lead = lead - NEAR + self.cost(scheme)
        fits: list[PooledFit] = []
        for start in starts:
            needed = max([near_the_lead, *(fit.log_likelihood for fit in fits if _lasts(fit))])
            fits.append(self.data.fit(scheme, start, ROUGH, needed))
            if _lasts(fits[-1]) and fits[-1].log_likelihood > ceiling - SLACK:
                break  # No other start could do better.
        best = max(fits, key=lambda fit: (_lasts(fit), fit.log_likelihood))
        if _lasts(best) and best.log_likelihood > near_the_lead:
            best = self.data.fit(scheme, best.rates, FINE)
        self.report("schemes")
        return best

    def score(
        self, schemes: Sequence[Scheme], parent: Scored | None = None, ceiling: float = np.inf
    ) -> list[Scored]:
        """Fit those that are new, side by side.

        Args:
            schemes: any.
            parent: a scheme on the same states, which lends its rates as a start.
            ceiling: the most that their log likelihoods could be.
        """
        names = list(map(graphs.signature, schemes))
        new = {name: scheme for name, scheme in zip(names, schemes, strict=True) if name not in self.tried}
        fits = in_threads(lambda scheme: self._fit(scheme, parent, ceiling), new.values(), self.workers)
        for name, fit in zip(new, fits, strict=True):
            counts = tuple(sorted(fit.scheme.levels))
            if counts not in self.variety:
                self.variety[counts] = max(self.data.variety(fit) - self.price, 0)
            self.tried[name] = Scored(fit, fit.log_likelihood + self.variety[counts] - self.cost(fit.scheme))
        self.memo.update({fit.scheme: fit.rates for fit in fits})
        return [self.tried[name] for name in names]

    def variety_of(self, scheme: Scheme) -> float:
        """What a scheme with these states gains if molecules may differ in their rates."""
        return self.variety[tuple(sorted(scheme.levels))]

    def jumps(self, fit: PooledFit) -> Float[np.ndarray, "states states"]:
        """The expected number of each jump, in all the data."""
        return np.einsum("ci,cij->ij", fit.counts.sum(2), fit.rates[self.data.groups])
