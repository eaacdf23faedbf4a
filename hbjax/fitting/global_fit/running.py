"""The stages of a global fit, and the decoding of new traces under one."""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import PRNGKeyArray

from hbjax.ensemble import HMMDistribution, Traces
from hbjax.fitting.design import Design
from hbjax.fitting.global_fit.assembly import assemble_global
from hbjax.fitting.global_fit.request import Request
from hbjax.fitting.global_fit.searching import (
    GlobalSearch,
)
from hbjax.fitting.processes import ProcessGroup
from hbjax.fitting.replicates import Clusters
from hbjax.fitting.running import compile_search, new_search
from hbjax.fitting.search import Effort
from hbjax.fitting.starts import in_design
from hbjax.numerics import Status
from hbjax.results.record import FitRecord
from hbjax.support.files.atomic import PathLike
from hbjax.support.progress import Report

ROUGH = Effort(max_steps=100, tolerance=0.1)
"""The ordinary fit is only a start, so it need not converge."""


def run_global(
    traces: Traces,
    design: Design,
    request: Request,
    effort: Effort,
    key: int | PRNGKeyArray,
    report: Report,
    group: ProcessGroup,
    *,
    start: HMMDistribution | None,
    notes: Sequence[str],
    folder: PathLike | None,
    replicates: Sequence[Hashable] | None,
) -> FitRecord:
    """Search for the states as an ordinary fit does, climb from there, and assemble."""
    clusters, rough = (
        Clusters.of(traces, replicates),
        dataclasses.replace(ROUGH, search_rounds=effort.search_rounds),
    )
    search = new_search(traces, design, rough, key, report, group, start=start, folder=folder, least_traces=0)
    compile_search(search)
    start = start and in_design(search.data, search.data.to_standard_units(start))
    estimate, _ = search.run(start, search.restore())
    if not np.isfinite(search.history[-1]):
        raise ValueError(
            "The bound of an ordinary fit is not finite, so there is no start. Look for extreme values."
        )
    found = GlobalSearch(dataclasses.replace(search, effort=effort), request, traces._own_dt).run(estimate)
    if found.summit.status == Status.NOT_FINITE:
        raise ValueError(
            "The model gives these traces no finite bound or gradient at its first numbers. Check that its "
            "priors suit the data, and that it has derivatives at every covariate."
        )
    return assemble_global(traces, request, found, [*notes, *search.notes], clusters)
