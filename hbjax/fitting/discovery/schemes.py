"""The later stages of a discovery: how many states each level has, and then which of them are linked."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hbjax.fitting.discovery import graphs
from hbjax.fitting.discovery.pooled import PooledFit
from hbjax.fitting.discovery.scoring import NEAR, SLACK, Scored, Scorer
from hbjax.kinetics.scheme import Scheme
from hbjax.support.selection import TIE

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
    levels, order = np.array(fit.scheme.levels), np.arange(fit.scheme.num_states)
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
    """The search for hidden states and their links. `exhausted` says whether one of graphs was cut short."""

    scorer: Scorer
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
        schemes = [make(levels) for levels in candidates for make in (graphs.saturated, Scheme)]
        found, margin = self.scorer.score(schemes), TIE + self.scorer.price
        return [
            complete
            if self._unpaid(complete) > saturated.criterion + self.scorer.cost(saturated.scheme) + margin
            else saturated
            for saturated, complete in zip(found[::2], found[1::2], strict=True)
        ]

    def _lead_on(self, smaller: Scored, larger: Scored) -> float:
        """What one more state gains beyond chance. Its widest scheme has more rates than it may need.

        So only half of those are paid for here. The search of graphs then finds how many it does need.
        """
        before, after = (self.scorer.cost(graphs.saturated(each.scheme.levels)) for each in (smaller, larger))
        return self._unpaid(larger) - self._unpaid(smaller) - (after - before) / 2 - self.scorer.price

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
        levels, jumps = scored.scheme.levels, self.scorer.jumps(scored.fit)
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
        scorer, directed = self.scorer, _is_driven(widest)
        found, explored = {graphs.signature(each.scheme): each for each in self._first_graphs(widest)}, set()
        while True:
            ranked = sorted(found, key=lambda name: -found[name].merit)
            lead = found[ranked[0]].merit
            leaders = [
                name
                for n, name in enumerate(ranked)
                if found[name].merit >= lead - (NEAR if n < BEAM else TIE)
            ]
            name = next((name for name in leaders if name not in explored), None)
            if name is None:
                return
            if len(found) >= MAX_GRAPHS:
                self.exhausted = True
                return
            explored.add(name)
            parent = found[name]
            # No graph is likelier than the widest, so one with many links cannot win back their price.
            budget = widest.criterion + scorer.cost(widest.scheme) - lead + TIE + SLACK
            near = graphs.neighbours(parent.scheme, self._removable(parent, directed), directed=directed)
            candidates = [scheme for scheme in near if scorer.cost(scheme) < budget]
            for each in scorer.score(candidates, parent, widest.fit.log_likelihood):
                found[graphs.signature(each.scheme)] = each

    def _one_way(self, scored: Scored) -> Scored | None:
        """The scheme without the jumps that never occur though their reverses often do, if it has any."""
        jumps = self.scorer.jumps(scored.fit)
        absent = scored.scheme.allowed & (jumps < NO_JUMPS) & (jumps.T > ONE_WAY_JUMPS)
        scheme = Scheme(scored.scheme.levels, scored.scheme.allowed & ~absent)
        if not absent.any() or not graphs.is_connected(scheme):
            return None
        (pruned,) = self.scorer.score([scheme], scored)
        return pruned if pruned.merit > scored.criterion else None

    def run(self, max_states: int, levels: Sequence[int] | None) -> list[Ranked]:
        """The schemes that were tried and whose states last, best first. `levels` pins each state's level."""
        path = self.widest(max_states, levels)
        tried = self.scorer.tried
        for widest in reversed(path):
            fewest = self.scorer.price * widest.scheme.num_states  # A cycle has a rate for each state.
            if self._unpaid(widest) - fewest >= max(each.merit for each in tried.values()) - TIE:
                self.link_states(widest)
        lasting = [each for each in tried.values() if each.merit > -np.inf] or tried.values()
        ranked = sorted(lasting, key=lambda each: -each.criterion)
        # A hidden state must win outright. Within a tie, the scheme with the fewest states leads.
        leaders = [each for each in ranked if each.criterion > ranked[0].criterion - TIE]
        simplest = min(leaders, key=lambda each: each.scheme.num_states)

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
