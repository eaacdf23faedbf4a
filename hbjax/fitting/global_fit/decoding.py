"""New traces under a global fit, whose numbers are held."""

import dataclasses
from typing import Any

import jax
import numpy as np

from hbjax.ensemble import HMMDistribution, Traces
from hbjax.ensemble.expectation import expect
from hbjax.fitting.design import Design
from hbjax.fitting.global_fit import covariates as checks
from hbjax.fitting.global_fit.assembly import distributions
from hbjax.fitting.global_fit.climbing import Axes, Curvature, Summit
from hbjax.fitting.global_fit.law_setup import LawSetup, Standardised
from hbjax.fitting.global_fit.module_setup import ModuleSetup
from hbjax.fitting.global_fit.request import Request, checked_priors
from hbjax.fitting.global_fit.scores import Memory, settled
from hbjax.fitting.global_fit.searching import (
    CHALLENGE_ROUNDS,
    Found,
    Setup,
    challenged,
    objective_for,
    with_own_priors,
)
from hbjax.fitting.preparation import Prepared, prepare
from hbjax.fitting.processes import ProcessGroup
from hbjax.kinetics.laws import check_domains
from hbjax.numerics import Status
from hbjax.numerics.trees import take_on_host
from hbjax.results.record import FitRecord
from hbjax.results.sources import LawSource

SETTLED_COUNT = 1e-3
"""The posteriors have settled once their transitions change by less than this, in all."""


def _request(source: FitRecord, traces: Traces, covariates: Any) -> Request:
    found, given = source._global(), checks.by_name(covariates)
    if not isinstance(found.source, LawSource):
        if missing := [name for name in found.source.needs if name not in given]:
            raise ValueError(f"The fit's model needs {missing} for the new traces. Pass them as covariates=.")
        own, module = checks.for_module(given, traces), found.source.available()
        own |= {"dt": traces._own_dt} if "dt" in found.covariates and "dt" not in own else {}
        if "dt" not in own and not np.allclose(traces._own_dt, source.traces._own_dt[0], 1e-3, 0):
            raise ValueError(
                f"The fit's model is for frames of {source.traces.dt} s, and the new traces have others."
            )
        return Request(own, module=module, first=take_on_host(checked_priors(module, own, traces), 0))
    table = found.source.table
    own = checks.for_laws(table.covariates, given, traces)
    check_domains(table.domains, own)
    held = dataclasses.replace(table, origin=found.source.values, directions=table.directions[:, :0])
    request = Request(own, held, exact=found.exact_blur)
    if request.exact and request.driven:
        raise ValueError(
            'With blur="exact", a covariate must hold through each trace. Cut the traces where it changes.'
        )
    return request


def _setup(
    source: FitRecord, request: Request, data: Prepared, prior: HMMDistribution, traces: Traces
) -> tuple[Setup, np.ndarray]:
    """The model, and the point that has the fit's numbers."""
    fitted = source._global().source
    if not isinstance(fitted, LawSource) or request.table is None:
        outliers = None if request.first is None or request.first.outliers else prior.outliers
        setup = ModuleSetup.of(data, request.module, request.covariates, outliers, prior.noise_shape)
        return setup, setup.first
    laws = Standardised.of(request.table, request.covariates, traces._own_dt)
    sharper = prior if source.model == "shared" else None
    held = LawSetup.of(data, request.table, laws, prior, sharper, fitted.double_jumps)
    return held, np.append(fitted.nuisance, held.first[len(fitted.nuisance) :])


def decode_global(
    source: FitRecord, traces: Traces, covariates: Any, design: Design, rng: np.random.Generator
) -> FitRecord:
    """The source's results, with the posteriors and the occupancies of the new traces."""
    request = _request(source, traces, covariates)
    data = with_own_priors(prepare(traces, design, ProcessGroup.of(None)), Request({}))
    prior = data.to_standard_units(take_on_host(source.prior, 0))
    setup, point = _setup(source, request, data, prior, traces)
    objective, priors = (
        objective_for(setup, request),
        take_on_host(take_on_host(prior, None), data.trace_groups * 0),
    )
    shapes = jax.eval_shape(lambda own: expect(own, data.layout.spans, data.layout.setting.plan).sums, priors)
    memory: Memory | None = Memory(
        priors.emission, jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    )
    nowhere, history = (
        Curvature(Axes(np.zeros((len(point), 0)), np.zeros((len(point), 0))), np.zeros((0, 0))),
        [],
    )
    while memory is not None:
        score = settled(
            objective, point, memory, lambda own: np.asarray(own.estimate.sums.transition) / SETTLED_COUNT
        )
        history.append(data.total(score.estimate) + data.bound_offset if score.estimate else -np.inf)
        found = Found(setup, objective, Summit(point, score, nowhere, history, Status.CONVERGED))
        memory = challenged(found, rng) if len(history) <= CHALLENGE_ROUNDS else None
    if not np.isfinite(score.total):
        raise ValueError("The new traces have no finite bound under this fit. Look for extreme values.")

    prior, posterior, check = distributions(found, request)
    frames = data.snapshot(score.estimate).state_frames.sum(0)
    ensemble = dataclasses.replace(
        source.ensemble, states=dataclasses.replace(source.states, frames=frames + 1e-30)
    )
    return dataclasses.replace(
        source,
        traces=traces,
        model="shared" if source.model == "shared" else "fixed prior",
        prior=prior,
        posterior=posterior,
        ensemble=ensemble,
        populations=(dataclasses.replace(ensemble, name=0),),
        memberships=np.ones((len(traces), 1)),
        elbo=history[-1],
        num_parameters=0,
        history=np.array(history),
        status=Status.CONVERGED if check.passed else Status.OUT_OF_STEPS,
        gradient_check=check,
        notes=(
            *traces.notes,
            "The rates, the levels and their intervals are those of the fit that decoded these traces.",
        ),
        _dependence=dataclasses.replace(
            source._global(), covariates=request.covariates, steps=score.steps and score.steps.matrices
        ),
    )
