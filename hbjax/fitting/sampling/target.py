"""The model behind a finished fit, as the sampler takes it."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from hbjax.ensemble import HMMDistribution
from hbjax.ensemble.gibbs import Target
from hbjax.ensemble.populations import PARTS
from hbjax.families import Independent, NormalGamma, Product
from hbjax.fitting.design import Design
from hbjax.fitting.preparation import Prepared, prepare
from hbjax.fitting.processes import ProcessGroup
from hbjax.numerics.trees import take_on_host
from hbjax.results.record import FitRecord


class Start(NamedTuple):
    """Each trace's posterior and likeliest prior, each prior's ln rho, and the traces' mean length."""

    posterior: HMMDistribution
    owner: Int[np.ndarray, " traces"]
    log_weights: Float[np.ndarray, " priors"]
    length: Float[np.ndarray, ""]


def _is_tied(family: Any) -> bool:
    """Whether a learned prior has beta = 2a - 1 throughout, which it never has by chance."""
    if isinstance(family, Product | Independent):
        return all(map(_is_tied, family.parts if isinstance(family, Product) else [family.channels]))
    return isinstance(family, NormalGamma) and np.allclose(family.count + 1, 2 * family.shape, 1e-5, 0)


def _shared_parts(priors: HMMDistribution) -> tuple[str, ...]:
    """The parts in which all priors agree to the last digit."""
    return tuple(
        part
        for part in PARTS
        if all((leaf == leaf[:1]).all() for leaf in jax.tree.leaves(getattr(priors, part)))
    )


def _twins(fit: FitRecord) -> np.ndarray:
    """The pairs of states that a symmetry of the scheme would trade."""
    twins = np.zeros((fit.num_states,) * 2, bool)
    for order in fit.scheme._symmetries() if fit.scheme else ():
        moved = np.flatnonzero(order != np.arange(len(order)))[:1]
        twins[moved, order[moved]] = True
    return twins


def target_of(fit: FitRecord) -> tuple[Prepared, Target, Start]:
    """A fit holds no options, so that any saved one can be refined: they are read off its priors."""
    priors = take_on_host(fit.prior, ... if fit.prior.batch_shape else None)
    learned, size = fit.model == "hierarchical", len(fit.populations)
    design = Design(
        fit.num_states,
        priors.emission.template,
        fit.model,
        tied=learned and _is_tied(priors.emission),
        blur=priors.blur,
        outliers=priors.outliers is not None,
        scheme=fit.scheme,
        share=_shared_parts(priors),
    )
    data = prepare(fit.traces, design, ProcessGroup.of(None))
    rows = np.minimum(np.arange(data.num_chains), len(fit.traces) - 1)
    owner = fit.memberships.argmax(1).astype(np.int32)[rows]
    copies = fit._copies
    groups, used = (
        np.arange(size, dtype=np.int32) // copies,
        np.array([each.used for each in fit.populations]),
    )
    with np.errstate(divide="ignore"):
        log_weights = data.number(np.log(used * fit.weights / np.bincount(groups, fit.weights)[groups]))
    target = Target(
        data.problem,
        data.to_standard_units(priors),
        groups[:, None] == groups[owner][None],
        data.number(np.where(used, 0, -np.inf)) if learned else log_weights,
        _twins(fit),
        groups,
        mixed=copies > 1,
    )
    posterior = data.to_standard_units(take_on_host(fit.posterior, rows))
    return data, target, Start(posterior, owner, log_weights, data.number(data.num_frames / data.num_traces))
