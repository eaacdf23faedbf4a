"""The parts of a discovery that need no fit, beside enumeration and known truth."""

import itertools

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import hbjax as hb
from benchmarks.truth import equilibrium, generator, molecules
from hbjax.chains.lanes import Spans, plan_lanes
from hbjax.inference.noise_shapes import best_noise
from hbjax.kinetics import rates as kinetics
from hbjax.results.states import flaw
from hbjax.selection import graphs
from hbjax.selection import signal as blinks
from hbjax.selection.pooled import PooledData
from hbjax.selection.signal import choose_signal
from tests.oracles import approx, two_levels

TINY = True

RATES = generator([[0, 0.2, 0], [0.1, 0, 0.03], [0, 0.02, 0]])


def all_graphs(levels):
    pairs = list(itertools.combinations(range(len(levels)), 2))
    subsets = (set(links) for size in range(len(pairs) + 1) for links in itertools.combinations(pairs, size))
    return [scheme for links in subsets if graphs.is_connected(scheme := graphs.with_links(levels, links))]


def test_graphs_are_told_apart_up_to_renumbering_and_all_can_be_reached():
    """Four labelled points have 38 connected graphs, and four unlabelled ones have 6."""
    assert len({graphs.signature(scheme) for scheme in all_graphs([0, 1, 2, 3])}) == 38
    assert (
        len({graphs.signature(scheme) for scheme in all_graphs([0, 0, 0, 0, 1]) if scheme.allowed[4].all()})
        == 11
    )
    assert graphs.signature(hb.Scheme.chain([1, 0, 0, 1])) == graphs.signature(
        graphs.with_links([0, 0, 1, 1], {(0, 1), (0, 3), (1, 2)})
    )
    reached, waiting = set(), [graphs.saturated([0, 0, 1, 1])]
    while waiting:
        if (name := graphs.signature(scheme := waiting.pop())) not in reached:
            reached.add(name)
            waiting += graphs.neighbours(scheme, graphs.links_of(scheme))
    assert reached == {
        graphs.signature(each) for each in all_graphs([0, 0, 1, 1]) if graphs.num_rates(each) <= 8
    }


def test_the_pooled_likelihood_matches_enumeration_and_its_gradient_finite_differences():
    rng, levels, scheme = np.random.default_rng(0), np.array([0, 1, 1]), hb.Scheme.chain([0, 1, 1])
    weights, columns, first = rng.uniform(0.05, 1, (9, 3)), np.array([[0, 1], [1, 2]]), np.array([[0.3, 0.7]])
    weights[2] = np.nan
    spans = jax.device_put(Spans(weights, np.int32([0, 5]), np.int32([5, 4])))
    one_cell = {"cells": np.zeros(2, int), "owner": np.zeros(1, int), "factors": np.ones((1, 2, 2))}
    data = PooledData(
        spans, columns, plan_lanes(2, 5, "cpu", 9), first=first, frames=np.ones((1, 2)), **one_cell
    )

    def enumerated(rates):
        start = first[0, levels] * equilibrium(rates) / np.bincount(levels, equilibrium(rates))[levels]
        total = 0
        for frames in np.split(np.nan_to_num(weights, nan=1), [5]):
            paths = np.array(list(itertools.product(range(3), repeat=len(frames) + 1)))
            before, after = paths[:, :-1], paths[:, 1:]
            emitted = frames[np.arange(len(frames)), columns[levels[before], levels[after]]]
            total += np.log(
                start[paths[:, 0]] @ np.prod(scipy.linalg.expm(rates)[before, after] * emitted, 1)
            )
        return total

    fit, gradient = data.evaluate(scheme, RATES[None])
    assert fit.log_likelihood == approx(enumerated(RATES), abs=1e-9)
    for jump in np.argwhere(RATES > 0):
        step = 1e-6 * np.outer(*np.eye(3)[jump])
        difference = enumerated(generator(RATES + step)) - enumerated(generator(RATES - step))
        assert gradient[0, *jump] == approx(difference / 2e-6, rel=1e-5)


def test_what_a_scheme_predicts_for_its_levels_is_what_a_simulation_shows():
    levels = np.array([0, 1, 1])
    path = levels[
        molecules(np.random.default_rng(0), RATES, levels, 0.0, [200_000], blur=False)[1][0].argmax(1)
    ]
    ends = np.flatnonzero(np.diff(path))
    dwells = np.diff(ends)[path[ends[1:]] == 1]
    assert kinetics.level_survival(RATES, levels, 1, 60) == approx(
        (dwells[:, None] > np.arange(60)).mean(0), abs=0.02
    )
    between = kinetics.between_levels(RATES, kinetics.equilibrium(RATES), levels)
    assert 1 / np.diag(between) == approx([5, (1 + 0.03 / 0.02) / 0.1])
    # Frames miss the briefest visits, so the jumps are counted in frames a tenth as long.
    shares = molecules(np.random.default_rng(1), RATES / 10, levels, 0.0, [2_000_000], blur=False)[1][0]
    path = levels[shares.argmax(1)]
    assert between[1, 0] == approx(10 * np.sum(np.diff(path) == -1) / np.sum(path == 1), rel=0.06)
    assert np.sum(1 / kinetics.relaxation_times(RATES)) == approx(-np.trace(RATES))


@pytest.mark.parametrize(
    ("level", "noise", "row", "expected"),
    [
        (1.15, 0.1, [0.05, 0.75, 0.2], "does not last"),  # A flank of the noise.
        (0.5, 3.0, [0.5, 0.49, 0.01], "does not last"),  # Spikes on either level.
        (2.0, 0.1, [0.05, 0.75, 0.2], "does not last"),  # Spikes of one height.
        (1.05, 0.1, [0.05, 0.05, 0.9], "on one level"),
        (1.05, 0.3, [0.05, 0.05, 0.9], None),
        (1.15, 0.1, [0.05, 0.15, 0.8], None),  # It overlaps, but it lasts.
        (0.5, 0.1, [0.9, 0.05, 0.05], None),  # A brief step on the way down.
    ],
)
def test_a_state_counts_only_if_it_lasts(level, noise, row, expected):
    transition = np.array([[0.95, 0.05, 0], [0.05, 0.76, 0.19], row]) if row[2] == 0.2 else None
    transition = np.array([[0.93, 0.06, 0.01], [0.04, 0.95, 0.01], row]) if transition is None else transition
    if row[0] == 0.9:
        transition[0] = 0.7, 0.3, 0.0
    frames, zeros = np.array([500.0, 400, 20]), np.zeros(3)
    states = hb.States(
        np.array([0, 1, level]),
        zeros,
        np.array([0.1, 0.1, noise]),
        frames,
        transition,
        0 * transition,
        transition,
    )
    found = flaw(states, np.arange(3))
    assert found is None if expected is None else expected in found


def test_a_shape_is_recovered_from_its_histogram_and_a_gaussian_gets_none():
    rng = np.random.default_rng(0)
    normal = rng.normal(size=100_000)
    tail = rng.random(100_000) < 0.2

    def fitted(values):
        counts, edges = np.histogram(values, 400)
        return best_noise((edges[1:] + edges[:-1]) / 2, counts, 7.0)

    shaped = 0.3 + 0.8 * np.where(tail, 0.8 * 2 + 2.5 * normal, normal - 0.2 * 2)
    assert list(fitted(shaped)) == approx([0.2, 2, 2.5, 0.3, 0.8], rel=0.05)
    assert list(fitted(normal)) == approx([0, 0, 1, 0, 1], abs=0.01)


def test_only_counts_with_shot_noise_are_fitted_as_counts(float32):
    rng = np.random.default_rng(0)
    fret = np.where(np.arange(400) // 40 % 2, 0.7, 0.3) + np.zeros((5, 1))
    donor, acceptor = rng.poisson(6 * (1 - fret)), rng.poisson(6 * fret)
    cases = {
        hb.BetaBinomial: [hb.fret_traces(donor, acceptor)],
        hb.GammaPoisson: [hb.Traces(acceptor), hb.Traces(rng.poisson(900 * fret))],
        None: [
            hb.fret_traces(30 * donor, 30 * acceptor),
            hb.Traces(np.round(rng.normal(100 * fret, 1))),
            hb.Traces(fret),
        ],
    }
    for family, examples in cases.items():
        assert [choose_signal(traces).family for traces in examples] == [family] * len(examples)


def test_dark_frames_are_those_with_no_light_and_not_a_dim_state(float32):
    total = np.random.default_rng(0).normal(np.where(np.arange(200) // 30 % 2, 500, 1000), 40)
    total[[17, 18, 90]] = 60
    assert np.flatnonzero(blinks.dark_frames(hb.fret_traces([total / 2], [total / 2]))).tolist() == [
        17,
        18,
        90,
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_states": 0}, "max_states"),
        ({"num_levels": 9}, "num_levels"),
        ({"num_levels": 2, "levels": [0, 1]}, "Give one"),
        ({"levels": [0, 2]}, "leaving no number out"),
        ({"scheme": "chain"}, "must be an hb.Scheme"),
        ({"blur": "yes"}, "blur"),
        ({"emission": hb.GammaPoisson}, "takes counts"),
        ({"groups": [0]}, "a label for each"),
    ],
)
def test_options_that_cannot_be_met_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hb.discover([two_levels(0), two_levels(1)], **options)
