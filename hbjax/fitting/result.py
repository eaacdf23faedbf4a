"""`hb.Fit`: the plain data of `results`, with its summary, and with the methods that run another fit."""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import PRNGKeyArray

from hbjax.families.choosing import family_for
from hbjax.fitting import options
from hbjax.fitting.design import Design
from hbjax.fitting.preparation import Data, as_traces
from hbjax.fitting.processes import ProcessGroup
from hbjax.fitting.running import run_fit
from hbjax.fitting.search import Effort
from hbjax.numerics.trees import take_on_host
from hbjax.results.record import FitRecord
from hbjax.results.summary import summarize
from hbjax.support.progress import progress_bar
from hbjax.support.text import as_html, as_text


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(FitRecord):
    """A fitted ensemble, in the units of its traces.

    It is plain data, which can be pickled and copied. States are numbered from 0 by ascending level, or as
    the scheme has them.

    Attributes:
        traces: the data.
        model: whether the prior was learned, held fixed, or over parameters that all traces share.
        scheme: the kinetic scheme, if there is one.
        prior: the distribution of the traces' parameters; with populations or groups, one for each.
        posterior: each trace's posterior, in its most probable population.
        ensemble: the states and the kinetics of all molecules together.
        populations: those of each population, from slow to fast, or of each group.
        groups: the same by label, if groups were given.
        memberships: the probability that each trace is in each population.
        elbo: the summed bound on the log evidence.
        num_parameters: how many numbers were chosen to maximise it.
        history: the bound after each round of the search, and then after each final step.
        status: why the final steps ended.
        gradient_check: the autodiff gradient of the bound at this result.
        notes: assumptions and warnings, which `print(fit)` also shows.
    """

    @classmethod
    def _of(cls, record: FitRecord) -> "Fit":
        return cls(**{field.name: getattr(record, field.name) for field in dataclasses.fields(record)})

    def decode(
        self,
        traces: Data,
        *,
        dt: float | None = None,
        groups: Sequence[Hashable] | None = None,
        key: int | PRNGKeyArray = 0,
        progress: bool | None = None,
    ) -> "Fit":
        """Fit new traces under what this fit learned, which stays fixed. States keep their numbers.

        If this fit has groups, `groups` gives each new trace one of their labels.
        """
        return _decode(self, traces, dt=dt, groups=groups, key=key, progress=progress)

    def __repr__(self) -> str:
        return as_text(summarize(self), self.notes)

    def _repr_html_(self) -> str:
        return as_html(summarize(self), self.notes)


def _decode(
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
    with progress_bar(progress) as report:
        record = run_fit(
            traces, design, Effort(), key, report, ProcessGroup.of(None), prior=prior, weights=weights
        )
    return Fit._of(record)
