"""Which traces are not independent of each other: the pieces of one molecule, and those of one replicate."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hbjax.ensemble import Traces
from hbjax.ensemble.pieces import origins
from hbjax.fitting.design import Groups
from hbjax.fitting.options import check_labels


class Clusters(NamedTuple):
    """The number of each trace's molecule and, if they were given, of its replicate."""

    molecules: Int[np.ndarray, " traces"]
    replicates: Int[np.ndarray, " traces"] | None = None

    @classmethod
    def of(cls, traces: Traces, replicates: Any = None) -> "Clusters":
        """The pieces that `hb.clean` cut from one molecule share its number."""
        whole = [molecule for molecule, _ in origins(traces)] if traces.names else []
        cut = {name for name, own in zip(whole, traces.names, strict=True) if name != own}
        first: dict[str, int] = {}
        molecules = [first.setdefault(name, n) if name in cut else n for n, name in enumerate(whole)]
        labels = None if replicates is None else check_labels(replicates, traces, "replicate").owner
        return cls(np.array(molecules or range(len(traces))), labels)

    def notes(self, groups: Groups | None) -> Iterator[str]:
        """One for each group that cannot show how its replicates vary."""
        if self.replicates is None:
            return
        for number, label in enumerate(groups.labels if groups else [None]):
            if len(set(self.replicates[groups.owner == number] if groups else self.replicates)) < 2:
                whose = f"Group {label} has" if groups else "The traces have"
                yield f"{whose} only one replicate, so the intervals hold no variation between replicates."


def cluster_sums(
    influences: Float[np.ndarray, "traces size"],
    clusters: Int[np.ndarray, " traces"],
    groups: Int[np.ndarray, " traces"],
    counts: Float[np.ndarray, " traces"],
) -> tuple[Float[np.ndarray, "clusters size"], float]:
    """Changes whose squares add up to the variance between clusters, and their degrees of freedom.

    Args:
        influences: each trace's, which add up to zero in each group.
        clusters, groups: each trace's.
        counts: how much each trace belongs to the population in question.
    """
    sums, freedom = np.zeros((clusters.max() + 1, influences.shape[1])), 0.0
    for group in np.unique(groups):
        rows = groups == group
        shares = np.bincount(clusters[rows]) / rows.sum()
        # A cluster has pulled the estimate toward itself, and the more so the larger it is.
        stretch = 1 / np.sqrt(np.where(shares < 1, 1 - shares, np.inf))
        np.add.at(sums, clusters[rows], influences[rows] * stretch[clusters[rows], None])
        sizes = np.bincount(clusters[rows], counts[rows])
        if np.count_nonzero(sizes) > 1:  # Clusters of unequal size are worth fewer equal ones.
            freedom += max(min(sizes.sum() ** 2 / np.sum(sizes**2), sizes.sum()) - 1, sizes.sum() >= 2)
    return sums, min(freedom, len(np.unique(clusters)) - 1)
