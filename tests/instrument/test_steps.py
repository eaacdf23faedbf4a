"""The updates of the instrument, against dense linear algebra, quadrature and known truth."""

import itertools

import numpy as np
import pytest
from scipy import linalg, signal, stats

from benchmarks.recordings import red_noise
from hbjax.instrument.baseline import fit_drift, fit_hum, prior_variance
from hbjax.instrument.filters import unfiltered
from hbjax.instrument.memory import Levels, Memory, fit_memory, predicted_noise
from hbjax.instrument.offsets import fit_molecules
from hbjax.instrument.ratio import is_dim, steadied
from hbjax.instrument.tracking import tracked_baseline
from hbjax.numerics.ragged import Ragged
from hbjax.results.static import fraction_of
from tests.oracles import approx

WHITE = Memory().spectrum
LENGTHS = [300, 411, 0, 7, 257, 800, 150, 333]


def noise_of(rng, lengths=LENGTHS):
    """White noise, and its precision, with a gap in the first trace."""
    noise = Ragged.of_rows([rng.normal(size=length) for length in lengths])
    precision = noise.like(np.ones(len(noise.flat)))
    precision[0][100:130] = noise[0][100:130] = 0
    return noise, precision


def telegraph(rng, size, rate=0.05):
    return np.cumsum(rng.random(size) < rate) % 2


def test_a_prior_variance_maximises_the_marginal_likelihood():
    rng = np.random.default_rng(0)
    errors = rng.uniform(0.2, 3, 200)
    values = rng.normal(0, np.sqrt(1.5 + errors))
    grid = np.linspace(0, 4, 4001)
    logs = stats.norm.logpdf(values, 0, np.sqrt(grid[:, None] + errors)).sum(1)
    assert prior_variance(values**2, errors) == approx((grid[logs.argmax()], logs.max() - logs[0]), abs=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_white_noise_has_no_drift_no_hum_and_no_memory(seed):
    noise, precision = noise_of(np.random.default_rng(seed))
    assert not fit_drift(noise, precision, WHITE, 4.0).values.any()
    assert fit_hum(noise, precision, 4.0)[1] == ()
    assert fit_memory(noise, precision, precision.flat, 8.0)[0] == Memory()


def test_drift_is_followed_through_a_gap_and_pays_for_what_it_explains():
    rng = np.random.default_rng(0)
    noise, precision = noise_of(rng)
    rows = [3 * np.sin(np.arange(size) / 40 + rng.uniform(0, 7)) + np.arange(size) / 50 for size in LENGTHS]
    truth = np.concatenate([row - row.sum() / max(len(row), 1) for row in rows])
    drift = fit_drift(noise.like(noise.flat + truth), precision, WHITE, 4.0)
    misses = noise.like(drift.values - truth)
    assert max(row.std() for row in misses if len(row) > 100) < 0.35
    # Its likelihood cannot beat that of the noise alone, once it has paid.
    assert -precision.flat @ (noise.flat - misses.flat) ** 2 / 2 - drift.cost < -noise.flat @ noise.flat / 2


def test_hum_has_one_frequency_and_a_phase_for_each_trace():
    rng = np.random.default_rng(0)
    noise, precision = noise_of(rng)
    truth = np.sin(2 * np.pi * 0.1234 * noise.time + rng.uniform(0, 7, len(noise))[noise.owner])
    hum, lines = fit_hum(noise.like(noise.flat + truth), precision, 4.0)
    assert lines == approx((0.1234,), abs=1e-4) and np.std(hum.values - truth) < 0.15


@pytest.mark.parametrize("white", [0.0, 0.7])
def test_memory_has_the_true_correlation(white):
    rng = np.random.default_rng(0)
    noise = Ragged.of_rows([red_noise(rng, 1000, 0.8) + rng.normal(0, white, 1000) for _ in range(20)])
    ones = np.ones(20_000)
    memory, _ = fit_memory(noise, noise.like(ones), ones, 8.0)
    assert (memory.decay, memory.correlation) == approx((0.8, 0.8 / (1 + white**2)), abs=0.03)


def levels_of(level, memory, count):
    size = len(level)
    one = np.array(level), np.ones(size), 0.9 * np.eye(size) + 0.1 / size, *memory
    return Levels(*(np.broadcast_to(part, (count, *np.shape(part))) for part in one))


def test_on_one_level_the_prediction_is_that_of_the_gaussian_process():
    memory = Memory(0.9, 0.5)
    response = signal.lfilter([1, memory.gain - memory.decay], [1, -memory.decay], np.eye(400)[0])
    root = linalg.cholesky(linalg.toeplitz(np.correlate(response, response, "full")[399:439]), lower=True)
    innovations = np.random.default_rng(0).uniform(-1.5, 1.5, 40)
    values = root @ innovations
    predicted, log_jacobian = predicted_noise(Ragged.of_rows([values]), levels_of([0.0], memory, 1))
    assert values - predicted == approx(np.diag(root) * innovations, abs=5e-3) and abs(log_jacobian) < 1e-6


def test_the_corrected_frames_have_the_jacobian_that_is_claimed():
    rng = np.random.default_rng(0)
    values = 6 * telegraph(rng, 40, 0.2) + red_noise(rng, 40, 0.7) + 2 * (rng.random(40) < 0.1)
    memory = Memory(0.7, 0.7)
    log_jacobian = predicted_noise(Ragged.of_rows([values]), levels_of([0.0, 6.0], memory, 1))[1]
    moved = values + 1e-6 * np.eye(41, 40, -1)
    corrected = moved - predicted_noise(Ragged.of_rows(moved), levels_of([0.0, 6.0], memory, 41))[0].reshape(
        41, 40
    )
    jacobian = (corrected[1:] - corrected[0]) / 1e-6
    assert abs(log_jacobian) > 0.1 and log_jacobian == approx(np.linalg.slogdet(jacobian)[1], abs=1e-3)


def test_a_filter_is_undone_with_its_jacobian():
    rng = np.random.default_rng(0)
    levels = 4.0 * telegraph(rng, 6000)
    truth = levels + rng.normal(size=6000)
    recorded = signal.lfilter([0.3], [1, -0.9, 0.2], truth)
    recorded[3000] = np.nan
    found = unfiltered(Ragged(recorded, np.array([2000, 4000])), levels, 1.0 * np.isfinite(recorded), 5.0)
    assert found.coefficients == approx((0.9, -0.2), abs=0.01)
    assert np.nanmedian(np.abs(found.signal.flat - truth)) < 0.02 and np.isnan(found.signal.flat).sum() == 1
    assert found.log_weight == approx(-6000 * np.log(0.3), rel=0.01)


@pytest.mark.parametrize(("has_offsets", "has_gains"), list(itertools.product([False, True], repeat=2)))
def test_the_bound_prefers_the_true_model_of_offsets_and_gains(has_offsets, has_gains):
    rng = np.random.default_rng(0)
    offsets, stretches = rng.normal(size=(2, 60, 1)) * np.reshape(
        [0.5 * has_offsets, 0.2 * has_gains], (2, 1, 1)
    )
    means = offsets + (1 + stretches) * [-1, 0, 1] + rng.normal(0, 0.02, (60, 3))
    models = list(itertools.product([False, True], repeat=2))
    fits = [fit_molecules(means, np.full((60, 3), 2500.0), np.array(free), None, False) for free in models]
    best = int(np.argmax([fit.bound - 4 * sum(free) for fit, free in zip(fits, models, strict=True)]))
    assert models[best] == (has_offsets, has_gains)
    assert fits[best].spreads == approx([offsets.std(), stretches.std()], abs=0.01)
    assert fits[best].offsets == approx(offsets[:, 0] - offsets.mean(), abs=0.05)


def test_tracking_follows_a_drift_of_many_gaps():
    rng = np.random.default_rng(0)
    truth = 20 * np.sin(np.arange(8000) / 1500)
    recorded = Ragged.of_rows([truth + 5 * telegraph(rng, 8000) + rng.normal(size=8000)])
    assert np.std(tracked_baseline(recorded, 1.0, 32, has_offsets=False).flat - truth) < 0.4


def test_the_static_fraction_of_certain_traces_has_the_interval_of_jeffreys():
    found = fraction_of(np.repeat([np.float64(80), -np.inf], [12, 28]), 0.95)
    assert (found.value, found.lower, found.upper) == approx(
        (0.3, *stats.beta.ppf([0.025, 0.975], 12.5, 28.5)), abs=3e-3
    )


def ratio_of(rng, noise, flicker=0.0, size=4000):
    """A FRET of 0.2, and its total. Each dye has this noise, and both flicker together by this share."""
    light = rng.normal(1, flicker, size) * np.array([[0.8], [0.2]])
    donor, acceptor = rng.normal(light, noise)
    totals = np.where(donor + acceptor > 0.2, donor + acceptor, np.nan)
    return Ragged.of_rows([acceptor / totals]), Ragged.of_rows([totals])


def test_a_ratio_in_dim_light_gets_gaussian_noise_about_its_true_level():
    rng = np.random.default_rng(0)
    ratios, totals = ratio_of(rng, 0.2)
    instrument, gain = steadied(ratios, totals)
    before, after = (each.flat[ratios.present] for each in (ratios, instrument.signal))
    assert stats.kurtosis(before) > 2 and abs(stats.kurtosis(after)) < 0.3 and abs(stats.skew(after)) < 0.2
    assert after.mean() == approx(0.2, abs=0.01) and gain > 0
    assert is_dim(totals) and not is_dim(ratio_of(rng, 0.08)[1])


def test_a_ratio_whose_noise_does_not_follow_its_total_gains_nothing():
    rng = np.random.default_rng(0)
    totals = ratio_of(rng, 0.0, flicker=0.25)[1]
    ratios = totals.like(rng.normal(0.2 + 0 * totals.flat, 0.1))
    assert is_dim(totals) and steadied(ratios, totals)[1] < 0


def test_the_weight_of_a_steadied_ratio_is_close_to_its_log_jacobian():
    ratios, totals = ratio_of(np.random.default_rng(0), 0.15, size=300)
    columns = [steadied(ratios.like(unit), totals)[0].signal.flat for unit in np.eye(300)]
    assert steadied(ratios, totals)[0].log_weight == approx(np.linalg.slogdet(columns)[1], abs=1)
