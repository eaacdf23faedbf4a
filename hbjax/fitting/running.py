"""The stages of a fit, once its options have been checked: prepare, compile, search, assemble."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.em import Position
from hbjax.fitting.assembly import assemble, compile_assembly
from hbjax.fitting.checkpoint import Checkpoint
from hbjax.fitting.design import Design
from hbjax.fitting.preparation import prepare, rescale
from hbjax.fitting.processes import ProcessGroup
from hbjax.fitting.replicates import Clusters
from hbjax.fitting.residuals import compile_residuals
from hbjax.fitting.room import Room
from hbjax.fitting.search import Effort, Search
from hbjax.fitting.splitting import grow
from hbjax.fitting.starts import in_design, vague_prior, weak_prior
from hbjax.numerics.trees import seed_of
from hbjax.results.record import FitRecord
from hbjax.support.files.atomic import PathLike
from hbjax.support.progress import Report

LEAST_TRACES = 256
"""A search pads smaller ensembles to this many traces, so that they all share their programs. The empty
traces cost a fraction of a millisecond a step, and compiling takes seconds."""


def compile_search(search: Search, *, finishing: bool = False) -> None:
    """Trace the larger programs in the order of their use. Each compiles while the next is traced."""
    data = search.data
    start = search.begin(weak_prior(data, data.overview.quantiles(np.zeros(data.design.num_levels))))
    estimate = data.layout.compile_ahead(start, data.problem, data.stopping(1, 0.0))
    if data.design.noise_shape:
        compile_residuals(data, estimate)
    if finishing:
        compile_assembly(data, estimate)


def new_search(
    traces: Traces,
    design: Design,
    effort: Effort,
    key: int | PRNGKeyArray,
    report: Report,
    group: ProcessGroup,
    *,
    prior: HMMDistribution | None = None,
    start: HMMDistribution | Position | None = None,
    weights: np.ndarray | None = None,
    folder: PathLike | None = None,
    least_traces: int = LEAST_TRACES,
    room: Room | None = None,
) -> Search:
    """A search that has not begun. A mixture that is to be learned begins as one population."""
    seed = seed_of(key)
    given = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves((prior, start, seed, design.allowed))]
    model = {**vars(design), "scheme": design.state_levels}
    settings = model, effort, given, traces.dt, traces._dtype
    group.check_agreement(settings, "their options, their frame time or their precision")
    checkpoint = None if folder is None else Checkpoint.of(folder, traces, design, effort, seed, prior, start)
    first = dataclasses.replace(design, copies=1) if prior is None else design
    data = prepare(traces, first, group, least_traces, room)
    fixed = prior and in_design(data, data.to_standard_units(prior))
    if design.model == "shared" and fixed is None:
        fixed = vague_prior(data)
    return Search(data, effort, fixed, np.random.default_rng(seed), report, weights, checkpoint=checkpoint)


def run_fit(
    traces: Traces,
    design: Design,
    effort: Effort,
    key: int | PRNGKeyArray,
    report: Report,
    group: ProcessGroup,
    *,
    prior: HMMDistribution | None = None,
    start: HMMDistribution | Position | None = None,
    weights: np.ndarray | None = None,
    notes: Sequence[str] = (),
    folder: PathLike | None = None,
    replicates: Sequence[Hashable] | None = None,
    room: Room | None = None,
) -> FitRecord:
    """Search and assemble.

    `weights` come with the priors of a finished fit, whose numbering is kept. A `start` that is a `Position`
    comes from another search of these traces, and so is in standard units.
    """
    clusters = Clusters.of(traces, replicates)
    given: dict[str, Any] = {"prior": prior, "start": start, "weights": weights, "folder": folder}
    search = new_search(traces, design, effort, key, report, group, **given, room=room)
    data, growing = search.data, design.copies > 1 and prior is None
    if isinstance(start, HMMDistribution):
        start = in_design(data, data.to_standard_units(start))
    if prior is not None and search.fixed is not None:
        fixed = rescale(search.fixed, *data.units) if design.outliers and prior.outliers is None else prior
        prior = dataclasses.replace(prior, blur=design.blur, outliers=fixed.outliers)
    compile_search(search, finishing=not growing)
    mark = search.restore()
    if mark is not None and mark.stage > 0:
        search = dataclasses.replace(search, data=prepare(traces, design, group, LEAST_TRACES))
        estimate, status = grow(search, mark)
    else:
        estimate, status = search.run(start, mark)
        if growing and np.isfinite(search.history[-1]):
            search = dataclasses.replace(search, data=prepare(traces, design, group, LEAST_TRACES))
            estimate, status = grow(search, estimate)
    return assemble(
        traces,
        search.data,
        estimate,
        search.history,
        status,
        given=prior,
        keep_order=weights is not None,
        notes=[*notes, *search.notes],
        # A process knows the names of its own traces only.
        clusters=clusters if group.size == 1 else Clusters(np.arange(data.num_chains)),
    )
