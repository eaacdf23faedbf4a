"""Other programs, each behind a function with no arguments that does the work to be timed."""

import importlib
import logging
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import hbjax as hb


@jax.jit
@jax.vmap
def plain_e_step(posterior, x):
    """The textbook scaled recursion on [K] vectors. It is spared masks and padding."""
    log_weights = posterior.emission.expected_log_weights(x[:, None])
    peaks = log_weights.max(1)
    weights = jnp.exp(log_weights - peaks[:, None])
    transition = jnp.exp(posterior.transition.expected_parameters())

    def forward(predicted, weight):
        joint = predicted * weight
        total = joint.sum()
        return (joint / total) @ transition, (joint / total, total)

    def backward(message, frame):
        weight, total = frame
        incoming = weight * message / total
        return transition @ incoming, (message, incoming)

    _, (filtered, totals) = jax.lax.scan(forward, jnp.exp(posterior.initial.expected_parameters()), weights)
    _, (messages, incoming) = jax.lax.scan(
        backward, jnp.ones_like(weights[0]), (weights, totals), reverse=True
    )
    counts = transition * jnp.matmul(filtered[:-1].T, incoming[1:], precision="highest")
    return _statistics(posterior, x, filtered * messages, counts), (jnp.log(totals) + peaks).sum()


def _statistics(posterior, x, marginals, counts):
    sums = tuple((marginals * term).sum(0) for term in posterior.emission.statistics(x[:, None]))
    return hb.HMMStatistics(marginals[0], counts, posterior.emission.collect(sums))


@jax.jit
@jax.vmap
def dynamax_e_step(posterior, x):
    """dynamax's smoother on the same weights, and the same statistics from what it returns."""
    from dynamax.hidden_markov_model import hmm_smoother

    initial, transition = (
        jnp.exp(part.expected_parameters()) for part in (posterior.initial, posterior.transition)
    )
    found = hmm_smoother(initial, transition, posterior.emission.expected_log_weights(x[:, None]))
    return _statistics(posterior, x, found.smoothed_probs, found.trans_probs), found.marginal_loglik


def _hmmlearn_model(num_states, **options):
    from hmmlearn.vhmm import VariationalGaussianHMM

    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    return VariationalGaussianHMM(num_states, "diag", implementation="scaling", random_state=0, **options)


def _stacked(arrays):
    observed = [np.asarray(x[~np.isnan(x)], float) for x in arrays]
    return np.concatenate(observed)[:, None], [len(x) for x in observed]


def hmmlearn_e_step(arrays, num_states):
    """The E-step of its variational HMM, which has one posterior for all traces and is always float64."""
    x, lengths = _stacked(arrays)
    model = _hmmlearn_model(num_states, n_iter=1).fit(x[:2000])
    return lambda: model._do_estep(x, lengths)[1]


def hmmlearn_fit(arrays, num_states):
    """One start of its variational HMM, with its defaults: a far smaller model than the hierarchical one."""
    x, lengths = _stacked(arrays)
    return lambda: _hmmlearn_model(num_states).fit(x, lengths).monitor_.history[-1]


def tmaven_fit(checkout, arrays, num_states):
    """`eb_em_hmm` with the defaults of tMAVEN's own menu. Returns its bound with the constant it omits."""
    folder = Path(checkout) / "tmaven" / "controllers"
    if not (folder / "modeler" / "hmm_eb.py").is_file():
        raise SystemExit(f"{checkout} is not a checkout of tMAVEN: it has no tmaven/controllers/modeler.")
    sys.path.append(str(folder))
    fit = importlib.import_module("modeler.hmm_eb").eb_em_hmm
    arrays, ones = [np.asarray(x[~np.isnan(x)], float) for x in arrays], np.ones(num_states)

    def run():
        levels = np.quantile(np.concatenate(arrays), np.arange(1, num_states + 1) / (num_states + 1))
        priors = [levels, 0.25 * ones, 2.5 * ones, 0.01 * ones, ones.copy(), np.outer(ones, ones)]
        result, _ = fit(arrays, num_states, maxiters=100, nrestarts=5, threshold=1e-8, priors=priors)
        # It keeps no bound if every restart fails at its first step, which happens with few traces.
        bounds = np.ravel(result.likelihood)
        return (bounds[-1] if len(bounds) else np.nan) + len(arrays) * num_states * np.log(np.pi)

    return run
