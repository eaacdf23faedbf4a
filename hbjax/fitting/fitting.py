"""From options to the fit of exactly the model that they describe, and `hb.default_prior`."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator

from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.traces import FrameTime
from hbjax.families.choosing import Emission
from hbjax.fitting.pipeline import fit_model
from hbjax.fitting.result import Fit
from hbjax.inference.covariance import Clusters
from hbjax.inference.data import prepare, rescale
from hbjax.inference.processes import ProcessGroup
from hbjax.inference.starts import vague_prior
from hbjax.kinetics.scheme import Scheme
from hbjax.model.data_checks import Data, as_traces, usable_traces
from hbjax.model.description import Model
from hbjax.model.options import Options, describe_model, trace_model
from hbjax.support.checks import check_switches
from hbjax.support.devices import running_on
from hbjax.support.notes import Note
from hbjax.support.progress import Report, progress_bar


def as_traces_together(traces: Data, dt: FrameTime, options: Options) -> Traces:
    """`as_traces`. If it fails in one of the processes that share a fit, it fails in all."""
    with ProcessGroup.of(options.devices).together():
        return as_traces(traces, dt)


def described(traces: Traces, num_states: int | None, options: Options) -> tuple[Traces, Model, list[Note]]:
    """`describe_model`. If it fails in one of the processes that share a fit, it fails in all."""
    processes = ProcessGroup.of(options.devices)
    with processes.together():
        _ = options.effort
        # Each of these needs to know something of every trace, and a process knows only its own.
        processes.refuse(**options.given("groups", "replicates", "checkpoint"))
        traces, model, notes = describe_model(traces, num_states, options, processes.size)
        processes.refuse(**{"A global fit": model.link})
        Clusters.of(traces, options.replicates)  # Bad labels are refused now, and not after the search.
    return traces, model, notes


@contextlib.contextmanager
def reporting(options: Options) -> Iterator[Report]:
    """A block that runs on the first of the devices, with a progress bar in the first of the processes."""
    processes = ProcessGroup.of(options.devices)
    with (
        running_on(processes.local[0]),
        progress_bar(options.progress if processes.rank == 0 else False) as report,
    ):
        yield report


def fit_with(traces: Traces, num_states: int, options: Options, like: Model) -> Fit:
    """The variational fit of the options' model, with the instrument and the static molecules of `like`."""
    traces, model, notes = described(traces, num_states, options)
    model = dataclasses.replace(model, steadied=like.steadied, instrument=like.instrument, static=like.static)
    with reporting(options) as report:
        return Fit._of(fit_model(traces, model, options, report, notes))


def default_prior(
    traces: Data,
    num_states: int,
    *,
    blur: bool = False,
    outliers: bool = False,
    scheme: Scheme | None = None,
    emission: Emission | None = None,
) -> HMMDistribution:
    """Make a vague prior that suits the location and the scale of the data.

    `hb.fit(traces, K, prior=...)` with it fits each trace alone, as vbFRET does. It is also a start for
    `hb.empirical_bayes`.

    Args:
        traces: the data, as in `hb.fit`.
        num_states: the number of hidden states, K.
        blur: whether a frame averages the signal over its exposure, as in `hb.fit`, but only True or False.
        outliers: whether some frames belong to no state, as in `hb.fit`.
        scheme: the shared levels and forbidden transitions, as in `hb.fit`.
        emission: the family of distributions of the signal, as in `hb.fit`.

    Returns:
        One prior for all traces, in the signal's units.
    """
    check_switches(blur=blur)
    options = Options.among(locals())
    traces = as_traces(traces, None)
    model = trace_model(traces, num_states, options)
    data = prepare(usable_traces(traces, model.family, needs_variation=True), model)
    return rescale(vague_prior(data), *data.units)
