"""The stages of a fit, once its options have been checked: prepare, compile, search, assemble."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from hbjax.ensemble import HMMDistribution, Traces
from hbjax.fitting.assembly import assemble, compile_assembly
from hbjax.fitting.checkpoint import Checkpoint
from hbjax.fitting.design import Design
from hbjax.fitting.preparation import prepare, rescale
from hbjax.fitting.processes import ProcessGroup
from hbjax.fitting.search import Effort, Search
from hbjax.fitting.splitting import grow
from hbjax.fitting.starts import in_design, vague_prior, weak_prior
from hbjax.numerics.trees import seed_of
from hbjax.results.record import FitRecord
from hbjax.support.files.atomic import PathLike
from hbjax.support.progress import progress_bar


def _compile_ahead(search: Search, *, finishing: bool) -> None:
    """Trace the larger programs in the order of their use. Each compiles while the next is traced."""
    data = search.data
    start = search.begin(weak_prior(data, data.overview.quantiles(np.zeros(data.design.num_levels))))
    estimate = data.layout.compile_ahead(start, data.problem, data.stopping(1, 0.0)).value.estimate
    if finishing:
        compile_assembly(data, estimate)


def run_fit(
    traces: Traces,
    design: Design,
    effort: Effort,
    key: int | PRNGKeyArray,
    progress: bool | None,
    group: ProcessGroup,
    *,
    prior: HMMDistribution | None,
    start: HMMDistribution | None = None,
    weights: np.ndarray | None = None,
    notes: Sequence[str] = (),
    folder: PathLike | None = None,
) -> FitRecord:
    """Search and assemble. `weights` come with the priors of a finished fit, whose numbering is kept."""
    seed = seed_of(key)
    rng = np.random.default_rng(seed)
    given = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves((prior, start, seed, design.allowed))]
    model = {**vars(design), "scheme": design.state_levels}
    settings = model, effort, given, traces.dt, traces.values.dtype
    group.check_agreement(settings, "their options, their frame time or their precision")
    checkpoint = None if folder is None else Checkpoint.of(folder, traces, design, effort, seed, prior, start)
    growing = design.copies > 1 and prior is None
    data = prepare(traces, dataclasses.replace(design, copies=1) if growing else design, group)
    fixed, start = (d and in_design(data, data.to_standard_units(d)) for d in (prior, start))
    if prior is not None and fixed is not None:
        outliers = prior.outliers or rescale(fixed, *data.units).outliers
        prior = dataclasses.replace(prior, blur=design.blur, outliers=outliers)
    if design.model == "shared" and fixed is None:
        fixed = vague_prior(data)
    with progress_bar(progress if group.rank == 0 else False, data.bound_offset) as report:
        search = Search(data, effort, fixed, rng, report, weights, checkpoint=checkpoint)
        _compile_ahead(search, finishing=not growing)
        mark = search.restore()
        if mark is not None and mark.stage > 0:
            search = dataclasses.replace(search, data=prepare(traces, design, group))
            estimate, status = grow(search, mark)
        else:
            estimate, status = search.run(start, mark)
            if growing and np.isfinite(search.history[-1]):
                search = dataclasses.replace(search, data=prepare(traces, design, group))
                estimate, status = grow(search, estimate)
    return assemble(
        traces,
        search.data,
        estimate,
        search.history,
        status,
        tolerance=effort.tolerance,
        given=prior,
        keep_order=weights is not None,
        notes=[*notes, *search.notes],
    )
