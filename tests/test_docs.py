import re
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from tests.oracles import all_finite, approx

ROOT = Path(__file__).parents[1]


def examples_of(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)


def run(page):
    # The others share their compilations with the tests of hb.fit.
    jax.config.update(
        "jax_disable_most_optimizations",
        page in ("jax.md", "composing.md", "families.md", "signals.md", "models.md"),
    )
    examples, names = examples_of(page), {"__name__": "example"}
    assert len(examples) >= 2
    with jax.numpy_rank_promotion("allow"):
        exec("\n".join(examples), names)
    return SimpleNamespace(**names)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        "kinetics.md",
        "discovery.md",
        "intervals.md",
        "fitting.md",
        "results.md",
        "jax.md",
        "signals.md",
        "diffusion.md",
        "models.md",
        "migrating.md",
    ],
)
def test_the_examples_run(page, float32, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    run(page)


@pytest.mark.slow
def test_the_readmes_example_runs(float32, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("experiment").mkdir()
    rng, levels = np.random.default_rng(0), np.array([0.2, 0.5, 0.8])
    np.save(
        "experiment/fret.npy",
        levels[np.cumsum(rng.random((12, 120)) < 0.05, 1) % 3] + rng.normal(0, 0.04, (12, 120)),
    )
    (example,), names = examples_of("../README.md"), {}
    exec(example, names)
    assert names["fit"].means == approx(levels, abs=0.01)


@pytest.mark.slow
def test_the_titration_recovers_its_rate_constants(float32, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    page = run("global-fits.md")
    assert [found.value for found in page.fit.coefficients().values()] == approx([0.2, 0.6], rel=0.2)
    assert np.exp(page.own.coefficients()["log_rates"].value) == approx([0.2, 0.6], rel=0.2)


@pytest.mark.slow
def test_gradients_pass_through_the_evidence_and_the_chain(float32):
    page = run("composing.md")
    assert all_finite((page.in_prior, page.in_data, page.slopes)) and page.slopes.layers[0].weight.any()


@pytest.mark.slow
def test_a_family_of_under_fifty_lines_fits_unchanged(float32):
    assert len(examples_of("families.md")[0].splitlines()) < 50
    page = run("families.md")
    assert page.fit.converged and page.fit.gradient_check.passed
    assert page.fit.means == approx([1, 30], rel=0.15)
    assert page.fit.states.spread / page.fit.means == approx([0.2, 0.2], rel=0.5)
    assert np.mean(np.stack(page.fit.paths()) == page.states) > 0.97
    assert page.exposed.converged and page.exposed.gradient_check.passed
    assert np.allclose(page.exposed.means, [[8, 30], [20, 5]], 0.05)


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            text = (page.parent / (target or page.name)).read_text(encoding="utf-8", errors="replace")
            headings = [
                line.lstrip("# ").replace(".", "").lower().replace(" ", "-")
                for line in re.findall("^#.*", text, re.M)
            ]
            assert not anchor or anchor in headings, (page, target, anchor)
