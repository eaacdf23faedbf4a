"""The later stages of a discovery: how many states each level has, and then which of them are linked.

Each scheme is fitted once, with the same rates for all molecules (`pooled.py`), from several starts.
"""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hbjax.inference.checkpoint import FORMAT, VERSION, Checkpoint
from hbjax.kinetics.rates import describe_jumps, with_diagonal
from hbjax.kinetics.scheme import Scheme
from hbjax.selection import graphs
from hbjax.selection.pooled import GroupRates, PooledData, PooledFit
from hbjax.support.devices import in_threads
from hbjax.support.files import hdf5
from hbjax.support.selection import TIE, choose


def _name(scheme: Scheme) -> str:
    return f"{scheme.levels} {describe_jumps(scheme)}"


@dataclasses.dataclass
class Memo:
    """GroupRates by the name of their scheme. With no `path`, nothing is kept."""

    path: Path | None = None
    rates: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @classmethod
    def beside(cls, checkpoint: Checkpoint | None, name: str) -> "Memo":
        """The one of this name that belongs to the checkpoint of a fit of the levels."""
        if checkpoint is None:
            return cls()
        beside = Checkpoint(checkpoint.path.with_name(f"{name}-{checkpoint.path.name}"))
        return cls(beside.path, beside.read(lambda tree: dict(tree["rates"])) if beside.exists else {})

    def get(self, scheme: Scheme) -> np.ndarray | None:
        """The scheme's rates, if it has been fitted."""
        return self.rates.get(_name(scheme))

    def update(self, fitted: dict[Scheme, np.ndarray]) -> None:
        """Keep these rates too."""
        if self.path is not None and any(self.get(scheme) is None for scheme in fitted):
            self.rates |= {_name(scheme): rates for scheme, rates in fitted.items()}
            hdf5.write_tree(self.path, {"format": FORMAT, "version": VERSION, "rates": self.rates}, True)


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


def states_last(scheme: Scheme, rates: GroupRates) -> bool:
    """Whether every state that shares its level lasts long enough to be told from noise."""
    levels = np.array(scheme.levels)
    leaving = -np.diagonal(rates, 0, 1, 2).max(0)
    one_way = not np.array_equal(scheme.allowed, scheme.allowed.T)
    least = MIN_DRIVEN_LIFETIME if one_way or scheme.allowed.all() else MIN_LIFETIME
    return not np.any(leaving[np.bincount(levels)[levels] > 1] >= 1 / least)


def _lasts(fit: PooledFit) -> bool:
    return bool(np.isfinite(fit.rates).all()) and states_last(fit.scheme, fit.rates)


class Scored(NamedTuple):
    """A fit, with its log likelihood less the penalty of its rates."""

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
        penalty: the nats that a rate costs.
        seed: of the random starts.
        report: is told of each fit.
        memo: the rates that earlier runs of this search found.
        workers: how many fits may run at once.
        tried: by their signatures.
        heterogeneity: `heterogeneity_of` each set of states. It is the same for all their graphs, so that
            ties stay ties.
    """

    data: PooledData
    visible: GroupRates
    penalty: float
    seed: Sequence[int]
    report: Callable[[str], None]
    memo: Memo
    workers: int
    tried: dict[str, Scored] = dataclasses.field(default_factory=dict)
    heterogeneity: dict[tuple[int, ...], float] = dataclasses.field(default_factory=dict)

    def _random_start(self, scheme: Scheme, rng: np.random.Generator) -> GroupRates:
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
        """The penalty of its rates, in every group."""
        return self.penalty * graphs.num_rates(scheme) * len(self.visible)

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
            if counts not in self.heterogeneity:
                self.heterogeneity[counts] = max(self.data.heterogeneity(fit) - self.penalty, 0)
            self.tried[name] = Scored(
                fit, fit.log_likelihood + self.heterogeneity[counts] - self.cost(fit.scheme)
            )
        self.memo.update({fit.scheme: fit.rates for fit in fits})
        return [self.tried[name] for name in names]

    def heterogeneity_of(self, scheme: Scheme) -> float:
        """What a scheme with these states gains if molecules may differ in their rates."""
        return self.heterogeneity[tuple(sorted(scheme.levels))]

    def jumps(self, fit: PooledFit) -> Float[np.ndarray, "states states"]:
        """The expected number of each jump, in all the data."""
        return np.einsum(
            "ci,cij->ij", fit.counts.sum(2), self.data.cell_rates(fit.scheme, fit.rates)[self.data.cells]
        )


BEAM = 3
"""The neighbours of this many of the best graphs are tried, and those of any that tie."""

MAX_GRAPHS = 80
"""The most graphs that are fitted for one set of states."""

FEW_JUMPS = 1, 5, 25
"""The search starts with the graphs that lack, all at once, the links crossed fewer times than these."""

SURE_JUMPS = 200
"""A link between two levels with one state each is never removed if it was crossed this often."""

ONE_WAY_JUMPS, NO_JUMPS = 20, 0.5
"""A link goes one way if it was crossed that often in one direction, and this often in the other."""


class Ranked(NamedTuple):
    """A fit, its criterion relative to the best scheme's, and whether it ties with that."""

    fit: PooledFit
    criterion: float
    tied: bool


def _by_lifetime(fit: PooledFit) -> PooledFit:
    """With the states of each level numbered from short-lived to long-lived."""
    levels = np.array(fit.scheme.levels)
    order = np.arange(fit.scheme.num_states)
    for level in set(fit.scheme.levels):
        states = np.flatnonzero(levels == level)
        order[states] = states[np.argsort(np.diag(fit.rates.mean(0))[states], kind="stable")]
    rows: Any = np.ix_(order, order)
    scheme = Scheme(fit.scheme.levels, fit.scheme.allowed[rows])
    return PooledFit(scheme, fit.rates[:, *rows], fit.log_likelihood, fit.counts[:, *rows])


def _is_driven(widest: Scored) -> bool:
    return widest.scheme != graphs.saturated(widest.scheme.levels)


@dataclasses.dataclass
class SchemeSearch:
    """The search for hidden states and their links.

    Attributes:
        scorer: fits the schemes.
        is_reversible: whether every jump must have its reverse, as under detailed balance.
        exhausted: whether a search of graphs was cut short.
    """

    scorer: Scorer
    is_reversible: bool = False
    exhausted: bool = False

    @property
    def fleeting_gain(self) -> float:
        """How far the best scheme with a state that does not last is ahead of all whose states do."""
        tried = self.scorer.tried.values()
        return max(each.criterion for each in tried) - max(each.merit for each in tried)

    def _unpaid(self, scored: Scored) -> float:
        """The merit, before its rates are paid for."""
        return scored.merit + self.scorer.cost(scored.scheme)

    def _widest_of(self, candidates: Sequence[Sequence[int]]) -> list[Scored]:
        """For each set of states, the scheme that fits as well as any graph on them could.

        Under detailed balance that is the saturated one. A cycle that is driven one way can give dwell times
        with a peak, and only a scheme with jumps within a level fits those.
        """
        if self.is_reversible:
            return self.scorer.score(list(map(graphs.saturated, candidates)))
        schemes = [make(levels) for levels in candidates for make in (graphs.saturated, Scheme)]
        scored = self.scorer.score(schemes)
        margin = TIE + self.scorer.penalty
        return [
            complete
            if self._unpaid(complete) > saturated.criterion + self.scorer.cost(saturated.scheme) + margin
            else saturated
            for saturated, complete in zip(scored[::2], scored[1::2], strict=True)
        ]

    def _lead_on(self, smaller: Scored, larger: Scored) -> float:
        """What one more state gains beyond chance. Its widest scheme has more rates than it may need.

        So only half of those are paid for here. The search of graphs then finds how many it does need.
        """
        before, after = (self.scorer.cost(graphs.saturated(each.scheme.levels)) for each in (smaller, larger))
        return self._unpaid(larger) - self._unpaid(smaller) - (after - before) / 2 - self.scorer.penalty

    def widest(self, max_states: int, pinned: Sequence[int] | None) -> list[Scored]:
        """The widest schemes from one state a level up, for as long as one more state gains something.

        If each state's level is `pinned`, there is only that one.
        """
        if pinned is not None:
            return self._widest_of([pinned])
        path = self._widest_of([range(len(self.scorer.data.columns))])
        while (last := path[-1]).scheme.num_states < max_states:
            levels = last.scheme.levels
            larger = self._widest_of([sorted([*levels, level]) for level in set(levels)])
            leads = [self._lead_on(last, each) for each in larger]
            if max(leads) < TIE:
                break
            path.append(larger[int(np.argmax(leads))])
        return path

    def _removable(self, scored: Scored, directed: bool) -> set[graphs.Link]:
        levels = scored.scheme.levels
        jumps = self.scorer.jumps(scored.fit)
        crossings = jumps if directed else jumps + jumps.T
        return {
            (i, j)
            for i, j in graphs.links_of(scored.scheme, directed=directed)
            if crossings[i, j] < SURE_JUMPS or levels.count(levels[i]) + levels.count(levels[j]) > 2
        }

    def _first_graphs(self, widest: Scored) -> list[Scored]:
        """The widest scheme without its quiet links. One that is driven loses them one at a time."""
        levels, ceiling = widest.scheme.levels, widest.fit.log_likelihood
        if not _is_driven(widest):
            jumps = self.scorer.jumps(widest.fit)
            busy = [Scheme(levels, jumps + jumps.T > few) for few in FEW_JUMPS]
            return [widest, *self.scorer.score(list(filter(graphs.is_connected, busy)), widest, ceiling)]
        path = [widest]
        while len(path) < 2 or path[-1].merit > path[-2].merit:
            links = graphs.links_of(path[-1].scheme, directed=True)
            quiet_first = sorted(links, key=self.scorer.jumps(path[-1].fit).__getitem__)
            fewer = (graphs.with_links(levels, links - {link}, directed=True) for link in quiet_first)
            if (scheme := next(filter(graphs.is_connected, fewer), None)) is None:
                break
            path += self.scorer.score([scheme], path[-1], ceiling)
        return path

    def link_states(self, widest: Scored) -> None:
        """Search the graphs on a set of states, always from the best that is unexplored."""
        scorer = self.scorer
        directed = _is_driven(widest)
        scored = {graphs.signature(each.scheme): each for each in self._first_graphs(widest)}
        explored = set()
        while True:
            ranked = sorted(scored, key=lambda name: -scored[name].merit)
            lead = scored[ranked[0]].merit
            leaders = [
                name
                for n, name in enumerate(ranked)
                if scored[name].merit >= lead - (NEAR if n < BEAM else TIE)
            ]
            name = next((name for name in leaders if name not in explored), None)
            if name is None:
                return
            if len(scored) >= MAX_GRAPHS:
                self.exhausted = True
                return
            explored.add(name)
            parent = scored[name]
            # No graph is likelier than the widest, so one with many links cannot win back their penalty.
            budget = widest.criterion + scorer.cost(widest.scheme) - lead + TIE + SLACK
            near = graphs.neighbours(parent.scheme, self._removable(parent, directed), directed=directed)
            candidates = [scheme for scheme in near if scorer.cost(scheme) < budget]
            for each in scorer.score(candidates, parent, widest.fit.log_likelihood):
                scored[graphs.signature(each.scheme)] = each

    def _one_way(self, scored: Scored) -> Scored | None:
        """The scheme without the jumps that never occur though their reverses often do, if it has any."""
        jumps = self.scorer.jumps(scored.fit)
        absent = scored.scheme.allowed & (jumps < NO_JUMPS) & (jumps.T > ONE_WAY_JUMPS)
        scheme = Scheme(scored.scheme.levels, scored.scheme.allowed & ~absent)
        if self.is_reversible or not absent.any() or not graphs.is_connected(scheme):
            return None
        (pruned,) = self.scorer.score([scheme], scored)
        return pruned if pruned.merit > scored.criterion else None

    def run(self, max_states: int, levels: Sequence[int] | None) -> list[Ranked]:
        """The schemes that were tried and whose states last, best first. `levels` pins each state's level."""
        path = self.widest(max_states, levels)
        tried = self.scorer.tried
        for widest in reversed(path):
            fewest = self.scorer.penalty * widest.scheme.num_states  # A cycle has a rate for each state.
            if self._unpaid(widest) - fewest >= max(each.merit for each in tried.values()) - TIE:
                self.link_states(widest)
        lasting = [each for each in tried.values() if each.merit > -np.inf] or tried.values()
        ranked = sorted(lasting, key=lambda each: -each.criterion)
        # A hidden state must win outright. Within a tie, the scheme with the fewest states leads.
        leader, close = choose([each.criterion for each in ranked])
        simplest = min((ranked[n] for n in (leader, *close)), key=lambda each: each.scheme.num_states)

        def ties(other: Scored) -> bool:
            """More states or jumps can always imitate fewer, so they tie only if they have some evidence."""
            if other.scheme.num_states > simplest.scheme.num_states:
                return other.criterion > simplest.criterion
            more_jumps = graphs.num_rates(other.scheme) > graphs.num_rates(simplest.scheme)
            idle = more_jumps and self._unpaid(other) < self._unpaid(simplest) + SLACK
            return other.criterion > simplest.criterion - TIE and not idle

        # A jump that was never seen may still be rare, so the scheme that has it stays among the ties.
        best = self._one_way(simplest) or simplest
        others = sorted((each for each in ranked if each is not best), key=lambda each: not ties(each))
        return [
            Ranked(_by_lifetime(each.fit), each.criterion - best.criterion, each is not best and ties(each))
            for each in (best, *others)
        ]
