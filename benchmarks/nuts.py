"""Effective draws for each second of CPU time: `fit.refine` beside NumPyro's NUTS on the same model.

python -m benchmarks.nuts [--traces 60] [--draws 200]

NUTS has the paths summed out, the levels in their non-centred form, and a start at the variational fit. Its
warm-up and both compilations are left out of the times. The warm-up of `refine` is not.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_value

import hbjax as hb
from benchmarks.timing import describe_machine, show
from benchmarks.truth import ladder


def _count(name, shape, least=1.0):
    """A pseudo-count c for which (c + least)^(-1/2) is uniform."""
    return least * (numpyro.sample(name, dist.Uniform(jnp.zeros(shape), 1)) ** -2 - 1)


def model(values, fitted_levels, fitted_noises):
    count, size = len(values), len(fitted_levels)
    means = numpyro.sample("means", dist.Dirichlet(jnp.full((size + 1, size), 0.5)))
    concentration = means * _count("row_spread", (size + 1, 1))
    rows = numpyro.sample("rows", dist.Dirichlet(jnp.broadcast_to(concentration, (count, size + 1, size))))
    level = numpyro.sample("level", dist.Normal(fitted_levels, 10 * fitted_noises))
    variance = numpyro.sample("variance", dist.LogNormal(2 * jnp.log(fitted_noises), 3))
    shape = jnp.broadcast_to(_count("noise_spread", size), (count, size))
    precision = numpyro.sample("precision", dist.Gamma(shape, shape)) / variance
    offsets = numpyro.sample("offsets", dist.Normal(jnp.zeros((count, size)), 1))
    own = level + offsets / jnp.sqrt(_count("level_spread", size, 0.1) * precision)
    # Traces are on the last axis, along which XLA vectorises.
    weights = jnp.exp(dist.Normal(own.T, precision.T**-0.5).log_prob(values.T[:, None])) + 1e-30
    transition = jnp.moveaxis(rows[:, 1:], 0, -1)

    def step(predicted, weight):
        total = jnp.sum(joint := predicted * weight, 0)
        return jnp.sum((joint / total)[:, None] * transition, 0), total

    numpyro.factor("frames", jnp.sum(jnp.log(jax.lax.scan(step, rows[:, 0].T, weights)[1])))


def by_nuts(fit, num_draws):
    """The draws of the mean transition matrix, and the CPU seconds that they took."""
    count, size, states = len(fit.traces), fit.num_states, fit.states
    means = np.vstack([states.occupancy, 0.99 * states.transition_matrix + 0.01 / size])
    start = {
        "means": means,
        "rows": np.tile(means, (count, 1, 1)),
        "row_spread": np.full((size + 1, 1), 0.15),
        "level": states.level,
        "variance": states.noise**2,
        "noise_spread": np.full(size, 0.2),
        "precision": np.ones((count, size)),
        "level_spread": np.full(size, 0.2),
        "offsets": (fit.posterior.emission.level - states.level) / (0.65 * states.noise),
    }
    kernel = NUTS(model, init_strategy=init_to_value(values=jax.tree.map(jnp.float32, start)))
    chain = MCMC(kernel, num_warmup=num_draws, num_samples=num_draws, progress_bar=False)
    arguments = fit.traces.values, jnp.float32(states.level), jnp.float32(states.noise)
    chain.warmup(jax.random.key(0), *arguments)
    step = jax.jit(lambda state: kernel.sample(state, arguments, {}))
    state, draws = jax.block_until_ready(step(chain.post_warmup_state)), []
    begun = time.process_time()
    for _ in range(num_draws):
        state = step(state)
        draws.append(np.asarray(state.z["means"]))
    seconds = time.process_time() - begun
    return np.asarray(dist.biject_to(dist.constraints.simplex)(np.array(draws)))[None, :, 1:], seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traces", type=int, default=60)
    parser.add_argument("--draws", type=int, default=200, help="of NUTS, after as many of warm-up")
    options = parser.parse_args()
    fit = hb.fit(hb.simulate(ladder(4, 0.08), options.traces, 100).traces, 4, plain=True)
    fit.refine(max_sweeps=200)
    begun = time.process_time()
    refined = fit.refine()
    ours = refined.ensemble._draws.transition_matrix, time.process_time() - begun
    rows, jumps = (
        [["", "least effective draws", "CPU seconds", "a second", "mean jump", "its error"]],
        ~np.eye(4, dtype=bool),
    )
    for name, (draws, seconds) in {"refine": ours, "NUTS": by_nuts(fit, options.draws)}.items():
        least, jump = effective_sample_size(draws[..., jumps]).min(), draws[..., jumps].mean(-1)
        figures = least, seconds, least / seconds, jump.mean(), jump.std()
        rows.append([name, *(f"{figure:.4g}" for figure in figures)])
    print(describe_machine())
    show(f"{options.traces} traces of 100 frames", rows)


if __name__ == "__main__":
    main()
