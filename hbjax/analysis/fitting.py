"""`hb.fit`: from traces to states, rates and paths."""

import dataclasses
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from hbjax.analysis import options
from hbjax.analysis.assembly import make_fit
from hbjax.analysis.checkpoint import Checkpoint
from hbjax.analysis.design import Design, Model
from hbjax.analysis.preparation import Data, as_traces, prepare, rescale
from hbjax.analysis.progress import progress_bar
from hbjax.analysis.result import Fit
from hbjax.analysis.scheme import Scheme
from hbjax.analysis.search import Effort, Search
from hbjax.analysis.splitting import grow
from hbjax.analysis.starts import in_design, vague_prior
from hbjax.analysis.stuck import mask_stuck_values
from hbjax.analysis.team import Team
from hbjax.ensemble import HMMDistribution, Traces
from hbjax.families.choosing import Emission, family_for
from hbjax.files.atomic import PathLike
from hbjax.numerics import checks
from hbjax.numerics.trees import as_key, take_on_host


def _run(
    traces: Traces,
    design: Design,
    effort: Effort,
    key: int | PRNGKeyArray,
    progress: bool | None,
    team: Team,
    *,
    prior: HMMDistribution | None,
    start: HMMDistribution | None = None,
    weights: np.ndarray | None = None,
    notes: Sequence[str] = (),
    folder: PathLike | None = None,
) -> Fit:
    """Search and assemble. `weights` come with the priors of a finished fit, whose numbering is kept."""
    seed = np.asarray(jax.random.key_data(as_key(key)))
    rng = np.random.default_rng(seed)
    given = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves((prior, start, seed, design.allowed))]
    model = {**vars(design), "scheme": design.state_levels}
    settings = model, effort, given, traces.dt, traces.values.dtype
    team.check_agreement(settings, "their options, their frame time or their precision")
    checkpoint = None if folder is None else Checkpoint.of(folder, traces, design, effort, seed, prior, start)
    growing = design.copies > 1 and prior is None
    data = prepare(traces, dataclasses.replace(design, copies=1) if growing else design, team)
    fixed, start = (d and in_design(data, data.to_standard_units(d)) for d in (prior, start))
    if prior is not None and fixed is not None:
        outliers = prior.outliers or rescale(fixed, *data.units).outliers
        prior = dataclasses.replace(prior, blur=design.blur, outliers=outliers)
    if design.model == "shared" and fixed is None:
        fixed = vague_prior(data)
    with progress_bar(progress if team.rank == 0 else False, data.bound_offset) as report:
        search = Search(data, effort, fixed, rng, report, weights, checkpoint=checkpoint)
        mark = search.restore()
        if mark is not None and mark.stage > 0:
            search = dataclasses.replace(search, data=prepare(traces, design, team))
            estimate, status = grow(search, mark)
        else:
            estimate, status = search.run(start, mark)
            if growing and np.isfinite(search.history[-1]):
                search = dataclasses.replace(search, data=prepare(traces, design, team))
                estimate, status = grow(search, estimate)
    return make_fit(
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


def fit(
    traces: Data,
    num_states: int,
    *,
    key: int | PRNGKeyArray = 0,
    dt: float | None = None,
    blur: bool = False,
    outliers: bool = False,
    scheme: Scheme | None = None,
    num_populations: int = 1,
    groups: Sequence[Hashable] | None = None,
    share: Collection[str] | None = None,
    prior: HMMDistribution | None = None,
    start: HMMDistribution | None = None,
    shared: bool = False,
    tied: bool = False,
    emission: Emission | None = None,
    keep_constant: bool = False,
    search_rounds: int = Effort.search_rounds,
    max_steps: int = Effort.max_steps,
    tolerance: float = Effort.tolerance,
    checkpoint: PathLike | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit an HMM to every trace, and learn the prior that their parameters share.

    Args:
        traces: `Traces`, or a list with one array for each trace. NaN means missing.
        num_states: K.
        key: an integer or a JAX key, which seeds the search.
        dt: the frame time in seconds, if the traces have none.
        blur: a frame averages the signal over its exposure, so one that holds a jump lies between levels.
        outliers: some frames are spikes or blinks that belong to no state.
        scheme: states that share a level, and transitions that are forbidden.
        num_populations: the most sub-populations, each with a prior of its own.
        groups: a label for each trace, such as its condition. Each group gets a prior of its own.
        share: the parts that populations or groups have in common, from "initial", "transition",
            "emission" and "outliers". By default the last two.
        prior: hold this prior fixed instead of learning one. `default_prior` gives a vague one.
        start: begin from this distribution, in place of the default starts. Like `prior`, it brings
            its own blur, outliers and scheme.
        shared: all traces have the same parameters, under `prior` or a vague one.
        tied: learn the prior with beta = 2a - 1.
        emission: the family of the signal, such as `GammaPoisson`, or a list with one for each column.
            It is `NormalGamma` unless `prior` or `start` has another.
        keep_constant: fit values that stay exactly constant in an otherwise noisy signal. By default,
            unless `prior` is given, they are treated as missing and counted in a note.
        search_rounds: the most rounds of the search for a better optimum. 0 turns it off.
        max_steps: the most ordinary steps after the search.
        tolerance: those steps have converged when five together gain no more nats than this.
        checkpoint: a folder in which to keep the fit's progress. The same call, made again after an
            interruption, goes on from there and ends where an unbroken one would.
        devices: divide the traces among these, such as `jax.devices()`. If they belong to several
            processes, each makes this call with its own traces and gets the fit of all.
        progress: show a progress bar. By default, in a terminal or a notebook.
    """
    team = Team.of(devices)
    with team.together():
        effort = Effort(
            checks.check_whole_number("search_rounds", search_rounds, 0),
            checks.check_whole_number("max_steps", max_steps, 1),
            checks.check_tolerance(tolerance),
        )
        checks.check_switches(
            blur=blur, outliers=outliers, shared=shared, tied=tied, keep_constant=keep_constant
        )
        options.check_one_process(team.size, groups=groups, checkpoint=checkpoint)
        traces = as_traces(traces, dt)
        design = options.chain_design(
            traces, num_states, emission, scheme, blur, outliers, prior=prior, start=start
        )
        options.check_data(traces, design.family, needs_variation=prior is None)
        if tied:
            options.check_tied(design.family)
        if prior is None and not keep_constant:
            traces = mask_stuck_values(traces, design.family.continuous)
        if np.asarray(traces.lengths).max() < 2 and num_states > 1 and prior is None:
            raise ValueError(
                "Every trace has a single frame, so there are no transitions to learn from. Pass longer "
                "traces; if this is one trace y, pass [y]."
            )
        design = options.with_populations(
            dataclasses.replace(design, tied=tied), traces, num_populations, groups, share
        )

    model: Model = "shared" if shared else "hierarchical" if prior is None else "fixed prior"
    alone = model == "hierarchical" and team.size == np.asarray(traces.mask).any(1).sum() == 1
    for name, asked in (("tied", tied), ("num_populations", design.copies > 1), ("groups", design.groups)):
        if asked and (alone or model != "hierarchical"):
            cause = (
                "one trace is too few to learn one" if alone else "with prior= or shared=True none is learned"
            )
            raise ValueError(f"{name} applies to a learned prior, but {cause}. Drop it.")
    notes = ["One trace is too few to learn a prior from, so a vague prior was used."] if alone else []
    design = dataclasses.replace(design, model="shared" if alone else model)
    with team.at_work():
        return _run(
            traces,
            design,
            effort,
            key,
            progress,
            team,
            prior=prior,
            start=start,
            notes=notes,
            folder=checkpoint,
        )


def decode(
    source: Fit,
    traces: Data,
    *,
    dt: float | None,
    groups: Sequence[Hashable] | None,
    key: int | PRNGKeyArray,
    progress: bool | None,
) -> Fit:
    """`Fit.decode`."""
    traces = as_traces(traces, dt)
    if traces.dt is None:
        traces = as_traces(traces, source.traces.dt)
    if source.traces.dt is not None and not np.isclose(traces.dt or 0, source.traces.dt, rtol=1e-3, atol=0):
        raise ValueError(
            f"The new traces have frames of {traces.dt} s but the fit's were {source.traces.dt} s, so its "
            "switching probabilities do not apply to them. Fit them on their own."
        )
    family = family_for(source.prior.emission, np.asarray(traces.values)[0])
    options.check_data(traces, family, needs_variation=False)
    # What a shared fit has learned is in its posterior.
    prior = take_on_host(source.posterior, 0) if source.model == "shared" else source.prior
    known, found = list(source.groups), None if groups is None else options.check_groups(groups, traces)
    if bool(known) != bool(found) or (found and not set(found.labels) <= set(known)):
        raise ValueError(
            f"This fit has the groups {known}. Pass groups= with one of those labels for each new trace."
            if known
            else "This fit has no groups. Drop groups=."
        )
    if found:
        prior = take_on_host(prior, np.array([known.index(label) for label in found.labels]))
    weights = np.ones(1) if found else source.weights
    design = Design(
        source.num_states,
        family,
        "fixed prior",
        blur=prior.blur,
        outliers=prior.outliers is not None,
        scheme=source.scheme,
        copies=len(weights),
        groups=found,
        share=(),
    )
    return _run(traces, design, Effort(), key, progress, Team.of(None), prior=prior, weights=weights)


def default_prior(
    traces: Data,
    num_states: int,
    *,
    blur: bool = False,
    outliers: bool = False,
    scheme: Scheme | None = None,
    emission: Emission | None = None,
) -> HMMDistribution:
    """A vague prior in the data's units. `hb.fit(traces, K, prior=...)` with it fits each trace alone."""
    checks.check_switches(blur=blur, outliers=outliers)
    traces = as_traces(traces, None)
    design = options.chain_design(traces, num_states, emission, scheme, blur, outliers)
    options.check_data(traces, design.family, needs_variation=True)
    data = prepare(traces, design, Team.of(None))
    return rescale(vague_prior(data), *data.units)
