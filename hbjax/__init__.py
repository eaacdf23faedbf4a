"""Hierarchical Bayesian inference on ensembles of time series, in JAX.

hbjax fits a hidden Markov model to each of many short, noisy traces, and learns the prior that they share by
empirical Bayes. Call `help` on any of these, which are in the order of an analysis:

    read, clean             from files to `Traces`
    discover                find the states and the kinetic scheme, with no model given
    fit, select             fit a model that you know, or compare several
    Fit                     the result: rates, levels and paths, with intervals
    report, plots, export   a page, figures and tables
    save, load              keep a fit

Also:

    examples                simulated data to try things on
    read_tracks, fit_tracks diffusion from particle tracks
    e_step, m_step, elbo    the pure steps, for `jit`, `vmap` and `grad`
    log_evidence            a differentiable bound, as part of a larger model
    models                  mixtures, PCA, Kalman filters, trees and graphs

In shapes, N counts traces, T frames and K states.

Example:
    >>> import hbjax as hb
    >>> fit = hb.fit(hb.examples.traces(), num_states=2)
    >>> print(fit.means.round(1))
    [0.3 0.7]
"""

import importlib
from typing import TYPE_CHECKING, Any

from hbjax.support.version import __version__ as __version__

if TYPE_CHECKING:
    from hbjax import chains, examples, models, plots
    from hbjax.cleaning import Screening, clean, screen
    from hbjax.diffusion.simulation import simulate_tracks
    from hbjax.diffusion.switching import TrackFit, fit_tracks
    from hbjax.diffusion.switching_selection import select_tracks
    from hbjax.diffusion.tracks import Tracks
    from hbjax.ensemble import (
        GradientCheck,
        Hierarchy,
        HMMDistribution,
        HMMStatistics,
        Outliers,
        Simulation,
        Traces,
        best_paths,
        check_gradients,
        e_step,
        elbo,
        empirical_bayes,
        from_unconstrained,
        log_evidence,
        m_step,
        optimize_prior,
        outlier_probabilities,
        simulate,
        state_probabilities,
        to_unconstrained,
        update_prior,
        vbem,
    )
    from hbjax.families import (
        AbstractEmission,
        AbstractFamily,
        AbstractNaturalFamily,
        AbstractPriorSpace,
        BetaBernoulli,
        BetaBinomial,
        Dirichlet,
        GammaPoisson,
        Independent,
        InverseGamma,
        MultivariateNormalParameters,
        NoiseShape,
        NormalGamma,
        NormalParameters,
        NormalStatistics,
        NormalWishart,
        Product,
        Regression,
        Survey,
    )
    from hbjax.fitting import Fit, default_prior, train_prior
    from hbjax.io import export, fret_traces, load, read, read_prior, read_tracks, save
    from hbjax.kinetics import Dwells, Scheme, Survival, TransitionDensity, laws
    from hbjax.numerics import Interval, Solution, Status
    from hbjax.plots.reporting import report
    from hbjax.results import (
        Comparison,
        Convergence,
        Findings,
        LevelTrial,
        Population,
        PredictiveCheck,
        Rates,
        SchemeTrial,
        States,
    )
    from hbjax.selection import discover, fit, select
    from hbjax.support.cache import enable_cache
    from hbjax.support.notes import Note
    from hbjax.support.selection import Selection

__all__ = [
    "AbstractEmission",
    "AbstractFamily",
    "AbstractNaturalFamily",
    "AbstractPriorSpace",
    "BetaBernoulli",
    "BetaBinomial",
    "Comparison",
    "Convergence",
    "Dirichlet",
    "Dwells",
    "Findings",
    "Fit",
    "GammaPoisson",
    "GradientCheck",
    "HMMDistribution",
    "HMMStatistics",
    "Hierarchy",
    "Independent",
    "Interval",
    "InverseGamma",
    "LevelTrial",
    "MultivariateNormalParameters",
    "NoiseShape",
    "NormalGamma",
    "NormalParameters",
    "NormalStatistics",
    "NormalWishart",
    "Note",
    "Outliers",
    "Population",
    "PredictiveCheck",
    "Product",
    "Rates",
    "Regression",
    "Scheme",
    "SchemeTrial",
    "Screening",
    "Selection",
    "Simulation",
    "Solution",
    "States",
    "Status",
    "Survey",
    "Survival",
    "Traces",
    "TrackFit",
    "Tracks",
    "TransitionDensity",
    "best_paths",
    "chains",
    "check_gradients",
    "clean",
    "default_prior",
    "discover",
    "e_step",
    "elbo",
    "empirical_bayes",
    "enable_cache",
    "examples",
    "export",
    "fit",
    "fit_tracks",
    "fret_traces",
    "from_unconstrained",
    "laws",
    "load",
    "log_evidence",
    "m_step",
    "models",
    "optimize_prior",
    "outlier_probabilities",
    "plots",
    "read",
    "read_prior",
    "read_tracks",
    "report",
    "save",
    "screen",
    "select",
    "select_tracks",
    "simulate",
    "simulate_tracks",
    "state_probabilities",
    "to_unconstrained",
    "train_prior",
    "update_prior",
    "vbem",
]

_PACKAGES = ("chains", "examples", "models", "plots")
_HOMES = (
    "support.cache",
    "support.notes",
    "support.selection",
    "numerics",
    "families",
    "ensemble",
    "kinetics",
    "results",
    "fitting",
    "selection",
    "cleaning",
    "io",
    "plots.reporting",
    "diffusion.tracks",
    "diffusion.simulation",
    "diffusion.switching",
    "diffusion.switching_selection",
)


def _load(name: str) -> Any:
    """A name is imported when it is first used, so that `hbjax --help` need not wait for JAX."""
    if name in _PACKAGES:
        return importlib.import_module(f"hbjax.{name}")
    if name in __all__:
        for home in (importlib.import_module(f"hbjax.{home}") for home in _HOMES):
            if name in home.__all__:
                return globals().setdefault(name, getattr(home, name))
    raise AttributeError(f"module 'hbjax' has no attribute {name!r}")


if not TYPE_CHECKING:  # A type checker would accept any misspelt name.
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
