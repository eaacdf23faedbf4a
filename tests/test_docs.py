"""The manual: its examples run and print what it shows, its links lead somewhere, and its lists are whole."""

import ast
import collections
import contextlib
import inspect
import itertools
import re
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import hbjax as hb
from tests import api
from tests.oracles import all_finite, approx
from tools import pages
from tools.pages import ROOT

NUMBER = re.compile(r"-?\d+(?:,\d{3})*\.?\d*(?:e[-+]\d+)?")
SCHEME_LINE = re.compile(r"^.* \d-\d.*$", re.MULTILINE)

# The others share their compilations with the tests of hb.fit.
COMPILED_QUICKLY = ("jax", "families", "signals")

# Each takes minutes, and repeats an analysis that the README's example or another test in CI makes.
LONG = ("docs/tutorials/rates.md", "docs/guides/choosing-a-model.md", "docs/guides/intervals.md")


def differences(shown, printed):
    """The words must be the same, and the numbers as close as another processor would leave them."""
    # Rounding decides the order of schemes that tie, so the lines that name a scheme's jumps are left out.
    shown, printed = (" ".join(SCHEME_LINE.sub("", text).split()) for text in (shown, printed))
    if NUMBER.sub("#", shown).replace(" ", "") != NUMBER.sub("#", printed).replace(" ", ""):
        return [(shown, printed)]
    found = []
    for old, new in zip(NUMBER.findall(shown), NUMBER.findall(printed), strict=True):
        last_digit = 10.0 ** -len(old.partition(".")[2]) if "." in old else 0
        if float(new.replace(",", "")) != pytest.approx(
            float(old.replace(",", "")), 0.1, 2 * last_digit + 1e-3
        ):
            found.append((old, new))
    return found


def test_stale_output_would_be_seen():
    assert not differences("rate 0.591 (1,200 frames)", "rate  0.594 (1,200 frames)")
    assert differences("rate 0.591", "rate 0.7") and differences("Levels: 3", "Levels: 4")
    assert differences("converged", "out of steps")


def finds_the_experiments_truth(page):
    rates = page.found.best.rates().value
    assert page.found.best.means == approx([0.25, 0.5, 0.8], abs=0.01)
    assert rates[[0, 1, 1, 2, 0, 2], [1, 0, 2, 1, 2, 0]] == approx([0.6, 0.4, 0.5, 0.3, 0, 0], rel=0.2)


def finds_the_hidden_state_and_its_tie(page):
    assert [list(fit.scheme.levels) for fit in (page.found.best, *page.found.ties)] == [[0, 1, 1]] * 2


def finds_the_saturating_law(page):
    assert np.all((np.exp(page.found.lower) < [1.5, 2, 0.6]) & (np.exp(page.found.upper) > [1.5, 2, 0.6]))


def finds_the_rate_constants(page):
    assert [found.value for found in page.fit.coefficients().values()] == approx([0.2, 0.6], rel=0.2)


def has_finite_gradients(page):
    assert all_finite((page.in_prior, page.in_data, page.slopes)) and page.slopes.layers[0].weight.any()


def fits_a_family_of_under_fifty_lines(page):
    assert len(pages.examples_of("docs/guides/families.md")[0]["code"].splitlines()) < 50
    assert page.fit.converged and page.fit.gradient_check.passed
    assert page.fit.means == approx([1, 30], rel=0.15)
    assert page.fit.states.spread / page.fit.means == approx([0.2, 0.2], rel=0.5)
    assert np.mean(np.stack(page.fit.paths()) == page.states) > 0.97
    assert page.exposed.converged and page.exposed.gradient_check.passed
    assert np.allclose(page.exposed.means, [[8, 30], [20, 5]], 0.05)


TRUTHS = {
    "README.md": finds_the_experiments_truth,
    "docs/tutorials/rates.md": finds_the_experiments_truth,
    "docs/tutorials/own-model.md": finds_the_saturating_law,
    "docs/guides/choosing-a-model.md": finds_the_hidden_state_and_its_tie,
    "docs/guides/global-fits.md": finds_the_rate_constants,
    "docs/guides/jax.md": has_finite_gradients,
    "docs/guides/families.md": fits_a_family_of_under_fifty_lines,
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [pytest.param(page, marks=[pytest.mark.long] if page in LONG else []) for page in pages.PAGES]
)
def test_the_examples_print_what_the_page_shows(page, float32, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_disable_most_optimizations", (ROOT / page).stem in COMPILED_QUICKLY)
    with jax.numpy_rank_promotion("allow"):
        names, printed = pages.run(page, tmp_path)
        if page in TRUTHS:
            TRUTHS[page](SimpleNamespace(**names))
    for example, output in zip(pages.examples_of(page), printed, strict=True):
        assert not differences(example["output"] or "", output), f"Run python -m tools.pages {page}"


def all_pages():
    return {page: page.read_text("utf-8") for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]}


def test_every_page_with_examples_is_run():
    with_examples = {
        page.relative_to(ROOT).as_posix() for page, text in all_pages().items() if "```python" in text
    }
    # tests/fitting/test_devices.py runs the one that needs several processes.
    assert with_examples - {"docs/guides/scaling.md"} == set(pages.PAGES)


def test_links_between_pages_lead_somewhere():
    texts = all_pages()
    for page, text in texts.items():
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            path = (page.parent / (target or page.name)).resolve()
            assert path.exists(), (page, target)
            headings = re.findall("^(?:#+|:::) (.*)", texts.get(path, ""), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
            assert not anchor or anchor in slugs + headings, (page, target, anchor)


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: hbjax\.(.*)", "\n".join(all_pages().values()), re.MULTILINE)
    # A module's entry brings all the names in it.
    names = [name.removeprefix("hb.") for name, each in api.public() if not inspect.ismodule(each)]
    assert [name for name in names if name not in listed and name.rpartition(".")[0] not in listed] == []


def constants():
    """The value of each constant at the top of a module, by its name, and the constants with no docstring."""
    values, unexplained = collections.defaultdict(list), []
    for file in (ROOT / "hbjax").rglob("*.py"):
        body = ast.parse(file.read_text("utf-8")).body
        for node, following in itertools.zip_longest(body, body[1:]):
            if not isinstance(node, ast.Assign) or not ast.unparse(node.targets[0]).isupper():
                continue
            with contextlib.suppress(ValueError):
                value, names = (
                    ast.literal_eval(node.value),
                    ast.unparse(node.targets[0]).strip("()").split(", "),
                )
                for name, each in zip(names, value if len(names) > 1 else [value], strict=True):
                    values[name].append(each)
                if isinstance(value, int | float) and not isinstance(following, ast.Expr):
                    unexplained.append((file.parent.name, *names))
    return values, unexplained


def test_the_thresholds_that_are_listed_are_those_of_the_code():
    values, unexplained = constants()
    listed = re.findall(r"`([A-Z_]+)` \| `(.*?)`", (ROOT / "docs/method/thresholds.md").read_text("utf-8"))
    assert len(listed) > 10 and [values[name] for name, _ in listed] == [
        [ast.literal_eval(each)] for _, each in listed
    ]
    deciding = "model", "inference", "fitting", "selection", "cleaning"
    assert [each for each in unexplained if each[0] in deciding] == [], "Give it a docstring with its reason"


def test_the_version_is_the_same_everywhere():
    assert f"\nversion: {hb.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert (
        re.search(r"^## (\d.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.MULTILINE)[1]
        == hb.__version__
    )
