import re

import numpy as np
import pytest

import hbjax as hb
from benchmarks.bleaching import BACKGROUND, raw_ensemble, share_found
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


def test_blinks_are_missing_long_darkness_parts_a_trace_and_a_flash_is_no_signal():
    channels = np.zeros((2, 200, 400))
    channels[:, :, :300] = np.reshape([300, 200], (2, 1, 1))
    channels[:, 0, 50:54] = channels[:, 1, 100:200] = channels[:, 2] = 0
    channels[:, 3, 80:90] = [[500], [0]]
    channels[1, :, 390:] = 600
    raw = hb.fret_traces(*np.random.default_rng(0).normal(channels + 100, 15))
    cleaned = hb.clean(raw)
    assert cleaned.names[:4] == ("0", "1", "1@200", "3") and cleaned.lengths[:4].tolist() == [
        300,
        100,
        100,
        300,
    ]
    assert np.flatnonzero(~cleaned.mask[0]).tolist() == [50, 51, 52, 53]
    assert np.flatnonzero(~cleaned.mask[3]).tolist() == list(range(80, 90))
    notes = " ".join(cleaned.notes)
    assert "2,000 lit by a flash" in notes and "14 in blinks" in notes and "dropped 1 trace " in notes
    assert hb.clean(raw, min_fret=None).mask[3].all() and hb.clean(raw, max_blink=100).lengths[1] == 300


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
    cleaned = hb.clean(hb.read(public_data / "formats" / "halab-traces"))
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
    alternating = hb.fret_traces(
        *np.random.default_rng(0).normal(np.tile([[[500, 0]], [[300, 900]]], (1, 20, 50)), 10)
    )
    for traces, options, message in [
        (hb.Traces.from_list([[0.5, 0.6]]), {}, "needs donor and acceptor"),
        (raw, {"gamma": 0}, "gamma must be"),
        (raw, {"leakage": 7}, "leakage must be"),
        (raw, {"background": "none"}, "background must be"),
        (raw, {"background": 1e6}, "left no trace"),
        (alternating, {}, "alternating lasers"),
    ]:
        with pytest.raises(ValueError, match=message):
            hb.clean(traces, **options)
