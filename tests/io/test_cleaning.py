import re

import numpy as np
import pytest

import hbjax as hb
from benchmarks.bleaching import BACKGROUND, TROUBLES, raw_ensemble, scores, share_found, troubled_ensemble
from tests.oracles import approx


def numbers_in_the_tally(traces):
    tally = next(note for note in traces.notes if "kept" in note)
    kept, total, *rest = (int(n.replace(",", "")) for n in re.findall(r"(?:kept|of|[:;]) ([\d,]+) ", tally))
    return kept, total, sum(rest)


@pytest.mark.parametrize("contrast", [20, 10, 6])
def test_bleaching_is_found_within_two_frames(contrast):
    raw, ends, _ = raw_ensemble(contrast, contrast)
    cleaned = hb.clean(raw)
    assert share_found(cleaned, ends) >= 0.95
    kept, total, rest = numbers_in_the_tally(cleaned)
    assert kept + rest == total == 200 * 400 and kept == approx(np.sum(cleaned.mask), abs=20)


@pytest.mark.parametrize("background", ["auto", BACKGROUND])
def test_background_leakage_and_gamma_are_undone(background):
    raw, ends, fret = raw_ensemble(1, 20, leakage=0.15, gamma=0.6)
    cleaned = hb.clean(raw, background=background, leakage=0.15, gamma=0.6)
    assert share_found(cleaned, ends) >= 0.95
    whole = [
        (x, fret[int(name), : len(x)])
        for name, x in zip(cleaned.names, cleaned.to_list(), strict=True)
        if "@" not in name
    ]
    found, truth = map(np.concatenate, zip(*whole, strict=True))
    assert [np.nanmedian(found[truth == level]) for level in (0.3, 0.75)] == approx([0.3, 0.75], abs=0.01)


def test_blinks_are_missing_a_molecule_stays_one_trace_and_a_flash_is_no_signal():
    channels = np.zeros((2, 200, 400))
    channels[:, :, :300] = np.reshape([300, 200], (2, 1, 1))
    channels[:, 0, 50:54] = channels[:, 1, 100:200] = channels[:, 2] = 0
    channels[:, 3, 80:90] = [[500], [0]]
    channels[1, :, 390:] = 600
    raw = hb.fret_traces(*np.random.default_rng(0).normal(channels + 100, 15))
    cleaned = hb.clean(raw)
    assert cleaned.names[:3] == ("0", "1", "3") and cleaned.lengths[:3].tolist() == [300] * 3
    assert np.flatnonzero(~cleaned.mask[0]).tolist() == [50, 51, 52, 53]
    assert np.flatnonzero(~cleaned.mask[2]).tolist() == list(range(80, 90))
    notes = " ".join(cleaned.notes)
    assert "2,000 lit by a flash" in notes and "114 in blinks" in notes and "dropped 1 trace " in notes
    assert hb.clean(raw, min_fret=None).mask[2].all()
    assert [hb.clean(raw, max_blink=frames).lengths[1] for frames in (99, 100)] == [100, 300]
    assert hb.clean(raw, binding=True).names[:4] == ("0", "1", "1@200", "3")


def test_states_of_unequal_brightness_are_not_taken_for_darkness():
    rng = np.random.default_rng(0)
    fret = np.where(np.cumsum(rng.random((200, 400)) < 0.02, 1) % 2, 0.8, 0.25)
    raw = hb.fret_traces(rng.normal(500 * (1 - fret), 10), rng.normal(250 * fret, 10))
    np.testing.assert_allclose(hb.clean(raw, min_fret=None).values, raw.values)


def test_traces_that_were_cleaned_before_keep_their_values(public_data):
    traces = hb.read(public_data / "kinsoft" / "ssb-hairpin")
    cleaned = hb.clean(traces)
    assert (
        "no background subtracted" in " ".join(cleaned.notes)
        and cleaned.mask.sum() > 0.97 * traces.mask.sum()
    )


def test_the_ha_lab_sample_comes_out_as_two_populations_of_binding_events(public_data):
    """Raw, it is nearly all background, at a ratio of one half."""
    cleaned = hb.clean(hb.read(public_data / "formats" / "halab-traces"), leakage=0, gamma=1)
    values = np.asarray(cleaned.values)[np.asarray(cleaned.mask)]
    kept, total, rest = numbers_in_the_tally(cleaned)
    assert kept + rest == total == 505 * 2004 and 0.03 < kept / total < 0.07
    assert np.mean(np.abs(values - 0.5) < 0.15) < 0.05 and np.mean(values > 0.8) > 0.6
    assert (
        max(
            int(name.partition("@")[2] or 0) + n
            for name, n in zip(cleaned.names, cleaned.lengths.tolist(), strict=True)
        )
        < 1996
    )


def test_bad_input_is_named():
    raw = raw_ensemble(0, 10)[0]
    for traces, options, message in [
        (hb.Traces.from_list([[0.5, 0.6]]), {}, "needs donor and acceptor"),
        (raw, {"gamma": 0}, "gamma must be"),
        (raw, {"leakage": 7}, "leakage must be"),
        (raw, {"background": "none"}, "background must be"),
        (raw, {"background": 1e6}, "left no trace"),
        (raw, {"binding": "yes"}, "binding must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            hb.clean(traces, **options)


@pytest.mark.slow
@pytest.mark.parametrize("trouble", TROUBLES, ids=lambda own: "-".join(map(str, own.values())))
def test_troubled_ensembles(trouble):
    raw, truth = troubled_ensemble(1, number=1000, **trouble)
    found = hb.screen(raw, leakage="auto", gamma="auto")
    kept, false, flagged = scores(found, truth)
    assert kept >= 0.97 and false < 0.01 and flagged >= 0.95
    assert found.leakage.value == approx(trouble.get("leakage", 0.08), abs=0.01)
    assert found.gamma.value == approx(trouble.get("gamma", 1), rel=0.05)
    values = np.asarray(found.traces.values)[np.asarray(found.traces.mask)]
    low, high = (np.median(values[side]) for side in (values < 0.5, values > 0.5))
    assert [low, high] == approx(trouble.get("levels", [0.3, 0.75]), abs=0.02)
    if "direct" in trouble:
        assert found.traces.dt == 0.2 and found.direct_excitation.value == approx(0.06, abs=0.01)


@pytest.mark.slow
def test_the_estimates_hold_the_truth_and_apply_where_they_call_for_it():
    held = 0
    for seed in range(15):
        found = hb.screen(troubled_ensemble(seed, number=60, gamma=1.4)[0])
        held += sum(
            own.lower < truth < own.upper for own, truth in ((found.leakage, 0.08), (found.gamma, 1.4))
        )
    assert held >= 25 and f"gamma {found.gamma.value:.3g}." in " ".join(found.traces.notes)
    corrected = troubled_ensemble(0, number=60, leakage=0.0)[0]
    assert "leakage 0, gamma 1." in " ".join(hb.clean(corrected).notes)


def steps(*molecules, noise=25):
    """Each molecule is a list of (frames, donor, acceptor), and is dark after them."""
    channels = np.zeros((len(molecules), 2, 200))
    for own, stretches in zip(channels, molecules, strict=True):
        levels = np.repeat([own[1:] for own in stretches], [own[0] for own in stretches], 0)
        own[:, : len(levels)] = levels.T
    return hb.fret_traces(*np.random.default_rng(0).normal(channels, noise).swapaxes(0, 1))


def test_each_molecule_gets_a_verdict_and_missing_evidence_is_said():
    usual = [(50, 400, 400)]
    odd = {
        "several bleaching steps": [(40, 800, 800), (40, 400, 400)],
        "no acceptor": [(90, 800, 0)],
        "too short": [(3, 400, 400)],
        "too noisy": usual,
    }
    noise = np.reshape([25] * 3 + [350] + [25] * 6, (-1, 1, 1))
    raw = steps(*odd.values(), *[usual] * 6, noise=noise)
    found = hb.screen(raw, leakage="auto", gamma="auto")
    assert list(found.verdicts.values()) == [*odd, *["kept"] * 6] and found.traces.names == tuple("456789")
    assert found.gamma is None and "cannot give gamma" in str(found) and "no acceptor: 1" in str(found)
    accepted = raw.replace(metadata={"choice": ["accept"] * 10})
    assert hb.screen(accepted).verdicts["0"] == "kept"


@pytest.mark.parametrize(
    ("molecules", "lengths"),
    [
        ([[(5, 0, 1000), (10 + 2 * n, 260, 460), (50, 720, 0)] for n in range(10)], range(10, 30, 2)),
        ([[(40, 300, 520), (140, 720, 110)]] * 3, [40] * 3),
        ([[(50, 300, 250), (110, 0, 0), (40, -180, -50)], *[[(50, 300, 250)]] * 2], [50] * 3),
        ([[(25, 480, 330), (35, 50, 330), (140, 450, 30)], *[[(50, 400, 400)]] * 4], [60, 50, 50, 50, 50]),
    ],
    ids=["a red laser and a short life", "leakage", "a background that steps", "never dark, and a dim state"],
)
def test_a_few_molecules_with_no_option(molecules, lengths):
    cleaned = hb.clean(steps(*molecules))
    assert cleaned.lengths.tolist() == np.sum(cleaned.mask, 1).tolist() == list(lengths)


@pytest.mark.parametrize("folder", ["nfkb-dna", "nfkb-free", "srp"])
def test_real_molecules_stay_whole_and_raw_traces_say_so(public_data, folder):
    raw = hb.read(public_data / "raw" / folder)
    found = hb.screen(raw)
    molecules = [name.partition("@")[0] for name in found.traces.names]
    assert len(set(molecules)) == len(molecules) > 0.75 * len(raw)
    assert "look raw" in " ".join(raw.notes) and "look raw" not in " ".join(found.traces.notes)


def test_noise_is_not_taken_for_alternating_lasers():
    rng = np.random.default_rng(0)
    for _ in range(40):
        assert hb.clean(hb.fret_traces(*rng.normal(400, 20, (2, 1, 40)))).lengths.tolist() == [40]


@pytest.mark.parametrize("folder", ["nfkb-dna", "nfkb-free", "nfkb-ikba", "nfkb-weak-donor"])
def test_data_with_no_background_keep_their_values(public_data, folder):
    raw = hb.read(public_data / "raw" / folder)
    molecules = hb.screen(raw, leakage=0, gamma=1).molecules
    assert np.array_equal(molecules.donor, raw.donor, equal_nan=True)
    assert np.array_equal(molecules.acceptor, raw.acceptor, equal_nan=True)


@pytest.mark.parametrize("last_frames", [60, 140])
def test_a_dim_donor_is_not_the_background(last_frames):
    """After its acceptor has bleached, it gives a fifth of the pair's light, for a while or to the end."""
    raw = steps([(60, 200, 800), (last_frames, 200, 0)], *[[(60, 300, 700)]] * 11)
    raw = hb.fret_traces(np.asarray(raw.donor) + 300, np.asarray(raw.acceptor) + 200)
    assert np.nanmean(hb.clean(raw, leakage=0, gamma=1).to_list()[0]) == approx(0.8, abs=0.03)


def test_a_dim_molecule_is_not_dark():
    cleaned = hb.clean(steps(*[[(120, 100, 100)]] * 2, *[[(120, 400, 400)]] * 8))
    assert np.sum(cleaned.mask, 1).tolist() == approx([120] * 10, abs=2)


@pytest.mark.parametrize("low", [0.0, 0.08, 0.14])
def test_a_low_state_is_told_from_blinks_by_where_a_bleached_acceptor_lies(low):
    visits = [(25, 300, 700), (15, 1000 * (1 - low), 1000 * low)] * 2 + [(25, 300, 700)]
    molecules = [[(2 + 3 * n, 300, 700), *visits, (50, 1000, 0)] for n in range(12)]
    cleaned = hb.clean(steps(*molecules, noise=45))
    assert np.mean(np.sum(cleaned.mask, 1)) == approx(18.5 + (105 if low else 75), abs=3)


def test_visits_to_a_low_state_that_end_with_the_donor_are_not_taken_for_the_zero():
    visits = [(25, 300, 700), (25, 920, 80), (25, 300, 700)]
    ends = [(40, 920, 80), (110, 1000, 0)]
    cleaned = hb.clean(steps(*([(n + 1, 300, 700), *visits, ends[n % 2]] for n in range(14)), noise=45))
    assert np.asarray(cleaned.mask)[:, 40:50].all()


def test_smoothed_noise_does_not_keep_a_bleached_acceptor_alive():
    ends = np.arange(80, 140, 2)
    acceptor = 500.0 * (np.arange(200) < ends[:, None])
    noise = np.random.default_rng(0).normal(0, 130, (2, 30, 202))
    smoothed = (noise[..., :-2] + noise[..., 1:-1] + noise[..., 2:]) / 3
    cleaned = hb.clean(hb.fret_traces(1000 - acceptor + smoothed[0], acceptor + smoothed[1]))
    assert np.abs(np.asarray(cleaned.lengths) - ends).sum() <= 5
