"""`hb.export.methods` says what a fit did, and nothing that it did not do."""

from pathlib import Path

import pytest

import hbjax as hb

SAMPLES = Path(__file__).parents[1] / "data"
CLAIMS = {
    "fit-version-1.h5": ["2 groups", "outlying frames"],
    "fit-version-2.h5": ["3 states on 2 levels", "2 kinetic schemes", "1 other model", "heavy-tailed"],
    "fit-version-2-refined.h5": [
        "2 groups",
        "Monte Carlo",
        "sub-populations",
        "replicates",
        "FAILED A CHECK",
    ],
    "fit-version-2-global.h5": ["0 to 1: proportional to dose", "0.05 to 0.1 s", "replicates"],
}


@pytest.mark.parametrize("name", CLAIMS)
def test_each_kind_of_fit_gets_its_own_sentences_and_no_others(name, float32):
    text = hb.export.methods(hb.load(SAMPLES / name))
    everything = {claim for claims in CLAIMS.values() for claim in claims}
    assert {claim for claim in everything if claim in text} == set(CLAIMS[name])
    assert ("matrix logarithm" in text) == ("global" not in name)


def test_the_best_of_a_selection_does_not_claim_to_know_how_it_was_chosen(float32):
    text = hb.export.methods(hb.load(SAMPLES / "fit-version-2.h5").best)
    assert "The model had 3 states" in text and "compared" not in text


def test_only_observed_frames_are_counted(small_fit, float32):
    assert f"6 traces (522 observed frames of 0.1 s) with hbjax {hb.__version__}." in hb.export.methods(
        small_fit
    )
    with pytest.raises(TypeError, match="Expected the result of"):
        hb.export.methods(small_fit.traces)
