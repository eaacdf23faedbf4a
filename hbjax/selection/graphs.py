"""Graphs of links between states, up to a renumbering of the states that share a level."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from hbjax.kinetics.scheme import Scheme

Link = tuple[int, int]


def links_of(scheme: Scheme, *, directed: bool = False) -> set[Link]:
    """Each jump or, unless they are `directed`, each pair of states with a jump, the lower number first."""
    jumps = scheme.allowed & ~np.eye(scheme.num_states, dtype=bool)
    return {(int(i), int(j)) for i, j in np.argwhere(jumps if directed else np.triu(jumps | jumps.T))}


def with_links(levels: Sequence[int], links: set[Link], *, directed: bool = False) -> Scheme:
    """The scheme in which each of these links can be crossed: both ways, unless they are `directed`."""
    allowed = np.zeros((len(levels),) * 2, bool)
    for link in links:
        allowed[link] = True
    return Scheme(levels, allowed if directed else allowed | allowed.T)


def saturated(levels: Sequence[int]) -> Scheme:
    """Every jump between levels, and none within one. No data can fix more rates than that has."""
    return Scheme(levels, np.not_equal.outer(levels, levels))


def num_rates(scheme: Scheme) -> int:
    return int(scheme.allowed.sum()) - scheme.num_states


def signature(scheme: Scheme) -> str:
    """Text that is the same for two schemes if and only if they differ only in their numbering."""
    levels = np.array(scheme.levels)
    classes = [np.flatnonzero(levels == level) for level in range(levels.max() + 1)]
    orders = map(np.concatenate, itertools.product(*map(itertools.permutations, classes)))
    table = min(np.packbits(scheme.allowed[np.ix_(order, order)]).tobytes() for order in orders)
    return f"{'-'.join(str(len(states)) for states in classes)} {table.hex()}"


def is_connected(scheme: Scheme) -> bool:
    """Whether every state can be reached from every other."""
    return bool(np.linalg.matrix_power(scheme.allowed.astype(float), scheme.num_states).all())


def neighbours(scheme: Scheme, removable: set[Link], *, directed: bool = False) -> Iterator[Scheme]:
    """The connected graphs with one of these links removed or moved, or with one link more.

    Only links of states that share a level are moved, since the data show the others where they are.
    """
    levels = scheme.levels
    links = links_of(scheme, directed=directed)
    absent = links_of(Scheme(levels), directed=directed) - links
    hidden = {state for state, level in enumerate(levels) if levels.count(level) > 1}
    changes = [links - {old} for old in sorted(removable)]
    changes += [
        links - {old} | {new}
        for old, new in itertools.product(sorted(removable), sorted(absent))
        if hidden & set(old) and hidden & set(new)
    ]
    changes += [links | {new} for new in sorted(absent)]
    most = max(len(links_of(saturated(levels), directed=directed)), len(links) - 1)
    for changed in changes:
        if len(changed) <= most and is_connected(candidate := with_links(levels, changed, directed=directed)):
            yield candidate
