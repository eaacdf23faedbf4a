"""The one way from a model to a fit, whether it is ordinary, global, or a candidate of a discovery.

    traces -> a model -> a search under free priors -> a link, if there is one -> an optimum -> a FitRecord

`ensemble/em.py` has the loop that all of the search runs: an E-step, an update of the prior and an M-step.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from hbjax.ensemble import Traces
from hbjax.ensemble.em import Estimate, Position
from hbjax.fitting.assembly import assemble, compile_assembly
from hbjax.inference.covariance import Clusters
from hbjax.inference.data import prepare, rescale
from hbjax.inference.global_search import GlobalSearch
from hbjax.inference.mixtures import grow
from hbjax.inference.objective import Evaluation, Variational
from hbjax.inference.ordering import orders_of, reordered
from hbjax.inference.prior_maps import FreeMap, PathStatistics
from hbjax.inference.quasi_newton import Optimum
from hbjax.inference.room import Room
from hbjax.inference.search import SIZE_CLASSES, Search
from hbjax.inference.starts import completed
from hbjax.model.description import Model
from hbjax.model.options import Effort, Options
from hbjax.numerics import Status
from hbjax.results.record import FitRecord
from hbjax.support.notes import Note
from hbjax.support.progress import Report


def _em_optimum(search: Search, estimate: Estimate, status: Status) -> Optimum:
    """The optimum that EM has reached, with its states and its populations in order."""
    data = search.data
    held = data.model.prior
    if held is not None:
        # The result has the very prior that was given, and not a copy that has been through standard units.
        outliers = held.outliers or rescale(search.fixed, *data.units).outliers
        held = dataclasses.replace(held, **data.model.blur_fields, outliers=outliers)
        held = jax.tree.map(
            lambda leaf, like: np.broadcast_to(data.number(leaf), like.shape), held, estimate.prior
        )
    # Weights come with the priors of a finished fit, whose numbering is kept.
    if data.model.weights is None:
        orders = orders_of(data, estimate)
        held = (
            held
            and reordered(estimate._replace(position=estimate.position._replace(prior=held)), *orders).prior
        )
        estimate = reordered(estimate, *orders)
    data = dataclasses.replace(data, model=dataclasses.replace(data.model, prior=held))

    priors, point = FreeMap.about(data, estimate)
    no_gradients = np.zeros((len(estimate.trace_bounds), 0))  # The covariance measures them.
    evaluation = Evaluation(
        np.asarray(estimate.trace_bounds, float), no_gradients, PathStatistics.of(estimate), estimate
    )
    return Optimum(Variational(priors), point, evaluation, None, search.history, status)


def _free_optimum(search: Search, traces: Traces, model: Model, start: Any) -> Optimum:
    """Search under free or fixed priors, and then grow a mixture from the one population, if it needs one."""
    grows = model.copies > search.data.model.copies
    blank = search.compile_ahead()
    if not grows:
        compile_assembly(search.data, blank)
    mark = search.restore()
    # A checkpoint may be from after the mixture began to grow.
    so_far: Any = mark
    if mark is None or mark.stage == 0:
        so_far, status = search.run(start, mark)
        if not (grows and np.isfinite(search.history[-1])):
            return _em_optimum(search, so_far, status)
    search.data = prepare(traces, model, search.data.processes, SIZE_CLASSES)
    return _em_optimum(search, *grow(search, so_far))


def _global_optimum(search: Search, traces: Traces, model: Model, start: Any, effort: Effort) -> Optimum:
    """Find the states under free priors, and then fit the link."""
    search.compile_ahead()
    if isinstance(start, Position):  # Free priors would only bend its states to explain the conditions.
        estimate = search.steps("converging", start, 2).value.estimate
        search.history.append(search.total(estimate))
    else:
        estimate, _ = search.run(start, search.restore())
    if not np.isfinite(search.history[-1]):
        raise ValueError(
            "The bound of an ordinary fit is not finite, so there is no start. Look for extreme values."
        )
    data = prepare(traces, model, search.data.processes, [search.data.num_chains])
    return GlobalSearch(search, data, effort, traces._own_dt).run(estimate)


def fit_model(
    traces: Traces,
    model: Model,
    options: Options,
    report: Report,
    notes: Sequence[Note] = (),
    *,
    position: Position | None = None,
    rival: Position | None = None,
    room: Room | None = None,
) -> FitRecord:
    """Fit a model whose options have been checked.

    Args:
        traces: as `describe_model` left them.
        model: what to fit.
        options: the key, the effort, the replicates, the devices, and any start or checkpoint.
        report: is told of the progress.
        notes: those that the fit has so far.
        position: where another search of these traces has ended, to go on from in place of a search.
        rival: where a search under another model has ended, to search on from.
        room: as in `Layout`.

    Returns:
        The contents of a `Fit`.
    """
    clusters = Clusters.of(traces, options.replicates)
    search = Search.of(traces, model, options, report, position or options.start, room, rival)
    data = search.data
    start = position or (options.start and completed(data, data.to_standard_units(options.start)))
    if data.processes.size > 1:  # A process knows the names of its own traces only.
        clusters = Clusters(np.arange(data.num_chains))
    if model.link is None:
        optimum = _free_optimum(search, traces, model, start)
    else:
        optimum = _global_optimum(search, traces, model, start, options.effort)
    return assemble(traces, optimum, clusters, [*notes, *search.notes])
